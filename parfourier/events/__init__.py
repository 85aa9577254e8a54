"""Exact transforms of photon events and unevenly sampled light curves."""
