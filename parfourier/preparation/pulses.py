"""Decide which of a series' outliers are pulses, and what to do with them.

Those of a pulsar that shines in most turns go back into the data. Those of one that is seen in only a few are timed
where they are and stay out, so that they do not hide fainter pulsars. A radar keeps time too, and stays out.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parfourier.preparation.recurrence import Recurrence, find_recurrences, with_the_rest
from parfourier.preparation.trains import PulseTrain, Timing, best_timing
from parfourier.sources import Storage

# A train is brief if it goes on for less than this fraction of the observation.
_MIN_COVERAGE = 0.2
# A brief train that cannot be timed needs this many pulses to go back in, or to be taken for a radar.
_MIN_BRIEF_PULSES = 5
# A pulsar is sporadic if its pulses stand out in less than this fraction of all its turns.
_MAX_SPORADIC_SHARE = 0.25
# A train of more pulses than this is not timed. The search of the spectrum does as well.
_MAX_TIMED_PULSES = 300
# A train counts from this significance up. That is a sigma of 2.5, so that chance seldom keeps spikes in the data.
_MIN_SIGNIFICANCE = 5.0
# This many trains are timed among the peaks, and as many among the dips.
_MAX_TRAINS = 2
# Pulses that fill less than this fraction of a turn have more harmonics than the search of the spectrum takes.
_MAX_DUTY_OF_NARROW = 0.003
# In a light curve anything of more points than this may be a flare or a transit, and is left in.
MAX_SPIKE_POINTS = 2
# Alternate eclipses differ if their depths are this many standard errors apart.
_MIN_ALTERNATION_ERRORS = 6.0
# Pulses are alike, as a radar's are, if their S/N changes from one to the next by less than this.
_MAX_RADAR_SNR_CHANGE = 3.0
# Bright pulses are alike too if they change from one to the next by less than this fraction of the highest.
_MAX_RADAR_FRACTIONAL_CHANGE = 0.03
# Pulses that are wider than one sample are taken for a radar's only if there are this many.
_MIN_WIDE_RADAR_PULSES = 50
# Fainter pulses are sought in up to this many turns, spread evenly over the observation.
_TURNS_READ = 1000
# The S/N, in all those turns together, from which fainter pulses count.
_MIN_STEADY_SNR = 4.0
# The standard error of a median over that of a mean, for Gaussian noise: sqrt(pi / 2).
_MEDIAN_ERROR_RATIO = 1.25


def seconds_at(places: np.ndarray, dt: float, sample_times: np.ndarray | None) -> np.ndarray:
    """The times of some places among samples that come every `dt` seconds, or at the `sample_times` of a curve."""
    if sample_times is None:
        return (places + 0.5) * dt
    return np.interp(places, np.arange(sample_times.size), sample_times)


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

    @cached_property
    def widths(self) -> np.ndarray:
        """The samples that each covers."""
        return self.stops - self.starts

    @cached_property
    def times(self) -> np.ndarray:
        """The centre of each, in seconds."""
        return self.seconds(self.centres)

    def seconds(self, places: np.ndarray) -> np.ndarray:
        """The times of some places among the samples."""
        return seconds_at(places, self.dt, self.sample_times)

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
        trains: those that have been timed, whether they are left in or not.
        radar_periods: in seconds, of the trains that were taken for a radar's.
    """

    goes_back: np.ndarray
    trains: list[PulseTrain] = field(default_factory=list)
    radar_periods: list[float] = field(default_factory=list)


def _is_radar(outliers: Outliers, recurrence: Recurrence) -> bool:
    """Whether outliers of a series recur as a machine's do: briefly, all alike, and unresolved or numerous."""
    members = recurrence.members
    heights = np.abs(outliers.heights[members])
    max_change = max(_MAX_RADAR_SNR_CHANGE, _MAX_RADAR_FRACTIONAL_CHANGE * heights.max())
    is_alike = np.median(np.abs(np.diff(heights))) < max_change
    is_unresolved = np.median(outliers.widths[members]) <= 1
    is_brief = recurrence.coverage < _MIN_COVERAGE
    is_series = outliers.sample_times is None
    return bool(is_series and is_brief and is_alike and (is_unresolved or members.size >= _MIN_WIDE_RADAR_PULSES))


def _shines_between(outliers: Outliers, members: np.ndarray, period: float) -> bool:
    """Whether there are fainter pulses in the other turns of the observation. The period is in samples."""
    n_samples = outliers.samples.size
    width = int(np.median(outliers.widths[members]))
    turns = np.unique(np.rint(np.linspace(0, n_samples / period, _TURNS_READ)))
    starts = np.rint(outliers.centres[members[0]] % period + turns * period - width / 2).astype(np.int64)
    # No other outlier may lie in the pulse or beside it.
    is_clear = outliers.starts.searchsorted(starts + 2 * width) == outliers.stops.searchsorted(starts - width)
    starts = starts[is_clear & (starts >= width) & (starts + 2 * width <= n_samples)]
    if starts.size < 2:
        return False

    # Each pulse's mean is compared with those of one width before it and one after it.
    means = [outliers.read(start - width, start + 2 * width).reshape(3, -1).mean(axis=1) for start in starts]
    before, on, after = np.array(means).T
    excesses = np.sign(outliers.heights[members[0]]) * (on - (before + after) / 2)
    white_scatter = outliers.noise * np.sqrt(1.5 / width)
    error = max(excesses.std(), white_scatter) / np.sqrt(starts.size)
    # The median is not moved by a short spell of pulses.
    return bool(np.median(excesses) > _MIN_STEADY_SNR * _MEDIAN_ERROR_RATIO * error)


def _train(outliers: Outliers, members: np.ndarray, timing: Timing, is_removed: bool) -> PulseTrain:
    """The record of the outliers `members`, which keep this `timing`, with the samples that they cover."""
    places = []
    excesses = []
    for member in members:
        start, stop = int(outliers.starts[member]), int(outliers.stops[member])
        places.append(np.arange(start, stop))
        excesses.append(outliers.read(start, stop) - outliers.baselines[member])
    widths = outliers.widths[members] * outliers.dt
    noise_errors = widths / (2 * np.abs(outliers.heights[members]))
    # An unresolved pulse may lie anywhere in its sample.
    sampling_errors = outliers.dt**2 / widths / np.sqrt(12)
    return PulseTrain(
        turns=timing.turns,
        arrivals=outliers.times[members],
        arrival_errors=np.hypot(noise_errors, sampling_errors),
        significance=timing.significance,
        times=outliers.seconds(np.concatenate(places)),
        excesses=np.concatenate(excesses),
        noise=outliers.noise,
        is_removed=is_removed,
    )


def _with_unlike_eclipses(timing: Timing, depths: np.ndarray) -> Timing:
    """A train of dips at twice the period, if those in its odd turns clearly differ from those in its even ones."""
    odd = np.abs(depths[timing.members[timing.turns % 2 == 1]])
    even = np.abs(depths[timing.members[timing.turns % 2 == 0]])
    if min(odd.size, even.size) < 2:
        return timing
    pooled_variance = (odd.size * odd.var() + even.size * even.var()) / (timing.turns.size - 2)
    # The depths are in units of the noise, so they scatter by at least 1.
    scatter = max(np.sqrt(pooled_variance), 1)
    if abs(odd.mean() - even.mean()) < _MIN_ALTERNATION_ERRORS * scatter * np.sqrt(1 / odd.size + 1 / even.size):
        return timing
    return timing._replace(turns=timing.turns / 2)


def _stays_out(outliers: Outliers, pulses: np.ndarray, period: float, n_recurring: int) -> bool:
    """Whether a train is better timed than searched for in the spectrum.

    Args:
        period: in seconds.
        n_recurring: how many of the outliers that it was found among recur, whether or not they are in it.
    """
    widths = outliers.widths[pulses]
    is_narrow = np.median(widths) * outliers.dt < _MAX_DUTY_OF_NARROW * period and n_recurring <= pulses.size
    if outliers.sample_times is not None:
        return bool(is_narrow and widths.max() <= MAX_SPIKE_POINTS)
    is_sporadic = max(pulses.size, n_recurring) < _MAX_SPORADIC_SHARE * outliers.samples.size * outliers.dt / period
    return bool(is_narrow or is_sporadic) and not _shines_between(outliers, pulses, period / outliers.dt)


def _judge_recurrences(outliers: Outliers) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """Which outliers recur as pulses do, which come while a radar is on, and the radars' periods in seconds."""
    times = outliers.times
    duration = float(np.ptp(outliers.seconds(np.array([0, outliers.samples.size - 1]))))
    is_pulse = np.zeros(times.size, bool)
    is_during_radar = np.zeros(times.size, bool)
    radar_periods = []
    for recurrence in find_recurrences(times, outliers.heights, duration, outliers.dt / 2):
        members = recurrence.members
        is_numerous = members.size >= _MIN_BRIEF_PULSES
        if is_numerous and _is_radar(outliers, recurrence):
            radar_periods.append(float(np.median(np.diff(times[members]))))
            is_during_radar[members[0] : members[-1] + 1] = True
        else:
            is_pulse[members] = is_numerous or recurrence.coverage >= _MIN_COVERAGE
    return with_the_rest(is_pulse, outliers.heights), is_during_radar, radar_periods


def _significant_timing(outliers: Outliers, chosen: np.ndarray) -> Timing | None:
    """The best train among the `chosen` outliers, which are all peaks or all dips, if chance is unlikely to give it."""
    if chosen.size > _MAX_TIMED_PULSES:
        return None
    heights = outliers.heights[chosen]
    timing = best_timing(outliers.times[chosen], outliers.widths[chosen] * outliers.dt, heights, outliers.dt / 2)
    if timing is None or timing.significance < _MIN_SIGNIFICANCE:
        return None
    return _with_unlike_eclipses(timing, heights) if heights[0] < 0 else timing


def judge_outliers(outliers: Outliers, may_time: bool) -> Verdicts:
    """Which outliers are pulses. Unless it `may_time` them, a sporadic pulsar's go back in as well."""
    goes_back, is_during_radar, radar_periods = _judge_recurrences(outliers)
    # The outliers that may yet belong to a train.
    is_free = ~is_during_radar
    trains = []
    for is_on_side in (outliers.heights > 0, outliers.heights <= 0):
        for _ in range(_MAX_TRAINS):
            free = np.flatnonzero(is_on_side & is_free)
            timing = _significant_timing(outliers, free)
            if timing is None:
                break
            pulses = free[timing.members]
            period = np.ptp(outliers.times[pulses]) / timing.turns[-1]
            stays_out = may_time and _stays_out(outliers, pulses, period, int(goes_back[free].sum()))
            goes_back[pulses] = not stays_out
            is_free[pulses] = False
            trains.append(_train(outliers, pulses, timing, stays_out))
    return Verdicts(goes_back, trains, radar_periods)
