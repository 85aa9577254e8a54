import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from signals import noise, photons

import parfourier
from parfourier.io.inputs import open_input, open_merged
from parfourier.io.tables.selection import Selection

TIMES = photons(400, 100, 1)


def table(name, header=(), **columns):
    made = [
        value if isinstance(value, fits.Column) else fits.Column(key, "D", array=value)
        for key, value in columns.items()
    ]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update(header)
    return hdu


def write(path, *tables):
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    return path


def seconds_since(events, day):
    epoch = events.observation.epoch
    return (epoch[0] - day) * 86400 + epoch[1] * 86400 + events.times


def test_timezero_timepixr_and_a_split_reference(tmp_path):
    header = {"MJDREFI": 50000, "MJDREFF": 0.25, "TIMEZERI": 3, "TIMEZERF": 0.5, "TIMEPIXR": 0, "TIMEDEL": 2e-3}
    good = table("GTI", Start=[0.0], Stop=[100.0])
    path = write(tmp_path / "a.evt.gz", good, table("ODD", header | {"HDUCLAS1": "EVENTS"}, time=TIMES[::-1]))
    events = open_input(path, Selection())
    assert seconds_since(events, 50000) == pytest.approx(21600 + 3.501 + TIMES, abs=1e-9)
    assert events.observation.duration == pytest.approx(100)


def test_scaled_times_keep_their_precision(tmp_path):
    ticks = np.rint(TIMES * 1e7).astype("i4")
    path = write(tmp_path / "a.fits", table("EVENTS", {"MJDREF": 50000.0}, TIME=fits.Column("TIME", "J", array=ticks)))
    with fits.open(path, mode="update") as hdus:
        hdus[1].header.update(TSCAL1=1e-7, TZERO1=864000000.0)
    assert seconds_since(open_input(path, Selection()), 60000) == pytest.approx(ticks * 1e-7, abs=1e-9)


def test_times_in_days(tmp_path):
    path = write(tmp_path / "a.fits", table("EVENTS", {"MJDREF": 51544.0, "TIMEUNIT": "d"}, TIME=7 + TIMES / 86400))
    assert seconds_since(open_input(path, Selection()), 51551) == pytest.approx(TIMES, abs=1e-9)


def test_good_times_cuts_and_weights(tmp_path, caplog):
    energy = np.arange(400) % 10
    chips = [table("STDGTI01", START=[0, 60], STOP=[50, 100]), table("STDGTI02", START=[10], STOP=[90])]
    path = write(
        tmp_path / "a.evt", table("EVENTS", TIME=TIMES, ENERGY=energy, PI=10 * energy, PROB=energy / 10), *chips
    )
    events = open_input(path, Selection(weights="prob", energy=(2, 8), channels=(0, 50)))
    kept = (np.abs(TIMES - 50) < 40) & (np.abs(TIMES - 55) > 5) & (energy >= 2) & (energy <= 5)
    assert events.weights == pytest.approx(energy[kept] / 10)
    assert events.observation.good_times == ((0, 40), (50, 80))
    assert "outside the good times" in caplog.text


@pytest.mark.long
def test_merging_places_files_by_their_epochs(tmp_path):
    first = write(tmp_path / "a.evt", table("EVENTS", {"MJDREFI": 50001}, TIME=TIMES))
    second = write(tmp_path / "b.evt", table("EVENTS", {"MJDREFI": 50000, "MJDREFF": 0.5}, TIME=TIMES + 42000))
    merged = open_merged([first, second], Selection(), "both")
    assert seconds_since(merged, 50001) == pytest.approx(np.append(TIMES - 1200, TIMES), abs=1e-9)
    assert len(merged.observation.good_times) == 2
    assert parfourier.search([first, second], merge=True, fmax=1).observation.n_samples == 800
    with pytest.raises(parfourier.InputError, match="listed twice"):
        open_merged([first, first], Selection(), "both")


@pytest.mark.parametrize(
    ("reference", "fmax", "warned"), [("LOCAL", 500, True), ("LOCAL", 1, False), ("SOLARSYSTEM", 500, False)]
)
def test_barycentring_is_asked_for_only_when_it_matters(tmp_path, caplog, reference, fmax, warned):
    path = write(tmp_path / "a.evt", table("EVENTS", {"TIMEREF": reference}, TIME=TIMES))
    parfourier.search(path, fmax=fmax, zmax=0, numharm=1)
    assert ("not barycentred" in caplog.text) == warned


def test_a_truncated_file_is_named(tmp_path):
    path = write(tmp_path / "a.evt", table("EVENTS", TIME=TIMES))
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(parfourier.InputError, match="a.evt.*cut short"):
        open_input(path, Selection())


DAYS, FLUX = np.arange(200) / 48, noise(200, 1)


def column(name, unit, values):
    return fits.Column(name, "D", unit, array=values)


@pytest.mark.parametrize(
    ("header", "unit", "times", "selection"),
    [
        ({"JDREF": 2459000.5}, "h", 24 * DAYS, {}),
        ({"JDREFI": 2458999, "JDREFF": 0.5, "TIMEOFFS": 1.0, "TIMEUNIT": "d"}, None, DAYS, {}),
        ({"DATEREF": "2020-05-31T00:00:00"}, "min", 1440 * DAYS, {}),
        ({"MJDREF": 59000.0, "TIMEUNIT": "a"}, None, DAYS / 365.25, {}),
        ({"MJDREF": 59000.0}, "10**3 s", 86.4 * DAYS, {}),
        ({}, "btjd", 2000.5 + DAYS, {}),
        ({}, "bkjd", 4167.5 + DAYS, {}),
        ({"BJDREFI": 2457000, "BJDREFF": 0.0}, "d", 2459000.5 + DAYS, {}),
        ({"TIMESYS": "TJD", "TIMEZERO": 19000.0, "TIMEUNIT": "d", "MJDREF": 55197.0}, "s", 86400 * DAYS, {}),
        ({}, None, 59000 + DAYS, {"time_unit": "d"}),
        ({"MJDREF": 59000.0}, "s", DAYS, {"time_unit": "d"}),
    ],
)
def test_every_way_to_give_the_same_times(tmp_path, header, unit, times, selection):
    path = write(tmp_path / "a.fits", table("LC", header, TIME=column("TIME", unit, times), FLUX=FLUX))
    assert seconds_since(open_input(path, Selection(**selection)), 59000) == pytest.approx(86400 * DAYS, abs=1e-4)


def test_two_part_times_keep_their_precision(tmp_path):
    Table({"time": Time(59000, TIMES / 86400, format="mjd", scale="tdb"), "pi": np.ones(400)}).write(
        tmp_path / "a.fits"
    )
    assert seconds_since(open_input(tmp_path / "a.fits", Selection()), 59000) == pytest.approx(TIMES, abs=1e-9)


def test_a_file_that_does_not_say_whether_it_is_barycentred(tmp_path):
    result = parfourier.search(write(tmp_path / "a.evt", table("EVENTS", TIME=TIMES)), fmax=1)
    assert any("whether its times are barycentred" in notice for notice in result.notices)


def test_each_ccd_has_its_own_good_times_and_share_of_the_rate(tmp_path):
    times = photons(40_000, 1000, 2)
    ccds = np.where(np.arange(times.size) % 4, 1, 2)
    chips = [table(f"STDGTI0{ccd}", START=[0], STOP=[stop]) for ccd, stop in ((1, 1000), (2, 400), (3, 10))]
    path = write(tmp_path / "a.evt", table("EVENTS", TIME=times, CCDNR=ccds), *chips)
    events = open_input(path, Selection())
    assert events.times.size == np.count_nonzero((ccds == 1) | (times < 400))
    assert events.observation.exposure == pytest.approx(400 + 600 * 0.75, rel=0.01)
    assert not parfourier.search(path, fmin=1e-3, fmax=1, zmax=0, normalise="photon", sigma=3).candidates


@pytest.mark.parametrize(("header", "has_ccds"), [({"TIMEDEL": 3.24}, False), ({}, True), ({"TIMEDEL": 1.0}, True)])
def test_staggered_frames_have_one_nyquist_frequency(tmp_path, header, has_ccds):
    random = np.random.default_rng(3)
    frames, ccds = random.integers(0, 2000, 3000), random.integers(0, 4, 3000)
    columns = {"TIME": 3.24 * frames + 0.041 * ccds} | ({"CCD_ID": ccds} if has_ccds else {})
    observation = open_input(write(tmp_path / "a.evt", table("EVENTS", header, **columns)), Selection()).observation
    assert observation.dt == pytest.approx(3.24)


@pytest.mark.parametrize(("telescope", "low", "high"), [("NICER", 300, 390), ("NuSTAR", 35, 57)])
def test_energies_from_channels(tmp_path, telescope, low, high):
    path = write(tmp_path / "a.evt", table("EVENTS", {"TELESCOP": telescope}, TIME=TIMES, PI=np.arange(400)))
    events = open_input(path, Selection(energy=(3, 3.9)))
    assert events.times + events.observation.header["time_zero"] == pytest.approx(TIMES[low : high + 1])


def test_an_unknown_energy_scale_points_to_channels(tmp_path):
    path = write(tmp_path / "a.evt", table("EVENTS", {"TELESCOP": "XTE"}, TIME=TIMES, PI=np.arange(400)))
    with pytest.raises(parfourier.InputError, match="--channels"):
        open_input(path, Selection(energy=(3, 9)))


def test_counts_that_are_null_unexposed_or_partly_exposed(tmp_path):
    exposure, counts = np.ones(200), 1000 + np.arange(200) % 2
    exposure[[5, 6]], counts[[5, 6, 7]], counts[150:] = (0, 0.5), (0, 500, -99), 0
    columns = {"COUNTS": fits.Column("COUNTS", "J", null=-99, array=counts), "EXPOSURE": 10 * exposure}
    rate = table("RATE", {"TIMEDEL": 10.0, "TIMEPIXR": 0.0}, **columns)
    curve = open_input(write(tmp_path / "a.lc", rate, table("GTI", START=[0], STOP=[1500])), Selection())
    assert (curve.times.size, curve.weights.min(), curve.weights.max()) == (148, 1000, 1001)
    assert curve.errors[5] == pytest.approx(np.sqrt(2) * curve.errors[0])


@pytest.mark.parametrize(("telescope", "kept"), [("TESS", 150), ("Kepler", 150), ("other", 200)])
def test_only_quality_flags_that_matter_drop_a_row(tmp_path, telescope, kept):
    flags = np.resize([0, 2048, 8192, 32], 200)
    path = write(tmp_path / "a.fits", table("LC", {"TELESCOP": telescope}, TIME=DAYS, FLUX=FLUX, QUALITY=flags))
    assert open_input(path, Selection()).times.size == kept


def test_merged_files_count_shared_photons_once_and_may_be_empty(tmp_path):
    spans = {"a": (0, 70), "b": (30, 100), "c": (200, 200)}
    paths = [
        write(
            tmp_path / name,
            table("EVENTS", TIME=TIMES[(low < TIMES) & (high > TIMES)]),
            table("GTI", START=[low], STOP=[high]),
        )
        for name, (low, high) in spans.items()
    ]
    merged = open_merged(paths, Selection(), "all")
    assert merged.times == pytest.approx(TIMES)
    assert merged.observation.exposure == pytest.approx(100)


def test_two_cameras_with_one_clock_keep_all_their_photons():
    cameras = [np.sort(np.random.default_rng(seed).integers(0, 5000, 4000)) * 0.5 for seed in (1, 2)]
    assert open_merged(cameras, Selection(kind="events"), "both").times.size == 8000


@pytest.mark.parametrize(("name", "second"), [("flux", 3 * (1 + FLUX / 100)), ("mag", 3 + FLUX / 100)])
def test_merged_light_curves_are_brought_to_one_level(name, second):
    parts = [{"mjd": 59000 + DAYS, name: 1 + FLUX / 100}, {"mjd": 59010 + DAYS, name: second}]
    values = open_merged(parts, Selection(), "both").weights
    assert values[:200] == pytest.approx(values[200:])
    assert open_merged(parts, Selection(), "both", level=False).weights[200:] == pytest.approx(second)
