"""Work out an input's correction from the options and its header, and say what was taken from where."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.disk.text import printable, to_number
from parfourier.io.formats.par import read_par
from parfourier.io.tables.missions import mission_of
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.preparation.timing_options import SCALES, TimingOptions
from parfourier.timing.correction import Correction
from parfourier.timing.dates import UNDATED
from parfourier.timing.dispersion import DISPERSION_CONSTANT
from parfourier.timing.pulsar import TimingSolution
from parfourier.timing.scales import Dates, tai_less_utc
from parfourier.timing.sites import GEOCENTRE, Site, find_site, site_named
from parfourier.timing.sky import Position, parse_angle, sexagesimal
from parfourier.timing.solar_system import Ephemeris, SolarSystem
from parfourier.timing.spacecraft import Spacecraft

# Light crosses the Earth's radius in 21 ms, which does not matter to points that are at least this far apart.
_MIN_COARSE_CADENCE_SECONDS = 2.0
# Positions that are further apart than this many arcseconds differ by a millisecond of delay over the year.
_MAX_SAME_ARCSECONDS = 0.2
# The MJD of time 0 of Unix, whose seconds leave leap seconds out.
_UNIX_MJD = 40587
# Barycentred times on these scales are taken as they are. The rest are converted to TDB.
_UNCONVERTED_SCALES = ("tdb", "tt")


def _position(observation: Observation, options: TimingOptions, par: TimingSolution, notices: Notices) -> Position:
    """The source's position: from the options, or else the timing solution, or else the header."""
    if options.ra is not None:
        return Position(options.ra, options.dec)
    if par.position is not None:
        return par.position
    header = observation.header
    ra, dec, keyword = header.get("position") or (header.get("ra") or "0", header.get("dec") or "0", "")
    where = f"{notices.origin}: the position in its header, which --ra and --dec would replace"
    position = Position(parse_angle(ra, True, where), parse_angle(dec, False, where))
    if not (position.longitude or position.latitude):
        raise InputError(f"{notices.origin}: has no position to barycentre at. Give --ra and --dec, or --par.")
    if keyword.endswith(("NOM", "PNT")):
        notices.add(f"the position is from {keyword}, which may be the pointing; --ra and --dec give the source's own")
    return position


def _observer(observation: Observation, options: TimingOptions, notices: Notices) -> Site | Spacecraft | None:
    """Where the times were taken, or None if they are heliocentric."""
    header = observation.header
    if place := header.get("time_place"):
        if options.spacecraft or options.site:
            notices.add(f"its times are {'geo' if place == 'GEO' else 'helio'}centric, so the observer is not needed")
        return GEOCENTRE if place == "GEO" else None
    if options.spacecraft:
        from parfourier.io.formats.orbit_files import read_spacecraft

        return read_spacecraft([Path(name) for name in options.spacecraft], observation)
    if options.site:
        return site_named(options.site)
    telescope = header.get("telescope", "")
    if site := find_site(header.get("site", "")) or find_site(telescope):
        return site
    if mission := mission_of(telescope):
        raise InputError(
            f"{notices.origin}: needs {mission}'s orbit file. Give it with --spacecraft, or --site geocentre to "
            "leave the spacecraft's motion in."
        )
    if observation.kind == "lightcurve" and header.get("cadence", 0) >= _MIN_COARSE_CADENCE_SECONDS:
        notices.add("no site is known, so the geocentre stands for it, to within 21 ms; --site gives one")
        return GEOCENTRE
    named = f"its telescope {printable(telescope)!r} is not known" if telescope else "names no telescope"
    raise InputError(f"{notices.origin}: {named}. Give --site, or an orbit file with --spacecraft.")


def _scale(observation: Observation, options: TimingOptions, notices: Notices) -> str:
    """The time scale of times that are to be barycentred: from the options or the header, or else the likeliest."""
    scale = options.time_scale or observation.header.get("time_scale")
    if scale is None:
        scale = "tt" if options.spacecraft or mission_of(observation.header.get("telescope")) else "utc"
        # The formats of series are UTC by definition.
        if observation.kind != "series":
            notices.add(f"taking its times as {scale.upper()}; --time-scale overrides this")
    if scale not in SCALES:
        raise InputError(f"{notices.origin}: its times are in {scale.upper()}. Convert them to TT or UTC.")
    return scale


def _top_frequency(observation: Observation, where: str) -> float:
    """The MHz of the highest channel, which dedispersion leaves undelayed; 0 if it is not known."""
    header = observation.header
    low, count, width = (
        to_number(str(header.get(key) or 0), f"{where}: its header")
        for key in ("low_channel", "channels", "channel_width")
    )
    if top := header.get("top_frequency"):
        return top
    return low + max(count - 1, 0) * abs(width) if low else 0.0


def _with_dispersion(correction: Correction, observation: Observation, notices: Notices) -> Correction:
    """The correction with the dispersion delay of the highest channel taken off its epoch, where that is known."""
    if not observation.dm:
        return correction
    megahertz = _top_frequency(observation, notices.origin)
    if not megahertz:
        notices.add("its observing frequency is not known, so the epoch keeps the dispersion delay")
        return correction
    # Dispersion depends on the frequency at the barycentre.
    megahertz *= float(replace(correction, binary=None).doppler(np.zeros(1))[0])
    seconds = DISPERSION_CONSTANT * observation.dm / megahertz**2
    notices.add(f"the epoch is moved to infinite frequency, by a dispersion delay of {seconds:.6g} s")
    return replace(correction, dispersion=seconds)


def _dates(observation: Observation, scale: str, notices: Notices) -> Dates:
    """What turns an observation's times into dates on a time scale.

    By the FITS standard, the seconds since a reference date in UTC are true ones, leap seconds among them.
    """
    assert observation.epoch is not None
    header = observation.header
    dates = Dates(observation.epoch, scale, bool(header.get("skips_leaps")))
    reference = float(dates.mjd(-header.get("time_zero", 0)))
    is_stated_utc = header.get("time_scale") == "utc" and scale == "utc"
    if not is_stated_utc or dates.skips_leaps or round(reference) == _UNIX_MJD:
        return dates
    # Rounding must not put a reference at midnight before that night's leap second.
    reference = round(reference, 6)
    leaps = tai_less_utc(dates.mjd(0.0)) - tai_less_utc(reference)
    if leaps:
        notices.add(
            f"its times are taken to count the {leaps:.0f} leap seconds since MJDREF, as the FITS standard says"
        )
    return replace(dates, counted_from=reference)


def _note_other_position(
    observation: Observation, options: TimingOptions, par: TimingSolution, notices: Notices
) -> None:
    """Say that times which are barycentred already are not moved to a position that the options give."""
    if options.ra is None and par.position is None:
        return
    wanted = _position(observation, options, par, notices)
    mjd = np.array([observation.mjd(0) or 0])
    try:
        used = _position(observation, TimingOptions(), TimingSolution(), Notices("", is_silent=True))
    except InputError:
        notices.add("it is barycentred already, at a position that it does not give, so the one given is not used")
        return
    arcseconds = np.degrees(np.linalg.norm(wanted.directions(mjd) - used.directions(mjd))) * 3600
    if arcseconds > _MAX_SAME_ARCSECONDS:
        notices.add(
            f"it was barycentred at a position {arcseconds:.3g} arcseconds from the one given, which is not used. "
            "Start from the times that are not barycentred to use it"
        )


def _solar_system(
    observation: Observation, options: TimingOptions, par: TimingSolution, notices: Notices
) -> SolarSystem:
    """All that the delays to the barycentre depend on."""
    assert observation.epoch is not None
    position = _position(observation, options, par, notices)
    observer = _observer(observation, options, notices)
    dates = _dates(observation, _scale(observation, options, notices), notices)
    ephemeris = Ephemeris(options.ephemeris and Path(options.ephemeris))
    if par.ephemeris and par.ephemeris.upper() not in ephemeris.name:
        notices.add(
            f"{options.par} was fitted with EPHEM {par.ephemeris}, but {ephemeris.name} is used, which can shift "
            "absolute phases by up to 0.4 ms. --ephemeris gives a JPL file"
        )
    return SolarSystem(dates, position, observer, ephemeris)


def describe(correction: Correction) -> str:
    """What a correction does, in a line."""
    parts = []
    if system := correction.solar_system:
        ra, dec = system.position.ra_dec(correction.dates.epoch[0])
        observer = system.observer.name if system.observer else "the Sun"
        parts.append(
            f"barycentred from {correction.dates.scale.upper()} at {observer}, for RA {sexagesimal(ra, True)} and "
            f"Dec {sexagesimal(dec, False)}, with {system.ephemeris.name}"
        )
        if isinstance(system.observer, Spacecraft):
            parts.append("no clock-drift file is applied")
    elif correction.dates.scale not in _UNCONVERTED_SCALES:
        parts.append(f"converted its barycentred times from {correction.dates.scale.upper()} to TDB")
    if binary := correction.binary:
        parts.append(f"removed the binary orbit of {binary.period:.9g} s and {binary.radius:.6g} light-seconds")
    return "; ".join(parts)


def _needs_barycentring(observation: Observation, options: TimingOptions) -> bool:
    """Whether the times are to be taken to the barycentre. A header may leave open whether they are there already."""
    if observation.barycentred:
        return False
    # A timing solution means nothing at the telescope, so times that are known to be there are always corrected.
    is_at_telescope = observation.barycentred is False
    return bool(is_at_telescope or options.barycentre or options.site or options.spacecraft)


def _barycentred_scale(observation: Observation, options: TimingOptions) -> str:
    """The time scale of times that are taken as barycentred. It is TDB unless they are known to be, on another."""
    scale = options.time_scale or observation.header.get("time_scale")
    return scale if observation.barycentred and scale in (*SCALES, "tcb") else "tdb"


def choose_correction(
    observation: Observation, options: TimingOptions, notices: Notices, adds_phases: bool = False
) -> Correction | None:
    """The correction that the options ask for, or None if the times need none and nothing `adds_phases` to them."""
    origin = notices.origin
    par = read_par(Path(options.par)) if options.par else TimingSolution()
    binary = par.binary
    if binary and observation.header.get("orbit_removed"):
        notices.add("its binary orbit has been removed already, and is not removed again")
        binary = None
    par_needs_tdb = options.par and observation.header.get("time_scale") in ("utc", "tcb")
    if options.barycentre and observation.barycentred and not (binary or adds_phases or par_needs_tdb):
        raise InputError(f"{origin}: is already barycentred. Search it as it is, without --barycentre.")

    notices.add(*(f"{options.par} {guess}" for guess in par.guesses))
    if par.ignored:
        notices.add(f"these terms of {options.par} can change the phase, and are ignored: {', '.join(par.ignored)}")
    needs_barycentring = _needs_barycentring(observation, options)
    if observation.barycentred is None and not needs_barycentring:
        notices.add("taking its times as barycentred, as --par needs them; --barycentre corrects them if they are not")

    if observation.epoch is None:
        if par.is_undated and observation.duration:
            return Correction(origin, Dates(UNDATED, "tdb"), None, binary) if binary else None
        raise InputError(
            f"{origin}: has no date, which barycentring and --par need. Give times as MJDs, or a file with an epoch."
        )
    if not needs_barycentring:
        _note_other_position(observation, options, par, notices)
        scale = _barycentred_scale(observation, options)
        is_needed = binary or scale not in _UNCONVERTED_SCALES or adds_phases
        return Correction(origin, _dates(observation, scale, notices), None, binary) if is_needed else None

    system = _solar_system(observation, options, par, notices)
    correction = Correction(origin, system.dates, system, binary)
    if not isinstance(system.observer, Spacecraft):
        correction.check(np.zeros(1))
    return _with_dispersion(correction, observation, notices)
