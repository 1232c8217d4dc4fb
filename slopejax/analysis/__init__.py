"""The pure calls, which work under `jit`, `vmap` and `grad`."""
