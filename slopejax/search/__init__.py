"""Trial surfaces, and the least of an objective over them."""
