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
from parfourier.timing.dispersion import DISPERSION_CONSTANT

# The full width at half maximum of the narrowest pulse that is planned for.
_MIN_PULSE_SECONDS = 2e-4
# A Gaussian pulse has the variance of a box this many times its full width: the root of 12 / (8 ln 2).
_BOX_PER_FWHM = 1.47
# The sweep across the band from one trial to the next, over the pulse's width. For a DM halfway between two trials,
# that adds 8% to the square of the width.
_STEP_SWEEP_WIDTHS = 0.57
# The largest error in the sweep across one subband, over the pulse's width. On average it adds 1% to its square.
_MAX_SUBBAND_SWEEP_WIDTHS = 0.25
# The longest downsampled sample, over the pulse's width. It adds 4% to the square of the width.
_MAX_SAMPLE_WIDTHS = 0.2
# The most spectra that go into one sample of a downsampled series.
_MAX_FACTOR = 64
# The fewest samples that downsampling leaves in a series.
_MIN_SAMPLES = 1 << 12
# The fewest samples that downsampling leaves in one turn at --fmin.
_MIN_SAMPLES_PER_TURN = 8
# A plan with more DM trials than this is refused.
_MAX_TRIALS = 200_000


@dataclass(frozen=True)
class Trials:
    """Some DMs in rising order.

    Attributes:
        factors: the spectra that go into each sample of a trial's series, which is a power of two.
        reaches: how far from each trial's DM its channels may be summed into subbands.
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
        self.delays = DISPERSION_CONSTANT * (raw.megahertz**-2.0 - raw.megahertz.max() ** -2.0)

    @property
    def sweep(self) -> float:
        """The seconds across the band for one unit of DM."""
        return float(self.delays.max())

    @cached_property
    def subbands(self) -> list[np.ndarray]:
        """The channels of each subband. The root of their number makes the two steps of the sum cost about the same."""
        return np.array_split(np.argsort(self._raw.megahertz), math.isqrt(self.delays.size))

    def smeared_width(self, dm: float, intrinsic_seconds: float) -> float:
        """The seconds in a box that is as wide as a pulse of this full width is, after exact dedispersion."""
        raw = self._raw
        dt = raw.observation.dt
        # Each channel may have been dedispersed coherently at some DM already.
        residual_dm = abs(dm - raw.observation.header.get("channel_dm", 0))
        channel_smearing = (
            2 * DISPERSION_CONSTANT * residual_dm * raw.channel_width * float(np.mean(raw.megahertz)) ** -3
        )
        # A sample widens it once by its length, and once by the rounding of the delays.
        return math.hypot(_BOX_PER_FWHM * intrinsic_seconds, channel_smearing, dt, dt)


def _narrowest_pulse(search: SearchOptions | None) -> float:
    """The full width in seconds of the narrowest pulse that the trials must keep."""
    if search and search.fmax:
        # A search matches twice the harmonics that it sums, and a pulse has them up to half of one over its width.
        return max(_MIN_PULSE_SECONDS, 0.25 / (search.numharm * search.fmax))
    return _MIN_PULSE_SECONDS


def _dm_grid(raw: RawData, dispersion: Dispersion, options: ChannelOptions, intrinsic_seconds: float) -> list[float]:
    """The DMs of the options' range, by their step or else by the steps that a pulse of this full width allows."""
    low, high = options.dm
    dms = [low]
    while dms[-1] < high:
        if options.dm_step:
            # Rounding keeps the last DM from passing `high` by a rounding error.
            dms.append(round(low + len(dms) * options.dm_step, 9))
        else:
            step = _STEP_SWEEP_WIDTHS * dispersion.smeared_width(dms[-1], intrinsic_seconds) / dispersion.sweep
            dms.append(min(dms[-1] + step, high))
        if len(dms) > _MAX_TRIALS:
            raise InputError(f"{raw.origin}: that takes over {_MAX_TRIALS} DM trials. Narrow --dm, or raise --dm-step.")
    return [dm for dm in dms if dm <= high]


def _downsampling_factors(raw: RawData, search: SearchOptions, widths: np.ndarray) -> np.ndarray:
    """The largest power of two by which a search may downsample pulses of each of these widths in seconds."""
    dt = raw.observation.dt
    max_factor = min(_MAX_FACTOR, raw.observation.n_samples / _MIN_SAMPLES)
    if search.fmin:
        max_factor = min(max_factor, 1 / (_MIN_SAMPLES_PER_TURN * search.fmin * dt))
    factors = np.minimum(_MAX_SAMPLE_WIDTHS * widths / dt, max_factor).clip(1)
    return 1 << np.log2(factors).astype(int)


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
    intrinsic_seconds = _narrowest_pulse(search)
    dms = _dm_grid(raw, dispersion, options, intrinsic_seconds)
    if search and 0 < low < high:
        # Interference is best known at DM 0, and what is left of it in other trials is then put down to it.
        dms.insert(0, 0.0)
    widths = np.array([dispersion.smeared_width(dm, intrinsic_seconds) for dm in dms])
    factors = _downsampling_factors(raw, search, widths) if search else np.ones(widths.size, int)
    subband_sweep = max(np.ptp(dispersion.delays[channels]) for channels in dispersion.subbands)
    reaches = _MAX_SUBBAND_SWEEP_WIDTHS * widths / max(subband_sweep, 1e-30)
    return Trials(np.array(dms), factors, reaches)
