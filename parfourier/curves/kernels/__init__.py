"""numba sources. They have a folder of their own, since its text decides when they are compiled again."""
