"""Real observations with known answers."""

import numpy as np
import pytest
from astropy.io import fits

import parfourier
from parfourier import fourier
from parfourier.io.inputs import open_input
from parfourier.io.tables.selection import Selection


def z_squared(found, count):
    return 2 * found.harmonics["power"][:count].sum()


@pytest.mark.parametrize("suffix", ["dat", "fft", "tim"])
def test_gbt_pulsar(data, suffix):
    best, *others = parfourier.search(data / f"gbt-j1807/GBT_J1807-0847.{suffix}").candidates
    assert best.frequency == pytest.approx(6.1083, abs=1e-4)
    assert best.numharm > 16
    assert b"harmonic" in best.relatives["relation"]
    assert all(abs(other.r - best.r * round(other.r / best.r)) > 2 for other in others)
    assert len(others) < 5


@pytest.mark.parametrize("stem", ["gbt-j1807/GBT_J1807-0847", "gbt-lband-dm0/Lband_DM0.00"])
def test_our_fft_agrees_with_prestos(data, stem, tmp_path, engine):
    parfourier.fft(data / f"{stem}.dat", tmp_path / "ours.fft")
    ours, theirs = np.fromfile(tmp_path / "ours.fft", "c8"), np.fromfile(data / f"{stem}.fft", "c8")
    assert ours[0].real == pytest.approx(theirs[0].real, rel=1e-6)
    assert np.abs(ours - theirs)[1:].max() < 3e-7 * abs(theirs[0])
    assert np.median(np.abs(ours - theirs)) < 1e-4 * np.median(np.abs(theirs))


def test_interference_is_found_and_can_be_zapped(data):
    path = data / "gbt-lband-dm0/Lband_DM0.00.dat"

    def has(result, frequency):
        lines = (found.frequency * np.arange(1, found.numharm + 1) for found in result.candidates)
        return any(np.abs(own - frequency).min() < 0.1 for own in lines)

    assert all(has(parfourier.search(path), frequency) for frequency in (28.72, 59.96, 684.07))
    zapped = parfourier.search(path, zaplist=data / "gbt-lband-mislabelled/Lband.birds")
    assert has(zapped, 684.07)
    assert all(abs(found.frequency - 28.72) > 0.02 for found in zapped.candidates)


def test_a_mislabelled_file_is_named(data):
    with pytest.raises(parfourier.InputError, match=r"531000 samples.*Lband_DM62.00.inf says 134400"):
        parfourier.search(data / "gbt-lband-mislabelled/Lband_DM62.00.dat")


@pytest.mark.parametrize(
    ("name", "band", "frequency", "within", "fdot"),
    [
        ("m28a-events/M28A_bary.events", (322, 332), 327.4056242, 2e-6, None),
        ("rosat-b0540/0540_rosat_sec.events", (19, 21), 19.8528679, 2e-6, (-1.87e-10, 6e-11)),
        ("fermi-j0030/J0030_bary.txt", (205.530, 205.531), 205.53069909, 1e-8, (-4.297e-16, 2e-18)),
        ("crab-nicer/nicer_test.evt", (None, 200), 29.639578, 3e-5, None),
        ("rxte-b1509/B1509_RXTE_short.fits", (None, 50), 6.59610, 3e-5, None),
        # Folded at this period, its two eclipses differ by 0.07 magnitudes.
        ("macho/lc_1.3444.614.B.mjd", (None, None), 1 / (1.873948 * 86400), 1e-4 / 86400, None),
        ("formats-curves/lightkurve_to_fits.fits", (None, None), 1 / (3.2888 * 86400), 1e-3 / 86400, None),
        pytest.param(
            "kepler/kic11754974_lc.txt", (None, None), 16.344755 / 86400, 1e-4 / 86400, None, marks=pytest.mark.long
        ),
    ],
    ids=lambda value: value.split("/")[0] if isinstance(value, str) else "",
)
def test_blind_searches(data, name, band, frequency, within, fdot):
    best = parfourier.search(data / name, fmin=band[0], fmax=band[1]).candidates[0]
    assert best.frequency == pytest.approx(frequency, abs=within)
    assert fdot is None or best.fdot == pytest.approx(fdot[0], abs=fdot[1])


def test_known_statistics(data):
    m28a = parfourier.inspect(data / "m28a-events/M28A_bary.events", 327.4056242).candidate
    assert z_squared(m28a, 8) == pytest.approx(1287, rel=0.1)
    assert m28a.h > 1287


@pytest.mark.long
def test_the_orbit_of_a_pulsating_star_shows_in_its_phase(data):
    frequency = 16.344755 / 86400
    star = parfourier.inspect(data / "kepler/kic11754974_lc.txt", frequency)
    assert star.candidate.amplitude == pytest.approx(0.0519, rel=0.01)
    table = star.evolution
    delays, days = table["phase"] / (2 * np.pi * frequency), table["time"] / 86400
    periods = np.arange(150, 700)
    waves = np.exp(2j * np.pi * days / periods[:, None])
    fits = [np.linalg.lstsq(np.column_stack([wave.real, wave.imag, np.vander(days, 3)]), delays) for wave in waves]
    best = np.argmin([fit[1][0] for fit in fits])
    assert periods[best] == pytest.approx(343, abs=5)
    assert np.hypot(*fits[best][0][:2]) == pytest.approx(131, abs=10)


def test_removing_an_orbit_recovers_a_binary_pulsar(data):
    path = data / "nicer-j0218/J0218_nicer_2070030405_cleanfilt_cut_bary.evt"
    lines = (data / "nicer-j0218/PSR_J0218+4232.par").read_text().splitlines()
    par = {line.split()[0]: line.split()[1] for line in lines}
    observation, frequency = open_input(path, Selection()).observation, 430.46105638
    node = (float(par["TASC"]) - observation.mjd(0)) * 86400
    total, step = 0, 0.5 / observation.duration
    for k in range(1, 5):
        orbit = fourier.orbit_phase(
            k * frequency, observation.duration, float(par["PB"]) * 86400, float(par["A1"]), node
        )
        band = {"fmin": k * frequency - step / 100, "fmax": k * frequency + step / 100}
        total += 2 * parfourier.correlate(path, orbit, **band, oversample=64, normalise="photon")["power"][0]
    assert total == pytest.approx(60, abs=4)


def events_in_good_time(path):
    with fits.open(path) as hdus:
        times = hdus[1].data["TIME"][:, None]
        tables = [hdu.data for hdu in hdus if "GTI" in hdu.name]
        is_good = [((times >= good["START"]) & (times <= good["STOP"])).any(axis=1) for good in tables]
        return np.count_nonzero(np.all(is_good, axis=0))


def test_every_fits_file_opens(data):
    paths = sorted((data / "formats-fits").iterdir())
    kinds = {path.name: parfourier.info(path)["holds"] for path in paths}
    assert len(kinds) >= 10
    assert {name for name, kind in kinds.items() if kind == "lightcurve"} == {
        name for name in kinds if "curve" in name.lower() or "tess" in name
    }
    for path in paths:
        result = parfourier.search(path, fmax=0.2, zmax=4, sigma=4, clean=False)
        assert result.candidates == ()
        if kinds[path.name] == "events":
            assert result.observation.n_samples == events_in_good_time(path)
    plain, shifted = (parfourier.info(data / f"formats-fits/monol_testA{end}.evt") for end in ("", "_timezero"))
    assert (shifted["start_mjd"] - plain["start_mjd"]) * 86400 == pytest.approx(0.2, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "mjd"),
    [
        ("formats-fits/lcurveA.fits", 56122.93),
        ("formats-fits/lcurve_new.fits", 56122.93),
        ("formats-curves/cdips_tess.fits", 58467.78),
        ("formats-curves/lightkurve_to_fits.fits", 58324.8),
    ],
)
def test_epochs(data, name, mjd):
    assert parfourier.info(data / name)["start_mjd"] == pytest.approx(mjd, abs=0.01)


@pytest.mark.long
def test_rr_lyrae_of_fifty_points_in_ten_years(data):
    stars, periods = np.loadtxt(data / "stripe82/periods.txt").T
    results = parfourier.search([data / f"stripe82/{star:.0f}.csv" for star in stars])
    found = np.array([result.candidates[0].period / 86400 for result in results])
    assert np.count_nonzero(np.abs(found / periods - 1) < 1e-3) >= 36


def test_other_programs_series(data):
    paths = [path for path in (data / "formats-riptide").iterdir() if path.suffix != ".inf"]
    assert len(paths) == 7
    for path in paths:
        assert parfourier.fft(path) == pytest.approx(np.fft.rfft(np.arange(16)), abs=1e-4)
        assert parfourier.info(path)["dt"] == pytest.approx(64e-6)


def test_rxte_events_with_their_orbit_file_have_the_radio_frequency(data):
    folder = data / "rxte-b1509"
    options = {"spacecraft": folder / "FPorbit_Day6223", "par": folder / "J1513-5908_PKS_alldata_white.par"}
    found = parfourier.search(folder / "B1509_RXTE_short.fits", fmax=10, zmax=0, barycentre=True, **options).candidates[
        0
    ]
    since = (found.epoch_mjd - 55308) * 86400
    expected = 6.5972528555104845 - 6.6535496296929e-11 * since + 1.97103363900e-21 * since**2 / 2
    assert abs(found.frequency - expected) < 3 * found.frequency_err
    assert z_squared(found, 2) > 650


def test_geocentric_fermi_events_match_their_barycentred_copy(data):
    folder, signal = data / "fermi-j0030", (205.53069909, -4.297e-16)
    options = {"barycentre": True, "weights": "PSRJ0030+0451"}
    ours = parfourier.inspect(
        folder / "J0030_geo.fits", *signal, ra="00:30:27.4303", dec="04:51:39.74", **options
    ).candidate
    theirs = parfourier.inspect(folder / "J0030_bary.txt", *signal).candidate
    assert abs(ours.frequency - theirs.frequency) < theirs.frequency_err
    assert z_squared(ours, 8) == pytest.approx(z_squared(theirs, 8), rel=0.02)
    # The copy was made with no proper motion, which sharpens the pulse.
    moving = parfourier.inspect(folder / "J0030_geo.fits", par=folder / "PSRJ0030+0451_psrcat.par", **options).candidate
    assert z_squared(moving, 8) > 1.2 * z_squared(theirs, 8)


def test_a_par_file_takes_a_binary_pulsar_out_of_its_orbit(data):
    folder = data / "nicer-j0218"
    path = folder / "J0218_nicer_2070030405_cleanfilt_cut_bary.evt"
    found = parfourier.inspect(path, par=folder / "PSR_J0218+4232.par", refine=False).candidate
    assert found.frequency == pytest.approx(430.46105638, abs=2e-8)
    assert z_squared(found, 4) == pytest.approx(60, rel=0.1)


@pytest.mark.long
def test_each_mode_of_a_delta_scuti_star_has_a_row(data):
    rows = parfourier.search(data / "delta-scuti/kic10080943.txt").candidates
    per_day = np.array([row.frequency * 86400 for row in rows])
    modes = np.loadtxt(data / "delta-scuti/modes.txt", usecols=range(1, 10))
    assert np.abs(per_day[:, None] - modes).min(axis=0).max() < 1e-4
    assert max(row.numharm for row in rows[:9]) <= 2
    # The star's orbit of 15.34 days brightens it at periastron, which in magnitudes looks like a transit.
    assert np.abs(1 / per_day - 15.336).min() < 0.01
    assert not any("dip" in row.labels for row in rows)


def test_the_planets_of_k2_3(data):
    (path,) = (data / "k2-3").iterdir()
    rows = parfourier.search(path).candidates
    assert [row.period / 86400 for row in rows[:2]] == pytest.approx([10.0545, 24.645], abs=0.003)
    assert all("dip" in row.labels for row in rows[:2])


@pytest.mark.long
def test_eclipsing_binaries_in_ztf(data):
    """Half of a period is right if it is labelled. One star has only two nights in eclipse."""
    right = 0
    for star, period in np.genfromtxt(data / "ztf-eclipses/periods.txt", str):
        for row in parfourier.search(data / f"ztf-eclipses/{star}.csv").candidates[:1]:
            ratio = round(row.period / 86400 / float(period), 3)
            is_right = ratio == 1 or (ratio == 0.5 and "maybe-half" in row.labels)
            assert is_right or row.sigma < 4
            right += is_right
    assert right >= 18


@pytest.mark.long
@pytest.mark.parametrize(("name", "period"), [("atlas.txt", 15.9705), ("asas-sn.csv", 55.701)])
def test_survey_tables(data, name, period):
    assert parfourier.search(data / "survey-tables" / name).candidates[0].period / 86400 == pytest.approx(
        period, rel=1e-4
    )


def test_a_light_curve_whose_good_times_are_chopped_up(data):
    assert parfourier.info(data / "survey-tables/xmm-pn.lc")["samples"] == 226


@pytest.mark.parametrize("name", ["burst.fil", "burst.fits"])
def test_a_real_burst_survives_cleaning_and_dedispersion(data, name, tmp_path):
    def strongest_pulse(dm):
        (path,) = parfourier.dedisperse(data / "channels" / name, tmp_path, dm=dm)
        samples = np.fromfile(path, "f4")
        sums = np.convolve(samples - np.median(samples), np.ones(2), "valid")
        return sums.max() / (1.4826 * np.median(np.abs(sums)))

    assert strongest_pulse(475) > 11
    assert strongest_pulse(400) < 6


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_parkes_files_of_few_bits_give_the_series_of_their_original(data, bits, tmp_path):
    def steps(name):
        (path,) = parfourier.dedisperse(data / "channels" / name, tmp_path, dm=20, clean=False)
        return np.diff(np.fromfile(path, "f4"))

    assert np.corrcoef(steps(f"parkes_{bits}bit.fil"), steps("parkes_8bit_1.fil"))[0, 1] > 0.6
