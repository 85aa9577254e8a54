"""Work out what kind of noise the data hold, and set up their whitening."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.events.stored import excerpts
from parfourier.fourier.window import FINE_SLICES, Window
from parfourier.sources import Events
from parfourier.spectrum.access import Access
from parfourier.spectrum.counts import PHOTON_BANDS, are_counts, band_of
from parfourier.spectrum.options import NoiseOptions
from parfourier.spectrum.photon_tail import PhotonTail
from parfourier.spectrum.residual import CACHE_BYTES, Residual
from parfourier.spectrum.whitening import WhiteSpectrum

log = logging.getLogger(__name__)
# The bins that a series' white noise is first judged from. Their median is good to 2%.
_SAMPLE_BINS = 4096
# Only a series of up to this many bins is tested for having no noise, since the test reads them all.
_MAX_NOISELESS_BINS = 1 << 20
# A series whose noise is below this fraction of its mean power holds only the rounding of float32.
_MAX_ROUNDING_FRACTION = 1e-13
# A series without noise is given a level of this fraction of its total power, so that it can be searched at all.
_STAND_IN_NOISE_FRACTION = 1e-9
# A light curve's mean counts as a flux only if it is this many standard errors above 0.
_MIN_MEAN_ERRORS = 10
# A light curve's mean counts as a flux only if it is this fraction of the scatter above 0.
_MIN_MEAN_OVER_SCATTER = 0.1
# The normalisations that give every bin the same noise level.
_FIXED_NORMALISATIONS = ("variance", "photon")


@dataclass(frozen=True)
class Scale:
    """What turns Fourier amplitudes into the input's units.

    Attributes:
        count: the real samples or points; for events the exposure in seconds, which gives a rate.
        mean: the data's mean in those units, or NaN where a pulsed fraction has no meaning.
        is_photons: whether the data are events or Poisson counts.
    """

    count: float
    mean: float = math.nan
    is_photons: bool = False


@dataclass(frozen=True)
class Noise:
    """The whitened spectrum, and what else the statistics need to know about the data.

    Attributes:
        window: when the data were taken.
        photons: the tail of the noise, for photons; None where it is Gaussian.
        floor: the raw power of the white noise in a series, to which its red noise falls; infinite for other data.
    """

    white: WhiteSpectrum
    window: Window
    scale: Scale
    photons: PhotonTail | None
    floor: float


def characterise(access: Access, options: NoiseOptions, cache_bytes: int = CACHE_BYTES) -> Noise:
    """The noise of the data behind a spectrum, of which rank 0 may cache `cache_bytes`. Collective."""
    data = access.data
    observation = access.observation
    normalise = options.normalise
    if isinstance(data, Events):
        assert isinstance(access.bins, EventSpectrum)
        scale, photons = _event_noise(data, normalise)
        window = _event_window(data)
        fixed_level = access.bins.noise_level if normalise in _FIXED_NORMALISATIONS else None
        floor = math.inf
    else:
        scale, photons, floor = _series_noise(access, normalise)
        window = Window(observation)
        fixed_level = _fixed_level(access, normalise, photons, floor)
    residual = Residual(data, access.fetch, cache_bytes)
    white = WhiteSpectrum(residual, options.zaps_for(observation), fixed_level, use_mean=normalise == "mean")
    with access.fetching():
        white.fit_edges()
    return Noise(white, window, scale, photons, fixed_level or floor)


def _sum_and_white_level(access: Access) -> tuple[float, float]:
    """The sum of a series with its padding, and the raw power of its white noise. Collective."""
    observation = access.observation
    origin = access.data.origin
    if observation.n_bins < 2:
        raise InputError(f"{origin}: {observation.n_samples} samples are too few to search")
    size = min(_SAMPLE_BINS, observation.n_bins // 2)
    bin_zero = np.empty(1, np.complex64)
    low_bins = np.empty(size, np.complex64)
    high_bins = np.empty(size, np.complex64)
    # The high bins end at three quarters of the Nyquist frequency, if there is room.
    high_start = max(3 * observation.n_bins // 4 - size, size)
    with access.fetching():
        access.fetch([(0, bin_zero), (1, low_bins), (high_start, high_bins)])
    if not (low_bins.any() or high_bins.any() or access.mean_power() > 0):
        raise InputError(f"{origin}: the data are constant, so there is nothing to search")
    median_power = float(np.sort(np.abs(high_bins))[size // 2]) ** 2
    # The median of an exponential distribution is ln 2 of its mean.
    return float(bin_zero[0].real), median_power / math.log(2)


def _series_noise(access: Access, normalise: str) -> tuple[Scale, PhotonTail | None, float]:
    """A series' scale, its photon statistics if it is counts, and the raw power of its white noise. Collective."""
    observation = access.observation
    padded_sum, white_level = _sum_and_white_level(access)
    count = observation.exposure / observation.dt
    total = padded_sum * count / observation.n_samples
    if normalise == "photon" and total <= 0:
        raise InputError(
            f"{access.data.origin}: sums to {total:g}, so it is not photon counts. Leave out --normalise photon."
        )
    is_photons = normalise == "photon" or access.ranks.decide(lambda: are_counts(access.data, total, white_level))
    has_mean = is_photons or (total > 0 and band_of(observation) in PHOTON_BANDS)
    scale = Scale(count, total / count if has_mean else math.nan, is_photons)
    photons = PhotonTail(total) if is_photons else None
    return scale, photons, white_level


def _fixed_level(access: Access, normalise: str, photons: PhotonTail | None, white_level: float) -> float | None:
    """The raw noise power of every bin of a series, or None if it is to be measured locally. Collective."""
    if normalise == "photon" and photons:
        return photons.count
    if normalise in _FIXED_NORMALISATIONS:
        return access.mean_power()
    n_bins = access.observation.n_bins
    if n_bins <= _MAX_NOISELESS_BINS:
        mean_power = access.mean_power()
        # People try a search on a pure sinusoid, whose only noise is rounding, or none at all.
        if white_level < _MAX_ROUNDING_FRACTION * mean_power:
            log.warning("%s: holds no noise, so its sigmas and errors mean nothing", access.data.origin)
            return _STAND_IN_NOISE_FRACTION * mean_power * n_bins
    return None


def _event_noise(events: Events, normalise: str) -> tuple[Scale, PhotonTail | None]:
    """The scale of an event list or a light curve, and for events their photon statistics."""
    observation = events.observation
    if observation.kind == "events":
        scale = Scale(observation.exposure, events.weight_sum() / observation.exposure, is_photons=True)
        weights = np.concatenate(excerpts(events.weights))
        are_equal = weights.min() == weights.max()
        return scale, PhotonTail(events.times.size, None if are_equal else weights)
    if normalise == "photon":
        raise InputError(
            f"{events.origin}: --normalise photon is for events and counts. Light curves can use `variance`."
        )
    return Scale(float(events.point_weights.sum()), mean_flux(events)), None


def mean_flux(curve: Events) -> float:
    """A light curve's mean, or NaN for magnitudes and relative fluxes, which have no pulsed fraction."""
    values = curve.values
    mean = float(np.average(values, weights=curve.point_weights))
    scatter = math.sqrt(np.average((values - mean) ** 2, weights=curve.point_weights))
    is_clear = mean > scatter * max(_MIN_MEAN_ERRORS / math.sqrt(values.size), _MIN_MEAN_OVER_SCATTER)
    return mean if is_clear and not curve.observation.header.get("is_magnitude") else math.nan


def _event_window(events: Events) -> Window:
    """When the noise of an event list or a light curve was taken. That of photons follows their squared weights."""
    observation = events.observation
    if observation.kind != "events":
        return Window(observation, events.times, events.precision)
    variances = events.binned(FINE_SLICES, power=2)
    middles = (np.flatnonzero(variances) + 0.5) * observation.duration / FINE_SLICES
    return Window(observation, middles, variances[variances > 0], events.weight_sum(4) / variances.sum() ** 2)
