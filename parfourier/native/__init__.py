"""Kernels written with numba, compiled once for each CPU, and loaded from a cache without importing numba."""

from parfourier.native.kernel import Kernel, aligned_empty

__all__ = ["Kernel", "aligned_empty"]
