"""Pulse phases by timing solutions, beside those that PINT 1.1.8 gives for the same files."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta

import parfourier
from parfourier.io.formats.par import read_par

DAY = 53456
PULSAR = "RAJ 07:37:51; DECJ -30:39:40; UNITS TDB; F0 444.054069392744; F1 -3.4156e-15; PEPOCH 53156; "
KEPLER = "A1 1.415032; T0 53156.1; PB 0.10225156; ECC 0.0877775; OM 87.03; M2 1.25; "
DD = f"BINARY DD; {KEPLER} OMDOT 16.8995; PBDOT -1.25e-12; GAMMA 0.00038; SINI 0.9997; A1DOT 3e-13; EDOT 1e-13; "
DDGR = f"BINARY DDGR; {KEPLER} MTOT 2.587"
BT = "BINARY BT; A1 2.3; T0 53156.1; PB 0.32; ECC 0.6; OM 287.03; OMDOT 4.2; GAMMA 0.004"
NOISY_ELL1 = (
    "BINARY ELL1; A1 1.4; TASC 53156.1; FB0 3e-5; FB1 1e-19; FB2 -3e-27; M2 0.5; SINI 0.99; "
    "EPS1 1e-4; EPS2 -2e-4; EPS1DOT 3; EPS2DOT -2; F2 1e-24; F3 2e-31; "
    "GLEP_1 53456.4; GLF0_1 2e-6; GLPH_1 0.2; GLF0D_1 1e-6; GLTD_1 0.3; "
    "WAVEEPOCH 53000; WAVE_OM 0.5; WAVE1 0.002 -0.003; WAVE2 0.001 0.0005"
)
ZERO_PHASE = "DM 48.92; TZRMJD 53300.3123456789; TZRFRQ 820; TZRSITE coe"


def write_par(folder, terms):
    (folder / "a.par").write_text(terms.replace(";", "\n"))
    return folder / "a.par"


def events(seconds, **header):
    defaults = {"MJDREF": DAY, "TIMEUNIT": "s", "TIMESYS": "TDB", "TIMEREF": "SOLARSYSTEM"}
    return Table({"TIME": seconds}, meta=defaults | header)


def pulse_phases(folder, terms, photons):
    parfourier.barycentre(photons, folder / "out.fits", kind="events", par=write_par(folder, terms))
    return fits.getdata(folder / "out.fits")["PULSE_PHASE"]


def turns_apart(first, second):
    return np.abs((np.subtract(first, second) + 0.5) % 1 - 0.5).max()


@pytest.mark.parametrize(
    "terms, pints",
    [
        (DD, [0.3014, 0.71367, 0.08523, 0.83577]),
        (DDGR, [0.29806, 0.71208, 0.07314, 0.83508]),
        (BT, [0.00136, 0.40839, 0.05026, 0.92692]),
        (NOISY_ELL1, [0.14943, 0.10388, 0.38531, 0.90917]),
    ],
    ids=["DD", "DDGR", "BT", "ELL1"],
)
def test_phases_over_a_day_are_pints(tmp_path, terms, pints):
    phases = pulse_phases(tmp_path, PULSAR + terms, events(86400 * np.array([0, 0.07, 0.31, 0.55, 0.9])))
    assert turns_apart(phases[1:] - phases[0], pints) < 1e-3
    assert not read_par(tmp_path / "a.par").ignored


def test_the_absolute_phase_is_pints(tmp_path):
    terms = PULSAR + DD + ZERO_PHASE
    assert turns_apart(pulse_phases(tmp_path, terms, events([0.0, 8640])), [0.49659, 0.28036]) < 5e-3


def test_inspect_gives_the_phase_of_the_pulse(tmp_path):
    random, terms = np.random.default_rng(1), PULSAR + NOISY_ELL1 + "; " + ZERO_PHASE
    seconds = np.sort(random.uniform(30000, 40000, 20000))
    phases = pulse_phases(tmp_path, terms, events(seconds))
    is_kept = random.uniform(0, 1.5, seconds.size) < 1 + 0.5 * np.cos(2 * np.pi * (phases - 0.3))
    found = parfourier.inspect(events(seconds[is_kept]), kind="events", par=tmp_path / "a.par")
    assert found.absolute_phase_err < 0.01
    assert turns_apart(found.absolute_phase, 0.3) < 4 * found.absolute_phase_err
    mean_phase = np.angle(np.exp(2j * np.pi * phases[is_kept]).sum()) / (2 * np.pi)
    assert turns_apart(found.absolute_phase, mean_phase) < found.absolute_phase_err / 4


@pytest.mark.parametrize("scale", ["utc", "tcb"])
def test_barycentred_times_in_another_scale(tmp_path, scale):
    seconds = np.linspace(100, 9000, 7)
    dates = getattr(Time(DAY, format="mjd", scale="tdb") + TimeDelta(seconds, format="sec"), scale)
    converted = ((dates.jd1 - 2400000.5 - DAY) + dates.jd2) * 86400
    phases = pulse_phases(tmp_path, PULSAR + DD, events(converted, TIMESYS=scale.upper()))
    assert turns_apart(phases, pulse_phases(tmp_path, PULSAR + DD, events(seconds))) < 1e-3


def test_another_position_is_named(tmp_path, caplog):
    pulse_phases(tmp_path, PULSAR, events([0.0, 10], RA_OBJ=114.4625, DEC_OBJ=-(30 + 39.5 / 60)))
    assert "10 arcseconds from the one given" in caplog.text


def test_only_terms_that_change_the_phase_are_named(tmp_path):
    harmless = "; ".join(f"DMX_{number:04} 0.001" for number in range(1, 300))
    assert read_par(write_par(tmp_path, f"{PULSAR} {harmless}; JUMP 3; PWF0_1 1e-7")).ignored == ("PWF0_1",)


@pytest.mark.parametrize("mark, units", [("NITS 1", "TDB"), ("TIMEEPH IF99", "TCB")])
def test_missing_units_are_chosen_by_the_other_terms(tmp_path, mark, units):
    solution = read_par(write_par(tmp_path, f"F0 100; {mark}"))
    assert f"in {units}" in solution.guesses[0]
    assert (solution.spin.terms[0] == 100) == (units == "TDB")


@pytest.mark.parametrize("pdot, guesses", [(1e-9, 0), (1e6, 1)])
def test_a_p1_is_scaled_only_if_it_is_impossible(tmp_path, pdot, guesses):
    solution = read_par(write_par(tmp_path, f"UNITS TDB; PEPOCH {DAY}; P0 10; P1 {pdot}"))
    assert float(solution.spin.terms[1]) == pytest.approx(-1e-11, rel=1e-9, abs=0)
    assert len(solution.guesses) == guesses
