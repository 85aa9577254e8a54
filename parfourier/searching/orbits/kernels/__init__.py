"""numba source of the orbit search, imported only when it must be compiled."""
