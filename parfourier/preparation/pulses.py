"""Decide which of a series' outliers are pulses, and what to do with them.

Those of a pulsar that shines in most turns go back into the data. Those of one that is seen in only a few are timed
where they are and stay out, so that they do not hide fainter pulsars. A radar keeps time too, and stays out.
"""

from dataclasses import dataclass, field

import numpy as np

from parfourier.preparation.recurrence import Recurrence, find_recurrences, with_the_rest
from parfourier.preparation.trains import PulseTrain, Timing, timed
from parfourier.sources import Storage

# A train is brief if it goes on for less than this fraction of the observation.
_MIN_COVERAGE = 0.2
# A brief one that cannot be timed needs this many pulses to go back in.
_MIN_BRIEF_PULSES = 5
# A pulsar is sporadic if its pulses stand out in less than this fraction of all its turns.
_MAX_SPORADIC_SHARE = 0.25
# A train of more pulses than this is not timed. The search of the spectrum does as well.
_MAX_TIMED_PULSES = 300
# A train counts from this significance up. That is a sigma of 2.5, so that chance seldom keeps spikes in the data.
_MIN_SIGNIFICANCE = 5.0
# This many trains are sought among the peaks, and as many among the dips.
_MAX_TRAINS = 2
# Pulses that fill less than this fraction of a turn have more harmonics than the search of the spectrum takes.
_MAX_DUTY_OF_NARROW = 0.003
# In a light curve anything of more points than this may be a flare or a transit, and is left in.
MAX_SPIKE_POINTS = 2
# Alternate eclipses differ if their depths are this many standard errors apart.
_MIN_ALTERNATION = 6.0
# A machine's pulses change from one to the next by less than this many times the noise, or by this fraction.
_MAX_MACHINE_SCATTER = 3.0
_MAX_MACHINE_CHANGE = 0.03
# They also fill one sample each, or number at least this many.
_MIN_WIDE_RADAR_PULSES = 50
# Fainter pulses are sought in this many turns, and count from this S/N.
_TURNS_READ = 1000
_MIN_STEADY_SNR = 4.0


@dataclass(frozen=True)
class Outliers:
    """What stands out in a series, in order of time.

    Attributes:
        starts, stops, centres: in samples.
        heights: the S/N of each, which is negative for a dip.
        baselines: the level of the samples round each.
        noise: the standard deviation of a sample.
        sample_times: of the samples in seconds, for a light curve. A series has them every `dt`.
    """

    samples: Storage
    starts: np.ndarray
    stops: np.ndarray
    centres: np.ndarray
    heights: np.ndarray
    baselines: np.ndarray
    noise: float
    dt: float
    sample_times: np.ndarray | None

    def seconds(self, places: np.ndarray) -> np.ndarray:
        """The times of some places among the samples."""
        if self.sample_times is None:
            return (places + 0.5) * self.dt
        return np.interp(places, np.arange(self.samples.size), self.sample_times)

    def read(self, start: int, stop: int) -> np.ndarray:
        """The samples in a range that lies within the series."""
        values = np.empty(stop - start)
        self.samples.read(start, values)
        return values


@dataclass(frozen=True)
class Verdicts:
    """What became of the outliers.

    Attributes:
        goes_back: which are left in the data.
        radar_periods: in seconds, of the trains that were taken for a radar's.
    """

    goes_back: np.ndarray
    trains: list[PulseTrain] = field(default_factory=list)
    radar_periods: list[float] = field(default_factory=list)


def _is_radar(outliers: Outliers, recurrence: Recurrence) -> bool:
    members = recurrence.members
    heights = np.abs(outliers.heights[members])
    is_alike = np.median(np.abs(np.diff(heights))) < max(_MAX_MACHINE_SCATTER, _MAX_MACHINE_CHANGE * heights.max())
    is_unresolved = np.median(outliers.stops[members] - outliers.starts[members]) <= 1
    is_brief = recurrence.coverage < _MIN_COVERAGE and outliers.sample_times is None
    return bool(is_brief and is_alike and (is_unresolved or members.size >= _MIN_WIDE_RADAR_PULSES))


def _shines_between(outliers: Outliers, members: np.ndarray, period: float) -> bool:
    """Whether there are fainter pulses in the other turns of the observation. The period is in samples."""
    width = int(np.median(outliers.stops[members] - outliers.starts[members]))
    turns = np.unique(np.rint(np.linspace(0, outliers.samples.size / period, _TURNS_READ)))
    starts = np.rint(outliers.centres[members[0]] % period + turns * period - width / 2).astype(np.int64)
    # No other outlier may lie in the pulse or beside it.
    is_clear = outliers.starts.searchsorted(starts + 2 * width) == outliers.stops.searchsorted(starts - width)
    starts = starts[is_clear & (starts >= width) & (starts + 2 * width <= outliers.samples.size)]
    if starts.size < 2:
        return False
    before, on, after = np.array([outliers.read(at - width, at + 2 * width).reshape(3, -1).mean(1) for at in starts]).T
    excesses = np.sign(outliers.heights[members[0]]) * (on - (before + after) / 2)
    error = max(excesses.std(), outliers.noise * np.sqrt(1.5 / width)) / np.sqrt(starts.size)
    # The median is not moved by a short spell of pulses, and has 1.25 times the error of the mean.
    return bool(np.median(excesses) > _MIN_STEADY_SNR * 1.25 * error)


def _train(
    outliers: Outliers, members: np.ndarray, turns: np.ndarray, significance: float, is_removed: bool
) -> PulseTrain:
    ranges = list(zip(outliers.starts[members].tolist(), outliers.stops[members].tolist(), strict=True))
    excesses = [outliers.read(*own) - level for own, level in zip(ranges, outliers.baselines[members], strict=True)]
    widths = (outliers.stops[members] - outliers.starts[members]) * outliers.dt
    # An unresolved pulse may lie anywhere in its sample.
    errors = np.hypot(widths / (2 * np.abs(outliers.heights[members])), outliers.dt**2 / widths / np.sqrt(12))
    times = outliers.seconds(np.concatenate([np.arange(*own) for own in ranges]))
    arrivals = outliers.seconds(outliers.centres[members])
    return PulseTrain(
        turns, arrivals, errors, significance, times, np.concatenate(excesses), outliers.noise, is_removed
    )


def _with_unlike_eclipses(timing: Timing, depths: np.ndarray) -> Timing:
    """A train of dips at twice the period, if those in its odd turns clearly differ from those in its even ones."""
    odd, even = (np.abs(depths[timing.members[timing.turns % 2 == side]]) for side in (1, 0))
    if min(odd.size, even.size) < 2:
        return timing
    scatter = max(np.sqrt((odd.size * odd.var() + even.size * even.var()) / (timing.turns.size - 2)), 1)
    if abs(odd.mean() - even.mean()) < _MIN_ALTERNATION * scatter * np.sqrt(1 / odd.size + 1 / even.size):
        return timing
    return timing._replace(turns=timing.turns / 2)


def _stays_out(outliers: Outliers, pulses: np.ndarray, period: float, recurring: int) -> bool:
    """Whether a train is better timed than searched for in the spectrum. So many outliers recur in all."""
    widths = outliers.stops[pulses] - outliers.starts[pulses]
    is_narrow = np.median(widths) * outliers.dt < _MAX_DUTY_OF_NARROW * period and recurring <= pulses.size
    if outliers.sample_times is not None:
        return bool(is_narrow and widths.max() <= MAX_SPIKE_POINTS)
    is_sporadic = max(pulses.size, recurring) < _MAX_SPORADIC_SHARE * outliers.samples.size * outliers.dt / period
    return bool(is_narrow or is_sporadic) and not _shines_between(outliers, pulses, period / outliers.dt)


def judge_outliers(outliers: Outliers, may_time: bool) -> Verdicts:
    """Which outliers are pulses. Unless it `may_time` them, a sporadic pulsar's go back in as well."""
    times, dt = outliers.seconds(outliers.centres), outliers.dt
    duration = float(np.ptp(outliers.seconds(np.array([0, outliers.samples.size - 1]))))
    goes_back, is_free = np.zeros(times.size, bool), np.ones(times.size, bool)
    trains, radar_periods = [], []
    for recurrence in find_recurrences(times, outliers.heights, duration, dt / 2):
        is_long = recurrence.members.size >= _MIN_BRIEF_PULSES
        if is_long and _is_radar(outliers, recurrence):
            radar_periods.append(float(np.median(np.diff(times[recurrence.members]))))
            first, last = recurrence.members[[0, -1]]
            is_free[first : last + 1] = False
        else:
            goes_back[recurrence.members] = is_long or recurrence.coverage >= _MIN_COVERAGE
    goes_back = with_the_rest(goes_back, outliers.heights)
    widths = (outliers.stops - outliers.starts) * dt
    for side in (outliers.heights > 0, outliers.heights <= 0):
        for _ in range(_MAX_TRAINS):
            rest = np.flatnonzero(side & is_free)
            timing = (
                timed(times[rest], widths[rest], outliers.heights[rest], dt / 2)
                if rest.size <= _MAX_TIMED_PULSES
                else None
            )
            if timing is None or timing.significance < _MIN_SIGNIFICANCE:
                break
            if outliers.heights[rest[0]] < 0:
                timing = _with_unlike_eclipses(timing, outliers.heights[rest])
            pulses = rest[timing.members]
            period = np.ptp(times[pulses]) / timing.turns[-1]
            stays_out = may_time and _stays_out(outliers, pulses, period, int(goes_back[rest].sum()))
            goes_back[pulses], is_free[pulses] = not stays_out, False
            trains.append(_train(outliers, pulses, timing.turns, timing.significance, stays_out))
    return Verdicts(goes_back, trains, radar_periods)
