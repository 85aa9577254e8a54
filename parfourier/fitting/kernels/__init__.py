"""numba source of the inner loops of measurement, imported only when they must be compiled."""
