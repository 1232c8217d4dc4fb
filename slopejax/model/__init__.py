"""The section, its soils, water and loads, as immutable pytrees."""
