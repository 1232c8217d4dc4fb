"""From a slip surface to slices to a factor of safety."""
