"""parfourier.inspect: measure one signal whose frequency is roughly known."""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parfourier.api.collective import collective
from parfourier.api.opening import Opener
from parfourier.candidates.evolution import evolution, motion_of, peak_phase
from parfourier.candidates.measure import Measurer
from parfourier.candidates.nearby import measure_nearby
from parfourier.channels.beam import Beam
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
from parfourier.jobs.refolding import fold_at_best_dms
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.quantities import in_unit
from parfourier.results import Candidate
from parfourier.sources import Data, Events, Series
from parfourier.spectrum.bright import find_seeds
from parfourier.spectrum.opening import MAX_TRACK_SWEEP_BINS, OpenInput
from parfourier.timing.dates import UNDATED, Date, later, seconds_between
from parfourier.timing.pulsar import TimingSolution

# The most that --numharm may ask for.
_MAX_NUMHARM = 64
# A candidate's sub-vectors cover this many slices of time, so its evolution can have no more.
_MAX_SLICES = 128
# The most turns of an --orbit that the data may hold.
_MAX_ORBITS_IN_DATA = 1000
# Slices of time over which the difference from a timing solution's phase is averaged.
_PHASE_SLICES = 256
# The axes of a track that a fit may vary: 0 is r, 1 is z and 2 is w.
_R_AXIS = (0,)
_R_Z_AXES = (0, 1)
_R_Z_W_AXES = (0, 1, 2)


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


class _Request(NamedTuple):
    """The arguments of `inspect` that say what to measure, and how."""

    frequency: float | None
    fdot: float
    fddot: float | None
    numharm: int
    refine: bool
    slices: int | None
    orbit: tuple[float, float, float] | None


def _measure_in_spectrum(
    opened: OpenInput, motion: Motion, axes: tuple[int, ...], numharm: int
) -> tuple[Data, Candidate | None]:
    """Fit a signal in the whitened spectrum. Returns the data as measured, and on rank 0 the candidate. Collective."""
    candidate = None
    with opened.whitened() as (access, noise):
        harmonic_bins = np.arange(1, numharm + 1) * motion.track.r / access.observation.fill
        seeds = find_seeds(access, noise.white, [(int(centre), int(centre) + 1) for centre in harmonic_bins])
        with access.root_only():
            if opened.ranks.is_root:
                candidate = measure_nearby(Measurer(access.data, noise), seeds, motion, axes, numharm)
    return access.data, candidate


def _fit_curve(opened: OpenInput, track: Track, axes: tuple[int, ...], numharm: int) -> tuple[Data, Candidate | None]:
    """Fit a signal to a light curve by least squares. Returns the weighted curve and the candidate. Collective."""
    curve = opened.cleaned()
    assert isinstance(curve, Events)
    model = CurveModel(curve, opened.noise_options)
    candidate = fit_nearby(opened.ranks, model, track, axes, numharm)
    return model.weighted_curve, candidate


def _in_orbit(track: Track, elements: Sequence[float], duration: float) -> Motion:
    """The motion of a pulsar in a circular orbit of these elements: its period, radius and epoch in seconds."""
    seconds = [float(in_unit(element, "s", "orbit")) for element in elements]
    usage = f"--orbit takes a period, a radius in light-seconds and an epoch, for up to {_MAX_ORBITS_IN_DATA} orbits"
    if len(seconds) != 3 or not np.isfinite(seconds).all():
        raise InputError(usage)
    period, radius, epoch = seconds
    if radius <= 0 or period <= duration / _MAX_ORBITS_IN_DATA:
        raise InputError(usage)
    orbit = Orbit.of_elements(track.r / duration, duration, period, radius, epoch)
    # To shift the frequency by a tenth, the pulsar would have to move at a tenth of the speed of light.
    if orbit.sweep() > min(MAX_TRACK_SWEEP_BINS, track.r / 10):
        raise InputError(
            f"that --orbit sweeps over {2 * orbit.sweep():.3g} bins, too many to refine. Check its units, or use --par."
        )
    return Motion(Track(track.r + orbit.mean_shift), orbit)


def _follow_solution(opened: OpenInput) -> tuple[TimingSolution, Date]:
    """Retime the data so that the spin in their --par is a cubic. Collective.

    Returns:
        The timing solution, and the date about which that cubic is taken.
    """
    from parfourier.preparation.phases import on_regular_spin

    with opened.ranks.together():
        solution = read_par(Path(opened.timing.par))
        if not solution.spin:
            raise InputError(f"{opened.timing.par}: has no F0. Give --frequency.")
        middle = later(opened.observation.epoch or UNDATED, opened.observation.duration / 2)
        scratch = opened.resources.scratch or Path(tempfile.gettempdir())
        opened.data = on_regular_spin(opened.data, solution.spin, middle, scratch)
    opened.observation = opened.data.observation
    return solution, middle


def _predicted_spin(solution: TimingSolution, middle: Date, observation: Observation) -> tuple[float, float, float]:
    """The frequency and its two derivatives at mid-observation, from the solution's cubic about `middle`."""
    assert solution.spin is not None
    frequency, fdot, fddot = solution.spin.at(middle)
    # The middle of the data has moved if their times have.
    moved_seconds = seconds_between(middle, observation.epoch or UNDATED) + observation.duration / 2
    return frequency + fdot * moved_seconds, fdot + fddot * moved_seconds, fddot


def _absolute_phase(row: Candidate, opened: OpenInput, solution: TimingSolution, middle: Date) -> tuple[float, float]:
    """The phase of the pulse's peak by the timing solution, and its error, in turns."""
    from parfourier.preparation.phases import zero_of_phase

    spin = solution.spin
    if spin is None or spin.epoch is None or "not-significant" in row.labels:
        return math.nan, math.nan
    observation = opened.observation
    u, shares = Window(observation).slices(_PHASE_SLICES)
    seconds_from_middle = seconds_between(middle, observation.epoch or UNDATED) + u * observation.duration
    frequency, fdot, fddot = spin.at(middle)
    turns_at_middle = spin.turns(middle, np.zeros(1))[0]
    predicted_turns = np.polyval([fddot / 6, fdot / 2, frequency, turns_at_middle], seconds_from_middle)
    zero = zero_of_phase(solution, opened.timing.ephemeris, Notices(opened.data.origin))
    peak, error = peak_phase(row)
    # Errors in the fitted frequency and drift cancel in the mean phase over the data.
    mean_offset = np.average(predicted_turns - zero - motion_of(row).turns(u), weights=shares)
    return float((mean_offset + peak) % 1), error


def _axes_to_fit(request: _Request, track: Track, by_least_squares: bool) -> tuple[int, ...]:
    """Which of r, z and w the fit may vary."""
    if not request.refine:
        return ()
    if request.fddot is not None:
        return _R_Z_W_AXES
    if by_least_squares and not track.z:
        # As in a search, a star is taken to keep its period.
        return _R_AXIS
    return _R_Z_AXES


def _fit_signal(
    opened: OpenInput, request: _Request, frequency: float, fdot: float, fddot: float
) -> tuple[Data, Candidate | None]:
    """Fit the signal from this first guess. Returns the data as measured, and on rank 0 the candidate. Collective."""
    by_least_squares = opened.ranks.decide(
        lambda: needs_least_squares(opened.data, in_unit(frequency, "Hz", "frequency"))
    )
    track = opened.track(frequency, fdot, fddot, has_nyquist=not by_least_squares)
    axes = _axes_to_fit(request, track, by_least_squares)
    if request.orbit is not None and (by_least_squares or track.z or request.fddot):
        raise InputError("--orbit cannot be used with --fdot or --fddot, or on an uneven light curve")
    if by_least_squares:
        return _fit_curve(opened, track, axes, request.numharm)
    motion = Motion(track) if request.orbit is None else _in_orbit(track, request.orbit, opened.observation.duration)
    return _measure_in_spectrum(opened, motion, axes, request.numharm)


def _inspect_one_channel(opened: OpenInput, request: _Request) -> Inspection:
    """Measure and fold the signal in a series, a spectrum, an event list or a light curve. Collective."""
    ranks = opened.ranks
    followed_solution = None
    if request.frequency is None:
        followed_solution = _follow_solution(opened)
        frequency, fdot, fddot = _predicted_spin(*followed_solution, opened.observation)
        fdot = request.fdot or fdot
    else:
        frequency = request.frequency
        fdot = request.fdot
        fddot = 0.0
    if request.fddot is not None:
        fddot = request.fddot
    data, candidate = _fit_signal(opened, request, frequency, fdot, fddot)

    observation = data.observation
    if isinstance(data, Events) and observation.kind == "lightcurve":
        observation = replace(observation, shares=Window(observation, data.times, data.precision).stored_shares)
    result = None
    # Every rank helps to fold, but only one that has the candidate enters the loop.
    for folded in with_folds(ranks, data, [candidate] if candidate else [], 1):
        phase_and_error = _absolute_phase(folded, opened, *followed_solution) if followed_solution else ()
        result = Inspection(observation, folded, evolution(folded, observation, request.slices), *phase_and_error)
    result = ranks.broadcast(result)
    assert result is not None
    return result


@dataclass(frozen=True)
class _RawInspection:
    """A signal as it was measured in raw data.

    Attributes:
        dm: that of the series that it was measured in.
        clock: from seconds in the raw data to those in that series.
    """

    inspection: Inspection
    dm: float
    clock: Callable[[np.ndarray], np.ndarray]

    @property
    def row(self) -> Candidate:
        return self.inspection.candidate


class _RawInspector:
    """The `Remeasurer` of `inspect`. Every rank holds the one signal, and every method is collective."""

    def __init__(self, opener: Opener, request: _Request) -> None:
        self._opener = opener
        self._request = request

    def measure(self, beam: Beam, dm: float) -> _RawInspection:
        """Dedisperse at one DM, and measure the signal in that series."""
        opened = self._opener.open_series(beam.series_at(dm))
        inspection = _inspect_one_channel(opened, self._request)
        assert isinstance(opened.data, Series)
        return _RawInspection(inspection, dm, clock_of(opened.data))

    def fold(self, beam: Beam, signals: list[_RawInspection]) -> list[tuple[_RawInspection, bool]] | None:
        if not signals:
            return None
        (signal,) = signals
        measured = Measured(signal.row, signal.dm, signal.inspection.observation.duration, signal.clock)
        (folded,) = beam.ranks.broadcast(beam.fold([measured]))
        signal = replace(signal, inspection=replace(signal.inspection, candidate=folded.row))
        return [(signal, self._request.refine and folded.is_off_peak)]

    def measure_again(self, beam: Beam, signals: list[_RawInspection]) -> list[_RawInspection | None]:
        return [self.measure(beam, max(signal.row.dm, 0.0)) for signal in signals]

    def measure_unfiltered(self, beam: Beam, signals: list[_RawInspection]) -> list[_RawInspection | None]:
        # This starts again from the DM that was given, which is the only one to use without `refine`.
        return [self.measure(beam, self._opener.dm) for _ in signals]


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
    if not 1 <= numharm <= _MAX_NUMHARM or (slices is not None and not 1 <= slices <= _MAX_SLICES):
        raise InputError(f"--numharm must be from 1 to {_MAX_NUMHARM}, and --slices from 1 to {_MAX_SLICES}")
    request = _Request(frequency, fdot, fddot, numharm, refine, slices, orbit)
    ranks = Ranks(comm)
    opener = Opener(ranks, source, options)
    if opener.beam is None:
        if presto:
            raise InputError("--presto writes a fold of subbands, so it needs a filterbank or a PSRFITS file")
        return _inspect_one_channel(opener.open(), request)

    inspector = _RawInspector(opener, request)
    (signal,) = fold_at_best_dms(opener.beam, [inspector.measure(opener.beam, opener.dm)], inspector)
    result = signal.inspection
    with ranks.together():
        if presto and ranks.is_root:
            write_pfd(Path(output, f"{result.observation.name}.pfd"), result.candidate, result.observation, str(source))
    return result
