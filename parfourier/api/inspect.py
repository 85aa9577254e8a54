"""parfourier.inspect"""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.api.opening import Opener
from parfourier.candidates.evolution import evolution, motion_of, peak_phase
from parfourier.candidates.measure import Measurer
from parfourier.candidates.nearby import measure_nearby
from parfourier.channels.beam import MAX_DM_ROUNDS, MIN_UNFILTERED_SHARE, Beam
from parfourier.channels.folds import Measured
from parfourier.channels.series import clock_of
from parfourier.curves.model import CurveModel
from parfourier.curves.nearby import fit_nearby
from parfourier.curves.plan import needs_least_squares
from parfourier.errors import InputError
from parfourier.folding.folds import with_folds
from parfourier.fourier.orbit import Motion, Orbit
from parfourier.fourier.track import Track
from parfourier.fourier.window import Window
from parfourier.io.formats.par import read_par
from parfourier.io.formats.pfd import write_pfd
from parfourier.io.inputs import Input
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.quantities import in_unit
from parfourier.results import Candidate
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.bright import find_seeds
from parfourier.spectrum.opening import MOST_SWEEP, OpenInput
from parfourier.timing.dates import UNDATED, Date, later, seconds_between
from parfourier.timing.pulsar import TimingSolution

_MOST_ORBITS = 1000

_PHASE_SLICES = 256


@dataclass(frozen=True)
class Inspection:
    """One measured signal.

    Attributes:
        candidate: as from a search, but its `sigma` counts only the trials near the given frequency.
            Below 3 it has the label "not-significant", and its values are those of noise.
        evolution: rows of time, phase and amplitude with their errors; see `docs/results.md`.
        absolute_phase, absolute_phase_err: of the pulse's peak in turns, if a timing solution gave the frequency.
    """

    observation: Observation
    candidate: Candidate
    evolution: np.ndarray
    absolute_phase: float = math.nan
    absolute_phase_err: float = math.nan


def _measure_in_spectrum(
    opened: OpenInput, motion: Motion, axes: tuple[int, ...], numharm: int
) -> tuple[Data, Candidate | None]:
    """The data as they were measured, and on rank 0 the candidate. Collective."""
    candidate = None
    with opened.whitened() as (access, noise):
        lines = np.arange(1, numharm + 1) * motion.track.r / access.observation.fill
        seeds = find_seeds(access, noise.white, [(int(line), int(line) + 1) for line in lines])
        with access.root_only():
            if opened.ranks.is_root:
                candidate = measure_nearby(Measurer(access.data, noise), seeds, motion, axes, numharm)
    return access.data, candidate


def _fit_curve(opened: OpenInput, track: Track, axes: tuple[int, ...], numharm: int) -> tuple[Data, Candidate | None]:
    """The same by least squares."""
    curve = opened.cleaned()
    assert isinstance(curve, Events)
    model = CurveModel(curve, opened.noise_options)
    candidate = fit_nearby(opened.ranks, model, track, axes, numharm)
    return model.weighted_curve, candidate


def _in_orbit(track: Track, elements: Sequence[float], duration: float) -> Motion:
    values = [float(in_unit(own, "s", "orbit")) for own in elements]
    if not (len(values) == 3 and np.isfinite(values).all() and values[1] > 0 and values[0] > duration / _MOST_ORBITS):
        raise InputError(
            f"--orbit takes a period, a radius in light-seconds and an epoch, for up to {_MOST_ORBITS} orbits"
        )
    orbit = Orbit.of_elements(track.r / duration, duration, *values)
    if orbit.sweep() > min(MOST_SWEEP, track.r / 10):
        raise InputError(
            f"that --orbit sweeps over {2 * orbit.sweep():.3g} bins, too many to refine. Check its units, or use --par."
        )
    return Motion(Track(track.r + orbit.mean_shift), orbit)


def _follow_solution(opened: OpenInput) -> tuple[TimingSolution, Date]:
    """The timing solution, and the date about which the data now follow its spin as a cubic. Collective."""
    from parfourier.preparation.phases import on_regular_spin

    with opened.ranks.together():
        solution, observation = read_par(Path(opened.timing.par)), opened.observation
        if not solution.spin:
            raise InputError(f"{opened.timing.par}: has no F0. Give --frequency.")
        middle = later(observation.epoch or UNDATED, observation.duration / 2)
        scratch = opened.resources.scratch or Path(tempfile.gettempdir())
        opened.data = on_regular_spin(opened.data, solution.spin, middle, scratch)
    opened.observation = opened.data.observation
    return solution, middle


def _absolute_phase(row: Candidate, opened: OpenInput, solution: TimingSolution, middle: Date) -> tuple[float, float]:
    """The phase of the pulse's peak by the timing solution, and its error, in turns."""
    from parfourier.preparation.phases import zero_of_phase

    spin, observation = solution.spin, opened.observation
    if spin is None or spin.epoch is None or "not-significant" in row.labels:
        return math.nan, math.nan
    # Errors in the fitted frequency and drift cancel in the mean phase over the data.
    u, shares = Window(observation).slices(_PHASE_SLICES)
    since = seconds_between(middle, observation.epoch or UNDATED) + u * observation.duration
    cubic = np.polyval([*(np.array(spin.at(middle)) / (1, 2, 6))[::-1], spin.turns(middle, np.zeros(1))[0]], since)
    zero = zero_of_phase(solution, opened.timing.ephemeris, Notices(opened.data.origin))
    peak, error = peak_phase(row)
    return float((np.average(cubic - zero - motion_of(row).turns(u), weights=shares) + peak) % 1), error


def _inspect(
    opened: OpenInput,
    frequency: float | None,
    fdot: float,
    fddot: float | None,
    numharm: int,
    refine: bool,
    slices: int | None,
    orbit: tuple[float, float, float] | None,
) -> Inspection:
    """`inspect`, for data with one channel. Collective."""
    ranks, known_fddot, timing = opened.ranks, 0.0, None
    if frequency is None:
        solution, middle = timing = _follow_solution(opened)
        assert solution.spin is not None
        frequency, known_fdot, known_fddot = solution.spin.at(middle)
        # The middle of the data has moved if their times have.
        moved = seconds_between(middle, opened.observation.epoch or UNDATED) + opened.observation.duration / 2
        frequency, known_fdot = frequency + known_fdot * moved, known_fdot + known_fddot * moved
        fdot = fdot or known_fdot
    by_least_squares = ranks.decide(lambda: needs_least_squares(opened.data, in_unit(frequency, "Hz", "frequency")))
    track = opened.track(frequency, fdot, known_fddot if fddot is None else fddot, has_nyquist=not by_least_squares)
    axes: tuple[int, ...] = () if not refine else (0, 1) if fddot is None else (0, 1, 2)
    if by_least_squares and axes == (0, 1) and not track.z:
        # As in a search, a star is taken to keep its period.
        axes = (0,)
    if orbit is not None and (by_least_squares or track.z or fddot):
        raise InputError("--orbit cannot be used with --fdot or --fddot, or on an uneven light curve")
    if by_least_squares:
        data, candidate = _fit_curve(opened, track, axes, numharm)
    else:
        motion = Motion(track) if orbit is None else _in_orbit(track, orbit, opened.observation.duration)
        data, candidate = _measure_in_spectrum(opened, motion, axes, numharm)
    observation, result = data.observation, None
    if isinstance(data, Events) and observation.kind == "lightcurve":
        observation = replace(observation, shares=Window(observation, data.times, data.precision).stored_shares)
    for folded in with_folds(ranks, data, [candidate] if candidate else [], 1):
        phase = _absolute_phase(folded, opened, *timing) if timing else ()
        result = Inspection(observation, folded, evolution(folded, observation, slices), *phase)
    result = ranks.broadcast(result)
    assert result is not None
    return result


def _inspect_raw(opener: Opener, beam: Beam, measure: Callable[[OpenInput], Inspection], refine: bool) -> Inspection:
    """Measure at the DM that was given and fit a better one, until the signal gains no more by it. Collective."""
    dm = opener.dm
    for _ in range(MAX_DM_ROUNDS):
        opened = opener.open_series(beam.series_at(dm))
        result = measure(opened)
        assert isinstance(opened.data, Series)
        signal = Measured(result.candidate, dm, result.observation.duration, clock_of(opened.data))
        (folded,) = beam.ranks.broadcast(beam.fold([signal]))
        if not (refine and folded.is_off_peak):
            break
        dm = max(folded.row.dm, 0.0)
    return replace(result, candidate=folded.row)


@collective
def inspect(
    source: Input,
    frequency: float | None = None,
    fdot: float = 0.0,
    fddot: float | None = None,
    *,
    numharm: int = 8,
    refine: bool = True,
    slices: int | None = None,
    orbit: tuple[float, float, float] | None = None,
    presto: bool = False,
    output: PathLike = ".",
    comm: Any = None,
    **options: Any,
) -> Inspection:
    """Measure a signal of roughly known frequency in a raw file, series, spectrum, event list or light curve.

    Args:
        frequency: Hz at mid-observation, within about two bins. Without it, it and its derivatives come from `par`.
        fdot: Hz/s, within about ten bins of z.
        fddot: Hz/s^2. It is fitted only if it is given, if only as 0. That of a timing solution is kept fixed.
        numharm: how many harmonics to measure at least, up to 64. A bright signal gets more.
            An unevenly sampled light curve gets as many as it has evidence for.
        refine: whether to fit the frequency and its derivatives, or to take them as exact.
        slices: how many slices of time `evolution` has, up to 128; by default as the S/N allows.
        orbit: a guess at a circular one, to be refined: its period in seconds, a sin i in light-seconds, and the
            seconds from the start to an ascending node. `frequency` is then the pulsar's own.
        presto: for raw radio data, write the fold as `<stem>.pfd` in the folder `output`.
        comm: an mpi4py communicator; None is this process alone.
        options: as for `search`: normalise, zaplist, baryv, clean, memory, scratch, and the options of input and
            of barycentring. For raw radio data `dm` is a guess, by default that of `par`, and `ignore_channels`,
            `mask` and `polarisations` apply.
    """
    if frequency is None and not options.get("par"):
        raise InputError("give the signal's --frequency, or a timing solution with --par")
    if not 1 <= numharm <= 64 or not 1 <= (1 if slices is None else slices) <= 128:
        raise InputError("--numharm must be from 1 to 64, and --slices from 1 to 128")
    opener = Opener(Ranks(comm), source, options)

    def measure(opened: OpenInput) -> Inspection:
        return _inspect(opened, frequency, fdot, fddot, numharm, refine, slices, orbit)

    if opener.beam is None:
        if presto:
            raise InputError("--presto writes a fold of subbands, so it needs a filterbank or a PSRFITS file")
        return measure(opener.open())
    result = _inspect_raw(opener, opener.beam, measure, refine)
    if opener.beam.may_have_eaten(result.candidate):
        plain = _inspect_raw(opener, opener.beam.unfiltered(), measure, refine)
        result = plain if plain.candidate.snr > MIN_UNFILTERED_SHARE * result.candidate.snr else result
    with opener.beam.ranks.together():
        if presto and opener.beam.ranks.is_root:
            write_pfd(Path(output, f"{result.observation.name}.pfd"), result.candidate, result.observation, str(source))
    return result
