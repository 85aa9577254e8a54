"""Exact transforms of photon events and unevenly sampled light curves.

`assemble.py` and `light_curves.py` turn the rows of a file into `Events`, and `spectrum.py` gives any part of their
spectrum. A list that is too long for memory is sorted by `collecting.py`, and read again through `stored.py`.
"""
