"""parfourier.inspect"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parfourier.candidates.evolution import evolution
from parfourier.candidates.measure import Measurer
from parfourier.candidates.nearby import measure_nearby
from parfourier.errors import InputError
from parfourier.io.inputs import Input
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.results import Candidate
from parfourier.spectrum.bright import find_seeds
from parfourier.spectrum.opening import OpenInput


@dataclass(frozen=True)
class Inspection:
    """One measured signal.

    Attributes:
        candidate: as from a search, but its `sigma` counts only the trials near the given frequency.
            Below 3 it has the label "not-significant", and its values are those of noise.
        evolution: rows of time, phase and amplitude with their errors; see `docs/results.md`.
    """

    observation: Observation
    candidate: Candidate
    evolution: np.ndarray


def inspect(
    source: Input,
    frequency: float,
    fdot: float = 0.0,
    fddot: float | None = None,
    *,
    numharm: int = 8,
    refine: bool = True,
    slices: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Inspection:
    """Measure a signal of roughly known frequency in a series, spectrum, event list or light curve.

    Args:
        frequency: Hz at mid-observation, within about two bins.
        fdot: Hz/s, within about ten bins of z.
        fddot: Hz/s^2. It is fitted only if it is given, if only as 0.
        numharm: how many harmonics to measure at least, up to 64. A bright signal gets more.
        refine: whether to fit the frequency and its derivatives, or to take them as exact.
        slices: how many slices of time `evolution` has, up to 128; by default as the S/N allows.
        comm: an mpi4py communicator; None is this process alone.
        options: as for `search`: normalise, zaplist, baryv, clean, memory, scratch and the input options.
    """
    opened = OpenInput(Ranks(comm), source, options)
    ranks = opened.ranks
    track = opened.track(frequency, fdot, fddot or 0.0)
    if not 1 <= numharm <= 64 or not 1 <= (1 if slices is None else slices) <= 128:
        raise InputError("--numharm must be from 1 to 64, and --slices from 1 to 128")
    result = None
    with opened.whitened() as (access, noise):
        lines = np.arange(1, numharm + 1) * track.r / access.observation.fill
        seeds = find_seeds(access, noise.white, [(int(line), int(line) + 1) for line in lines])
        with access.root_only():
            if ranks.is_root:
                axes = () if not refine else (0, 1) if fddot is None else (0, 1, 2)
                candidate = measure_nearby(Measurer(access.data, noise), seeds, track, axes, numharm)
                result = Inspection(access.observation, candidate, evolution(candidate, access.observation, slices))
    result = ranks.broadcast(result)
    assert result is not None
    return result
