"""numba source of the passes over the channels, imported only when they must be compiled."""
