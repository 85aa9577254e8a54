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
# A short series whose noise is below this fraction of its mean power holds only the rounding of float32.
# It is given a noise level of the last fraction of its total power, so that it can be searched at all.
_NOISELESS_BINS, _ROUNDING, _STAND_IN_NOISE = 1 << 20, 1e-13, 1e-9
# A light curve's mean counts as a flux if it is so many standard errors, and this much of the scatter, above 0.
_MEAN_SIGMA, _MEAN_FRACTION = 10, 0.1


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
    """The noise of the data behind a spectrum. Rank 0 may cache so many bytes of it. Collective."""
    data, observation = access.data, access.observation
    if isinstance(data, Events):
        assert isinstance(access.bins, EventSpectrum)
        (scale, photons), window = _event_noise(data, options.normalise), _event_window(data)
        fixed_level = access.bins.noise_level if options.normalise in ("variance", "photon") else None
        floor = math.inf
    else:
        (scale, photons, floor), window = _series_noise(access, options.normalise), Window(observation)
        fixed_level = _fixed_level(access, options.normalise, photons, floor)
    white = WhiteSpectrum(
        Residual(data, access.fetch, cache_bytes),
        options.zaps_for(observation),
        fixed_level,
        options.normalise == "mean",
    )
    with access.fetching():
        white.fit_edges()
    return Noise(white, window, scale, photons, fixed_level or floor)


def _series_noise(access: Access, normalise: str) -> tuple[Scale, PhotonTail | None, float]:
    """A series' scale, its photon statistics if it is counts, and the raw power of its white noise."""
    observation, origin = access.observation, access.data.origin
    if observation.n_bins < 2:
        raise InputError(f"{origin}: {observation.n_samples} samples are too few to search")
    size = min(_SAMPLE_BINS, observation.n_bins // 2)
    bin_zero, low, high = (np.empty(length, np.complex64) for length in (1, size, size))
    with access.fetching():
        access.fetch([(0, bin_zero), (min(1, size), low), (max(3 * observation.n_bins // 4 - size, size), high)])
    if not (low.any() or high.any() or access.mean_power() > 0):
        raise InputError(f"{origin}: the data are constant, so there is nothing to search")
    count = observation.exposure / observation.dt
    total = float(bin_zero[0].real) * count / observation.n_samples
    if normalise == "photon" and total <= 0:
        raise InputError(f"{origin}: sums to {total:g}, so it is not photon counts. Leave out --normalise photon.")
    white_level = float(np.sort(np.abs(high))[size // 2]) ** 2 / math.log(2)
    is_photons = normalise == "photon" or access.ranks.decide(lambda: are_counts(access.data, total, white_level))
    has_mean = is_photons or (total > 0 and band_of(observation) in PHOTON_BANDS)
    scale = Scale(count, total / count if has_mean else math.nan, is_photons)
    return scale, PhotonTail(total) if is_photons else None, white_level


def _fixed_level(access: Access, normalise: str, photons: PhotonTail | None, white_level: float) -> float | None:
    """The raw noise power of every bin, or None if it is to be measured locally."""
    if normalise in ("variance", "photon"):
        return photons.count if normalise == "photon" and photons else access.mean_power()
    # People try a search on a pure sinusoid, whose only noise is rounding, or none at all.
    if access.observation.n_bins <= _NOISELESS_BINS and white_level < _ROUNDING * (mean := access.mean_power()):
        log.warning("%s: holds no noise, so its sigmas and errors mean nothing", access.data.origin)
        return _STAND_IN_NOISE * mean * access.observation.n_bins
    return None


def _event_noise(events: Events, normalise: str) -> tuple[Scale, PhotonTail | None]:
    observation = events.observation
    if observation.kind == "events":
        scale = Scale(observation.exposure, events.weight_sum() / observation.exposure, is_photons=True)
        weights = np.concatenate(excerpts(events.weights))
        return scale, PhotonTail(events.times.size, None if weights.min() == weights.max() else weights)
    if normalise == "photon":
        raise InputError(
            f"{events.origin}: --normalise photon is for events and counts. Light curves can use `variance`."
        )
    return Scale(float(events.point_weights.sum()), mean_flux(events)), None


def mean_flux(curve: Events) -> float:
    """A light curve's mean, or NaN for magnitudes and relative fluxes, which have no pulsed fraction."""
    values = curve.weights
    mean = float(np.average(values, weights=curve.point_weights))
    scatter = math.sqrt(np.average((values - mean) ** 2, weights=curve.point_weights))
    is_clear = mean > scatter * max(_MEAN_SIGMA / math.sqrt(values.size), _MEAN_FRACTION)
    return mean if is_clear and not curve.observation.header.get("is_magnitude") else math.nan


def _event_window(events: Events) -> Window:
    observation = events.observation
    if observation.kind != "events":
        return Window(observation, events.times, events.precision)
    shares = events.binned(FINE_SLICES, power=2)
    times = (np.flatnonzero(shares) + 0.5) * observation.duration / FINE_SLICES
    return Window(observation, times, shares[shares > 0], events.weight_sum(4) / shares.sum() ** 2)
