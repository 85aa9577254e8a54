import numpy as np
import pytest
from astropy.io import fits
from signals import photons

import parfourier
from parfourier.io.inputs import open_input, open_merged
from parfourier.io.selection import Selection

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
