"""D-Stability's .stix files: `archive` and `contents` read one, and `conversion` makes a config."""
