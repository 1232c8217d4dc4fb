"""Slip surfaces, and where they meet the lines of a section."""
