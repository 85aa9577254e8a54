"""The trials against direct sums over the channels."""

import numpy as np
import pytest
from raw_data import DT, K, centres, noise, pulsar, write_filterbank

import parfourier
from parfourier.channels.band import clean_band
from parfourier.channels.dedispersion import dedispersed, group_trials
from parfourier.channels.options import ChannelOptions
from parfourier.channels.plan import plan_trials
from parfourier.io.raw import open_raw
from parfourier.parallel import Ranks
from parfourier.progress import Progress
from parfourier.searching.options import SearchOptions


def direct_sum(values, dm, megahertz):
    delays = np.rint(K * dm * (megahertz**-2 - megahertz.max() ** -2) / DT).astype(int)
    padded = np.pad((values - values.mean(axis=0)) / values.std(axis=0), ((0, delays.max()), (0, 0)))
    return (
        sum(padded[delay : delay + len(values), channel] for channel, delay in enumerate(delays)) / len(delays) ** 0.5
    )


@pytest.mark.parametrize(("channels", "is_rising"), [(64, False), (37, True), (3, False)])
def test_a_series_is_the_sum_of_the_delayed_channels(tmp_path, channels, is_rising):
    megahertz = centres(channels)[:: -1 if is_rising else 1]
    values = (noise(1, 40001, channels) + 30) * np.random.default_rng(1).uniform(0.1, 9, channels)
    (path,) = parfourier.dedisperse(
        write_filterbank(tmp_path / "a.fil", values, 32, megahertz), tmp_path, dm=812.5, clean=False
    )
    assert path.name == "a_DM812.50.dat"
    assert np.std(np.fromfile(path, "f4")[:-1] - direct_sum(values, 812.5, megahertz)) < 0.07
    facts = parfourier.info(path)
    assert (facts["dm"], facts["samples"], facts["duration"]) == (812.5, 40002, pytest.approx(40001 * DT))


def test_a_step_names_every_trial_and_memory_changes_none(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", noise(1, 1 << 14))
    paths = parfourier.dedisperse(path, tmp_path / "out", dm=(10, 10.01), dm_step=0.005)
    assert [own.name for own in paths] == ["a_DM10.000.dat", "a_DM10.005.dat", "a_DM10.010.dat"]
    raw = open_raw([path], "a", None)
    band = clean_band(Ranks(), raw, ChannelOptions(), True, Progress(""))
    groups = group_trials(raw, plan_trials(raw, ChannelOptions((0, 30)), SearchOptions()))
    whole, in_batches = (
        [counts.copy() for _, counts in dedispersed(Ranks(), band, groups, size)] for size in (1 << 30, 200_000)
    )
    np.testing.assert_array_equal(whole, in_batches)


@pytest.mark.parametrize("dm", [3.1, 77.7, 150.3, 640.0])
def test_the_plan_keeps_the_snr_of_exact_dedispersion(tmp_path, dm):
    """For narrow pulses halfway between two trials, with the smearing that their channels give them."""
    raw = open_raw([write_filterbank(tmp_path / "noise.fil", noise(1, 1 << 15))], "a", None)
    trials = plan_trials(raw, ChannelOptions((0, 700)), SearchOptions())
    nearest = int(trials.dms.searchsorted(dm))
    dm = trials.dms[nearest - 1 : nearest + 1].mean()
    width = np.hypot(3 * DT, 8.3e-6 * dm * 6.25 / 1.4**3 / 1.47)
    signal = pulsar((1 << 15, 64), 5.03, dm, 300, width * 5.03)
    series = []
    for name, values in (("with", noise(1) + signal), ("without", noise(1))):
        raw = open_raw([write_filterbank(tmp_path / f"{name}.fil", values)], "a", None)
        band = clean_band(Ranks(), raw, ChannelOptions(), False, Progress(""))
        rounds = dedispersed(Ranks(), band, group_trials(raw, trials), 1 << 30)
        series.append(next(counts for numbers, counts in rounds if nearest in numbers).astype(float))
    # The end, which not all channels reach, is left out.
    with_pulses, without = (own[: 3 * own.size // 4] for own in series)
    snr = np.sqrt(((with_pulses - without).var() / without.var() - 0.005) * without.size)
    exact = direct_sum(noise(1) + signal, dm, centres()) - direct_sum(noise(1), dm, centres())
    assert snr > 0.97 * np.sqrt(exact[: 3 << 13].var() * (3 << 13))
    assert trials.factors[nearest] > 1 or dm < 100
