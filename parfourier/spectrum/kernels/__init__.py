"""numba source of the noise-level kernels, imported only when they must be compiled."""
