"""Tell a signal from the copy of a brighter one that unlisted changes of exposure make in a list of photons."""

import numpy as np

from parfourier.events.direct import harmonic_sums
from parfourier.fitting.fit import Fit
from parfourier.fourier.track import Track
from parfourier.sources import Events

# The most signals, the brightest first, whose aliases are looked for. Each test is a sum over all the photons.
_MAX_PARENTS = 4
# A line is an alias if the exposure predicts this share of its power.
_MIN_PREDICTED_SHARE = 0.25
# Beyond this fraction of the frequency, the photons show the signals themselves and not only the exposure.
_MAX_OFFSET_FRACTION = 0.25


def _is_alias(parent: Fit, child: Fit, events: Events) -> bool:
    """Whether the child's strongest line is the parent's, seen through changes that the photons themselves show."""
    if parent.motion.orbit or child.motion.orbit:
        return False
    line = child.track.times(child.strongest)
    number = min(max(round(line.r / parent.track.r), 1), parent.powers.size)
    offset = Track(*np.subtract(line, parent.track.times(number)).tolist())
    if abs(offset.r) > _MAX_OFFSET_FRACTION * parent.track.r or parent.powers[number - 1] < child.powers.max():
        return False
    total, response = harmonic_sums(events, offset, 1)[0]
    predicted_power = abs(response / total) ** 2 * parent.powers[number - 1]
    return bool(predicted_power > _MIN_PREDICTED_SHARE * child.powers.max())


def photon_aliases(fits: dict[int, Fit], events: Events) -> dict[int, int]:
    """For each signal that is an alias of a brighter one, the key of that one."""
    parents: list[int] = []
    aliases = {}
    for key in sorted(fits, key=lambda key: -fits[key].powers.max()):
        parent = next((other for other in parents[:_MAX_PARENTS] if _is_alias(fits[other], fits[key], events)), None)
        if parent is None:
            parents.append(key)
        else:
            aliases[key] = parent
    return aliases
