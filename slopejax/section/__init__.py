"""A model's geometry as arrays."""
