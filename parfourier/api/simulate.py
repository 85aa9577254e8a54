"""parfourier.simulate: make data that hold known signals."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parfourier.api.collective import collective
from parfourier.channels.simulation import write_filterbank
from parfourier.errors import InputError
from parfourier.events.good_times import intersect, unite
from parfourier.io.array_output import HDF5_SUFFIXES, array_output
from parfourier.io.disk.atomic import atomic_output
from parfourier.io.formats.sigproc import TELESCOPES
from parfourier.keywords import PathLike
from parfourier.notices import Notices
from parfourier.observation import Observation, sampled
from parfourier.parallel import Ranks
from parfourier.parallel.memory import format_size, memory_budget
from parfourier.preparation.timing_options import TimingOptions
from parfourier.progress import Progress
from parfourier.quantities import in_unit
from parfourier.simulation import BLOCK, Clock, EventMaker, Pulsar, SeriesMaker
from parfourier.sources import Events
from parfourier.timing.sky import sexagesimal

# A filterbank's lowest and highest MHz, and its channels, unless `band` is given.
DEFAULT_BAND = (1200.0, 1600.0, 64)
# The fields of the `Observation` of simulated data, unless they are taken at an observatory.
_BARYCENTRED_FACTS: dict[str, Any] = {"epoch": (60000, 0.0), "barycentred": True, "source": "simulated"}
_SERIES_SUFFIXES = (".dat", ".npy", *HDF5_SUFFIXES)
_FITS_SUFFIXES = (".fits", ".evt")
_EVENT_SUFFIXES = (*_FITS_SUFFIXES, ".txt", ".npy")
# Some 30,000 years. A longer duration can only be a mistake.
_MAX_DURATION_SECONDS = 1e12
# A gap may end this share of the duration beyond the data, for rounding.
_GAP_ROUNDING = 1e-12
# The memory allowed for each event: four float64, since the list is copied as it is gathered and written.
_BYTES_PER_EVENT = 32
# The memory allowed for each sample of a series that is returned: a float32 in its block, and another in the whole.
_BYTES_PER_SAMPLE = 8


def _good_times(gaps: Sequence[tuple[float, float]], duration: float) -> np.ndarray:
    """The (start, stop) seconds between the gaps."""
    latest_stop = duration * (1 + _GAP_ROUNDING)
    if not all(len(gap) == 2 and 0 <= gap[0] < gap[1] <= latest_stop for gap in gaps):
        raise InputError(f"each --gap is a start and a later stop, in seconds from 0 to {duration:g}")
    disjoint_gaps = unite(np.array(gaps, float).reshape(-1, 2))
    edges = np.concatenate([[0], disjoint_gaps.ravel(), [duration]])
    good_times = intersect(unite(edges.reshape(-1, 2)), np.array([[0, duration]]))
    if not len(good_times):
        raise InputError("the gaps cover the whole observation")
    return good_times


def _observer(site: Any, ra: Any, dec: Any) -> tuple[dict[str, Any], Clock]:
    """The fields of the data's `Observation`, and the function from their times to the barycentre's."""
    if site is None and ra is None and dec is None:
        return _BARYCENTRED_FACTS, np.asarray
    if site is None or ra is None:
        raise InputError("data that are not barycentred need all of --site, --ra and --dec")
    from parfourier.preparation.timing_choices import choose_correction

    options = TimingOptions(barycentre=True, ra=ra, dec=dec, site=site, time_scale="utc")
    place = {"telescope": options.site, "ra": sexagesimal(options.ra, True), "dec": sexagesimal(options.dec, False)}
    facts: dict[str, Any] = _BARYCENTRED_FACTS | {"barycentred": False, "header": place}
    # Choosing a correction needs the dates and the header, but not the size of the data.
    observation = Observation("", "series", 0, 0, 0, 0, **facts)
    correction = choose_correction(observation, options, Notices("the simulation"))
    assert correction is not None
    return facts, correction.corrected


def _filterbank_header(facts: dict[str, Any], dt: float) -> dict[str, Any]:
    """The SIGPROC keywords for the fields of an `Observation`."""
    header = {"source_name": facts["source"], "tstart": sum(facts["epoch"]), "tsamp": dt}
    if facts["barycentred"]:
        return header | {"telescope_id": 0, "barycentric": 1}
    place = facts["header"]
    # SIGPROC writes an angle as the number hhmmss.s or ddmmss.s.
    header["src_raj"] = float(place["ra"].replace(":", ""))
    header["src_dej"] = float(place["dec"].replace(":", ""))
    # A site that SIGPROC has no number for must be named again when the file is barycentred.
    numbers = [number for number, name in TELESCOPES.items() if name.lower() == place["telescope"].lower()]
    header["telescope_id"] = numbers[0] if numbers else 0
    return header


def _check_suffix(path: Path | None, contents: str, suffixes: Sequence[str]) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name of {contents} must end in {', '.join(suffixes)}")


def _check_memory(ranks: Ranks, needed_bytes: float) -> None:
    """Refuse data that would not fit in a rank's memory. Collective."""
    budget = memory_budget(ranks, None)
    if needed_bytes > budget:
        raise InputError(
            f"the simulated data need {format_size(needed_bytes)} of memory, and {format_size(budget)} is free"
        )


def _sample_count(samples: int, duration: float | None, dt: float) -> int:
    return int(samples if duration is None else round(duration / dt))


def _make_series(ranks: Ranks, path: Path | None, maker: SeriesMaker, observation: Observation) -> np.ndarray | None:
    """Write a series, whose blocks the ranks make in turn, or with no `path` return it on every rank. Collective."""
    size = observation.n_samples
    block_count = math.ceil(size / BLOCK)
    if path is None:
        _check_memory(ranks, _BYTES_PER_SAMPLE * size)
        return np.concatenate([maker.block(index) for index in range(block_count)])
    progress = Progress(path.name)
    with progress.step("simulate"), array_output(ranks, path, observation, np.float32, size) as out:
        for first in range(0, block_count, ranks.size):
            index = first + ranks.rank
            # Every rank must write in every turn, if only nothing.
            block = maker.block(index) if index < block_count else np.zeros(0)
            out.write(index * BLOCK, block)
            progress.update(min((first + ranks.size) / block_count, 1))
    return None


def _write_events(
    path: Path, times: np.ndarray, good_times: np.ndarray, duration: float, facts: dict[str, Any]
) -> None:
    """Write event times in the format that the suffix names. Only FITS keeps the good times and the `facts`."""
    suffix = path.suffix.lower()
    if suffix in _FITS_SUFFIXES:
        from parfourier.io.formats.fits import write_events

        intervals = tuple(map(tuple, good_times))
        observation = Observation(path.stem, "events", duration, duration, times.size, 0, intervals, **facts)
        write_events(path, Events(observation, times, np.ones(times.size), str(path)))
        return
    with atomic_output(path) as partial, partial.open("wb") as file:
        if suffix == ".npy":
            np.save(file, times)
        else:
            np.savetxt(file, times, "%.10f", header="time(s)")


def _make_events(
    ranks: Ranks, path: Path | None, maker: EventMaker, good_times: np.ndarray, duration: float, facts: dict[str, Any]
) -> np.ndarray | None:
    """Write an event list, whose blocks the ranks share, or with no `path` return it on every rank. Collective."""
    local_blocks = [maker.block(index) for index in ranks.share(maker.blocks)]
    blocks_by_rank = ranks.allgather(local_blocks) if path is None else ranks.gather(local_blocks)
    with ranks.together():
        blocks = [block for rank_blocks in blocks_by_rank for block in rank_blocks]
        times = np.concatenate([np.zeros(0), *blocks])
        if path is not None and ranks.is_root:
            _write_events(path, times, good_times, duration, facts)
    return times if path is None else None


@collective
def simulate(
    output: PathLike | None = None,
    *,
    pulsars: Sequence[Pulsar] = (),
    samples: int = 1 << 20,
    dt: float = 64e-6,
    events: float | None = None,
    duration: float | None = None,
    gaps: Sequence[tuple[float, float]] = (),
    red_knee: float = 0.0,
    red_index: float = 2.0,
    dm: float | None = None,
    seed: int = 0,
    site: Any = None,
    ra: float | str | None = None,
    dec: float | str | None = None,
    band: tuple[float, float, int] | None = None,
    comm: Any = None,
) -> np.ndarray | None:
    """Make a time series in unit white noise, a filterbank or an event list.

    The data do not depend on the rank count.

    Args:
        output: a .dat, .h5 or .npy series, written as it is made; a .fil filterbank; or a .fits, .evt, .txt or .npy
            event list. Without it, every rank gets the samples or the times.
        pulsars: the signals.
        samples: the series' length.
        dt: its sample time in seconds.
        events: the mean number of events, which makes an event list.
        duration: seconds. Events need it; for a series it replaces `samples`.
        gaps: (start, stop) seconds with no data.
        red_knee: the frequency in Hz at which a series' red noise has the white noise's power; 0 for none.
        red_index: the red noise falls as frequency to minus this, from 0.5 to 5.
        dm: the dispersion measure to record in the metadata, or that of the pulsars in a filterbank.
        seed: of the random numbers.
        site, ra, dec: make the data as an observatory would take them on MJD 60000, of a source there. Without
            these they are barycentred.
        band: a filterbank's lowest and highest MHz, and its channels. By default 64 from 1200 to 1600 MHz.
        comm: an mpi4py communicator; None is this process alone.
    """
    ranks = Ranks(comm)
    path = None if output is None else Path(output)
    dt = in_unit(dt, "s", "dt")
    duration = in_unit(duration, "s", "duration")
    red_knee = in_unit(red_knee, "Hz", "red_knee")
    gaps = [(in_unit(start, "s", "gaps"), in_unit(stop, "s", "gaps")) for start, stop in gaps]
    is_duration_valid = duration is None or 0 < duration < _MAX_DURATION_SECONDS
    if seed < 0 or not 0 < dt < math.inf or not is_duration_valid:
        raise InputError("--seed must be 0 or more, and --dt and --duration above 0")
    facts, clock = _observer(site, ra, dec)

    if path is not None and path.suffix.lower() == ".fil":
        if events is not None or gaps or red_knee:
            raise InputError(f"{path}: a filterbank takes no --events, --gap or --red-knee")
        # `sampled` refuses a length that no data could have.
        count = sampled("", _sample_count(samples, duration, dt), dt, path).n_samples
        band = DEFAULT_BAND if band is None else band
        with ranks.together():
            if ranks.is_root:
                write_filterbank(path, band, dm or 0.0, count, pulsars, seed, clock, _filterbank_header(facts, dt))
        return None
    if band is not None:
        raise InputError("--band is for a filterbank, whose name must end in .fil")

    if events is not None:
        _check_suffix(path, "an event list", _EVENT_SUFFIXES)
        if duration is None or not 1 <= events < math.inf or red_knee:
            raise InputError("an event list needs --events of 1 or more and a --duration, and takes no red noise")
        _check_memory(ranks, _BYTES_PER_EVENT * events)
        good_times = _good_times(gaps, duration)
        event_maker = EventMaker(events, duration, pulsars, good_times, seed, clock)
        return _make_events(ranks, path, event_maker, good_times, duration, facts)

    _check_suffix(path, "a series", _SERIES_SUFFIXES)
    count = _sample_count(samples, duration, dt)
    half_nyquist = 0.25 / dt
    if not (0 <= red_knee < half_nyquist and 0.5 <= red_index <= 5):
        raise InputError(
            f"--red-knee must be below half the Nyquist frequency ({half_nyquist:g} Hz), and --red-index from 0.5 to 5"
        )
    observation = sampled(path.stem if path else "array", count, dt, path or "the series", dm=dm, **facts)
    good_samples = np.rint(_good_times(gaps, count * dt) / dt).astype(np.int64)
    good_ranges = [(start, stop) for start, stop in good_samples.tolist() if stop > start]
    with_gaps = sampled("", count, dt, "the series", good_ranges)
    series_maker = SeriesMaker(count, dt, pulsars, good_samples * dt, red_knee, red_index, seed, clock)
    observation = replace(observation, duration=with_gaps.duration, good_times=with_gaps.good_times)
    return _make_series(ranks, path, series_maker, observation)
