"""numba source of the search kernels, imported only when they must be compiled."""
