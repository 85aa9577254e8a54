"""The rarity of a signal as it was finally measured, which may differ from that of the detection that led to it."""

import math

import numpy as np

from parfourier.fitting.properties import Fit
from parfourier.fitting.tracks import best_matches
from parfourier.fourier.orbit import Orbit
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Box
from parfourier.searching.narrow_plan import narrow_template
from parfourier.searching.null import NullModel
from parfourier.searching.templates import SUMMED, matched_harmonics, pulse_templates, template_count, truncated

# The independent orbits along one axis in each radian of swing, near the threshold.
_PEAKS_A_RADIAN = 4.0


def measured_rarity(fit: Fit, null: NullModel, boxes: tuple[Box, ...]) -> float:
    """The rarity of a fit in the best class that could have held it. Beyond the search, that is the outermost zone."""
    if not fit.track.is_possible:
        return -math.inf
    amplitudes = discounted(fit.harmonics.amplitudes(fit.track), fit.harmonics.level_bins)
    zone = max((stage for stage, box in enumerate(boxes) if box.holds(fit.track, slack=1)), default=0)
    # A stage that covers no more than the next has no zone of its own.
    zone = next((stage for stage in range(zone, null.stages) if null.has_zone(stage)), zone)
    count = min(matched_harmonics(zone, null.stages), amplitudes.size)
    shapes = truncated(pulse_templates()[: template_count(zone, null.stages)], count)
    matches = best_matches(amplitudes[:count], -shapes if fit.pulse.is_dip else shapes)[0]
    snrs = np.append(matches, math.sqrt(2) * np.linalg.norm(amplitudes[: 1 << zone]))
    rarity = float(null.rarity(zone, np.append(np.arange(len(shapes)), SUMMED), snrs).max())
    for zone, stage in null.narrow.items():
        if stage.box.holds(fit.track, slack=1) and 2 * amplitudes.size >= stage.harmonics:
            count = min(stage.harmonics, amplitudes.size)
            match = best_matches(amplitudes[:count], narrow_template(stage.harmonics)[None, :count])[0]
            rarity = max(rarity, float(null.rarity(zone, 0, match)[0]))
    # One line of a pulse that is narrower than any template could have been found by itself.
    return max(rarity, float(null.line_rarity(np.abs(amplitudes) ** 2).max()))


def orbit_trials(orbit: Orbit) -> float:
    """About ln of the number of orbits that are no wider and no faster, which a binary's rarity must pay for."""
    radians = 2 * math.pi * orbit.amplitude * min(orbit.cycles, 1) ** 2
    return math.log((1 + _PEAKS_A_RADIAN * radians) ** 2 * (1 + _PEAKS_A_RADIAN * radians * orbit.cycles))
