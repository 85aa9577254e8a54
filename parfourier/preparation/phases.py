"""A pulsar's absolute phase by its timing solution, and the part of its spin that no track can follow."""

from pathlib import Path

import numpy as np

from parfourier.io.disk.spill import ScratchFolder
from parfourier.notices import Notices
from parfourier.preparation.barycentring import corrected
from parfourier.sources import Data
from parfourier.timing.correction import Correction
from parfourier.timing.dates import Date, later, seconds_between
from parfourier.timing.dispersion import DISPERSION_CONSTANT
from parfourier.timing.pulsar import TimingSolution
from parfourier.timing.scales import Dates
from parfourier.timing.sites import TEMPO_CODES, find_site
from parfourier.timing.solar_system import Ephemeris, SolarSystem
from parfourier.timing.spin import Spin

# A spin that strays from a cubic by less than this many turns is left to the track.
_MAX_IGNORED_TURNS = 2e-3
# How far a spin strays is judged at this many times across the data.
_TRIED_TIMES = 257


def zero_of_phase(solution: TimingSolution, ephemeris: str | None, notices: Notices) -> float:
    """The turns that the spin has at the pulse which the solution calls phase 0."""
    spin = solution.spin
    zero = solution.zero_phase
    assert spin is not None
    site = find_site(TEMPO_CODES.get(zero.site.lower(), zero.site)) if zero else None
    if zero is None or not (zero.is_barycentric or (site and solution.position)):
        reason = "no TZRMJD" if zero is None else f"no position, or its TZRSITE {zero.site!r} is not known"
        notices.add(f"the timing solution has {reason}, so phase 0 is at its PEPOCH")
        return 0.0
    dates = Dates(zero.date, "tdb" if zero.is_barycentric else "utc")
    system = None
    if not zero.is_barycentric:
        assert solution.position is not None
        system = SolarSystem(dates, solution.position, site, Ephemeris(Path(ephemeris) if ephemeris else None))
    correction = Correction("", dates, system, None)
    # The pulse's time is taken to the barycentre, then to infinite frequency, and then back to the pulsar.
    megahertz = zero.megahertz * float(correction.doppler(np.zeros(1))[0])
    dispersion_delay = DISPERSION_CONSTANT * zero.dm / megahertz**2 if megahertz else 0
    arrival = np.array([correction.first_shift - dispersion_delay])
    emission = arrival - solution.binary.delay(zero.date, arrival) if solution.binary else arrival
    return float(spin.turns(zero.date, emission)[0])


def on_regular_spin(data: Data, spin: Spin, middle: Date, scratch: Path) -> Data:
    """Data on the pulsar's own clock, moved so that its glitches and noise leave the cubic that it has at `middle`."""
    duration = data.observation.duration
    start = data.observation.epoch or later(middle, -duration / 2)
    seconds_to_middle = seconds_between(start, middle)

    def lead(times: np.ndarray) -> np.ndarray:
        return spin.lead_over_cubic(middle, times - seconds_to_middle)

    frequency = spin.at(middle)[0]
    stray_turns = np.ptp(lead(np.linspace(0, duration, _TRIED_TIMES))) * frequency
    if stray_turns < _MAX_IGNORED_TURNS:
        return data
    correction = Correction(data.origin, Dates(start, "tdb"), None, None, lead=lead)
    return corrected(data, correction, ScratchFolder(ScratchFolder.new_name(scratch)))
