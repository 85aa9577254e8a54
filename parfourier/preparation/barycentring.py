"""Put events, a light curve or a series on the barycentre's clock, or on a binary pulsar's own."""

from dataclasses import replace
from typing import Any

import numpy as np

from parfourier.errors import InputError
from parfourier.events.collecting import Collector, Spill
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.preparation.resampling import ResampledSamples
from parfourier.preparation.timing_choices import choose_correction, describe
from parfourier.preparation.timing_options import TimingOptions
from parfourier.sources import Data, Events, Series, Spectrum
from parfourier.timing.correction import Correction
from parfourier.timing.dates import later
from parfourier.timing.sky import sexagesimal
from parfourier.transform.layout import easy_length_below

# The range of the Doppler shift is taken from about this many times in the data.
_DOPPLER_TIMES = 4096


def _corrected_header(observation: Observation, correction: Correction, times: np.ndarray) -> dict[str, Any]:
    """An observation's header on the new clock. `times` are some at which it has data."""
    header = dict(observation.header)
    header["time_scale"] = "tdb"
    # The lowest and highest factors by which this and any earlier correction have changed frequencies.
    factors = correction.doppler(times)
    earlier_low, earlier_high = header.get("doppler", (1, 1))
    header["doppler"] = [earlier_low * float(factors.min()), earlier_high * float(factors.max())]
    if "time_zero" in header:
        header["time_zero"] = header["time_zero"] + correction.first_shift
    if correction.binary:
        header["orbit_removed"] = True
    if correction.solar_system is not None:
        ra, dec = correction.solar_system.position.ra_dec(correction.dates.epoch[0])
        header["ra"] = sexagesimal(ra, True)
        header["dec"] = sexagesimal(dec, False)
    return header


def _corrected_observation(observation: Observation, correction: Correction, times: np.ndarray) -> Observation:
    """An observation on the new clock. `times` are some at which it has data."""
    shift = correction.first_shift
    duration = float(correction.corrected(np.array([observation.duration]))[0])
    good = np.clip(correction.corrected(np.reshape(observation.good_times, (-1, 2))), 0, duration)
    # The rows of weights are (start, stop, weight).
    weights = np.reshape(observation.weights, (-1, 3))
    weights[:, :2] = correction.corrected(weights[:, :2])
    return replace(
        observation,
        duration=duration,
        span=duration,
        good_times=tuple(map(tuple, good.tolist())),
        weights=tuple(map(tuple, weights.tolist())),
        epoch=observation.epoch and later(correction.dates.epoch, shift),
        barycentred=True,
        header=_corrected_header(observation, correction, times),
    )


def _corrected_events(events: Events, correction: Correction, spill: Spill) -> Events:
    """Events or a light curve on the corrected clock. A list that is stored on disk is written again to `spill`."""
    stride = -(-events.times.size // _DOPPLER_TIMES)
    doppler_times = []
    for times, _ in events.pieces():
        correction.check(times)
        doppler_times.append(times[::stride].copy())
    observation = _corrected_observation(events.observation, correction, np.concatenate(doppler_times))
    if isinstance(events.times, np.ndarray):
        times = np.concatenate([correction.corrected(piece) for piece, _ in events.pieces()])
        return replace(events, observation=observation, times=times.clip(0, observation.duration))
    collector = Collector(spill, 0)
    for times, weights in events.pieces():
        collector.add(correction.corrected(times).clip(0, observation.duration), weights)
    times, weights = collector.in_order()
    return replace(events, observation=observation, times=times, weights=weights)


def resampled(series: Series, correction: Correction, keep_dt: bool) -> Series:
    """A series on the corrected clock. `barycentred` describes `keep_dt`."""
    old = series.observation
    times = np.linspace(0, old.duration, _DOPPLER_TIMES)
    is_good_time = np.searchsorted(np.ravel(old.intervals), times, "right") % 2 == 1
    correction.check(times[is_good_time])
    new = _corrected_observation(old, correction, times)
    if keep_dt:
        dt = old.dt
        count = easy_length_below(int(new.duration / dt))
        padded_count = count
    else:
        count = min(round(old.duration / old.dt), series.samples.size)
        dt = new.duration / count
        padded_count = old.n_samples
    duration = count * dt
    good = tuple((start, min(stop, duration)) for start, stop in new.good_times if start < duration)
    new = replace(new, dt=dt, n_samples=padded_count, duration=duration, span=padded_count * dt, good_times=good)
    return Series(new, ResampledSamples(series, correction, dt, count), series.origin)


def barycentred(data: Data, options: TimingOptions, notices: Notices, spill: Spill, keep_dt: bool = False) -> Data:
    """The data with the corrections that the options ask for. A series is resampled as it is read.

    It keeps its number of samples, so that its transform is as quick as it was, and its sample time takes up the mean
    Doppler shift. With `keep_dt` it is the other way round.
    """
    correction = choose_correction(data.observation, options, notices)
    if correction is None:
        return data
    data = corrected(data, correction, spill, keep_dt)
    notices.add(describe(correction))
    return data


def corrected(data: Data, correction: Correction, spill: Spill, keep_dt: bool = False) -> Series | Events:
    """The data with one correction made to their times."""
    if isinstance(data, Spectrum):
        raise InputError(
            f"{data.origin}: a spectrum's times cannot be corrected. Give the time series, which `fft --inverse` makes."
        )
    if isinstance(data, Series):
        return resampled(data, correction, keep_dt)
    return _corrected_events(data, correction, spill)
