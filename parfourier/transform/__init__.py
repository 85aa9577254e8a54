"""The long real FFT, in memory or out of core.

Start with `long_fft.py`. `layout.py` plans a transform, `passes.py` holds its mathematics, and `matrices.py` moves its
data. The short transforms are made by `lanes.py` where it can, and otherwise by `engine.py`.
"""
