"""One search of an unevenly sampled light curve, from its points to measured candidates."""

from dataclasses import replace

import numpy as np

from parfourier.curves.model import CurveModel
from parfourier.curves.plan import CurvePlan
from parfourier.curves.review import review
from parfourier.curves.rows import row_of
from parfourier.curves.search import MOST_SIGNALS, CurveSearch
from parfourier.fourier.window import Window
from parfourier.jobs.forecast import coverage
from parfourier.parallel import Ranks
from parfourier.progress import Progress
from parfourier.results import OUTLIER, REMOVED, SearchResult
from parfourier.searching.null import CERTAIN, min_significance_for
from parfourier.sources import Events
from parfourier.spectrum.options import NoiseOptions
from parfourier.spectrum.overview import Overview


def _result(search: CurveSearch, plan: CurvePlan, options: NoiseOptions, overview: Overview) -> SearchResult:
    model, duration, notices = search.model, plan.observation.duration, []
    window = Window(plan.observation, model.curve.times, model.fitted_noise.weights)
    zaps = options.zaps_for(plan.observation)
    listed = [
        wave
        for wave in model.waves
        if wave.parent is None and not any(low <= wave.track.r / duration <= high for low, high in zaps)
    ]
    rows = [(min(wave.significance, CERTAIN), row_of(wave, model, window, plan.boxes[0].high.r)) for wave in listed]
    rows.sort(key=lambda row: (-row[0], -row[1].power))
    if model.noise.red:
        notices.append("the noise is correlated from point to point, which the sigmas and errors allow for")
    removed = np.array([(b"spike", time, time, 0) for time in model.curve.times[model.is_outlier]], REMOVED)
    strengths = (model.residuals / model.deviations)[model.is_outlier]
    outliers = np.array(
        [(b"spike", *pair, True) for pair in zip(removed["start"], 0 * strengths, strengths, strict=True)], OUTLIER
    )
    if removed.size:
        notices.append(
            f"the fit leaves out {removed.size} of {model.u.size} points as outliers. --no-clean leaves them in."
        )
    if search.is_cut_short:
        notices.append(f"the search stopped at {MOST_SIGNALS} signals, and there may be fainter ones")
    return SearchResult(
        replace(plan.observation, shares=window.stored_shares),
        tuple(row for _, row in rows if row.sigma >= plan.options.sigma),
        coverage(plan, search.chooser.null.trials),
        overview=overview.table(duration),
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
    least = min_significance_for(plan.options.sigma)
    overview = Overview(plan.boxes[0].low.r, plan.boxes[0].high.r)
    with progress.step("search"):
        search = CurveSearch(ranks, plan, CurveModel(curve, options))
        search.run(least, overview)
        sketches = ranks.gather(overview.maxima)
    if not ranks.is_root:
        return None, curve
    with progress.step("measure"):
        overview.maxima = np.max(sketches, axis=0)
        review(search.model, search.chooser, least)
        return _result(search, plan, options, overview), search.model.weighted_curve
