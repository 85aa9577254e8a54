"""Measure a light curve's signal near a guess, once any others are taken out."""

from dataclasses import replace

import numpy as np

from parfourier.candidates.nearby import MIN_SIGNIFICANT_SIGMA, REACH
from parfourier.curves.model import CurveModel
from parfourier.curves.null import CurveNull
from parfourier.curves.plan import CurvePlan
from parfourier.curves.rows import row_of
from parfourier.curves.scan import Sample, climb
from parfourier.curves.search import CurveSearch
from parfourier.curves.waves import Wave
from parfourier.fourier.track import Box, Track
from parfourier.fourier.window import Window
from parfourier.parallel import Ranks
from parfourier.results import Candidate
from parfourier.searching.null import CERTAIN
from parfourier.searching.options import SearchOptions

# The highest harmonic at which a known signal and the guess are taken to be one.
_MAX_SHARED_HARMONIC = 4


def _nearest_peak(plan: CurvePlan, model: CurveModel, guess: Track) -> Track:
    count, reach = plan.harmonics[-1], min(REACH[0], guess.r / 2)
    starts = guess.r + np.arange(-reach, reach, plan.step / count)
    r, explained = climb(plan, Sample.of(model.residuals, model.noise.weights), starts, guess.z, guess.w, count)
    return guess._replace(r=float(r[explained[:, -1].argmax()]))


def _may_be(wave: Wave, guess: Track) -> bool:
    """Whether a signal could be the one at a guess: itself, a harmonic either way, or an alias that is as good."""
    for r in (wave.track.r, *(wave.rivals if wave.is_ambiguous else ())):
        low, high = sorted((r, guess.r))
        number = round(high / low)
        if number <= _MAX_SHARED_HARMONIC and abs(high - number * low) < REACH[0] * (number if low == guess.r else 1):
            return True
    return False


def _window(model: CurveModel) -> Window:
    return Window(model.curve.observation, model.curve.times, model.fitted_noise.weights)


def fit_nearby(ranks: Ranks, model: CurveModel, guess: Track, axes: tuple[int, ...], numharm: int) -> Candidate | None:
    """The signal near a guess, fitted along `axes`, on rank 0. Its sigma counts only the trials there. Collective."""
    options = SearchOptions(zmax=0, numharm=1 << min(numharm, 32).bit_length() - 1)
    plan = ranks.decide(lambda: CurvePlan(model.curve, options))
    search = CurveSearch(ranks, plan, model)
    # If the guess is only an alias, the true signal is found here and takes its power away.
    search.run(CERTAIN)
    wave = Wave(guess, 1, axes, is_named=True)
    eclipsing = [own for own in model.waves if own.eclipses and axes and abs(own.track.r - guess.r) < REACH[0]]
    if ranks.broadcast(bool(eclipsing)):
        return row_of(eclipsing[0], model, _window(model)) if ranks.is_root else None
    if ranks.is_root:
        model.waves = [other for other in model.waves if not _may_be(other.parent or other, guess)]
        model.fit()
        wave.track = start = _nearest_peak(plan, model, guess) if axes else guess
        search.add(wave)
    search.run(CERTAIN)
    if not ranks.is_root:
        return None
    if abs(wave.track.r - guess.r) > 1.5 * REACH[0]:
        wave.track, wave.axes = start, ()
        model.fit()
    reach = np.where(np.isin(np.arange(3), axes), REACH, 0)
    boxes = [Box(Track(*(guess - reach)), Track(*(guess + reach)))] * len(plan.harmonics)
    # Beside its alias a fitted amplitude is far noisier. Only what the other signals cannot explain counts.
    rest = model.of([replace(own) for own in model.waves if wave not in (own, own.parent)])
    null = CurveNull(plan, model.noise.weights, boxes)
    wave.significance = max(search.chooser.significance_of(wave, rest.left_over, null), -3.0)
    row = row_of(wave, model, _window(model))
    return replace(row, labels=row.labels + ("not-significant",) * (row.sigma < MIN_SIGNIFICANT_SIGMA))
