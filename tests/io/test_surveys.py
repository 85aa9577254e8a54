"""The tables of surveys, written here in their layouts. Each must give the same light curve."""

import json

import numpy as np
import pandas as pd
import pytest

import parfourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection

RANDOM = np.random.default_rng(0)
MJD = (58000 + np.sort(RANDOM.uniform(0, 900, 40))).round(5)
MAG, ERROR = (14 + RANDOM.normal(0, 0.2, 40)).round(3), RANDOM.uniform(0.01, 0.02, 40).round(4)
FLUX = (10 ** (-0.4 * (MAG - 22))).round(1)
# The first row of each table is bad, in that survey's way.
IS_BAD = np.arange(40) == 0
JD, GAIA_DAYS = (MJD + 2400000.5).round(5), (MJD - 55197).round(5)


def bad(value, otherwise):
    return np.where(IS_BAD, np.array(value, object), np.array(otherwise, object))


def text(columns, separator=",", header=True):
    return pd.DataFrame(columns).to_csv(sep=separator, index=False, header=header)


HAT = {"rjd": JD - 2400000, "stf": 5, "aim_000": MAG + RANDOM.random(40), "aie_000": ERROR, "aiq_000": bad("X", "G")}
HAT |= {"aep_000": MAG + 1, "atf_000": MAG}
HAT_LIST = "# COLUMNS\n" + "".join(f"# {place:03d} - {name} - what it is\n" for place, name in enumerate(HAT))
HAT_JSON = json.dumps({name: {"colnum": place} for place, name in enumerate(HAT)}, indent=1).replace("\n", "\n# ")
TABLES = {
    "ZTF": text(
        {
            "oid": 7,
            "hjd": JD,
            "mjd": MJD + 0.003,
            "mag": MAG,
            "magerr": ERROR,
            "catflags": bad(32768, 0),
            "limitmag": 20,
            "magzp": 26,
        }
    ),
    "ZTF alerts": text(
        {
            "mjd": MJD,
            "fid": 1,
            "diffmaglim": MAG + 5,
            "magpsf": MAG + 2,
            "sigmapsf": 9 * ERROR,
            "magpsf_corr": bad("", MAG),
            "sigmapsf_corr": ERROR,
        }
    ),
    "ATLAS": "###"
    + text(
        {
            "MJD": MJD,
            "m": MAG,
            "dm": ERROR,
            "uJy": FLUX,
            "duJy": 9,
            "F": "o",
            "err": bad(1, 0),
            "mag5sig": 19,
            "Obs": "02a",
        },
        " ",
    ),
    "ASAS-SN": text(
        {
            "HJD": JD,
            "UT Date": "2017-09-04.27",
            "Camera": "bc",
            "Limit": 16.5,
            "mag": bad(">16.5", MAG),
            "mag_err": bad(99.99, ERROR),
            "flux(mJy)": FLUX,
            "Filter": bad("v", "V"),
        }
    ),
    "AAVSO": text(
        {
            "JD": JD,
            "Magnitude": bad("<15", MAG),
            "Uncertainty": ERROR,
            "HQuncertainty": "",
            "Band": "Vis.",
            "Observer Code": "ABC",
            "Comments": "moon; star #2, faint",
            "Validation Flag": "Z",
            "Cmag": 11,
            "HJD": bad(JD, ""),
            "Star Name": "V1 CYG",
            "Affiliation": "AAVSO",
            "Method": "STD",
        }
    ),
    "Gaia": text(
        {
            "source_id": 5,
            "transit_id": np.arange(40),
            "band": "G",
            "time": GAIA_DAYS,
            "mag": MAG,
            "flux": FLUX,
            "flux_error": ERROR,
            "flux_over_error": FLUX / ERROR,
            "rejected_by_variability": bad("true", "false"),
        }
    ),
    "Gaia, wide": text(
        {
            "transit_id": np.arange(40),
            "g_transit_time": GAIA_DAYS,
            "g_transit_flux": FLUX,
            "g_transit_flux_error": ERROR,
            "bp_obs_time": GAIA_DAYS + 0.1,
            "bp_flux": 2 * FLUX,
            "variability_flag_g_reject": bad("true", "false"),
        }
    ),
    "HAT": HAT_LIST + "# LIGHTCURVE\n" + text(HAT, header=False),
    "HAT's later server": f"LCC-CSVLC-V1\n#\n,\n# COLUMN DEFINITIONS\n# {HAT_JSON}\n#\n# LIGHTCURVE\n"
    + text(HAT, header=False),
    "raw before corrected": text(
        {"mjd": MJD, "raw_flux": 2 * FLUX[::-1], "corr_flux": FLUX, "corr_flux_err": ERROR, "quality": bad(4, 0)}
    ),
    "decoys": text(
        {"mjd": MJD, "tt": JD, "rate": 1, "y_flux": FLUX, "err": bad(1, 0), "y_flux_unc": ERROR, "flag": bad(1, 0)}
    ),
}


@pytest.mark.parametrize("respelt", [str, str.upper, str.lower], ids=["as it is", "upper", "lower"])
@pytest.mark.parametrize("survey", TABLES)
def test_a_table_as_it_is_downloaded(tmp_path, survey, respelt):
    content = TABLES[survey]
    (path := tmp_path / "a.csv").write_text(content if "LCC" in content else respelt(content))
    curve = open_input(path, Selection())
    is_magnitude = curve.observation.header["is_magnitude"]
    assert curve.weights == pytest.approx((MAG if is_magnitude else FLUX)[1:])
    assert curve.errors == pytest.approx(ERROR[1:]) and curve.bands is None
    assert [curve.observation.mjd(time) for time in curve.times] == pytest.approx(MJD[1:], abs=2e-5)


@pytest.mark.parametrize(("cadence", "zero"), [(120, 56999.5), (1765.46, 54832.5)], ids=["TESS", "Kepler"])
def test_lightkurve_tables(tmp_path, cadence, zero):
    days = 1400 + np.arange(40) * cadence / 86400
    frame = pd.DataFrame({"flux": FLUX, "flux_err": ERROR, "timecorr": 0.001, "cadenceno": np.arange(40)}, days)
    frame = frame.assign(quality=np.resize([8, 8192, 0, 0], 40)).rename_axis("time")
    written = frame.assign(quality=frame["quality"].map("{:b}".format)) if cadence > 120 else frame
    written.to_csv(tmp_path / "a.csv")
    for source in (frame, tmp_path / "a.csv"):
        facts = parfourier.info(source)
        assert (facts["samples"], facts["barycentred"]) == (30, True)
        assert facts["start_mjd"] == pytest.approx(zero + 1400, abs=0.05)


def test_a_wide_table_with_no_brightness_asks():
    with pytest.raises(parfourier.InputError, match="Give --column"):
        parfourier.info({"mjd": MJD, "a": MAG, "b": FLUX, "c": ERROR}, kind="lightcurve")


def test_three_exposures_a_night_are_no_even_cadence():
    days = (MJD[:, None] + np.arange(3) / 800).ravel()
    assert parfourier.info({"mjd": days, "mag": np.repeat(MAG, 3)})["dt"] is None
