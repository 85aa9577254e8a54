"""One search of an unevenly sampled light curve, from its points to measured candidates."""

from dataclasses import replace

import numpy as np

from parfourier.curves.model import CurveModel
from parfourier.curves.plan import CurvePlan
from parfourier.curves.review import review
from parfourier.curves.rows import row_of
from parfourier.curves.search import MAX_CURVE_SIGNALS, CurveSearch
from parfourier.fourier.window import Window
from parfourier.jobs.forecast import coverage
from parfourier.parallel import Ranks
from parfourier.progress import Progress
from parfourier.results import OUTLIER, REMOVED, Candidate, SearchResult
from parfourier.searching.null import CERTAIN_SIGNIFICANCE, min_significance_for
from parfourier.sources import Events
from parfourier.spectrum.options import NoiseOptions
from parfourier.spectrum.overview import Overview


def _rows(model: CurveModel, plan: CurvePlan, options: NoiseOptions, window: Window) -> tuple[Candidate, ...]:
    """A row for each separate wave that is not zapped and has the sigma asked for, best first."""
    zaps = options.zaps_for(plan.observation)
    ranked = []
    for wave in model.waves:
        frequency = wave.track.r / plan.observation.duration
        is_zapped = any(low <= frequency <= high for low, high in zaps)
        if wave.parent is None and not is_zapped:
            row = row_of(wave, model, window, plan.boxes[0].high.r)
            # Signals that are all certain go by their power.
            order = (-min(wave.significance, CERTAIN_SIGNIFICANCE), -row.power)
            ranked.append((order, row))
    ranked.sort(key=lambda pair: pair[0])
    return tuple(row for _, row in ranked if row.sigma >= plan.options.sigma)


def _outlier_tables(model: CurveModel) -> tuple[np.ndarray, np.ndarray]:
    """The points that the fit leaves out, as a REMOVED table and as an OUTLIER table."""
    times = model.curve.times[model.is_outlier]
    strengths = (model.residuals / model.deviations)[model.is_outlier]
    removed = np.array([(b"spike", time, time, 0) for time in times], REMOVED)
    outliers = [(b"spike", time, 0, strength, True) for time, strength in zip(times, strengths, strict=True)]
    return removed, np.array(outliers, OUTLIER)


def _result(search: CurveSearch, plan: CurvePlan, options: NoiseOptions, overview: Overview) -> SearchResult:
    """The rows and all else that a finished search reports."""
    model = search.model
    window = Window(plan.observation, model.curve.times, model.fitted_noise.weights)
    rows = _rows(model, plan, options, window)
    removed, outliers = _outlier_tables(model)
    notices = []
    if model.noise.red:
        notices.append("the noise is correlated from point to point, which the sigmas and errors allow for")
    if removed.size:
        notices.append(
            f"the fit leaves out {removed.size} of {model.u.size} points as outliers. --no-clean leaves them in."
        )
    if search.is_cut_short:
        notices.append(f"the search stopped at {MAX_CURVE_SIGNALS} signals, and there may be fainter ones")
    return SearchResult(
        replace(plan.observation, shares=window.stored_shares),
        rows,
        coverage(plan, search.chooser.null.trials),
        overview=overview.table(plan.observation.duration),
        removed=removed,
        outliers=outliers,
        notices=tuple(notices),
    )


def run_curve_search(
    ranks: Ranks, curve: Events, plan: CurvePlan, options: NoiseOptions, progress: Progress
) -> tuple[SearchResult | None, Events]:
    """Scan, fit and subtract until no signal is left. Collective.

    Returns:
        On rank 0, the result, and the curve with the weights that its points had in the fit.
    """
    min_significance = min_significance_for(plan.options.sigma)
    overview = Overview(plan.boxes[0].low.r, plan.boxes[0].high.r)
    with progress.step("search"):
        search = CurveSearch(ranks, plan, CurveModel(curve, options))
        search.run(min_significance, overview)
        maxima_by_rank = ranks.gather(overview.maxima)
    if not ranks.is_root:
        return None, curve
    with progress.step("measure"):
        overview.maxima = np.max(maxima_by_rank, axis=0)
        review(search.model, search.chooser, min_significance)
        return _result(search, plan, options, overview), search.model.weighted_curve
