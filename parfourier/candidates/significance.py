"""The significance of a signal as it was finally measured, which may differ from that of its detection."""

import math
from dataclasses import replace

import numpy as np

from parfourier.fitting.comb import scatter_along
from parfourier.fitting.fit import Fit, Fitter
from parfourier.fitting.pulses import best_matches
from parfourier.fitting.stretches import Harmonics
from parfourier.fitting.thresholds import MIN_POWER_AT_KNOWN_FREQUENCY
from parfourier.fourier.orbit import Orbit
from parfourier.fourier.statistics import discounted
from parfourier.fourier.track import Box, Track
from parfourier.fourier.window import Window
from parfourier.searching.narrow_plan import narrow_template
from parfourier.searching.null import NullModel
from parfourier.searching.templates import SUMMED, matched_harmonics, pulse_templates, template_count, truncated

# The independent orbits along one axis in each radian of swing, near the threshold.
_PEAKS_PER_RADIAN = 4.0
# Pulses that differ matter once they add this much noise to a sum of harmonics. Less is within the scatter's own error.
MIN_PULSE_NOISE = 1.5
# With this many cycles, a pulsar stands far above the noise of its own pulses.
_MIN_CYCLES_TO_AVERAGE = 1000


def measured_significance(fit: Fit, null: NullModel, boxes: tuple[Box, ...]) -> float:
    """The significance of a fit in the best class that could hold it; beyond the search, in the outermost zone."""
    if not fit.track.is_possible:
        return -math.inf
    amplitudes = discounted(fit.harmonics.amplitudes(fit.track), fit.harmonics.level_bins)
    zone = max((stage for stage, box in enumerate(boxes) if box.holds(fit.track, slack=1)), default=0)
    # A stage that covers no more than the next has no zone of its own.
    zone = next((stage for stage in range(zone, null.stages) if null.has_zone(stage)), zone)
    count = min(matched_harmonics(zone, null.stages), amplitudes.size)
    shapes = truncated(pulse_templates()[: template_count(zone, null.stages)], count)
    matches = best_matches(amplitudes[:count], -shapes if fit.pulse.is_dip else shapes)[0]
    summed_snr = math.sqrt(2) * np.linalg.norm(amplitudes[: 1 << zone])
    templates = np.append(np.arange(len(shapes)), SUMMED)
    significance = float(null.significance(zone, templates, np.append(matches, summed_snr)).max())
    for narrow_zone, stage in null.narrow.items():
        if stage.box.holds(fit.track, slack=1) and 2 * amplitudes.size >= stage.harmonics:
            count = min(stage.harmonics, amplitudes.size)
            match = best_matches(stage.sign * amplitudes[:count], narrow_template(stage.harmonics)[None, :count])[0]
            significance = max(significance, float(null.significance(narrow_zone, 0, match)[0]))
    # One line of a pulse that is narrower than any template could have been found by itself.
    return max(significance, float(null.line_significance(np.abs(amplitudes) ** 2).max()))


def pulse_noise_in(stretches: Harmonics, track: Track, rows: np.ndarray, exposure: Window, max_noise: float) -> float:
    """The factor by which the pulses of known pulsars raise the noise of a sum of some harmonics.

    Their noise lies in one part of their turn, so it adds up in phase for any period that keeps step with theirs.
    It is measured from the sum's own scatter, but can be no more than the `max_noise` that those pulsars show.
    """
    if max_noise < MIN_PULSE_NOISE:
        return 1.0
    scatter = scatter_along(stretches.modes(track, exposure)[rows], track.r)
    return min(scatter, max_noise) if scatter > MIN_PULSE_NOISE else 1.0


def significance_among_rivals(
    fit: Fit, fitter: Fitter, null: NullModel, boxes: tuple[Box, ...], max_pulse_noise: float = 1.0
) -> float:
    """A fit's significance, given that what lies beside it may be a bump in the noise or other pulsars' pulses."""
    if fit.track.r > _MIN_CYCLES_TO_AVERAGE and not null.has_photons:
        # Its own pulses' noise would average out, so its fast changes are spikes. The null allows for those of photons.
        max_pulse_noise = max(max_pulse_noise, fit.variation.pulse_noise)

    def significance_of(account: Fit) -> float:
        is_used = account.pulse.model > 0
        noise = pulse_noise_in(account.harmonics, account.track, is_used, fitter.exposure, max_pulse_noise)
        in_pulse_noise = account.harmonics.with_noise(np.full(account.powers.size, noise))
        return measured_significance(replace(account, harmonics=in_pulse_noise), null, boxes)

    significance = significance_of(fit)
    variation = fit.variation
    advantage = max(variation.nats - variation.bump_nats, 0)
    # A transient has most of its evidence in its variation. One sharp event has too, but is no narrower than the modes.
    is_narrow = fit.pulse.snr**2 / 2 > MIN_POWER_AT_KNOWN_FREQUENCY * variation.pulse_noise
    if is_narrow and not fit.fitted_slices.all():
        significance += advantage
    if variation.bump_nats:
        significance = min(significance, significance_of(fitter.as_steady_line_in_bumps(fit)) + advantage)
    return significance


def orbit_trials(orbit: Orbit) -> float:
    """About ln of the number of orbits that are no wider and no faster, which a binary's significance must pay for."""
    radians = 2 * math.pi * orbit.amplitude * min(orbit.cycles, 1) ** 2
    cosines_and_sines = (1 + _PEAKS_PER_RADIAN * radians) ** 2
    periods = 1 + _PEAKS_PER_RADIAN * radians * orbit.cycles
    return math.log(cosines_and_sines * periods)
