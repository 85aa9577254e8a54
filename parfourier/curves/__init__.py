"""The least-squares search of light curves whose times are too uneven for a Fourier spectrum.

Start at `search.py`. It scans the residuals for sums of harmonics (`scan.py`) and for narrow dips (`dips.py`), chooses
among the best peak's aliases (`choosing.py`), and adds that signal (`joining.py`) to the fit of them all (`model.py`).
`review.py` then judges each signal again, and `rows.py` makes its candidate.

Throughout, `u` is the time of each point as a fraction of the duration.
"""
