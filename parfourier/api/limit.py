"""parfourier.limit: how strong a sinusoid could be, and still not have been seen."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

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

# The share of its amplitude that a signal keeps a quarter of a bin from a trial: the worst on a half-bin grid.
_WORST_RESPONSE = float(np.sinc(0.25))
# The median normalised power of noise, whose distribution is exponential.
_MEDIAN_NOISE_POWER = math.log(2)
# Bins read on each side of a known frequency, to interpolate its amplitude from.
_MARGIN_BINS = 1024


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


class _Peak(NamedTuple):
    """The highest power among the frequencies that were tried.

    Attributes:
        frequency: Hz.
        power: normalised.
        noise_level: the highest at any of those frequencies.
        trials: how many of them are independent.
        response: the share of its amplitude that a signal keeps at the nearest of them, at worst.
    """

    frequency: float
    power: float
    noise_level: float
    trials: float
    response: float


def _peak_on_track(access: Access, noise: Noise, frequency: float, track: Track) -> _Peak:
    """The power on the one track of a signal whose frequency is known. Collective."""
    power = noise_level = math.nan
    with access.root_only():
        if access.ranks.is_root:
            fundamental = Harmonics.read(noise.white, track, np.ones(1), _MARGIN_BINS)
            power = float(abs(fundamental.amplitudes(track)[0]) ** 2)
            noise_level = float(fundamental.levels[0])
    power, noise_level = access.ranks.broadcast((power, noise_level))
    return _Peak(frequency, power, noise_level, trials=1.0, response=1.0)


def _peak_in_band(access: Access, noise: Noise, low_r: float, high_r: float, drift: Track) -> _Peak:
    """The highest power on a half-bin grid, for a signal with the z of `drift`. Collective."""
    found = correlate_band(access, noise.white, low_r, high_r, drift.turns, None, keep=1)
    best = found.peaks[0]
    # Neighbours half a bin apart seldom pass a high threshold together, so each counts as a trial.
    trials = 2 * (high_r - low_r) + 1
    return _Peak(float(best["frequency"]), float(best["power"]), found.highest_level, trials, _WORST_RESPONSE)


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
    frequency = in_unit(frequency, "Hz", "frequency")
    fdot = in_unit(fdot, "Hz/s", "fdot")
    opened = Opener(Ranks(comm), source, options).open()
    observation = opened.data.observation
    if frequency is None:
        track = Track(0, fdot * observation.duration**2)
        low_r, high_r = r_range(observation, fmin, fmax)
    else:
        track = opened.track(frequency, fdot)
        low_r = high_r = track.r
    with opened.whitened() as (access, noise):
        if frequency is None:
            peak = _peak_in_band(access, noise, low_r, high_r, track)
        else:
            peak = _peak_on_track(access, noise, frequency, track)
    if not 0 < peak.noise_level < math.inf or peak.power == 0:
        raise InputError(f"{opened.data.origin}: that frequency is zapped, or the data hold no noise there")

    threshold = detection_threshold(false_alarm, 1, peak.trials)
    # The semi-amplitude of a sinusoid that has a normalised power of 1.
    unit_amplitude = 2 * math.sqrt(peak.noise_level) / (noise.scale.count * peak.response)
    # A power below the median of noise says nothing more, and would give an empty or absurdly small limit.
    limiting_power = max(peak.power, _MEDIAN_NOISE_POWER)
    amplitude_limit = unit_amplitude * math.sqrt(signal_power_exceeding(limiting_power, confidence))
    amplitude_sensitivity = unit_amplitude * math.sqrt(signal_power_exceeding(threshold, confidence))
    # Binning weakens a sinusoid by this factor, so a fully pulsed one would have that share of the mean as amplitude.
    binning_response = float(np.sinc(high_r / observation.duration * observation.dt))
    fully_pulsed_amplitude = noise.scale.mean * binning_response
    return Limit(
        confidence=confidence,
        false_alarm=false_alarm,
        frequency=peak.frequency,
        power=peak.power,
        trials=peak.trials,
        threshold=threshold,
        detected=peak.power > threshold,
        amplitude_limit=amplitude_limit,
        amplitude_sensitivity=amplitude_sensitivity,
        pulsed_fraction_limit=amplitude_limit / fully_pulsed_amplitude,
        pulsed_fraction_sensitivity=amplitude_sensitivity / fully_pulsed_amplitude,
    )
