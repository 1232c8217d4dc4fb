"""F and its gradient on batches of slides: the few kernels that every program calls."""
