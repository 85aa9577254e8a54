"""Every form of raw file gives the values that were put into it."""

import struct

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from raw_data import DT, START, centres, digitised, noise, write_filterbank, write_psrfits

import parfourier
from parfourier import InputError
from parfourier.channels.options import ChannelOptions
from parfourier.io.formats.rfifind import read_mask
from parfourier.io.raw import open_raw


def values_in(*paths, polarisations=None):
    raw = open_raw(paths, "x", polarisations)
    out = np.empty((raw.observation.n_samples, raw.megahertz.size), np.float32)
    # In uneven pieces, which cross rows and files.
    for start in range(0, len(out), 77):
        raw.read(start, out[start : start + 77])
    return raw, out


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 32])
def test_filterbanks(tmp_path, bits):
    values = noise(1, 300, 16) if bits == 32 else digitised(noise(1, 300, 16), bits)
    raw, found = values_in(write_filterbank(tmp_path / "a.fil", values, bits))
    np.testing.assert_array_equal(found, values)
    np.testing.assert_allclose(raw.megahertz, centres(16))
    assert (raw.observation.dt, raw.observation.mjd(0), raw.observation.header["telescope"]) == (DT, START, "GBT")


def test_signed_bytes_listed_frequencies_and_a_cut_spectrum(tmp_path):
    values, megahertz = digitised(noise(1, 300, 16)) - 128, np.geomspace(1200, 1600, 16)
    path = write_filterbank(tmp_path / "a.fil", values, 8, megahertz, listed=True, data_type=0)
    path.write_bytes(path.read_bytes()[:-3])
    raw, found = values_in(path)
    np.testing.assert_array_equal(found, values[:-1])
    np.testing.assert_array_equal(raw.megahertz, megahertz)


def test_two_ifs_are_summed_and_four_need_their_kind(tmp_path):
    values = digitised(noise(1, 300, 64)).reshape(300, 4, 16)
    two = write_filterbank(tmp_path / "two.fil", values[:, :2], 8, nifs=2)
    four = write_filterbank(tmp_path / "four.fil", values, 8, nifs=4)
    np.testing.assert_array_equal(values_in(two)[1], values[:, :2].sum(axis=1))
    np.testing.assert_array_equal(values_in(four, polarisations="IQUV")[1], values[:, 0])
    with pytest.raises(InputError, match="polarisations"):
        values_in(four)
    assert parfourier.info(four)["polarisations"] == 4


@pytest.mark.parametrize(
    ("bits", "kind", "count", "summed", "keys"),
    [
        (1, "AA+BB", 1, 1, {}),
        (1, "AA+BB", 1, 1, {"primary": {"BACKEND": "FB_1BIT"}}),
        (2, "AABB", 2, 2, {"ZERO_OFF": 1.5}),
        (4, "AABBCRCI", 4, 2, {"ZERO_OFF": -7.5}),
        (8, "IQUV", 4, 1, {}),
        (8, "IQUV", 1, 1, {"SIGNINT": 1}),
        (16, "INTEN", 1, 1, {}),
        (32, "AABB", 2, 2, {}),
    ],
)
def test_psrfits(tmp_path, bits, kind, count, summed, keys):
    random = np.random.default_rng(bits)
    is_signed = bits > 8 or "SIGNINT" in keys
    raw = random.integers(0, 2 ** min(bits, 8), (5, 32, count, 16)) - 128 * is_signed
    scales, offsets = random.uniform(0.5, 2, (2, 5, count, 16))
    weights = random.uniform(0.5, 1, (5, 16)) * (random.random((5, 16)) > 0.1)
    path = write_psrfits(tmp_path / "a.sf", raw, bits, range(5), scales, offsets, weights, POL_TYPE=kind, **keys)
    expected = ((raw - abs(keys.get("ZERO_OFF", 0))) * scales[:, None] + offsets[:, None])[:, :, :summed].sum(axis=2)
    expected *= np.where(weights > 0, weights, np.nan)[:, None]
    np.testing.assert_allclose(values_in(path)[1], expected.reshape(-1, 16), rtol=1e-4, atol=1e-4)


def test_lost_rows_and_parts_in_any_order_keep_their_times(tmp_path):
    raw = np.random.default_rng(1).integers(0, 256, (12, 32, 1, 16))
    first = write_psrfits(tmp_path / "a.fits", raw[[2, 3, 5]], 8, [2, 3, 5])
    # This part restarts its clock, and its last row is padded.
    later = {"STT_OFFS": 0.25 + 7 * 32 * DT}
    second = write_psrfits(tmp_path / "b.fits", raw[7:], 8, range(5), primary=later, middles=np.zeros(5), NSTOT=150)
    joined, found = values_in(second, first)
    expected = np.where(np.isin(np.arange(12), (4, 6))[:, None, None], np.nan, raw[:, :, 0])
    np.testing.assert_array_equal(found, expected.reshape(-1, 16)[64:-10])
    assert (joined.observation.epoch[1] - 0.25) * 86400 == pytest.approx(0.25 + 64 * DT, abs=1e-9)
    np.testing.assert_allclose(np.array(joined.observation.good_times) / DT, [[0, 64], [96, 128], [160, 310]])
    with pytest.raises(InputError, match="overlaps"):
        values_in(first, first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give the DMs"),
        ({"dm": (50, 10)}, "lowest and then"),
        ({"dm": (0, 1e5)}, "longer to cross"),
        ({"dm": 5, "ignore_channels": "3,99"}, "channels 0 to 15"),
        ({"dm": 5, "ignore_channels": "0:15"}, "nothing to search"),
        ({"dm": 5, "memory": "1M"}, "need.*memory"),
        ({"dm": 5, "kind": "events"}, "kind"),
    ],
)
def test_refusals(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        parfourier.search(write_filterbank(tmp_path / "a.fil", noise(1, 2048, 16)), **options)


def test_a_series_takes_no_dm():
    with pytest.raises(InputError, match="is for a filterbank"):
        parfourier.search(noise(1, 2048, 1)[:, 0], dt=DT, dm=5)


def test_lists_of_channels():
    assert ChannelOptions(ignore_channels=" 0 : 3, 9;12-10,").ignore_channels == ((0, 3), (9, 9), (10, 12))
    assert ChannelOptions(ignore_channels=range(2)).ignore_channels == ((0, 0), (1, 1))


def test_a_mask_and_a_list_count_channels_from_the_lowest_frequency(tmp_path):
    lists = [1, 2, 1, 3, 0, 2, 16, 0, 5, 7]
    mask = tmp_path / "a.mask"
    mask.write_bytes(struct.pack("<6d3i10i", 10, 4, START, 1024 * DT, 1200, 25, 16, 4, 1024, *lists))
    path = write_filterbank(tmp_path / "a.fil", noise(1, 4096, 16))
    result = parfourier.search(path, dm=0, zmax=0, mask=mask, ignore_channels=[14], clean=False)
    expected = np.full(16, 0.5)
    expected[[5, 7]], expected[[2, 14]] = 0.75, 1
    np.testing.assert_array_equal(result.bandpass["masked"], expected)
    mask.write_bytes(mask.read_bytes()[:-4])
    with pytest.raises(InputError, match="not a whole"):
        read_mask(mask)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.booleans(), st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), min_size=1, max_size=4)
)
@example(is_fits=True, changes=[(0.09375, 0)])
def test_damaged_headers_are_read_or_refused(tmp_path_factory, is_fits, changes):
    path = tmp_path_factory.mktemp("raw") / "a.raw"
    values = digitised(noise(1, 256, 16))
    write_psrfits(path, values.reshape(2, 128, 1, 16), 8, range(2)) if is_fits else write_filterbank(path, values, 8)
    stored = bytearray(path.read_bytes())
    for place, byte in changes:
        stored[int(place * (2 * 2880 if is_fits else 220))] = byte
    path.write_bytes(stored)
    try:
        assert values_in(path)[1].size > 0
    except InputError as error:
        assert "a.raw" in str(error)
