"""parfourier.search: find and measure periodic signals, in one input or in many."""

from collections.abc import Sequence
from typing import Any

from parfourier.api.collective import collective
from parfourier.errors import InputError
from parfourier.io.formats.objects import as_input, is_many
from parfourier.io.inputs import Input
from parfourier.jobs.compiling import compile_ahead
from parfourier.jobs.job import Job
from parfourier.jobs.settings import Settings
from parfourier.jobs.survey import make_jobs, on_roster, run_survey
from parfourier.keywords import PathLike
from parfourier.parallel import Ranks
from parfourier.parallel.agreement import check_same_values
from parfourier.results import SearchResult
from parfourier.searching.options import SearchOptions
from parfourier.spectrum.options import NoiseOptions


def _search_all(ranks: Ranks, jobs: Sequence[Job]) -> list[SearchResult]:
    """Every job's result in order, on every rank. Any failures are raised together at the end. Collective."""
    outcomes: dict[int, SearchResult | str] = {}
    with on_roster(ranks, jobs):
        local_outcomes = dict(run_survey(ranks, jobs))
        for rank_outcomes in ranks.allgather(local_outcomes):
            outcomes |= rank_outcomes
    ordered = [outcomes[index] for index in range(len(jobs))]
    if failures := [outcome for outcome in ordered if isinstance(outcome, str)]:
        raise InputError("\n".join(failures))
    return [outcome for outcome in ordered if isinstance(outcome, SearchResult)]


@collective
def search(
    source: Input | Sequence[Input],
    output: PathLike | None = None,
    *,
    zmax: float | None = None,
    wmax: float = SearchOptions.wmax,
    numharm: int = SearchOptions.numharm,
    fmin: float | None = None,
    fmax: float | None = None,
    sigma: float = SearchOptions.sigma,
    orbit_period: tuple[float, float] | None = None,
    orbit_radius: float | None = None,
    normalise: str = NoiseOptions.normalise,
    zaplist: PathLike | None = None,
    baryv: float = NoiseOptions.baryv,
    clean: bool = NoiseOptions.clean,
    pad: float | None = None,
    merge: bool = False,
    memory: str | int | None = None,
    scratch: PathLike | None = None,
    checkpoint_every: float = Settings.checkpoint_every,
    presto: bool = False,
    report: bool = False,
    force: bool = False,
    dt: float | None = None,
    kind: str | None = None,
    time_unit: str | None = None,
    column: str | None = None,
    weights: str | None = None,
    energy: tuple[float, float] | None = None,
    channels: tuple[float, float] | None = None,
    time_column: str | None = None,
    error_column: str | None = None,
    barycentre: bool = False,
    ra: float | str | None = None,
    dec: float | str | None = None,
    spacecraft: PathLike | Sequence[PathLike] | None = None,
    site: Any = None,
    par: PathLike | None = None,
    ephemeris: PathLike | None = None,
    time_scale: str | None = None,
    dm: float | tuple[float, float] | None = None,
    dm_step: float | None = None,
    ignore_channels: str | Sequence[int] | None = None,
    mask: PathLike | None = None,
    polarisations: str | None = None,
    comm: Any = None,
) -> SearchResult | list[SearchResult]:
    """Find and measure periodic signals. Every rank gets the result.

    Args:
        source: a file, an array, a table or another object in formats.md, or a list of them, which gives a list of
            results. An array holds samples (with `dt`), their `numpy.fft.rfft`, event times, or rows of (time,
            weight or value, error).
        output: the folder for the candidate files and checkpoints. Without it nothing is written.
        zmax: the largest drift, in bins, of the highest summed harmonic. Time grows in proportion. By default 200,
            but 0 for a light curve that is uneven or in days.
        wmax: the same for the jerk. 0 leaves it out.
        numharm: sum 1, 2, 4, ... up to this many harmonics; more finds narrower pulses. 64 and 128 add the
            coherent stages, for pulses down to 0.2% of the period.
        fmin: the lowest fundamental in Hz; by default 4 cycles in the data.
        fmax: the highest; by default the Nyquist frequency, which an uneven light curve has not. Events need one.
        sigma: keep candidates of this significance or more, with all trials counted.
        orbit_period: the (shortest, longest) in seconds, to search circular orbits as well.
        orbit_radius: their largest a sin i, in light-seconds.
        normalise: "median" or "mean" of nearby powers, the data's "variance", or the "photon" count.
        zaplist: a .zaplist or .birds file of frequencies to ignore.
        baryv: the observatory's mean radial velocity over c, which shifts the zaplist's frequencies. Data that
            this package barycentres need none.
        clean: remove spikes, dropouts and bursts of events, and weight noisy stretches down. In raw data, mask
            interference.
        pad: extend a series with its mean, to the next fast length (1) or by this factor.
        merge: search a list of event files, light curves or consecutive raw files as one observation.
        memory: each rank's budget for arrays, such as "4G".
        scratch: a folder shared by all ranks for a spectrum beyond that budget; by default `output`.
        checkpoint_every: seconds between checkpoints.
        presto: also write accelsearch's files, and for raw data a .pfd of each candidate.
        report: also write `<stem>.report.html`.
        force: search again although `output` holds this search's result or checkpoint.
        dt: the sample time in seconds, for input that has none.
        kind: "series", "events" or "lightcurve", for arrays and ambiguous tables.
        time_unit: such as "s", "d" or "btjd", in place of what the input says or suggests.
        column: the column or dataset of samples or fluxes.
        weights: the column of photon weights.
        energy: the (lowest, highest) to keep, in the unit of the ENERGY column, or in keV if there is only PI.
        channels: the same for its PI or PHA column.
        time_column: the column of times.
        error_column: the column of a light curve's errors, or "none" to weight all its points alike.
        barycentre: take the Earth's motion out of the times. `par` implies it for data that are not barycentred.
        ra, dec, spacecraft, site, par, ephemeris, time_scale: as for `barycentre`.
        dm: for a filterbank or a PSRFITS file, the (lowest, highest) dispersion measure in pc/cm^3, or just one.
        dm_step: that between trials, in place of the plan that keeps 97% of the S/N.
        ignore_channels: their numbers, or text such as "0:15,200". Channel 0 has the lowest frequency.
        mask: a .mask file from rfifind, to be applied as well as the package's own.
        polarisations: "AABB" to sum the first two, or "IQUV" to take the first, in place of what the file says.
        comm: an mpi4py communicator; None is this process alone.

    Raises:
        InputError: for bad input or options. Of a list, all the good inputs are searched first.
    """
    # This must come first, while the arguments are the only local variables.
    keywords = {name: value for name, value in locals().items() if name not in ("source", "comm")}
    ranks = Ranks(comm)
    with ranks.together():
        is_single = not is_many(source, kind)
        given: Any = [source] if is_single else source
        sources = [as_input(item, kind) for item in given]
    check_same_values(ranks, {"whether the input is a list": not is_single})
    settings = Settings.from_keywords(ranks, keywords)
    jobs = make_jobs(ranks, sources, settings)
    compile_ahead(ranks, has_drift=settings.search.may_drift)
    if is_single or merge:
        return jobs[0].run(ranks, is_verbose=True)
    return _search_all(ranks, jobs)
