"""The known forces on slices."""
