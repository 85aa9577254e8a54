"""Set up and call screening, whose inner loops are in kernels/screen.py."""

import math
from typing import NamedTuple

import numpy as np

from parfourier.fourier.statistics import detection_threshold
from parfourier.fourier.window import Window
from parfourier.native import Kernel, aligned_empty
from parfourier.native.lane_plans import LANE_FFT_LENGTHS, plan_lanes
from parfourier.searching.detections import Detections
from parfourier.searching.kernels.constants import FFT_PADDING_POINTS, FLOAT_LANES
from parfourier.searching.null import NullModel
from parfourier.searching.phases import R_PER_W, bending_for, sample_phases
from parfourier.searching.plan import SearchPlan
from parfourier.searching.scan import SURVIVOR_FIELDS
from parfourier.searching.templates import SUMMED, matched_harmonics, pulse_templates, template_count, truncated

_screen = Kernel("searching.kernels.screen", "screen")
# The slices of time, over the whole span, in which a survivor's harmonics are summed into sub-vectors.
_USUAL_SLICES = 16
# Where data fill less of the span than this, the slices are doubled until the data have as many as they would here.
_MIN_USUAL_FILL = 0.7
# A template's harmonics below this fraction of its fundamental are skipped while its phase is sought.
_MIN_HARMONIC_AMPLITUDE = 0.02
# Beside a bright line, the other harmonics count as a signal if noise gives as much power with at most this chance.
_MAX_CHANCE_BESIDE_LINE = 1e-3
# The scan sees at least this share of a detection's power: 70% in the harmonics summed, and 65% of that on its grid.
_MIN_SCANNED_SHARE = 0.45


class Bank(NamedTuple):
    """The plan, the pulse templates and the thresholds as the kernel takes them.

    Attributes:
        summed_template: the template number that marks a plain sum of powers.
        boxes: by (stage, axis, low or high), the bounds on r, z and w.
        harmonics: how many of them each stage's survivors are matched over.
        numbers: the harmonic numbers 1, 2, 3, ... as floats.
        phases: `sample_phases` for each length of stretch.
        slice_turns, to_track, start_turns: as in `Bending`.
        profiles: by (template, harmonics in use, harmonic), amplitudes of unit power.
        template_counts: how many templates each stage tries.
        template_harmonics: how many harmonics of each template matter.
        angles: the trial phases of the pulse, in radians.
        cosines, sines: by (harmonic, trial phase), those of the harmonic's angle.
        min_snrs: by (zone, template), the S/N that a detection needs.
        min_powers: by stage, the power that a detection needs as a plain sum.
        min_powers_beside_line: by stage, the power that the other harmonics need beside one bright line.
    """

    fill: float
    nyquist: float
    summed_template: int
    boxes: np.ndarray
    harmonics: np.ndarray
    numbers: np.ndarray
    phases: np.ndarray
    slice_turns: np.ndarray
    to_track: np.ndarray
    start_turns: np.ndarray
    profiles: np.ndarray
    template_counts: np.ndarray
    template_harmonics: np.ndarray
    angles: np.ndarray
    cosines: np.ndarray
    sines: np.ndarray
    min_snrs: np.ndarray
    min_powers: np.ndarray
    min_powers_beside_line: np.ndarray


class Buffers(NamedTuple):
    """The kernel's working memory, since it can allocate none.

    Attributes:
        track: the (r, z, w) that the sub-vectors were made on.
        offset: the climb's way from that track, along the three directions of `Bending`.
        origins: bin b of harmonic k is spectrum[origins[k] + b].
        starts: the element of the spectrum at which each lane's stretch starts.
        lanes: a row of each lane's frequency, in bins from its start, and a row of its scale.
        block, work, series: a stretch's bins, the FFT's scratch, and the stretch in the time domain.
        subvectors: by (group of harmonics, slice, real or imaginary, lane), the sums in slices of time.
        turns: the bend of the fundamental in each slice.
        sums: rows 0 and 1 have the real and imaginary parts of each harmonic's amplitude. Rows 2 + 2 d and 3 + 2 d
            have those of its moment along direction d.
        folded, matches: each harmonic's, and each template's, response at each trial phase of the pulse.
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


def _spread_angles(count: int) -> np.ndarray:
    """Pulse phases in radians, in an order that spaces the first 2**n evenly for every n."""
    angles = np.zeros(1)
    while angles.size < count:
        angles = np.concatenate([angles, angles + np.pi / angles.size])
    return angles


def _profiles(templates: np.ndarray, max_harmonics: int, columns: int) -> np.ndarray:
    """The templates cut to each number of harmonics, by (template, harmonics in use, harmonic)."""
    profiles = np.zeros((len(templates), max_harmonics + 1, columns), np.float32)
    for count in range(1, max_harmonics + 1):
        profiles[:, count, :count] = truncated(templates, count)
    return profiles


def _make_bank(
    plan: SearchPlan, window: Window, null: NullModel, min_significance: float, lengths: list[int], slices: int
) -> Bank:
    """The bank for stretches of these `lengths`, which are summed in this many `slices` of time."""
    stages = range(plan.stages)
    harmonics = np.array([matched_harmonics(stage, plan.stages) for stage in stages])
    template_counts = np.array([template_count(stage, plan.stages) for stage in stages])
    templates = pulse_templates()[: template_counts[-1]]
    max_harmonics = int(harmonics[-1])
    numbers = np.arange(1, max(FLOAT_LANES, max_harmonics) + 1, dtype=np.float32)
    # The kernel tries one vector of phases for each harmonic that is summed, and at least two.
    angles = _spread_angles(FLOAT_LANES * max(2, plan.numharm))
    bending = bending_for(window, plan.boxes[0], plan.fill, slices)

    min_snrs = np.empty((plan.stages, len(templates)))
    min_powers = np.empty(plan.stages)
    min_powers_beside_line = np.empty(plan.stages)
    for stage in stages:
        min_snrs[stage] = [null.snr_for(stage, template, min_significance) for template in range(len(templates))]
        min_powers[stage] = null.snr_for(stage, SUMMED, min_significance) ** 2 / 2
        other_harmonics = max((1 << stage) - 1, 1)
        min_powers_beside_line[stage] = detection_threshold(_MAX_CHANCE_BESIDE_LINE, other_harmonics)

    return Bank(
        fill=plan.fill,
        nyquist=plan.nyquist,
        summed_template=SUMMED,
        boxes=np.array(plan.boxes).transpose(0, 2, 1).copy(),
        harmonics=harmonics,
        numbers=numbers,
        phases=sample_phases(lengths, plan.fill),
        slice_turns=bending.slice_turns,
        to_track=bending.to_track,
        start_turns=bending.start_turns,
        profiles=_profiles(templates, max_harmonics, numbers.size),
        template_counts=template_counts,
        template_harmonics=np.count_nonzero(templates > _MIN_HARMONIC_AMPLITUDE * templates[:, :1], axis=1),
        angles=angles,
        cosines=np.cos(np.outer(numbers, angles)).astype(np.float32),
        sines=np.sin(np.outer(numbers, angles)).astype(np.float32),
        min_snrs=min_snrs,
        min_powers=min_powers,
        min_powers_beside_line=min_powers_beside_line,
    )


class Screener:
    """Climbs from the scan's survivors to their best match to a pulse, and keeps those of `min_significance` or more.

    Attributes:
        slices: how many slices of time the span is cut into.
        ffts: the tables for each length of stretch.
        min_useful_powers: for each stage, the summed power below which a survivor has no hope of being kept.
    """

    def __init__(self, plan: SearchPlan, window: Window, null: NullModel, min_significance: float) -> None:
        doublings = max(0, math.ceil(math.log2(_MIN_USUAL_FILL / plan.fill)))
        self.slices = _USUAL_SLICES << doublings
        lengths = [
            length for length in LANE_FFT_LENGTHS if length % self.slices == 0 and length <= plan.longest_stretch
        ]
        self.ffts = plan_lanes(lengths, fixed_point=False)
        self.bank = _make_bank(plan, window, null, min_significance, lengths, self.slices)
        self._max_harmonics = int(self.bank.harmonics[-1])
        self._buffers = self.new_buffers(self.bank.numbers.size)

        # A survivor may end in the zone of any later stage.
        zone_snrs = self.bank.min_snrs.min(axis=1)
        lowest_snrs = np.minimum.accumulate(zone_snrs[::-1])[::-1]
        noise_powers = 2.0 ** np.arange(plan.stages) - 1
        self.min_useful_powers = noise_powers + _MIN_SCANNED_SHARE * lowest_snrs**2 / 2

    def new_buffers(self, harmonics: int) -> Buffers:
        """Working memory to match this many harmonics, which must fill whole vectors."""
        longest = int(self.ffts.lengths[-1])
        angles = self.bank.angles.size
        return Buffers(
            track=np.empty(3),
            offset=np.empty(3),
            origins=np.empty(harmonics + 1, np.int64),
            starts=np.empty(FLOAT_LANES, np.int64),
            lanes=aligned_empty((2, FLOAT_LANES), np.float32),
            block=aligned_empty((longest, 2, FLOAT_LANES), np.float32),
            work=aligned_empty((longest + FFT_PADDING_POINTS, 2, FLOAT_LANES), np.float32),
            series=aligned_empty((longest, 2, FLOAT_LANES), np.float32),
            subvectors=aligned_empty((harmonics // FLOAT_LANES, self.slices, 2, FLOAT_LANES), np.float32),
            turns=aligned_empty(self.slices, np.float32),
            sums=aligned_empty((8, harmonics), np.float32),
            folded=aligned_empty((harmonics, angles), np.float32),
            matches=aligned_empty((len(self.bank.profiles), angles), np.float32),
        )

    def screen(self, spectrum: np.ndarray, origins: np.ndarray, survivors: np.ndarray) -> Detections:
        """The detections among rows from `Scanner.scan`, with their levels still to be filled in."""
        rows = survivors.view(float).reshape(-1, SURVIVOR_FIELDS)
        # A survivor can give two detections: one as a plain sum, and one as a pulse.
        found = np.empty((2 * len(rows), 6))
        amplitudes = np.empty((len(found), self._max_harmonics), np.complex64)
        count = _screen(self.bank, self.ffts, self._buffers, spectrum, origins, rows, found, amplitudes)
        zones, templates, counts, r, z, w = found[:count].T
        levels, level_bins = np.ones((2, count, self._max_harmonics))
        return Detections(
            zones=zones.astype(int),
            templates=templates.astype(int),
            counts=counts.astype(int),
            tracks=np.column_stack([r + R_PER_W * w, z, w]),
            amplitudes=amplitudes[:count].copy(),
            levels=levels,
            level_bins=level_bins,
        )
