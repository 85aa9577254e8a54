"""parfourier.simulate"""

import math
import os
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

_FACTS: dict[str, Any] = {"epoch": (60000, 0.0), "barycentred": True, "source": "simulated"}
_SERIES_SUFFIXES, _FITS_SUFFIXES = (".dat", ".npy", *HDF5_SUFFIXES), (".fits", ".evt")
_USUAL_BAND = (1200.0, 1600.0, 64)


def _good_times(gaps: Sequence[tuple[float, float]], duration: float) -> np.ndarray:
    if not all(len(gap) == 2 and 0 <= gap[0] < gap[1] <= duration * (1 + 1e-12) for gap in gaps):
        raise InputError(f"each --gap is a start and a later stop, in seconds from 0 to {duration:g}")
    edges = np.concatenate([[0], unite(np.array(gaps, float).reshape(-1, 2)).ravel(), [duration]])
    good = intersect(unite(edges.reshape(-1, 2)), np.array([[0, duration]]))
    if not len(good):
        raise InputError("the gaps cover the whole observation")
    return good


def _observer(site: Any, ra: Any, dec: Any) -> tuple[dict[str, Any], Clock]:
    """What the header is to say, and the way from its times to the barycentre's."""
    if site is None and ra is None and dec is None:
        return _FACTS, np.asarray
    if site is None or ra is None:
        raise InputError("data that are not barycentred need all of --site, --ra and --dec")
    from parfourier.preparation.timing_choices import choose_correction

    options = TimingOptions(True, ra, dec, site=site, time_scale="utc")
    place = {"telescope": options.site, "ra": sexagesimal(options.ra, True), "dec": sexagesimal(options.dec, False)}
    facts: dict[str, Any] = _FACTS | {"barycentred": False, "header": place}
    correction = choose_correction(Observation("", "series", 0, 0, 0, 0, **facts), options, Notices("the simulation"))
    assert correction is not None
    return facts, correction.corrected


def _filterbank_header(facts: dict[str, Any], dt: float) -> dict[str, Any]:
    header = {"source_name": facts["source"], "tstart": sum(facts["epoch"]), "tsamp": dt}
    if facts["barycentred"]:
        return header | {"telescope_id": 0, "barycentric": 1}
    place = facts["header"]
    # Any other site has to be named again when the file is barycentred.
    numbers = [number for number, name in TELESCOPES.items() if name.lower() == place["telescope"].lower()]
    position = {"src_raj": float(place["ra"].replace(":", "")), "src_dej": float(place["dec"].replace(":", ""))}
    return header | position | {"telescope_id": numbers[0] if numbers else 0}


def _check_fits(ranks: Ranks, size: float) -> None:
    if size > (budget := memory_budget(ranks, None)):
        raise InputError(f"the simulated data need {format_size(size)} of memory, and {format_size(budget)} is free")


def _write_series(ranks: Ranks, path: Path, maker: SeriesMaker, observation: Observation) -> None:
    blocks, progress = -(-observation.n_samples // BLOCK), Progress(path.name)
    with (
        progress.step("simulate"),
        array_output(ranks, path, observation, np.float32, observation.n_samples) as out,
    ):
        for first in range(0, blocks, ranks.size):
            index = first + ranks.rank
            out.write(index * BLOCK, maker.block(index) if index < blocks else np.zeros(0))
            progress.update(min((first + ranks.size) / blocks, 1))


def _write_events(path: Path, times: np.ndarray, good: np.ndarray, duration: float, facts: dict[str, Any]) -> None:
    if path.suffix.lower() in _FITS_SUFFIXES:
        from parfourier.io.formats.fits import write_events

        observation = Observation(
            path.stem, "events", duration, duration, times.size, 0, tuple(map(tuple, good)), **facts
        )
        write_events(path, Events(observation, times, np.ones(times.size), str(path)))
        return
    with atomic_output(path) as partial, partial.open("wb") as file:
        np.save(file, times) if path.suffix.lower() == ".npy" else np.savetxt(file, times, "%.10f", header="time(s)")


@collective
def simulate(
    output: str | os.PathLike[str] | None = None,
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
    ranks, path = Ranks(comm), None if output is None else Path(output)
    dt, duration = in_unit(dt, "s", "dt"), in_unit(duration, "s", "duration")
    red_knee = in_unit(red_knee, "Hz", "red_knee")
    gaps = [(in_unit(start, "s", "gaps"), in_unit(stop, "s", "gaps")) for start, stop in gaps]
    if seed < 0 or not (0 < dt < math.inf and (duration is None or 0 < duration < 1e12)):
        raise InputError("--seed must be 0 or more, and --dt and --duration above 0")
    facts, clock = _observer(site, ra, dec)
    if path is not None and path.suffix.lower() == ".fil":
        if events is not None or gaps or red_knee:
            raise InputError(f"{path}: a filterbank takes no --events, --gap or --red-knee")
        count = sampled("", int(samples if duration is None else round(duration / dt)), dt, path).n_samples
        with ranks.together():
            if ranks.is_root:
                header = _filterbank_header(facts, dt)
                write_filterbank(
                    path, _USUAL_BAND if band is None else band, dm or 0.0, count, pulsars, seed, clock, header
                )
        return None
    if band is not None:
        raise InputError("--band is for a filterbank, whose name must end in .fil")
    suffixes = _SERIES_SUFFIXES if events is None else (*_FITS_SUFFIXES, ".txt", ".npy")
    if path is not None and path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: the name of {'a series' if events is None else 'an event list'} must end in {', '.join(suffixes)}"
        )
    if events is not None:
        if duration is None or not 1 <= events < math.inf or red_knee:
            raise InputError("an event list needs --events of 1 or more and a --duration, and takes no red noise")
        _check_fits(ranks, 32 * events)
        good = _good_times(gaps, duration)
        photons = EventMaker(events, duration, pulsars, good, seed, clock)
        own = [photons.block(index) for index in ranks.share(photons.blocks)]
        parts = ranks.allgather(own) if path is None else ranks.gather(own)
        with ranks.together():
            times = np.concatenate([np.zeros(0), *(block for part in parts for block in part)])
            if path is not None and ranks.is_root:
                _write_events(path, times, good, duration, facts)
        return times if path is None else None
    n = int(samples if duration is None else round(duration / dt))
    if not (0 <= red_knee < 0.25 / dt and 0.5 <= red_index <= 5):
        raise InputError(
            f"--red-knee must be below half the Nyquist frequency ({0.25 / dt:g} Hz), and --red-index from 0.5 to 5"
        )
    observation = sampled(path.stem if path else "array", n, dt, path or "the series", dm=dm, **facts)
    good = np.rint(_good_times(gaps, n * dt) / dt).astype(np.int64)
    ranges = [(start, stop) for start, stop in good.tolist() if stop > start]
    shape = sampled("", n, dt, "the series", ranges)
    maker = SeriesMaker(n, dt, pulsars, good * dt, red_knee, red_index, seed, clock)
    if path is None:
        _check_fits(ranks, 8 * n)
        return np.concatenate([maker.block(index) for index in range(-(-n // BLOCK))])
    _write_series(ranks, path, maker, replace(observation, duration=shape.duration, good_times=shape.good_times))
    return None
