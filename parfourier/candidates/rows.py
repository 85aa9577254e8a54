"""From the signals that were extracted to the rows of the table."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from parfourier.candidates.extraction import Extractor
from parfourier.candidates.labels import is_dip, is_lone_dip, labels_of
from parfourier.candidates.measure import DYNAMIC_RANGE, Measurer
from parfourier.candidates.overlaps import neighbours_of
from parfourier.candidates.photon_aliases import photon_aliases
from parfourier.candidates.queue import Queue
from parfourier.candidates.relatives import relatives_of
from parfourier.events.direct import harmonic_sums
from parfourier.fitting.fit import Fit
from parfourier.fitting.neighbours import widening_by
from parfourier.fitting.orbit_elements import PARTIAL_ORBIT, with_orbit
from parfourier.fitting.orbit_rivals import rival_orbits
from parfourier.fitting.properties import PhotonSums, describe
from parfourier.fitting.thresholds import SIGNIFICANT_ERRORS
from parfourier.fourier.statistics import H_TEST_HARMONICS
from parfourier.fourier.track import Box
from parfourier.observation import Observation
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, sigma_of_significance
from parfourier.searching.sections import SectionSearcher
from parfourier.sources import Events

# A signal is labelled as blended if its neighbours widen its errors by this factor.
_MIN_BLENDED_WIDENING = 1.05
# The most signals outside the band that a notice names.
_MAX_NAMED = 3
# A slow signal's amplitude is too high by about the share of the data in short gaps. Beyond this a notice says so.
_MAX_FILLED_SHARE = 0.03
_BEYOND_PRECISION = (
    f"a line has over {DYNAMIC_RANGE:.0e} times the power of the noise, which is more than single precision "
    "can follow. The noise is taken to be that much below it, so errors are overstated"
)


def _photons_of(measurer: Measurer) -> Events | None:
    """The data, if they are a list of photons."""
    data = measurer.data
    return data if isinstance(data, Events) and data.observation.kind == "events" else None


def _photon_sums(fit: Fit, photons: Events) -> PhotonSums:
    """Sum the photons directly along a fit. The noise of a product of two harmonics needs twice as many."""
    sums, noise_sums = harmonic_sums(photons, fit.motion, max(2 * fit.powers.size, H_TEST_HARMONICS))
    variance = noise_sums[0].real
    return PhotonSums(noise_sums[1:] / variance, np.abs(sums[1:]) ** 2 / variance)


def _name_other_orbits(row: Candidate) -> str:
    """The notice for a binary that fits several orbits."""
    orbits = "; ".join(
        f"{orbit['orbit_period']:.6g} s and {orbit['orbit_radius']:.4g} lt-s" for orbit in row.other_orbits
    )
    outcome = "its orbit is not fixed" if PARTIAL_ORBIT in row.labels else "its errors are widened"
    return f"the signal at {row.frequency:.9g} Hz fits several orbits, so {outcome}: {orbits}"


def _may_have_other_spell(key: int, fit: Fit, measurer: Measurer) -> bool:
    """Whether a binary comes and goes, and another such signal lies within its swing of frequency.

    That may be the same pulsar at another time. An orbit that misses it is then a wrong one.
    """
    orbit = fit.motion.orbit
    assert orbit is not None
    # The bins from its lowest frequency to its highest.
    swing = 2 * (2 * np.pi * orbit.cycles * orbit.amplitude)
    others = (entry.fit for other_key, entry in measurer.catalogue.entries.items() if other_key != key)
    near = [other for other in others if abs(other.track.r - fit.track.r) < swing]
    return fit.variation.is_unsteady and any(other.variation.is_unsteady for other in near)


def row_of(key: int, fit: Fit, measurer: Measurer, box: Box | None) -> Candidate:
    """A signal's candidate with its labels, but no sigma or relatives. `box` is what the search covered, if any."""
    noise = measurer.noise
    fitter = measurer.fitter.track_fitter(fit.hypothesis.axes)
    neighbours = neighbours_of(key, fit, measurer.catalogue)
    widening = widening_by(neighbours, fit.harmonics.amplitudes(fit.track), fitter.axes, fitter.times, fitter.shares)
    photons = _photons_of(measurer)
    sums = None if photons is None else _photon_sums(fit, photons)
    candidate = describe(fit, fitter, measurer.observation, noise.scale, widening, sums)
    if fit.motion.orbit:
        rivals = rival_orbits(fit, noise.window)
        is_whole = not _may_have_other_spell(key, fit, measurer)
        candidate = with_orbit(candidate, fit.motion, noise.window, measurer.observation, rivals, is_whole)
    by_fit = {
        "dip": is_dip(fit.pulse, measurer.observation),
        "maybe-half": is_lone_dip(fit.harmonics.amplitudes(fit.track), fit.pulse, measurer.observation),
        "unsteady": fit.variation.is_unsteady,
        "blended": widening.track.max() > _MIN_BLENDED_WIDENING,
    }
    fit_labels = [name for name, applies in by_fit.items() if applies]
    place_labels = labels_of(candidate, noise, None if fit.motion.orbit else box)
    return replace(candidate, labels=(*candidate.labels, *place_labels, *fit_labels))


def _is_in_band(fit: Fit, searcher: SectionSearcher) -> bool:
    """Whether the fundamental lies in the band, or else harmonics that are significant by themselves."""
    band = searcher.plan.boxes[0]
    options = searcher.plan.options
    lines = fit.harmonics.numbers * fit.track.r
    # The orbits that are searched carry a pulsar in the band beyond it, by their speed over that of light.
    speed = 0.0
    if options.orbit_period:
        speed = 2 * np.pi * (options.orbit_radius or 0) / options.orbit_period[0]
    slack = 1 + lines * speed
    is_inside = (lines > band.low.r - slack) & (lines < band.high.r + slack)
    power_inside = np.sum(fit.powers - 1, where=is_inside & (fit.pulse.model > 0))
    return bool(is_inside[0] or searcher.null.line_significance(np.array(max(power_inside, 0))) >= CERTAIN_SIGNIFICANCE)


def _name_outsiders(outside: list[Fit], duration: float) -> str:
    """The notice for signals outside the band."""
    brightest = sorted(outside, key=lambda fit: -fit.pulse.snr)[:_MAX_NAMED]
    named = ", ".join(f"{fit.track.r / duration:.7g} Hz (S/N {fit.pulse.snr:.0f})" for fit in brightest)
    more = f", and {len(outside) - _MAX_NAMED} more" if len(outside) > _MAX_NAMED else ""
    return f"signals outside the band were subtracted, and are not listed: {named}{more}"


def _filled_share(observation: Observation, period: float) -> float:
    """The share of a series that lies in gaps shorter than this period, in seconds.

    Gaps are filled with the level beside them. That follows so slow a signal, though the fit takes it to be missing.
    """
    if observation.kind != "series":
        return 0.0
    edges, weights = observation.coverage
    lengths = np.diff(edges)
    return float(np.sum(lengths * (1 - weights), where=lengths < period)) / observation.duration


def _warn_of_filled_gaps(rows: list[Candidate], observation: Observation) -> list[str]:
    """A notice if the filling of gaps has biased some rows."""
    biased = [row for row in rows if _filled_share(observation, row.period) > _MAX_FILLED_SHARE]
    if not biased:
        return []
    return [
        f"{_filled_share(observation, biased[0].period):.0%} of the series lies in gaps that are shorter than the "
        f"period of the signal at {biased[0].frequency:.7g} Hz. Signals so slow may have wrong amplitudes and false "
        "rows. Give the good samples as a table of times and values instead"
    ]


def _with_partial_orbit(row: Candidate) -> Candidate:
    """A row of a search for orbits that has none, labelled as part of one if it drifts."""
    if abs(row.z) + abs(row.w) <= SIGNIFICANT_ERRORS * (row.z_err + row.w_err):
        return row
    return replace(row, labels=(PARTIAL_ORBIT, *(word for word in row.labels if not word.startswith("beyond"))))


def make_rows(
    extractor: Extractor, queue: Queue, searcher: SectionSearcher
) -> tuple[tuple[Candidate, ...], tuple[str, ...]]:
    """The candidates, strongest first, and notices of what is not among them."""
    measurer = extractor.measurer
    catalogue = extractor.catalogue
    plan = searcher.plan
    duration = plan.observation.duration
    fits = {
        key: entry.fit
        for key, entry in catalogue.entries.items()
        if not catalogue.is_zapped(key) and sigma_of_significance(entry.significance) >= plan.options.sigma
    }
    photons = _photons_of(measurer)
    aliases = {} if photons is None else photon_aliases(fits, photons)
    # By the key of a signal that has a row, the detections that it accounts for.
    explained = defaultdict(list)
    for detection, key in queue.explained.items():
        heir = catalogue.heir_of(key)
        if heir is not None:
            explained[aliases.get(heir, heir)].append(detection)

    ranked = []
    outside = []
    for key in sorted(fits.keys() - aliases.keys()):
        fit = fits[key]
        if not _is_in_band(fit, searcher):
            outside.append(fit)
            continue
        significance = catalogue.entries[key].significance
        window = measurer.noise.window
        relatives = relatives_of(fit, explained[key], queue, searcher.null, window, duration, searcher.min_significance)
        row = row_of(key, fit, measurer, plan.boxes[0])
        row = replace(row, sigma=sigma_of_significance(significance), relatives=relatives)
        if plan.orbits and not fit.motion.orbit:
            row = _with_partial_orbit(row)
        ranked.append((min(significance, CERTAIN_SIGNIFICANCE), row))
    # An uncertain noise level caps sigma, so among the signals that are certain it is S/N that ranks them.
    ranked.sort(key=lambda pair: (-pair[0], -pair[1].snr))

    notices = [_name_outsiders(outside, duration)] if outside else []
    notices += [_name_other_orbits(row) for _, row in ranked if row.other_orbits.size]
    notices += _warn_of_filled_gaps([row for _, row in ranked], plan.observation)
    if measurer.noise.white.floor:
        notices.append(_BEYOND_PRECISION)
    return tuple(row for _, row in ranked), (*notices, *extractor.notices())
