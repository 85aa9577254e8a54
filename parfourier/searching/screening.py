"""Set up and call screening, whose inner loops are in kernels/screen.py."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.statistics import detection_threshold
from parfourier.fourier.track import Box
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LENGTHS, plan_lanes
from parfourier.searching.detections import Detections
from parfourier.searching.null import NullModel
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import R_PER_W, SURVIVOR_FIELDS, kernel_phases
from parfourier.searching.templates import (
    SUMMED,
    matched_harmonics,
    pulse_templates,
    template_count,
    truncated,
)

_screen = Kernel("searching.kernels.screen", "screen")
# A survivor's harmonics are summed into this many sub-vectors while data fill at least the second fraction of the span.
_SLICES, _USUAL_FILL = 16, 0.7
# The points in each slice at which the window is sampled.
_FINE = 32
# A template's harmonics below this fraction of its fundamental are skipped while its phase is sought.
_FAINT_HARMONIC = 0.02
# Beside a bright line, the other harmonics count as a signal if noise gives as much this seldom.
_REST_CHANCE = 1e-3
# The scan sees at least this share of a detection's power: 70% in the harmonics summed, and 65% of that on its grid.
_MIN_SCANNED_SHARE = 0.45


class Bank(NamedTuple):
    """The plan, the pulse templates and the thresholds as the kernel takes them.

    Attributes:
        boxes: (stage, axis, 2) bounds on r, z and w.
        harmonics, template_counts: how many of each a stage's survivors are matched to.
        numbers: 1, 2, 3, ... as floats.
        phases: `kernel_phases` at each point of each length of stretch.
        basis, to_track, lead: from `bending_basis`.
        profiles: (template, harmonics in use, harmonic) amplitudes of unit power.
        template_harmonics: how many harmonics of each template matter.
        angles, cosines, sines: the trial pulse phases, and those functions of each harmonic's.
        snr_floors, power_floors: what a detection needs, by zone and template, and as a sum of powers by stage.
        rest_floors: the power that a stage's other harmonics need beside one bright line.
    """

    fill: float
    nyquist: float
    summed_template: int
    boxes: np.ndarray
    harmonics: np.ndarray
    numbers: np.ndarray
    phases: np.ndarray
    basis: np.ndarray
    to_track: np.ndarray
    lead: np.ndarray
    profiles: np.ndarray
    template_counts: np.ndarray
    template_harmonics: np.ndarray
    angles: np.ndarray
    cosines: np.ndarray
    sines: np.ndarray
    snr_floors: np.ndarray
    power_floors: np.ndarray
    rest_floors: np.ndarray


class Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none.

    Attributes:
        track, offset: the (r, z, w) that the sub-vectors were made on, and the climb's way from it along `basis`.
        origins, starts, lanes: where each harmonic's bins are, and each lane's first bin, centre and scale.
        block, work, series: a stretch's bins, the FFT's scratch, and the stretch in the time domain.
        subvectors, turns: each harmonic's sums in slices of time, and the bend of each slice.
        sums: each harmonic's amplitude and its moments along the three directions, as real and imaginary rows.
        folded, matches: each harmonic's, and each template's, response at each trial pulse phase.
    """

    track: np.ndarray
    offset: np.ndarray
    origins: np.ndarray
    starts: np.ndarray
    lanes: np.ndarray
    block: np.ndarray
    work: np.ndarray
    series: np.ndarray
    subvectors: np.ndarray
    turns: np.ndarray
    sums: np.ndarray
    folded: np.ndarray
    matches: np.ndarray


def bending_basis(window: Window, box: Box, fill: float, slices: int) -> tuple[np.ndarray, ...]:
    """Each slice's turns along uncorrelated unit directions; and for a step along each, its r, z and w, and the
    turns by which it moves the phase at the start.
    """
    edges = np.arange(slices * _FINE + 1) / (slices * _FINE)
    shares = window.shares(edges / fill) + 1e-12
    terms = kernel_phases((edges[1:] + edges[:-1]) / 2, fill).astype(float)
    terms[0] /= fill
    means = terms @ shares
    terms -= means[:, None]
    free = np.flatnonzero(box.lengths)
    spread = (terms[free] * shares) @ terms[free].T + 1e-12 * np.eye(free.size)
    to_track = np.zeros((3, 3))
    to_track[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(spread)).T
    weighted = (to_track.T @ terms * shares).reshape(3, slices, _FINE).sum(axis=2)
    basis = np.ascontiguousarray((weighted / shares.reshape(slices, _FINE).sum(axis=1)).T, np.float32)
    return basis, to_track, -means @ to_track


def _spread_angles(count: int) -> np.ndarray:
    """Pulse phases in an order that spaces the first 2**n evenly for every n."""
    angles = np.zeros(1)
    while angles.size < count:
        angles = np.concatenate([angles, angles + np.pi / angles.size])
    return angles


class Screener:
    """Climbs from the scan's survivors to their best match to a pulse, and keeps those of `min_significance` or more.

    Attributes:
        least_useful_powers: for each stage, the summed power below which a survivor has no hope of that.
    """

    def __init__(self, plan: SearchPlan, window: Window, null: NullModel, min_significance: float) -> None:
        stages = range(plan.stages)
        slices = _SLICES << max(0, math.ceil(math.log2(_USUAL_FILL / plan.fill)))
        lengths = [length for length in LENGTHS if length % slices == 0 and length <= plan.longest_stretch]
        self.plans = plan_lanes(lengths, fixed_point=False)
        times = np.concatenate([(np.arange(length) + 0.5) / length for length in lengths])
        harmonics = np.array([matched_harmonics(stage, plan.stages) for stage in stages])
        counts = np.array([template_count(stage, plan.stages) for stage in stages])
        self._most = int(harmonics[-1])
        width, templates = max(8, self._most), pulse_templates()[: counts[-1]]
        profiles = np.zeros((len(templates), self._most + 1, width), np.float32)
        for count in range(1, self._most + 1):
            profiles[:, count, :count] = truncated(templates, count)
        angles = _spread_angles(max(16, 8 * plan.numharm))
        numbers = np.arange(1, width + 1, dtype=np.float32)
        basis, to_track, lead = bending_basis(window, plan.boxes[0], plan.fill, slices)
        floors = np.array([[null.snr_for(zone, t, min_significance) for t in range(len(templates))] for zone in stages])
        self.bank = Bank(
            fill=plan.fill,
            nyquist=plan.nyquist,
            summed_template=SUMMED,
            boxes=np.array(plan.boxes).transpose(0, 2, 1).copy(),
            harmonics=harmonics,
            numbers=numbers,
            phases=np.ascontiguousarray(kernel_phases(times, plan.fill).T),
            basis=basis,
            to_track=to_track,
            lead=lead,
            profiles=profiles,
            template_counts=counts,
            template_harmonics=np.count_nonzero(templates > _FAINT_HARMONIC * templates[:, :1], axis=1),
            angles=angles,
            cosines=np.cos(np.outer(numbers, angles)).astype(np.float32),
            sines=np.sin(np.outer(numbers, angles)).astype(np.float32),
            snr_floors=floors,
            power_floors=np.array([null.snr_for(stage, SUMMED, min_significance) ** 2 / 2 for stage in stages]),
            rest_floors=np.array([detection_threshold(_REST_CHANCE, max((1 << stage) - 1, 1)) for stage in stages]),
        )
        self._buffers = self.new_buffers(width)
        # A survivor may end in the zone of any later stage.
        least_snrs = np.minimum.accumulate(floors.min(axis=1)[::-1])[::-1]
        self.least_useful_powers = 2.0 ** np.arange(plan.stages) - 1 + _MIN_SCANNED_SHARE * least_snrs**2 / 2

    def new_buffers(self, harmonics: int) -> Buffers:
        """Room to match so many, which is a multiple of 8."""
        longest, slices, angles = int(self.plans.lengths[-1]), len(self.bank.basis), self.bank.angles.size
        return Buffers(
            track=np.empty(3),
            offset=np.empty(3),
            origins=np.empty(harmonics + 1, np.int64),
            starts=np.empty(8, np.int64),
            lanes=aligned_empty((2, 8), np.float32),
            block=aligned_empty((longest, 2, 8), np.float32),
            work=aligned_empty((longest + 8, 2, 8), np.float32),
            series=aligned_empty((longest, 2, 8), np.float32),
            subvectors=aligned_empty((harmonics // 8, slices, 2, 8), np.float32),
            turns=aligned_empty(slices, np.float32),
            sums=aligned_empty((8, harmonics), np.float32),
            folded=aligned_empty((harmonics, angles), np.float32),
            matches=aligned_empty((len(self.bank.profiles), angles), np.float32),
        )

    def screen(self, spectrum: np.ndarray, origins: np.ndarray, survivors: np.ndarray) -> Detections:
        """The detections among rows from `Scanner.scan`, with their levels still to be filled in."""
        rows = survivors.view(float).reshape(-1, SURVIVOR_FIELDS)
        found = np.empty((2 * len(rows), 6))
        amplitudes = np.empty((len(found), self._most), np.complex64)
        count = _screen(self.bank, self.plans, self._buffers, spectrum, origins, rows, found, amplitudes)
        zones, templates, counts, r, z, w = found[:count].T
        levels, level_bins = np.ones((2, count, self._most))
        tracks = np.column_stack([r + R_PER_W * w, z, w])
        return Detections(
            zones.astype(int),
            templates.astype(int),
            counts.astype(int),
            tracks,
            amplitudes[:count].copy(),
            levels,
            level_bins,
        )
