"""Communication between ranks. This is the only importer of mpi4py."""

from parfourier.parallel.ranks import Ranks, even_bounds

__all__ = ["Ranks", "even_bounds"]
