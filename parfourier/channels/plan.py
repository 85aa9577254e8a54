"""Which DMs to try, and how far each trial's series is downsampled.

Every error in a channel's delay widens the pulse. Widths add in quadrature, and S/N goes as one over the root of the
width. So errors that add 13% to the square of the narrowest pulse's width leave it 97% of its S/N.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parfourier.channels.options import ChannelOptions
from parfourier.errors import InputError
from parfourier.io.raw import RawData
from parfourier.searching.options import SearchOptions
from parfourier.timing.dispersion import DISPERSION

# The full width at half maximum, in seconds, of the narrowest pulse that is planned for.
_NARROWEST_PULSE = 2e-4
# A Gaussian pulse has the variance of a box this many times its full width.
_BOX_PER_FWHM = 1.47
# The sweep across the band from one trial to the next, over the width. Halfway between, that adds 8% to its square.
_STEP_SWEEP = 0.57
# The largest error in the sweep across one subband, over the width. On average it adds 1%.
_SUBBAND_SWEEP = 0.25
# The longest downsampled sample, over the width. It adds 4%.
_LONGEST_SAMPLE = 0.2
_MAX_FACTOR = 64
# A downsampled series keeps this many samples, and this many in a turn at --fmin.
_MIN_SAMPLES = 1 << 12
_MIN_SAMPLES_A_TURN = 8
_MAX_TRIALS = 200_000


@dataclass(frozen=True)
class Trials:
    """Some DMs in rising order.

    Attributes:
        factors: the spectra that go into each sample of a trial's series, which is a power of two.
        reaches: how far from each the DM may be at which its subbands are summed.
    """

    dms: np.ndarray
    factors: np.ndarray
    reaches: np.ndarray

    def __len__(self) -> int:
        return self.dms.size

    def __getitem__(self, rows: slice) -> "Trials":
        return Trials(self.dms[rows], self.factors[rows], self.reaches[rows])

    @classmethod
    def exact(cls, dms: list[float], factors: list[int]) -> "Trials":
        """Trials that share no subbands, so that each channel has its own best delay."""
        return cls(np.array(dms, float), np.array(factors, int), np.zeros(len(dms)))


class Dispersion:
    """How the channels of some data are delayed.

    Attributes:
        delays: the seconds by which one unit of DM puts each channel behind the top one.
    """

    def __init__(self, raw: RawData) -> None:
        self._raw = raw
        self.delays = DISPERSION * (raw.megahertz**-2.0 - raw.megahertz.max() ** -2.0)

    @property
    def sweep(self) -> float:
        """The seconds across the band for one unit of DM."""
        return float(self.delays.max())

    @cached_property
    def subbands(self) -> list[np.ndarray]:
        """The channels of each subband. The root of their number makes the two steps of the sum cost about the same."""
        return np.array_split(np.argsort(self._raw.megahertz), math.isqrt(self.delays.size))

    def width(self, dm: float, intrinsic: float) -> float:
        """The seconds in a box that is as wide as a pulse of this full width is, after exact dedispersion."""
        raw = self._raw
        residual_dm = abs(dm - raw.observation.header.get("channel_dm", 0))
        smearing = 2 * DISPERSION * residual_dm * raw.channel_width * float(np.mean(raw.megahertz)) ** -3
        # A sample widens it once by its length, and once by the rounding of the delays.
        return math.hypot(_BOX_PER_FWHM * intrinsic, smearing, raw.observation.dt, raw.observation.dt)


def _largest_factor(raw: RawData, search: SearchOptions) -> float:
    factor = min(_MAX_FACTOR, raw.observation.n_samples / _MIN_SAMPLES)
    return min(factor, 1 / (_MIN_SAMPLES_A_TURN * search.fmin * raw.observation.dt)) if search.fmin else factor


def plan_trials(raw: RawData, options: ChannelOptions, search: SearchOptions | None) -> Trials:
    """The trials for the options' range. For a `search`, they follow its band and include DM 0 if they are many."""
    if options.dm is None:
        raise InputError(f"{raw.origin}: has {raw.megahertz.size} channels. Give the DMs to try, as in --dm 0 500.")
    low, high = options.dm
    dispersion = Dispersion(raw)
    if high * dispersion.sweep > raw.observation.duration:
        raise InputError(
            f"{raw.origin}: at DM {high:g} a pulse takes longer to cross the band than the data last. "
            f"Keep --dm below {raw.observation.duration / dispersion.sweep:.4g}."
        )
    intrinsic = _NARROWEST_PULSE
    if search and search.fmax:
        # A search matches twice the harmonics that it sums, and a pulse has them up to half of one over its width.
        intrinsic = max(intrinsic, 0.25 / (search.numharm * search.fmax))
    dms = [low]
    while dms[-1] < high and len(dms) <= _MAX_TRIALS:
        if options.dm_step:
            dms.append(round(low + len(dms) * options.dm_step, 9))
        else:
            dms.append(min(dms[-1] + _STEP_SWEEP * dispersion.width(dms[-1], intrinsic) / dispersion.sweep, high))
    if len(dms) > _MAX_TRIALS:
        raise InputError(f"{raw.origin}: that takes over {_MAX_TRIALS} DM trials. Narrow --dm, or raise --dm-step.")
    dms = [dm for dm in dms if dm <= high]
    if search and 0 < low < high:
        # Interference is best known at DM 0, and what is left of it in other trials is then put down to it.
        dms.insert(0, 0.0)
    widths = np.array([dispersion.width(dm, intrinsic) for dm in dms])
    factors = np.ones(widths.size)
    if search:
        factors = np.minimum(_LONGEST_SAMPLE * widths / raw.observation.dt, _largest_factor(raw, search)).clip(1)
    subband_sweep = max(np.ptp(dispersion.delays[channels]) for channels in dispersion.subbands)
    return Trials(np.array(dms), 1 << np.log2(factors).astype(int), _SUBBAND_SWEEP * widths / max(subband_sweep, 1e-30))
