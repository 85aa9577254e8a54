"""Data as a telescope on the moving Earth would take them, with delays from astropy and not from the package."""

import numpy as np
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from scipy.interpolate import CubicSpline

iers.conf.auto_download = False
# This source is at opposition on this date, so the Shapiro delay that astropy leaves out is a steady 7 us.
MJD, RA, DEC, SHAPIRO = 58290, 267.02, -24.78, 6.9e-6
GBT = EarthLocation.from_geodetic(-79.8398, 38.4331, 824)


def delays(seconds, site=GBT, mjd=MJD, ra=RA, dec=DEC):
    """What to add to UTC times, in seconds from an MJD, for barycentric TDB."""
    times = Time(mjd, np.asarray(seconds) / 86400, format="mjd", scale="utc", location=site)
    roemer = times.light_travel_time(SkyCoord(ra * units.deg, dec * units.deg), ephemeris="builtin").sec
    return roemer + ((times.tdb.jd1 - times.jd1) + (times.tdb.jd2 - times.jd2)) * 86400 + SHAPIRO


def at_barycentre(seconds):
    """The same for many times, as seconds from the MJD."""
    grid = np.linspace(seconds.min(), seconds.max(), 100)
    return seconds + CubicSpline(grid, delays(grid))(seconds)


def write_observed(path, samples, dt, barycentred=0, dm=0, pairs=()):
    """A .dat from the GBT that starts at the MJD."""
    samples.astype("<f4").tofile(path)
    rows = {
        "Telescope used": "GBT",
        "J2000 Right Ascension (hh:mm:ss.ssss)": "17:48:04.8000",
        "J2000 Declination     (dd:mm:ss.ssss)": "-24:46:48.0000",
        "Epoch of observation (MJD)": MJD,
        "Barycentered?           (1 yes, 0 no)": barycentred,
        "Number of bins in the time series": samples.size,
        "Width of each time series bin (sec)": dt,
        "Any breaks in the data? (1 yes, 0 no)": int(bool(pairs)),
        **{f"On/Off bin pair #{k:3d}": f"{on}, {off}" for k, (on, off) in enumerate(pairs, 1)},
        "Dispersion measure (cm-3 pc)": dm,
        "Central freq of low channel (MHz)": 1000.5,
        "Number of channels": 500,
        "Channel bandwidth (MHz)": 1,
    }
    path.with_suffix(".inf").write_text("".join(f" {key:<39}=  {value}\n" for key, value in rows.items()))
    return path


def seconds_after(observation, mjd=MJD):
    return (observation.epoch[0] - mjd + observation.epoch[1]) * 86400
