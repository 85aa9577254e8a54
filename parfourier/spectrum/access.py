"""Get from any input to a spectrum that every rank can read, transforming it if need be."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parfourier.candidates.properties import Scale
from parfourier.errors import InputError
from parfourier.events.spectrum import EventSpectrum
from parfourier.fourier.window import Window
from parfourier.io.array_output import array_output
from parfourier.io.hdf5 import read_hdf5
from parfourier.parallel import Ranks
from parfourier.parallel.exchange import SharedArray
from parfourier.parallel.memory import hosts
from parfourier.parallel.signals import Stopped
from parfourier.progress import Progress
from parfourier.sources import Data, Events, Series, Spectrum, Storage
from parfourier.spectrum.photon_tail import PhotonTail
from parfourier.spectrum.whitening import WhiteSpectrum
from parfourier.transform.checks import own_blocks, working_precision
from parfourier.transform.layout import Layout, plan_layout
from parfourier.transform.long_fft import LongFFT, reading_type

log = logging.getLogger(__name__)
_TOY_BINS, _ROUNDING, _TOY_NOISE = 1 << 20, 1e-13, 1e-7
_GLANCE, _CHECKED = 4096, 1 << 15


class Access:
    """A spectrum in a file, computed from events on demand, or spread over the ranks' memory."""

    def __init__(self, ranks: Ranks, data: Data, bins: Storage | EventSpectrum | SharedArray) -> None:
        self.ranks, self.data, self.observation, self._bins = ranks, data, data.observation, bins
        self._is_serving = False
        self._finite_blocks: set[int] = set()

    @property
    def held_bytes(self) -> int:
        """What the spectrum or the events take of the fullest rank's memory."""
        if isinstance(self._bins, SharedArray):
            return self._bins.bounds[1] * self._bins.local.itemsize
        return EventSpectrum.bytes_held(self.data) if isinstance(self.data, Events) else 0

    @property
    def is_shared(self) -> bool:
        """Whether the ranks hold the spectrum, which makes `fetch` collective."""
        return isinstance(self._bins, SharedArray)

    def fetching(self) -> AbstractContextManager[None]:
        """The context for one `fetch` on every rank."""
        return nullcontext() if self.is_shared else self.ranks.together()

    def fetch(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        if isinstance(self._bins, SharedArray):
            self._bins.fetch_for_root(requests) if self._is_serving else self._bins.fetch(requests)
            return
        for start, out in requests:
            self._bins.read(start, out)
            self._check_finite(start, out)

    def _check_finite(self, start: int, bins: np.ndarray) -> None:
        """A long search reads each bin a dozen times, so whole blocks are checked only once."""
        if len(self._finite_blocks) > 1 << 18:
            self._finite_blocks.clear()
        for block in range(start // _CHECKED, -(-(start + bins.size) // _CHECKED)):
            if block not in self._finite_blocks:
                first = max(block * _CHECKED, start)
                part = bins[first - start : (block + 1) * _CHECKED - start]
                if not np.isfinite(part.view(np.float32)).all():
                    index = first + np.isfinite(part).argmin()
                    raise InputError(
                        f"{self.data.origin}: bin {index} is NaN or infinite. Transform clean samples again."
                    )
                if part.size == _CHECKED:
                    self._finite_blocks.add(block)

    @contextmanager
    def root_only(self) -> Iterator[None]:
        """A block in which only rank 0 works, and may fetch as often as it likes. Collective."""
        with self.ranks.together():
            self._is_serving = True
            try:
                yield
            except (InputError, OSError):
                self._end_service()
                raise
            self._end_service()

    def _end_service(self) -> None:
        self._is_serving = False
        if isinstance(self._bins, SharedArray):
            self._bins.serve()

    def _mean_power(self) -> float:
        blocks: Iterator[tuple[int, np.ndarray]]
        if isinstance(self._bins, SharedArray):
            start, local = self._bins.bounds[self.ranks.rank], self._bins.local
            blocks = ((start + at, local[at : at + (1 << 20)]) for at in range(0, local.size, 1 << 20))
        else:
            assert not isinstance(self._bins, EventSpectrum)
            blocks = own_blocks(self.ranks, self._bins)
        with self.ranks.together():
            own = math.fsum(np.sum(np.abs(block[start == 0 :].astype(complex)) ** 2) for start, block in blocks)
        return math.fsum(self.ranks.allgather(own)) / max(self.observation.n_bins - 1, 1)

    def characterise(self, normalise: str, zaps: Sequence[tuple[float, float]]) -> "Noise":
        """Collective."""
        if isinstance(self.data, Events):
            assert isinstance(self._bins, EventSpectrum)
            (scale, photons), window = _event_noise(self.data, normalise), _window_of(self.data)
            fixed = self._bins.noise_level if normalise in ("variance", "photon") else None
        else:
            (scale, photons, fixed), window = self._series_noise(normalise), Window.of(self.observation)
        white = WhiteSpectrum(self.observation, self.fetch, zaps, fixed, normalise == "mean")
        if fixed is None and self.observation.kind == "series":
            first = np.empty(white.bounds(0)[1], np.complex64)
            with self.fetching():
                white.fetch_raw([(0, first)])
            white.remove_edges(first)
        return Noise(white, window, scale, photons)

    def _series_noise(self, normalise: str) -> tuple[Scale, PhotonTail | None, float | None]:
        observation, origin = self.observation, self.data.origin
        if observation.n_bins < 2:
            raise InputError(f"{origin}: {observation.n_samples} samples are too few to search")
        size = min(_GLANCE, observation.n_bins // 2)
        first, low, high = (
            np.empty(1, np.complex64),
            np.empty(size, np.complex64),
            np.empty(size, np.complex64),
        )
        with self.fetching():
            self.fetch([(0, first), (min(1, size), low), (max(3 * observation.n_bins // 4 - size, size), high)])
        if not (low.any() or high.any() or self._mean_power() > 0):
            raise InputError(f"{origin}: the data are constant, so there is nothing to search")
        count = observation.exposure / observation.dt
        total = float(first[0].real) * count / observation.n_samples
        if normalise == "photon" and total <= 0:
            raise InputError(f"{origin}: sums to {total:g}, so it is not photon counts. Leave out --normalise photon.")
        # Poisson counts show themselves by a noise power equal to their sum.
        typical = float(np.sort(np.abs(high))[size // 2]) ** 2 / math.log(2)
        is_photons = normalise == "photon" or (total >= 10 and 0.7 < typical / total < 1.3)
        has_mean = is_photons or (total > 0 and observation.header.get("band") in ("X-ray", "Gamma"))
        scale = Scale(count, total / count if has_mean else math.nan, is_photons)
        return scale, PhotonTail(total) if is_photons else None, self._fixed_level(normalise, total, typical)

    def _fixed_level(self, normalise: str, total: float, typical: float) -> float | None:
        """The raw noise power of every bin, or None if it is to be measured locally."""
        if normalise in ("variance", "photon"):
            return total if normalise == "photon" else self._mean_power()
        # People try a search on a pure sinusoid, whose only noise is rounding, or none at all.
        if self.observation.n_bins <= _TOY_BINS and typical < _ROUNDING * (mean := self._mean_power()):
            log.warning("%s: holds no noise, so its sigmas and errors mean nothing", self.data.origin)
            return _TOY_NOISE * mean
        return None


@dataclass(frozen=True)
class Noise:
    """The whitened spectrum, and what else the statistics need to know about the data."""

    white: WhiteSpectrum
    window: Window
    scale: Scale
    photons: PhotonTail | None


def _event_noise(events: Events, normalise: str) -> tuple[Scale, PhotonTail | None]:
    observation, weights = events.observation, events.weights
    if observation.kind == "events":
        scale = Scale(observation.exposure, weights.sum() / observation.exposure, is_photons=True)
        return scale, PhotonTail(weights.size, None if weights.min() == weights.max() else weights)
    if normalise == "photon":
        raise InputError(
            f"{events.origin}: --normalise photon is for events and counts. Light curves can use `variance`."
        )
    # Relative fluxes and magnitudes scatter about zero, and have no pulsed fraction.
    has_mean = weights.mean() > max(10 * weights.std() / math.sqrt(weights.size), 0.1 * weights.std())
    return Scale(weights.size, weights.mean() if has_mean else math.nan), None


def _window_of(events: Events) -> Window:
    observation = events.observation
    weights = events.weights**2 if observation.kind == "events" else None
    return Window(np.array(observation.intervals) / observation.duration, events.times / observation.duration, weights)


def transform_layout(ranks: Ranks, series: Series, budget: int, reserve: int) -> tuple[Layout, bool]:
    """How to transform a series, and whether its spectrum then stays in memory with `reserve` bytes to spare."""
    real = working_precision(ranks, series)
    wide = reading_type(series.samples.dtype, real) != real
    arguments = (series.observation.n_samples, real, ranks.size, budget, series.origin, len(set(hosts(ranks))) == 1)
    layout = plan_layout(*arguments, slabs=1, wide=wide)
    if layout is not None and -(-layout.bin_rows // ranks.size) * layout.rows * 8 + reserve <= budget:
        return layout, True
    layout = plan_layout(*arguments, wide=wide)
    assert layout is not None
    return layout, False


@contextmanager
def open_access(
    ranks: Ranks, data: Data, budget: int, reserve: int, scratch: Path, key: str, progress: Progress
) -> Iterator[Access]:
    """A spectrum too large for memory goes to a file named after `scratch`.

    That file outlives a kill or a stop, and a later search with the same non-empty `key` takes it up.
    """
    if isinstance(data, Spectrum | Events):
        yield Access(ranks, data, data.bins if isinstance(data, Spectrum) else EventSpectrum(data))
        return
    layout, in_memory = transform_layout(ranks, data, budget, reserve)
    transform = LongFFT(ranks, layout, scratch, progress.update)
    if in_memory:
        with progress.step("transform"):
            shared = transform.forward(data, must_vary=True)
        assert shared is not None
        shared.local = shared.local.astype(np.complex64, copy=False)
        yield Access(ranks, data, shared)
        return
    path, keep = scratch.with_name(f"{scratch.stem}-{key[:16]}.h5"), False
    try:
        if not ranks.broadcast(bool(key) and path.exists()):
            for stale in scratch.parent.glob(f"*{scratch.stem}*") if ranks.is_root else ():
                stale.unlink(missing_ok=True)
            transform.check_space(path)
            with (
                progress.step("transform"),
                array_output(ranks, path, data.observation, np.complex64, layout.n // 2) as out,
            ):
                transform.forward(data, out, must_vary=True)
        with ranks.together():
            stored = read_hdf5(path, data.observation.name, None, None)
        assert isinstance(stored, Spectrum)
        yield Access(ranks, data, stored.bins)
    except (Stopped, KeyboardInterrupt):
        keep = bool(key)
        raise
    finally:
        if not keep:
            with suppress(OSError):
                path.unlink()
