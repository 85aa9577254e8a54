"""The bins of the spectrum that a run of tiles reads, in each kind of stage."""

from parfourier.searching.grid import Geometry
from parfourier.searching.kernels.constants import LANES
from parfourier.searching.narrow_plan import NarrowStage
from parfourier.searching.orbits.plan import OrbitStage
from parfourier.searching.templates import matched_harmonics
from parfourier.spectrum.ranges import Range

# One range of spectrum bins for each harmonic. A range may pass either end of the spectrum, where zeros are read.
Needs = dict[int, Range]


def scan_needs(geometry: Geometry, tiles: range, top_stage: int, screening_margin: int, n_bins: int) -> Needs:
    """What the scan and screening read up to `top_stage`. Key k has the bins at k / numharm of the tiles' frequency."""
    numharm = geometry.numharm
    tile_bins = LANES * geometry.lane_bins
    start = tiles.start * tile_bins
    stop = tiles.stop * tile_bins
    last_lane_start = stop - geometry.lane_bins
    margin = max(screening_margin, *(fraction.margin for fraction in geometry.fractions))
    lane_spans = {fraction.numerator: fraction.span for fraction in geometry.fractions}
    fundamental_key = numharm >> top_stage
    harmonics = matched_harmonics(top_stage, stages=numharm.bit_length())
    needs = {}
    for k in range(fundamental_key, fundamental_key * harmonics + 1, fundamental_key):
        low = start * k // numharm - margin
        high = stop * k // numharm + margin
        if k in lane_spans:
            needs[k] = (low, max(high, last_lane_start * k // numharm + lane_spans[k]))
        elif low < n_bins:
            # Only screening reads this harmonic, and it stops at the Nyquist frequency.
            needs[k] = (low, min(high, n_bins + margin))
    return needs


def narrow_needs(stage: NarrowStage, tiles: range, screening_margin: int) -> Needs:
    """What a coherent stage reads. Key k has the bins of harmonic k."""
    # These tiles are laid out in r, and those of the other stages in spectrum bins.
    low = stage.start_of(tiles.start) / stage.fill
    high = stage.start_of(tiles.stop) / stage.fill
    margin = screening_margin + stage.stretch_bins(stage.harmonics)
    return {k: (int(k * low) - margin, int(k * high) + margin) for k in range(1, stage.harmonics + 1)}


def orbit_needs(stage: OrbitStage, tiles: range) -> Needs:
    """What a stage of orbits reads. The only key is 1, for the fundamental."""
    start = stage.start_of(tiles.start)
    stop = stage.start_of(tiles.stop - 1) + stage.tile_bins
    return {1: (start - stage.margin_bins, stop + stage.margin_bins)}
