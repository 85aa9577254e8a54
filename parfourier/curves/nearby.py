"""Measure a light curve's signal near a guess, once any others are taken out."""

from dataclasses import replace

import numpy as np

from parfourier.candidates.nearby import GUESS_REACH_BINS, MIN_SIGNIFICANT_SIGMA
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
from parfourier.searching.narrow_plan import MAX_SUMMED_HARMONICS
from parfourier.searching.null import CERTAIN_SIGNIFICANCE
from parfourier.searching.options import SearchOptions

# How far from the guess's r a peak is sought.
_REACH_BINS = GUESS_REACH_BINS[0]
# A fit that ends further than this from the guess's r has left for another peak, and is put back where it started.
_MAX_WANDER_BINS = 1.5 * _REACH_BINS
# The highest harmonic at which a known signal and the guess are taken to be one.
_MAX_SHARED_HARMONIC = 4
# The lowest significance that is reported. Noise nearly always gives a peak as good as that.
_MIN_REPORTED_SIGNIFICANCE = -3.0


def _nearest_peak(plan: CurvePlan, model: CurveModel, guess: Track) -> Track:
    """The track of the highest peak of the residuals within reach of a guess."""
    harmonic_count = plan.harmonics[-1]
    reach = min(_REACH_BINS, guess.r / 2)
    starts = guess.r + np.arange(-reach, reach, plan.step / harmonic_count)
    sample = Sample.of(model.residuals, model.noise.weights)
    r, explained = climb(plan, sample, starts, guess.z, guess.w, harmonic_count)
    return guess._replace(r=float(r[explained[:, -1].argmax()]))


def _may_be_at(wave: Wave, guess: Track) -> bool:
    """Whether a signal could be the one at a guess: itself, a harmonic either way, or an alias that is as good."""
    aliases = wave.rivals if wave.is_ambiguous else []
    for r in (wave.track.r, *aliases):
        low, high = sorted((r, guess.r))
        number = round(high / low)
        # An error in the guess grows with its harmonic.
        tolerance = _REACH_BINS * number if low == guess.r else _REACH_BINS
        if number <= _MAX_SHARED_HARMONIC and abs(high - number * low) < tolerance:
            return True
    return False


def _eclipsing_at(model: CurveModel, guess: Track) -> Wave | None:
    """The first of a model's signals that has eclipses and lies within reach of a guess."""
    for wave in model.waves:
        if wave.eclipses and abs(wave.track.r - guess.r) < _REACH_BINS:
            return wave
    return None


def _significance_nearby(
    search: CurveSearch, plan: CurvePlan, wave: Wave, guess: Track, axes: tuple[int, ...]
) -> float:
    """A fitted signal's significance, counting only the trials within reach of a guess along `axes`."""
    model = search.model
    reach = np.where(np.isin(np.arange(3), axes), GUESS_REACH_BINS, 0)
    box = Box(Track(*(guess - reach)), Track(*(guess + reach)))
    # Beside its alias a fitted amplitude is far noisier. Only what the other signals cannot explain counts.
    others = model.with_waves([replace(other) for other in model.waves if not other.belongs_to(wave)])
    null = CurveNull(plan, model.noise.weights, [box] * len(plan.harmonics))
    return max(search.chooser.significance_of(wave, others.searched_residuals, null), _MIN_REPORTED_SIGNIFICANCE)


def _row(wave: Wave, model: CurveModel) -> Candidate:
    window = Window(model.curve.observation, model.curve.times, model.fitted_noise.weights)
    return row_of(wave, model, window)


def fit_nearby(ranks: Ranks, model: CurveModel, guess: Track, axes: tuple[int, ...], numharm: int) -> Candidate | None:
    """The signal near a guess, fitted along `axes`, on rank 0. Its sigma counts only the trials there. Collective."""
    highest_stage = min(numharm, MAX_SUMMED_HARMONICS).bit_length() - 1
    options = SearchOptions(zmax=0, numharm=1 << highest_stage)
    plan = ranks.decide(lambda: CurvePlan(model.curve, options))
    search = CurveSearch(ranks, plan, model)
    # If the guess is only an alias, the true signal is found here and takes its power away.
    search.run(CERTAIN_SIGNIFICANCE)
    eclipsing = _eclipsing_at(model, guess) if axes else None
    if ranks.broadcast(eclipsing is not None):
        return _row(eclipsing, model) if ranks.is_root and eclipsing else None

    wave = Wave(guess, 1, axes, is_named=True)
    start = guess
    if ranks.is_root:
        model.waves = [other for other in model.waves if not _may_be_at(other.parent or other, guess)]
        model.fit()
        if axes:
            start = _nearest_peak(plan, model, guess)
        wave.track = start
        search.add(wave)
    search.run(CERTAIN_SIGNIFICANCE)
    if not ranks.is_root:
        return None

    if abs(wave.track.r - guess.r) > _MAX_WANDER_BINS:
        wave.track = start
        wave.axes = ()
        model.fit()
    wave.significance = _significance_nearby(search, plan, wave, guess, axes)
    row = _row(wave, model)
    if row.sigma < MIN_SIGNIFICANT_SIGMA:
        return replace(row, labels=(*row.labels, "not-significant"))
    return row
