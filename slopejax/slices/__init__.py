"""The one slicer."""
