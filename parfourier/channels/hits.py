"""The detections of all the DM trials: how rare each is with the DMs counted, and what is left of it beside a signal.

A pulsar shows in many trials, and at many ratios of its frequency. Only the best trial of each is worth measuring.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parfourier.candidates.evolution import motion_of
from parfourier.channels.plan import Trials
from parfourier.fourier.orbit import Orbit
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Track, half_sweep
from parfourier.results import Candidate
from parfourier.searching.detections import Detections
from parfourier.searching.narrow_plan import narrow_template
from parfourier.searching.null import NullModel
from parfourier.searching.orbits.null import MAX_HARMONIC_GAIN
from parfourier.searching.sections import SectionSearcher
from parfourier.searching.templates import MAX_MATCHED_HARMONICS, SUMMED, pulse_templates

# One detection in one DM trial.
HIT = np.dtype(
    [
        ("trial", "i8"),
        # The zone, the template and the count of harmonics are as in `Detections`.
        ("zone", "i8"),
        ("template", "i8"),
        ("count", "i8"),
        ("frequency", "f8"),
        ("z", "f8"),
        ("w", "f8"),
        # How far its fundamental can stray, in Hz.
        ("sweep", "f8"),
        # With the DM trials counted.
        ("significance", "f8"),
        # The nats that the DM trials have cost its significance.
        ("penalty", "f8"),
        ("has_orbit", "?"),
        # The whitened amplitude of each harmonic.
        ("amplitudes", "c8", MAX_MATCHED_HARMONICS),
        # The amplitude per sample that each harmonic was divided by.
        ("noise", "f4", MAX_MATCHED_HARMONICS),
    ]
)
# The sides of a cell of r, z and w, in which only the best hit is kept.
_CELL_BINS = (1.0, 4.0, 40.0)
# A hit is followed from this number of nats below the threshold, since subtracting other signals may raise it.
LEAD_MARGIN_NATS = 0.5
# The most hits that are kept.
MAX_HITS = 20_000
# A line gives a hit's harmonic up to this many times its amplitude, which allows for noise in both.
_LINE_MARGIN = 1.25
# A line has its full amplitude up to this far beyond its sweep. Further out its wings fall as one over the distance.
_LINE_CORE_BINS = 0.6
# A harmonic that is not in a signal's fit still counts as one of its lines above this power.
_MIN_LINE_POWER = 6.0
# The values of ln (S/N times rms Hz) at which the cost of the DM trials is tabulated.
_LOG_SHARPNESSES = np.linspace(math.log(1e-3), math.log(1e8), 200)


def _approximate_erf(x: np.ndarray) -> np.ndarray:
    """A function that is within 0.02 of the error function for x from 0 up, and has its slope at 0."""
    return np.tanh(2 / math.sqrt(math.pi) * x * (1 + 0.08 * np.minimum(x, 10) ** 2))


class TrialCounter:
    """How many times more often noise gives a peak in all the DM trials than in one.

    The trials with one factor of downsampling have one null model, and each such tier has an equal share of the false
    alarms. Within it, a step of DM that puts d radians rms into the phases makes a new peak of S/N u with the chance
    erf(u d / sqrt(8)). So slow signals, whose phases hardly notice a step, pay for few trials.

    `benchmarks/beam_false_alarms.py` checks this count against the false alarms in filterbanks of pure noise.

    Args:
        delay_spread: the rms over the band of the seconds of delay for one unit of DM.
    """

    def __init__(self, trials: Trials, delay_spread: float) -> None:
        factors = sorted(set(trials.factors.tolist()))
        self._penalties = {}
        for factor in factors:
            dm_steps = np.diff(trials.dms[trials.factors == factor])
            radians_per_hertz = 2 * np.pi * delay_spread * dm_steps
            # By (sharpness, step).
            chances = _approximate_erf(np.outer(np.exp(_LOG_SHARPNESSES), radians_per_hertz / math.sqrt(8)))
            independent_trials = 1 + chances.sum(axis=1)
            self._penalties[factor] = np.log(len(factors) * independent_trials)

    def penalty(self, factor: int, snrs: np.ndarray, rms_hertz: np.ndarray) -> np.ndarray:
        """The nats that the DM trials cost peaks of these S/N, whose power lies at these rms frequencies."""
        log_sharpnesses = np.log(np.maximum(snrs * rms_hertz, 1e-300))
        return np.interp(log_sharpnesses, _LOG_SHARPNESSES, self._penalties[factor])


def _rms_harmonics(found: Detections, null: NullModel) -> np.ndarray:
    """The rms harmonic number of the template that each detection was matched to."""
    numbers = np.arange(1, MAX_MATCHED_HARMONICS + 1)
    # A plain sum of powers weights its harmonics equally.
    powers = np.where((found.templates == SUMMED)[:, None], 1, pulse_templates()[found.templates] ** 2)
    powers = np.where(numbers <= found.counts[:, None], powers, 0)
    rms = np.sqrt(powers @ numbers**2 / powers.sum(axis=1))
    for zone, stage in null.narrow.items():
        rms[found.zones == zone] = np.linalg.norm(narrow_template(stage.harmonics) * np.arange(1, stage.harmonics + 1))
    return rms


def hits_of(
    found: Detections, trial: int, factor: int, white_level: float, searcher: SectionSearcher, counter: TrialCounter
) -> np.ndarray:
    """The HIT rows of one trial's detections. `white_level` is the raw power of its white noise."""
    observation = searcher.plan.observation
    harmonic_count = found.amplitudes.shape[1]
    tracks = Track(*found.tracks.T)
    has_orbit = found.orbits[:, 0] > 0
    amplitudes = discounted(found.amplitudes, found.level_bins)
    snrs, significances = searcher.null.matched_significances(
        found.zones, found.templates, found.counts, amplitudes, found.r
    )
    significances[~tracks.is_possible] = -np.inf
    sweeps = half_sweep(tracks.z, tracks.w)
    for row in np.flatnonzero(has_orbit):
        assert searcher.orbit_null is not None
        # An orbit's harmonics are counted only when it is measured.
        significances[row] = searcher.orbit_null.significance(snrs[row] ** 2 / 2) + MAX_HARMONIC_GAIN
        sweeps[row] = Orbit(*found.orbits[row]).sweep()
    # The searches for orbits and for narrow pulses do not give the level that they whitened by.
    lacks_levels = has_orbit | (found.zones >= searcher.null.stages)
    levels = np.where(lacks_levels[:, None], white_level, found.levels)

    hits = np.zeros(len(found), HIT)
    hits["trial"] = trial
    hits["zone"] = found.zones
    hits["template"] = found.templates
    hits["count"] = found.counts
    hits["frequency"] = found.r / observation.duration
    hits["z"] = tracks.z
    hits["w"] = tracks.w
    hits["sweep"] = sweeps / observation.duration
    hits["penalty"] = counter.penalty(factor, snrs, hits["frequency"] * _rms_harmonics(found, searcher.null))
    hits["significance"] = significances - hits["penalty"]
    hits["has_orbit"] = has_orbit
    hits["amplitudes"][:, :harmonic_count] = amplitudes
    hits["noise"][:, :harmonic_count] = np.sqrt(levels) * observation.dt / observation.exposure
    return hits


def best_hits(hits: np.ndarray, duration: float) -> np.ndarray:
    """The best hit in each cell of r, z and w, best first. The choice does not depend on the order they came in."""
    hits = hits[np.lexsort((hits["frequency"], hits["trial"], -hits["significance"]))]
    tracks = np.column_stack([hits["frequency"] * duration, hits["z"], hits["w"]])
    cells = np.rint(tracks / _CELL_BINS).astype(np.int64)
    # The sort is stable, so the first hit of each cell is its best.
    by_cell = np.lexsort(cells.T)
    starts_cell = np.ones(hits.size, bool)
    starts_cell[1:] = np.any(np.diff(cells[by_cell], axis=0) != 0, axis=1)
    return hits[np.sort(by_cell[starts_cell])]


class Lines(NamedTuple):
    """The harmonics of one signal, as they were seen at one DM.

    Attributes:
        hertz: each one's frequency, in rising order.
        sweeps: how far each can stray, in Hz.
        amplitudes: per sample.
        band_sweep: the seconds across its band for one unit of DM. It is 0 if the DM makes no difference to it.
    """

    hertz: np.ndarray
    sweeps: np.ndarray
    amplitudes: np.ndarray
    dm: float
    band_sweep: float

    @classmethod
    def of_row(cls, row: Candidate, dm: float, band_sweep: float, duration: float) -> "Lines":
        """The lines of a candidate that was measured at a DM, in a series of `duration` seconds."""
        table = row.harmonics[row.harmonics["used"] | (row.harmonics["power"] > _MIN_LINE_POWER)]
        motion = motion_of(row)
        return cls(
            hertz=table["number"] * motion.track.r / duration,
            sweeps=table["number"] * motion.sweep / duration,
            # Half of a sinusoid's amplitude is at its negative frequency.
            amplitudes=table["amplitude"] / 2,
            dm=dm,
            band_sweep=band_sweep,
        )

    @classmethod
    def of_hit(cls, hit: np.void) -> "Lines":
        """The lines of a hit. Its DM has yet to be measured, so they are taken to be as strong at any."""
        numbers = np.arange(1, hit["count"] + 1)
        amplitudes = (np.abs(hit["amplitudes"]) * hit["noise"])[: numbers.size]
        return cls(numbers * hit["frequency"], numbers * hit["sweep"], amplitudes, dm=0.0, band_sweep=0.0)

    def max_amplitudes(self, hertz: np.ndarray, sweeps: np.ndarray, dms: np.ndarray, duration: float) -> np.ndarray:
        """The largest amplitude that they could give to harmonics at these frequencies, which sweep, at these DMs."""
        midpoints = (self.hertz[1:] + self.hertz[:-1]) / 2
        nearest = midpoints.searchsorted(hertz)
        gap_bins = (np.abs(hertz - self.hertz[nearest]) - self.sweeps[nearest] - sweeps) * duration
        near_wings = _LINE_CORE_BINS / np.maximum(gap_bins, _LINE_CORE_BINS)
        # Beyond twice the core, the wings are the envelope of a sinc: 1 / (pi gap).
        wings = near_wings / np.where(gap_bins > 2 * _LINE_CORE_BINS, np.pi * _LINE_CORE_BINS, 1)
        # At a wrong DM a line falls as a sinc does, but more slowly where the band is uneven.
        turns_across_band = np.abs(dms - self.dm) * self.band_sweep * hertz
        return _LINE_MARGIN * self.amplitudes[nearest] * wings / np.maximum(turns_across_band, 1)

    def share_in(self, other: "Lines", duration: float) -> float:
        """The share of another signal's power that these lines could account for."""
        max_amplitudes = self.max_amplitudes(other.hertz, other.sweeps, np.array(other.dm), duration)
        explained = np.minimum(max_amplitudes, other.amplitudes)
        return float(np.sum(explained**2) / max(np.sum(other.amplitudes**2), 1e-300))


@dataclass(frozen=True)
class HitJudge:
    """Works out what is left of hits once a signal is known.

    Attributes:
        nulls: the null model for each factor of downsampling.
        durations: the seconds in a series for each factor of downsampling.
    """

    trials: Trials
    nulls: Mapping[int, NullModel]
    durations: Mapping[int, float]

    @property
    def duration(self) -> float:
        """The seconds in the longest series. The others are a few samples shorter."""
        return max(self.durations.values())

    def _max_leaks(self, hits: np.ndarray, lines: Lines, harmonic_count: int) -> np.ndarray:
        """By (hit, harmonic), the largest whitened amplitude that some lines could have given it."""
        dms = self.trials.dms[hits["trial"]]
        factors = self.trials.factors[hits["trial"]]
        numbers = np.arange(1, harmonic_count + 1)
        hertz = np.outer(hits["frequency"], numbers)
        sweeps = np.outer(hits["sweep"], numbers)
        leaks = lines.max_amplitudes(hertz, sweeps, dms[:, None], self.duration)
        leaks /= np.maximum(hits["noise"][:, :harmonic_count], 1e-30)
        for factor, null in self.nulls.items():
            for zone, stage in null.narrow.items():
                # A narrow pulse stands as one harmonic, which has the S/N of them all.
                rows = np.flatnonzero((factors == factor) & (hits["zone"] == zone) & ~hits["has_orbit"])
                hertz = np.outer(hits["frequency"][rows], np.arange(1, stage.harmonics + 1))
                by_harmonic = lines.max_amplitudes(hertz, np.zeros(1), dms[rows, None], self.duration)
                leaks[rows, 0] = by_harmonic @ narrow_template(stage.harmonics) / hits["noise"][rows, 0]
        return leaks

    def _significance_lost(self, hits: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The nats that each hit loses as its amplitudes fall from `before` to `after`."""
        # An orbit is found by one harmonic, whose power is its significance apart from a constant.
        power_lost = np.abs(before[:, 0]) ** 2 - np.abs(after[:, 0]) ** 2
        lost = np.where(hits["has_orbit"], power_lost, 0).astype(float)
        factors = self.trials.factors[hits["trial"]]
        for factor, null in self.nulls.items():
            rows = np.flatnonzero((factors == factor) & ~hits["has_orbit"])
            zones = hits["zone"][rows]
            templates = hits["template"][rows]
            counts = hits["count"][rows]
            r = hits["frequency"][rows] * self.duration
            _, old = null.matched_significances(zones, templates, counts, before[rows], r)
            _, new = null.matched_significances(zones, templates, counts, after[rows], r)
            lost[rows] = np.maximum(old - new, 0)
        return lost

    def without(self, hits: np.ndarray, lines: Lines) -> np.ndarray:
        """A copy of some hits with all taken from their harmonics that these lines could have given them."""
        harmonic_count = int(hits["count"].max(initial=1))
        leaks = self._max_leaks(hits, lines, harmonic_count)
        before = hits["amplitudes"][:, :harmonic_count]
        remainders = hits.copy()
        after = remainders["amplitudes"][:, :harmonic_count]
        after *= np.maximum(1 - leaks / np.maximum(np.abs(before), 1e-30), 0)
        remainders["significance"] -= self._significance_lost(hits, before, after)
        return remainders
