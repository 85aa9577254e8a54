"""numba source for whitening, packing and subtraction, imported only when it must be compiled."""
