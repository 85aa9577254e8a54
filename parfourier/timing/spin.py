"""A pulsar's rotation: its frequency and derivatives, its glitches, and its timing noise. Dates are TDB."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from parfourier.observation import SECONDS_PER_DAY
from parfourier.timing.dates import Date, seconds_between


@dataclass(frozen=True)
class Glitch:
    """A sudden change of spin.

    Attributes:
        steps: in the phase in turns, the frequency in Hz, and its first two derivatives.
        decays: the Hz and the seconds of each further step in frequency that dies away.
    """

    epoch: Date
    steps: tuple[float, ...]
    decays: tuple[tuple[float, float], ...] = ()

    def derivative(self, since: np.ndarray, order: int) -> np.ndarray:
        """What it adds to that derivative of the phase, so many seconds after it."""
        after = np.maximum(since, 0)
        total = sum(step * after**power / math.factorial(power) for power, step in enumerate(self.steps[order:]))
        for step, seconds in self.decays:
            total = total + step * seconds * ((order == 0) - np.exp(-after / seconds) / (-seconds) ** order)
        return total * (since > 0)


@dataclass(frozen=True)
class Spin:
    """The phase of a pulsar against its own time.

    Attributes:
        terms: the frequency in Hz and its derivatives at the `epoch`, exact, since years hold 10^11 turns.
        waves: rows of the radians a second, and the seconds by which a cosine and a sine of that lead, at `wave_epoch`.
        leads: rows of the seconds from the epoch and a further lead then, with straight lines between them.
    """

    terms: tuple[Fraction, ...]
    epoch: Date | None = None
    glitches: tuple[Glitch, ...] = ()
    waves: tuple[tuple[float, float, float], ...] = ()
    wave_epoch: Date = (0, 0.0)
    leads: tuple[tuple[float, float], ...] = ()

    def _steady_at(self, date: Date) -> list[float]:
        """The fraction of a turn at a date, and each derivative, without glitches or noise."""
        epoch, series = self.epoch or date, (Fraction(0), *self.terms)
        since = (date[0] - epoch[0] + Fraction(date[1]) - Fraction(epoch[1])) * int(SECONDS_PER_DAY)
        turns, *rest = (
            sum(term * since**power / math.factorial(power) for power, term in enumerate(series[order:]))
            for order in range(len(series))
        )
        return [float(turns % 1), *map(float, rest)]

    def _irregular(self, date: Date, times: np.ndarray, order: int) -> np.ndarray:
        """What the glitches and the noise add to that derivative of the phase."""
        total, frequency = np.zeros(times.size), float(self.terms[0])
        for glitch in self.glitches:
            total += glitch.derivative(seconds_between(glitch.epoch, date) + times, order)
        for rate, cosine, sine in self.waves:
            angles = rate * (seconds_between(self.wave_epoch, date) + times) + order * np.pi / 2
            total += frequency * rate**order * (cosine * np.cos(angles) + sine * np.sin(angles))
        if self.leads and order < 2:
            since = seconds_between(self.epoch or date, date) + times
            now, next_second = (np.interp(since + step, *np.transpose(self.leads)) for step in (0, 1))
            total += frequency * (next_second - now if order else now)
        return total

    def turns(self, date: Date, times: np.ndarray) -> np.ndarray:
        """The phase so many seconds after a date, less some whole number of turns."""
        steady = [term / math.factorial(power) for power, term in enumerate(self._steady_at(date))]
        return np.polyval(steady[::-1], times) + self._irregular(date, times, 0)

    def at(self, date: Date) -> tuple[float, float, float]:
        """The frequency and its first two derivatives."""
        steady = [*self._steady_at(date), 0.0, 0.0]
        frequency, fdot, fddot = (
            steady[order] + float(self._irregular(date, np.zeros(1), order)[0]) for order in (1, 2, 3)
        )
        return frequency, fdot, fddot

    def lead_over_cubic(self, date: Date, times: np.ndarray) -> np.ndarray:
        """The seconds by which the pulses so long after a date are ahead of what `at` that date predicts."""
        frequency, fdot, fddot = self.at(date)
        cubic = times * (frequency + times * (fdot / 2 + times * fddot / 6))
        lead = self.turns(date, times) - self.turns(date, np.zeros(1)) - cubic
        return lead / (frequency + times * (fdot + times * fddot / 2))
