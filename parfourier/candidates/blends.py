"""Refit the signals whose lines overlap, or leak into each other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parfourier.candidates.catalogue import Catalogue
from parfourier.candidates.measure import Measurer
from parfourier.candidates.signal import FittedSignal, Model
from parfourier.fitting.joint import Site, fit_jointly, free_axes, widenings
from parfourier.fitting.properties import Widening
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import (
    ALIKE,
    MAX_BLENDED_BINS,
    MIN_RESOLVED_BINS,
    MOST_ROUNDS,
    MOST_TOGETHER,
    NEGLIGIBLE,
    SHORT_MARGIN_BINS,
    SIGNIFICANT_ERRORS,
)
from parfourier.fourier.track import RADIANS_PER_BIN, Track, half_sweep, separation
from parfourier.spectrum.whitening import View

# Two long combs always have some lines side by side. They are blended only if either has this much of its power there.
_SHARED_POWER = 0.15


def _sites(signals: Sequence[FittedSignal], measurer: Measurer) -> tuple[list[Site], list[float]]:
    """The stretches that hold the lines of some signals, with those put back, and the raw noise amplitude of each."""
    owners = np.repeat(np.arange(len(signals)), [signal.model.numbers.size for signal in signals])
    numbers = np.concatenate([signal.model.numbers for signal in signals])
    amplitudes = np.concatenate([signal.model.amplitudes for signal in signals])
    tracks = np.array([signal.model.track for signal in signals])
    lines = tracks[owners] * numbers[:, None]
    # Harmonics of two signals can coincide. The weaker then stays as it is, unless it is all that its signal has.
    sizes = np.abs(amplitudes)
    is_under = (
        (separation(lines[:, None], lines) < MIN_RESOLVED_BINS / 2)
        & (owners[:, None] != owners)
        & (sizes[:, None] < sizes)
    )
    is_fitted = ~is_under.any(axis=1)
    is_fitted |= np.bincount(owners, is_fitted)[owners] == 0
    owners, numbers, amplitudes, (r, z, w) = (
        owners[is_fitted],
        numbers[is_fitted],
        amplitudes[is_fitted],
        lines[is_fitted].T,
    )
    view = View([signal.key for signal in signals], any(signal.is_zapped for signal in signals))
    order, sites, noises = np.argsort(r), [], []
    for lines in np.split(order, np.flatnonzero(np.diff(r[order]) > MAX_BLENDED_BINS) + 1):
        margin = np.ptp(r[lines]) / 2 + half_sweep(z[lines], w[lines]).max() + 2 * SHORT_MARGIN_BINS
        series = Harmonics.read(measurer.white, Track(r[lines].min() + np.ptp(r[lines]) / 2), np.ones(1), margin, view)
        noises.append(float(np.sqrt(series.levels[0])))
        present, shares = amplitudes[lines] / noises[-1], series.shares(measurer.exposure)
        sizes = ALIKE * (np.abs(present) + 1)
        site = Site(series.samples[0], series.times, shares, series.offsets[0], owners[lines], numbers[lines], sizes)
        sites.append(replace(site, samples=site.samples + shares * (present @ site.waves(tracks))))
    return sites, noises


def refit_together(signals: Sequence[FittedSignal], measurer: Measurer) -> None:
    """Fit signals that have been subtracted to all of their lines at once, and widen their errors to match."""
    # The teeth of a dense comb run down to zero frequency, where one stretch with one noise level cannot hold them.
    combs = [
        signal for signal in signals if signal.track.r < MAX_BLENDED_BINS and signal.model.numbers.size >= MOST_TOGETHER
    ]
    signals = [signal for signal in signals if signal not in combs]
    for signal in combs:
        measurer.settle(signal)
    if not signals:
        return
    is_free = free_axes([signal.axes for signal in signals])
    for _ in range(2):
        sites, noises = _sites(signals, measurer)
        fit = fit_jointly(sites, np.array([signal.model.track for signal in signals]), is_free)
        owners, numbers = np.concatenate([(site.owners, site.numbers) for site in sites], axis=1)
        amplitudes = np.concatenate([own * noise for own, noise in zip(fit.amplitudes, noises, strict=True)])
        for index, signal in enumerate(signals):
            signal.track, own = Track(*fit.tracks[index].tolist()), owners == index
            fitted = signal.model.amplitudes.copy()
            fitted[np.searchsorted(signal.model.numbers, numbers[own])] = amplitudes[own]
            measurer.subtract(signal, replace(signal.model, track=signal.track, amplitudes=fitted))
    track_factors, line_factors = widenings(sites, fit, is_free)
    for index, signal in enumerate(signals):
        signal.fitted = np.ones_like(signal.fitted)
        measurer.fit(signal, climb=False)
        by_number = (
            dict(zip(numbers[owners == index].tolist(), factors, strict=True))
            for factors in line_factors[owners == index].T
        )
        signal.widening, signal.is_stale = Widening(track_factors[index], *by_number), False


def _share_much(first: Model, second: Model, apart: np.ndarray) -> bool:
    """Whether two signals with lines close together need a joint fit, given the rms bins between their lines."""
    if min(apart.shape) <= MOST_TOGETHER:
        return True
    overlaps = np.maximum(RADIANS_PER_BIN[0] * apart, 1) ** -2
    shares = (
        np.average(overlaps.sum(axis=axis), weights=np.abs(model.amplitudes / model.noise) ** 2)
        for model, axis in ((first, 1), (second, 0))
    )
    return bool(max(shares) > _SHARED_POWER)


def _overlaps(
    signal: FittedSignal, catalogue: Catalogue
) -> tuple[list[FittedSignal], list[tuple[float, FittedSignal]]]:
    """The signals that are blended with this one, and what it leaks into each of the rest, in noise amplitudes."""
    measurer = catalogue.measurer
    keys = measurer.residual.keys_beside(signal.key)
    # A binary is spread too thinly to be blended with anything.
    others = [other for other in catalogue.signals if other.key in keys and other is not signal and not other.orbit]
    if signal.orbit or not others:
        return [], []
    own, tracks = signal.model.lines, [other.model.lines.tracks for other in others]
    owners = np.repeat(np.arange(len(others)), [len(lines) for lines in tracks])
    apart = separation(np.concatenate(tracks)[:, None], own.tracks)
    wings = measurer.residual.response.envelope(apart / measurer.observation.fill - MIN_RESOLVED_BINS)
    noise = np.sqrt(signal.fit.harmonics.levels[np.minimum(signal.model.numbers, signal.fit.powers.size) - 1])
    nearest, leaks = np.full(len(others), np.inf), np.zeros(len(others))
    np.minimum.at(nearest, owners, apart.min(axis=1, initial=np.inf))
    np.maximum.at(leaks, owners, (wings * (np.abs(own.amplitudes) / noise)).max(axis=1, initial=0))
    is_blended = nearest < MAX_BLENDED_BINS
    for index in np.flatnonzero(is_blended):
        is_blended[index] = _share_much(others[index].model, signal.model, apart[owners == index])
    blended = [others[index] for index in np.argsort(nearest) if is_blended[index]][: MOST_TOGETHER - 1]
    leaked_into = np.flatnonzero((leaks > NEGLIGIBLE) & ~is_blended)
    return blended, [(leaks[index], others[index]) for index in leaked_into]


def refit(signal: FittedSignal, catalogue: Catalogue) -> None:
    """Fit a signal again, together with any that it is blended with."""
    if blended := _overlaps(signal, catalogue)[0]:
        refit_together([signal, *blended], catalogue.measurer)
    else:
        catalogue.measurer.settle(signal)


def refit_neighbours(signal: FittedSignal, catalogue: Catalogue) -> None:
    """Refit the signals that were fitted while a new one was still in the spectrum, or mark them as stale.

    Those that it has clearly leaked into are refitted at once, and the rest in the end.
    """
    blended, leaks = _overlaps(signal, catalogue)
    if blended:
        refit_together([signal, *blended], catalogue.measurer)
    for place, (leak, other) in enumerate(sorted(leaks, key=lambda pair: -pair[0])):
        other.is_stale = True
        if leak > SIGNIFICANT_ERRORS and place < MOST_ROUNDS:
            refit(other, catalogue)
            signal.is_stale = True
    if signal.is_stale:
        refit(signal, catalogue)
