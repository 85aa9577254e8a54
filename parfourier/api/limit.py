"""parfourier.limit"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.api.opening import Opener
from parfourier.errors import InputError
from parfourier.fitting.stretches import Harmonics
from parfourier.fourier.statistics import detection_threshold, signal_power_exceeding
from parfourier.fourier.track import Track
from parfourier.io.inputs import Input
from parfourier.parallel import Ranks
from parfourier.quantities import in_unit
from parfourier.spectrum.access import Access
from parfourier.spectrum.correlation import correlate_band
from parfourier.spectrum.noise import Noise
from parfourier.spectrum.ranges import r_range

# On a half-bin grid a signal may be a quarter of a bin from the nearest trial.
_WORST_RESPONSE = float(np.sinc(0.25))


@dataclass(frozen=True)
class Limit:
    """Limits on a sinusoid, as semi-amplitudes in the input's units; for events, counts per second.

    Attributes:
        frequency: where the highest power is, in Hz.
        power: that normalised power.
        trials: the independent frequencies tried.
        threshold: the power that noise exceeds in so many trials with the false-alarm chance.
        detected: whether `power` is above it.
        amplitude_limit: a signal this strong would have given more than `power`, with the stated confidence.
        amplitude_sensitivity: a signal this strong would have exceeded `threshold`, with that confidence.
        pulsed_fraction_limit, pulsed_fraction_sensitivity: the same over the mean, corrected for binning;
            NaN where the data have no meaningful mean.
    """

    confidence: float
    false_alarm: float
    frequency: float
    power: float
    trials: float
    threshold: float
    detected: bool
    amplitude_limit: float
    amplitude_sensitivity: float
    pulsed_fraction_limit: float
    pulsed_fraction_sensitivity: float


def _at_frequency(access: Access, noise: Noise, track: Track) -> tuple[float, float]:
    """The normalised power on one track, and the noise level there."""
    found = (math.nan, math.nan)
    with access.root_only():
        if access.ranks.is_root:
            series = Harmonics.read(noise.white, track, np.ones(1), 1024)
            found = float(abs(series.amplitudes(track)[0]) ** 2), float(series.levels[0])
    return access.ranks.broadcast(found)


@collective
def limit(
    source: Input,
    frequency: float | None = None,
    fdot: float = 0.0,
    *,
    fmin: float | None = None,
    fmax: float | None = None,
    confidence: float = 0.95,
    false_alarm: float = 0.01,
    comm: Any = None,
    **options: Any,
) -> Limit:
    """An upper limit on a sinusoid, and the sensitivity of a search for one, after Vaughan et al. (1994).

    Over a band, the amplitudes hold at its noisiest frequency, and the pulsed fractions allow for binning
    at its highest. A band that reaches into red noise therefore gives a weak limit.

    Args:
        frequency: Hz at mid-observation, if known exactly. Otherwise the band is searched.
        fdot: the signal's drift in Hz/s.
        fmin: the band's start; by default 4 cycles in the data.
        fmax: its end; by default the Nyquist frequency.
        confidence: of both the limit and the sensitivity.
        false_alarm: the chance of noise that the detection threshold allows.
        comm: an mpi4py communicator; None is this process alone.
        options: as for `search`: normalise, zaplist, baryv, clean, memory, scratch, and the options of input and
            of barycentring. Raw radio data need one `dm`, and their amplitudes are in units of a sample's noise.
    """
    if not (0 < confidence < 1 and 0 < false_alarm < 1):
        raise InputError("--confidence and --false-alarm must be between 0 and 1, such as 0.95 and 0.01")
    if frequency is not None and (fmin, fmax) != (None, None):
        raise InputError("give either --frequency or a band, not both")
    frequency, fdot = in_unit(frequency, "Hz", "frequency"), in_unit(fdot, "Hz/s", "fdot")
    opened = Opener(Ranks(comm), source, options).open()
    data = opened.data
    observation, duration = data.observation, data.observation.duration
    track = opened.track(frequency, fdot) if frequency is not None else Track(0, fdot * duration**2)
    low, high = (track.r, track.r) if frequency is not None else r_range(observation, fmin, fmax)
    with opened.whitened() as (access, noise):
        if frequency is not None:
            (power, level), trials, response = _at_frequency(access, noise, track), 1.0, 1.0
        else:
            found = correlate_band(access, noise.white, low, high, track.turns, None, keep=1)
            frequency, power, level = (
                float(found.peaks["frequency"][0]),
                float(found.peaks["power"][0]),
                found.highest_level,
            )
            # Neighbours half a bin apart seldom pass a high threshold together.
            trials, response = 2 * (high - low) + 1, _WORST_RESPONSE
    if not 0 < level < math.inf or power == 0:
        raise InputError(f"{data.origin}: that frequency is zapped, or the data hold no noise there")
    threshold, unit = (
        detection_threshold(false_alarm, 1, trials),
        2 * math.sqrt(level) / (noise.scale.count * response),
    )
    # A power below the median of noise says nothing more, and would give an empty or absurdly small limit.
    upper, reach = (
        unit * math.sqrt(signal_power_exceeding(value, confidence)) for value in (max(power, math.log(2)), threshold)
    )
    mean = noise.scale.mean * float(np.sinc(high / duration * observation.dt))
    return Limit(
        confidence,
        false_alarm,
        frequency,
        power,
        trials,
        threshold,
        power > threshold,
        upper,
        reach,
        upper / mean,
        reach / mean,
    )
