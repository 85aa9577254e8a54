"""parfourier.correlate: match a band of the spectrum to a signal of any given phase and amplitude."""

from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.api.opening import Opener
from parfourier.errors import InputError
from parfourier.fourier.responses import Modulation
from parfourier.io.inputs import Input
from parfourier.parallel import Ranks
from parfourier.spectrum.correlation import correlate_band
from parfourier.spectrum.ranges import r_range

# The most trials in each Fourier bin that may be asked for.
_MAX_OVERSAMPLE = 64


@collective
def correlate(
    source: Input,
    phase: Modulation | None = None,
    amplitude: Modulation | None = None,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    keep: int = 10,
    oversample: int = 4,
    comm: Any = None,
    **options: Any,
) -> np.ndarray:
    """Search a band for a signal amplitude(u) cos(2 pi (r u + phase(u)) + constant), at every r.

    Args:
        phase: turns, as a function of an array of fractions u of the observation. `fourier.orbit_phase`
            makes the one for a binary orbit.
        amplitude: likewise, in any unit.
        fmin: the band's start in Hz; by default 4 cycles in the data.
        fmax: its end; by default the Nyquist frequency.
        keep: how many peaks to return.
        oversample: trials in each bin. 4 loses at most 5% of a signal's power.
        comm: an mpi4py communicator; None is this process alone.
        options: as for `search`: normalise, zaplist, baryv, clean, memory, scratch, and the options of input and
            of barycentring.

    Returns:
        The highest peaks, best first, as a table of frequency, r, power (noise mean 1) and phase, which is
        the constant above, in radians.
    """
    if keep < 1 or not 1 <= oversample <= _MAX_OVERSAMPLE:
        raise InputError(f"`keep` must be 1 or more, and `oversample` from 1 to {_MAX_OVERSAMPLE}")
    opened = Opener(Ranks(comm), source, options).open()
    low_r, high_r = r_range(opened.observation, fmin, fmax)
    with opened.whitened() as (access, noise):
        return correlate_band(access, noise.white, low_r, high_r, phase, amplitude, keep, oversample).peaks
