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
from parfourier.searching.orbits.null import HARMONIC_GAIN
from parfourier.searching.sections import SectionSearcher
from parfourier.searching.templates import MOST_MATCHED, SUMMED, pulse_templates

# One detection. `significance` counts the DM trials, which cost it `penalty`. `sweep` is how far its fundamental can
# stray, in Hz. Its `amplitudes` are whitened, and `noise` is the amplitude that each was divided by, per sample.
HIT = np.dtype(
    [(name, "i8") for name in ("trial", "zone", "template", "count")]
    + [(name, "f8") for name in ("frequency", "z", "w", "sweep", "significance", "penalty")]
    + [("has_orbit", "?"), ("amplitudes", "c8", MOST_MATCHED), ("noise", "f4", MOST_MATCHED)]
)
# Of the hits within one of these cells of r, z and w, in bins, only the best is kept.
_CELL = (1.0, 4.0, 40.0)
# A hit is followed from this many nats below the threshold, since subtracting other signals may raise it.
LEAD_MARGIN = 0.5
# The most hits that are kept.
MAX_HITS = 20_000
# A line gives a hit's harmonic up to this many times its amplitude, which allows for noise in both.
_LINE_MARGIN = 1.25
# It has its full amplitude within this many bins of its sweep. Further out its wings fall as one over the distance.
_LINE_BINS = 0.6
# A harmonic of a signal is a line if it has this power, or is in its fit.
_MIN_LINE_POWER = 6.0
# The cost of the DM trials is tabulated at this many points.
_PENALTY_POINTS = 200


class TrialCounter:
    """How many times more often noise gives a peak in all the DM trials than in one.

    The trials with one factor of downsampling have one null model, and each such tier has an equal share of the false
    alarms. Within it, a step of DM that puts d radians rms into the phases makes a new peak of S/N u with the chance
    erf(u d / sqrt(8)). So slow signals, whose phases hardly notice a step, pay for few trials.

    Args:
        delay_spread: the rms over the band of the seconds of delay for one unit of DM.
    """

    def __init__(self, trials: Trials, delay_spread: float) -> None:
        self._log_rates = np.linspace(math.log(1e-3), math.log(1e8), _PENALTY_POINTS)
        factors = sorted(set(trials.factors.tolist()))
        self._penalties = {}
        for factor in factors:
            steps = np.diff(trials.dms[trials.factors == factor])
            scaled = np.outer(np.exp(self._log_rates), 2 * np.pi * delay_spread * steps / math.sqrt(8))
            # This is within 0.02 of the error function, and has its slope.
            chances = np.tanh(2 / math.sqrt(math.pi) * scaled * (1 + 0.08 * np.minimum(scaled, 10) ** 2))
            self._penalties[factor] = np.log(len(factors) * (1 + chances.sum(axis=1)))

    def penalty(self, factor: int, snrs: np.ndarray, rms_hertz: np.ndarray) -> np.ndarray:
        """ln of that number, for peaks of these S/N whose power lies at these rms frequencies."""
        return np.interp(np.log(np.maximum(snrs * rms_hertz, 1e-300)), self._log_rates, self._penalties[factor])


def _rms_harmonics(found: Detections, null: NullModel) -> np.ndarray:
    """The rms harmonic number of the template that each detection was matched to."""
    numbers = np.arange(1, MOST_MATCHED + 1)
    powers = np.where((found.templates == SUMMED)[:, None], 1, pulse_templates()[found.templates] ** 2)
    powers = powers * (numbers <= found.counts[:, None])
    rms = np.sqrt(powers @ numbers**2 / powers.sum(axis=1))
    for zone, stage in null.narrow.items():
        rms[found.zones == zone] = np.linalg.norm(narrow_template(stage.harmonics) * np.arange(1, stage.harmonics + 1))
    return rms


def hits_of(
    found: Detections, trial: int, factor: int, white_level: float, searcher: SectionSearcher, counter: TrialCounter
) -> np.ndarray:
    """The HIT rows of one trial's detections. `white_level` is the raw power of its white noise."""
    observation = searcher.plan.observation
    width = found.amplitudes.shape[1]
    has_orbit = found.orbits[:, 0] > 0
    amplitudes = discounted(found.amplitudes, found.level_bins)
    snrs, significances = searcher.null.matched_significances(
        found.zones, found.templates, found.counts, amplitudes, found.r
    )
    significances[~Track(*found.tracks.T).is_possible] = -np.inf
    sweeps = half_sweep(found.tracks[:, 1], found.tracks[:, 2])
    for row in np.flatnonzero(has_orbit):
        assert searcher.orbit_null is not None
        orbit = Orbit(*found.orbits[row])
        # Its harmonics are counted only when it is measured.
        significances[row] = searcher.orbit_null.significance(snrs[row] ** 2 / 2) + HARMONIC_GAIN
        sweeps[row] = orbit.sweep()
    hits = np.zeros(len(found), HIT)
    hits["trial"] = trial
    hits["zone"] = found.zones
    hits["template"] = found.templates
    hits["count"] = found.counts
    hits["frequency"] = found.r / observation.duration
    hits["z"] = found.tracks[:, 1]
    hits["w"] = found.tracks[:, 2]
    hits["sweep"] = sweeps / observation.duration
    hits["penalty"] = counter.penalty(factor, snrs, hits["frequency"] * _rms_harmonics(found, searcher.null))
    hits["significance"] = significances - hits["penalty"]
    hits["has_orbit"] = has_orbit
    hits["amplitudes"][:, :width] = amplitudes
    # The searches for orbits and for narrow pulses do not give the level that they whitened by.
    levels = np.where((has_orbit | (found.zones >= searcher.null.stages))[:, None], white_level, found.levels)
    hits["noise"][:, :width] = np.sqrt(levels) * observation.dt / observation.exposure
    return hits


def best_hits(hits: np.ndarray, duration: float) -> np.ndarray:
    """The best in each cell of r, z and w, best first. The choice does not depend on the order that they came in."""
    hits = hits[np.lexsort((hits["frequency"], hits["trial"], -hits["significance"]))]
    cells = np.rint(np.column_stack([hits["frequency"] * duration, hits["z"], hits["w"]]) / _CELL).astype(np.int64)
    order = np.lexsort(cells.T)
    is_first = np.any(np.diff(cells[order], axis=0, prepend=-1 << 60) != 0, axis=1)
    return hits[np.sort(order[is_first])]


class Lines(NamedTuple):
    """The harmonics of one signal, as they were seen at one DM.

    Attributes:
        hertz, sweeps: each one's frequency, in rising order, and how far it can stray.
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
        """Those of a candidate."""
        table = row.harmonics[row.harmonics["used"] | (row.harmonics["power"] > _MIN_LINE_POWER)]
        motion = motion_of(row)
        numbers = table["number"]
        return cls(
            numbers * motion.track.r / duration,
            numbers * motion.sweep / duration,
            table["amplitude"] / 2,
            dm,
            band_sweep,
        )

    @classmethod
    def of_hit(cls, hit: np.void, dm: float) -> "Lines":
        """Those of a hit that has yet to be measured."""
        numbers = np.arange(1, hit["count"] + 1)
        amplitudes = (np.abs(hit["amplitudes"]) * hit["noise"])[: numbers.size]
        return cls(numbers * hit["frequency"], numbers * hit["sweep"], amplitudes, dm, 0.0)

    def most_at(self, hertz: np.ndarray, sweeps: np.ndarray, dms: np.ndarray, duration: float) -> np.ndarray:
        """The largest amplitude that they could give to harmonics at these frequencies, which sweep, at these DMs."""
        nearest = ((self.hertz[1:] + self.hertz[:-1]) / 2).searchsorted(hertz)
        bins = (np.abs(hertz - self.hertz[nearest]) - self.sweeps[nearest] - sweeps) * duration
        wings = _LINE_BINS / np.maximum(bins, _LINE_BINS) / np.where(bins > 2 * _LINE_BINS, np.pi * _LINE_BINS, 1)
        # At a wrong DM a line falls as a sinc does, but more slowly where the band is uneven.
        turns = np.abs(dms - self.dm) * self.band_sweep * hertz
        return _LINE_MARGIN * self.amplitudes[nearest] * wings / np.maximum(turns, 1)

    def share_in(self, other: "Lines", duration: float) -> float:
        """The share of another signal's power that these lines could account for."""
        most = self.most_at(other.hertz, other.sweeps, np.array(other.dm), duration)
        return float(np.sum(np.minimum(most, other.amplitudes) ** 2) / max(np.sum(other.amplitudes**2), 1e-300))


@dataclass(frozen=True)
class HitJudge:
    """Works out what is left of hits.

    Attributes:
        nulls: the null model of each factor of downsampling.
        durations: the seconds in a series with each.
    """

    trials: Trials
    nulls: Mapping[int, NullModel]
    durations: Mapping[int, float]

    @property
    def duration(self) -> float:
        """The longest of those. They differ by a few samples."""
        return max(self.durations.values())

    def without(self, hits: np.ndarray, lines: Lines) -> np.ndarray:
        """A copy of some hits with all taken from their harmonics that these lines could have given them."""
        hits = hits.copy()
        dms = self.trials.dms[hits["trial"]]
        factors = self.trials.factors[hits["trial"]]
        width = int(hits["count"].max(initial=1))
        numbers = np.arange(1, width + 1)
        hertz = np.outer(hits["frequency"], numbers)
        most = lines.most_at(hertz, np.outer(hits["sweep"], numbers), dms[:, None], self.duration)
        most /= np.maximum(hits["noise"][:, :width], 1e-30)
        for factor, null in self.nulls.items():
            for zone, stage in null.narrow.items():
                # A narrow pulse stands as one harmonic, which has the S/N of them all.
                rows = np.flatnonzero((factors == factor) & (hits["zone"] == zone) & ~hits["has_orbit"])
                hertz = np.outer(hits["frequency"][rows], np.arange(1, stage.harmonics + 1))
                each = lines.most_at(hertz, np.zeros(1), dms[rows, None], self.duration)
                most[rows, 0] = each @ narrow_template(stage.harmonics) / hits["noise"][rows, 0]
        amplitudes = hits["amplitudes"][:, :width]
        before = amplitudes.copy()
        amplitudes *= np.maximum(1 - most / np.maximum(np.abs(amplitudes), 1e-30), 0)
        # An orbit is found by one harmonic, whose power is its significance apart from a constant.
        lost = np.abs(before[:, 0]) ** 2 - np.abs(amplitudes[:, 0]) ** 2
        hits["significance"] -= np.where(hits["has_orbit"], lost, 0)
        for factor, null in self.nulls.items():
            rows = np.flatnonzero((factors == factor) & ~hits["has_orbit"])
            classes = hits["zone"][rows], hits["template"][rows], hits["count"][rows]
            r = hits["frequency"][rows] * self.duration
            old, new = (null.matched_significances(*classes, own[rows], r)[1] for own in (before, amplitudes))
            hits["significance"][rows] -= np.maximum(old - new, 0)
        return hits
