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
        steps: the jumps in the phase in turns, in the frequency in Hz, and in its first two derivatives.
        decays: each further jump in frequency that dies away, as its size in Hz and its time constant in seconds.
    """

    epoch: Date
    steps: tuple[float, ...]
    decays: tuple[tuple[float, float], ...] = ()

    def derivative(self, since: np.ndarray, order: int) -> np.ndarray:
        """What the glitch adds to a derivative of the phase, `since` seconds after it. Order 0 is the phase."""
        after = np.maximum(since, 0)
        total = sum(step * after**power / math.factorial(power) for power, step in enumerate(self.steps[order:]))
        # A decay adds step * seconds * (1 - exp(-after / seconds)) turns, and that 1 is in no derivative.
        constant = 1 if order == 0 else 0
        for step, seconds in self.decays:
            total = total + step * seconds * (constant - np.exp(-after / seconds) / (-seconds) ** order)
        return np.where(since > 0, total, 0.0)


@dataclass(frozen=True)
class Spin:
    """The phase of a pulsar against its own time.

    Attributes:
        terms: the frequency in Hz and its derivatives at the `epoch`, exact, since years hold 10^11 turns.
        waves: sinusoids of timing noise, timed from `wave_epoch`. Each is its angular frequency in radians a second,
            and the amplitudes of its cosine and its sine, as seconds by which the pulses are ahead.
        leads: more timing noise, as points with straight lines between them. Each is the seconds from the epoch,
            and the seconds by which the pulses are then ahead.
    """

    terms: tuple[Fraction, ...]
    epoch: Date | None = None
    glitches: tuple[Glitch, ...] = ()
    waves: tuple[tuple[float, float, float], ...] = ()
    wave_epoch: Date = (0, 0.0)
    leads: tuple[tuple[float, float], ...] = ()

    def _steady_at(self, date: Date) -> list[float]:
        """The fraction of a turn at a date, and then each derivative of the phase, without glitches or noise."""
        epoch = self.epoch or date
        days = date[0] - epoch[0] + Fraction(date[1]) - Fraction(epoch[1])
        since = days * int(SECONDS_PER_DAY)

        def taylor_sum(terms: tuple[Fraction, ...]) -> Fraction | int:
            return sum(term * since**power / math.factorial(power) for power, term in enumerate(terms))

        turns = taylor_sum((Fraction(0), *self.terms))
        derivatives = [float(taylor_sum(self.terms[order:])) for order in range(len(self.terms))]
        return [float(turns % 1), *derivatives]

    def _irregular(self, date: Date, times: np.ndarray, order: int) -> np.ndarray:
        """What the glitches and the noise add to a derivative of the phase, `times` seconds after a date."""
        total = np.zeros(times.size)
        frequency = float(self.terms[0])
        for glitch in self.glitches:
            total += glitch.derivative(seconds_between(glitch.epoch, date) + times, order)
        for rate, cosine, sine in self.waves:
            # Each derivative advances a sinusoid by a quarter of a turn.
            angles = rate * (seconds_between(self.wave_epoch, date) + times) + order * np.pi / 2
            total += frequency * rate**order * (cosine * np.cos(angles) + sine * np.sin(angles))
        if self.leads and order < 2:
            since = seconds_between(self.epoch or date, date) + times
            lead_times, lead_seconds = np.transpose(self.leads)
            lead = np.interp(since, lead_times, lead_seconds)
            if order == 0:
                total += frequency * lead
            else:
                # The slope is taken over the next second.
                total += frequency * (np.interp(since + 1, lead_times, lead_seconds) - lead)
        return total

    def turns(self, date: Date, times: np.ndarray) -> np.ndarray:
        """The phase `times` seconds after a date, less some whole number of turns."""
        coefficients = [term / math.factorial(power) for power, term in enumerate(self._steady_at(date))]
        return np.polyval(coefficients[::-1], times) + self._irregular(date, times, 0)

    def at(self, date: Date) -> tuple[float, float, float]:
        """The frequency in Hz and its first two derivatives, at a date."""
        # A solution may give no derivatives.
        steady = [*self._steady_at(date), 0.0, 0.0]

        def derivative(order: int) -> float:
            return steady[order] + float(self._irregular(date, np.zeros(1), order)[0])

        return derivative(1), derivative(2), derivative(3)

    def lead_over_cubic(self, date: Date, times: np.ndarray) -> np.ndarray:
        """The seconds by which pulses are ahead of the cubic that `at(date)` gives, `times` seconds after that date."""
        frequency, fdot, fddot = self.at(date)
        cubic = times * (frequency + times * (fdot / 2 + times * fddot / 6))
        lead_turns = self.turns(date, times) - self.turns(date, np.zeros(1)) - cubic
        frequencies = frequency + times * (fdot + times * fddot / 2)
        return lead_turns / frequencies
