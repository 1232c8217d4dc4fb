"""The equations for F."""
