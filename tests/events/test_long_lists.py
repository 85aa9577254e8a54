"""Event lists of any length are read, sorted, cleaned and transformed a piece at a time."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from signals import photons, read_csv

import parfourier
from parfourier.events.dense import BLOCK_BINS, dense_block
from parfourier.events.stored import StoredColumn
from parfourier.io.inputs import open_input, open_merged
from parfourier.io.tables.selection import Selection
from parfourier.parallel import Ranks
from parfourier.preparation.cleaning import clean

COUNT = 1_300_000


@pytest.fixture(scope="module")
def times():
    return photons(COUNT, 500, 1, 77.7, 0.02)


def write_fits(path, good, **columns):
    events = [fits.Column(name, "D" if own.dtype.kind == "f" else "J", array=own) for name, own in columns.items()]
    edges = [fits.Column(name, "D", array=own) for name, own in zip(("START", "STOP"), np.transpose(good), strict=True)]
    tables = [fits.BinTableHDU.from_columns(own, name=name) for name, own in (("EVENTS", events), ("GTI", edges))]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    return path


def contents(events):
    assert isinstance(events.times, StoredColumn)
    return events.times[:] + events.observation.header["time_zero"], events.weights[:]


@pytest.mark.parametrize("is_gzipped", [False, True])
def test_an_unsorted_fits_file_with_cuts_and_weights(times, tmp_path, caplog, is_gzipped):
    order = np.random.default_rng(2).permutation(COUNT)
    weights, channels = np.where(order > COUNT / 2, order / COUNT, 1), np.arange(COUNT) % 100
    path = write_fits(
        tmp_path / "a.evt", [(0, 200), (210, 500)], TIME=times[order], W=weights[order], PI=channels[order]
    )
    if is_gzipped:
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    read, read_weights = contents(open_input(path, Selection(weights="W", channels=(5, 99))))
    is_good = (times < 200) | (times > 210)
    np.testing.assert_allclose(read, times[is_good & (channels >= 5)], rtol=0, atol=1e-10)
    assert np.array_equal(read_weights, weights[is_good & (channels >= 5)])
    assert f"dropped {np.count_nonzero(~is_good & (channels >= 5))} of {COUNT * 95 // 100} rows" in caplog.text


def test_weights_that_start_as_ones(times, tmp_path):
    weights = np.where(times < 490, 1, 0.5)
    np.save(tmp_path / "a.npy", np.column_stack([times, weights]))
    assert np.array_equal(contents(open_input(tmp_path / "a.npy", Selection(kind="events")))[1], weights)


def test_a_text_file_of_several_blocks_and_its_line_numbers(times, tmp_path, monkeypatch):
    monkeypatch.setattr("parfourier.io.formats.text_data._BLOCK_BYTES", 1000)
    lines = ["# a title", "time (s); weight", *(f"{time:.9f};0.5".replace(".", ",") for time in times[::2000])]
    (path := tmp_path / "a.txt").write_text("\r\n".join(lines))
    events = open_input(path, Selection())
    assert (events.times + times[0], events.weight_sum()) == (pytest.approx(times[::2000], abs=2e-9), 325)
    assert open_input(path, Selection(time_column="time")).times.size == 650
    lines[499] = "1,5;what"
    path.write_text("\n".join(lines))
    with pytest.raises(parfourier.InputError, match="line 500: 'what'"):
        open_input(path, Selection())


def test_files_that_overlap_are_merged(times):
    parts = [times[:600_000], times[500_000:1_100_000], times[1_100_000:]]
    np.testing.assert_allclose(
        contents(open_merged(parts, Selection(kind="events"), "all"))[0], times, rtol=0, atol=1e-10
    )


def test_a_burst_across_two_pieces_is_cut(times):
    start = times[(1 << 19) - 100]
    burst = start + np.random.default_rng(3).uniform(0, 2e-3, 300)
    cleaned = clean(Ranks(), open_input(np.sort(np.append(times, burst)), Selection(kind="events")), True)
    ((_, first, last, _),) = cleaned.removed.tolist()
    assert (first + times[0], last - first) == pytest.approx((start, 2e-3), abs=2e-4)
    left = times[(times < first + times[0] - 1e-9) | (times > last + times[0] + 1e-9)]
    pieces = np.concatenate([own for own, _ in cleaned.data.pieces()])
    np.testing.assert_allclose(pieces + times[0], left, rtol=0, atol=1e-10)


@pytest.mark.parametrize("start", [0, 700 * BLOCK_BINS])
def test_a_block_against_direct_sums(start):
    random = np.random.default_rng(4)
    times, weights = np.sort(np.append(random.uniform(0, 1000, 20_000), [0, 1000])), random.random(20_002)
    block = dense_block([(times[:777], weights[:777]), (times[777:], weights[777:])], 1000.0, start)
    places = np.append([0, 1, BLOCK_BINS // 2, BLOCK_BINS - 1], random.integers(0, BLOCK_BINS, 50))
    exact = np.exp(-2j * np.pi * (np.outer(start + places, times / 1000) % 1)) @ weights
    assert block[places] == pytest.approx(exact, abs=0.02, rel=1e-5)


@pytest.mark.long
def test_ranks_share_a_long_list_within_their_memory(command, tmp_path):
    times = photons(8_000_000, 500, 5, 77.7, 0.008)
    path, tables = write_fits(tmp_path / "a.evt", [(0, 500)], TIME=times), []
    # A child's peak memory starts from its parent's, so a small process stands between.
    measure = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
    for ranks in (3, 1):
        words = command(
            "search", path, "--fmax", 100, "--zmax", 0, "--memory", "200M", "-o", tmp_path / str(ranks), ranks=ranks
        )
        done = subprocess.run([sys.executable, "-S", "-c", measure, *words], capture_output=True, text=True)
        tables.append(read_csv(tmp_path / f"{ranks}/a.candidates.csv"))
        assert sorted(os.listdir(tmp_path / str(ranks))) == ["a.candidates.csv", "a.candidates.h5"]
    assert int(done.stdout.split()[-1]) < 400 << 10
    assert tables[0] == tables[1]
    phases = np.exp(-2j * np.pi * float(tables[0][0]["frequency"]) * times)
    assert float(tables[0][0]["z2n"]) == pytest.approx(2 * abs(phases.sum()) ** 2 / times.size, rel=0.1)
    assert float(tables[0][0]["pulsed_fraction"]) == pytest.approx(0.008, abs=0.002)
