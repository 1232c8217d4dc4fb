"""Standard normal variables to physical values. Knows no slopes."""
