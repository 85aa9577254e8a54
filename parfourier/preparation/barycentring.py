"""Put events, a light curve or a series on the barycentre's clock, or on a binary pulsar's own."""

from dataclasses import replace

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

# The Doppler shift is looked at so many times in the data, at most.
_DOPPLER_SAMPLES = 4096


def _corrected_observation(observation: Observation, correction: Correction, times: np.ndarray) -> Observation:
    """The same observation on the new clock. `times` are some at which it has data."""
    shift, header = correction.first_shift, dict(observation.header)
    duration = float(correction.corrected(np.array([observation.duration]))[0])
    good = np.clip(correction.corrected(np.reshape(observation.good_times, (-1, 2))), 0, duration)
    weights = np.reshape(observation.weights, (-1, 3))
    weights[:, :2] = correction.corrected(weights[:, :2])
    factors, earlier = correction.doppler(times), header.get("doppler", (1, 1))
    header |= {"time_scale": "tdb", "doppler": [earlier[0] * float(factors.min()), earlier[1] * float(factors.max())]}
    header |= {"time_zero": header["time_zero"] + shift} if "time_zero" in header else {}
    header |= {"orbit_removed": True} if correction.binary else {}
    if correction.solar_system is not None:
        ra, dec = correction.solar_system.position.ra_dec(correction.dates.epoch[0])
        header |= {"ra": sexagesimal(ra, True), "dec": sexagesimal(dec, False)}
    return replace(
        observation,
        duration=duration,
        span=duration,
        good_times=tuple(map(tuple, good.tolist())),
        weights=tuple(map(tuple, weights.tolist())),
        epoch=observation.epoch and later(correction.dates.epoch, shift),
        barycentred=True,
        header=header,
    )


def _corrected_events(events: Events, correction: Correction, spill: Spill) -> Events:
    every = -(-events.times.size // _DOPPLER_SAMPLES)
    some = []
    for times, _ in events.pieces():
        correction.check(times)
        some.append(times[::every].copy())
    observation = _corrected_observation(events.observation, correction, np.concatenate(some))
    if isinstance(events.times, np.ndarray):
        times = np.concatenate([correction.corrected(own) for own, _ in events.pieces()])
        return replace(events, observation=observation, times=times.clip(0, observation.duration))
    collector = Collector(spill, 0)
    for times, weights in events.pieces():
        collector.add(correction.corrected(times).clip(0, observation.duration), weights)
    times, weights = collector.in_order()
    return replace(events, observation=observation, times=times, weights=weights)


def resampled(series: Series, correction: Correction, keep_dt: bool) -> Series:
    """A series on the corrected clock. `barycentred` describes `keep_dt`."""
    old = series.observation
    count = min(round(old.duration / old.dt), series.samples.size)
    times = np.linspace(0, old.duration, _DOPPLER_SAMPLES)
    correction.check(times[np.searchsorted(np.ravel(old.intervals), times, "right") % 2 == 1])
    new = _corrected_observation(old, correction, times)
    if keep_dt:
        dt, count = old.dt, easy_length_below(int(new.duration / old.dt))
    else:
        dt = new.duration / count
    padded = count if keep_dt else old.n_samples
    good = tuple((start, min(stop, count * dt)) for start, stop in new.good_times if start < count * dt)
    new = replace(new, dt=dt, n_samples=padded, duration=count * dt, span=padded * dt, good_times=good)
    return Series(new, ResampledSamples(series, correction, dt, count), series.origin)


def barycentred(data: Data, options: TimingOptions, notices: Notices, spill: Spill, keep_dt: bool = False) -> Data:
    """The data with the corrections that the options ask for. A series is resampled as it is read.

    It keeps its number of samples, so that its transform is as quick as it was, and its sample time takes up the mean
    Doppler shift. With `keep_dt` it is the other way round.
    """
    if (correction := choose_correction(data.observation, options, notices)) is None:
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
