"""What a search returns."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from parfourier.display import astropy_unit, summary_html
from parfourier.observation import Observation


def _floats(*names: str) -> list[tuple[str, str]]:
    """Fields of a structured dtype that each hold one float64."""
    return [(name, "f8") for name in names]


def _empty_by_default(dtype: DTypeLike, dimensions: int = 1) -> Any:
    """A dataclass field for an array, which is left out of `repr` and of comparisons."""
    shape = (0,) * dimensions
    return field(default_factory=lambda: np.zeros(shape, dtype), repr=False, compare=False)


# The equal slices of time that a fold is kept in.
FOLD_SLICES = 32

# The rows of a candidate's arrays, which `Candidate` describes. Their fields are stored in the results files.
HARMONIC = np.dtype(
    [
        ("number", "i4"),
        ("used", "?"),
        *_floats("frequency", "power", "noise_level"),
        *_floats("amplitude", "amplitude_err", "phase", "phase_err"),
        *_floats("centroid", "centroid_err", "purity", "purity_err"),
    ]
)
RELATIVE = np.dtype([("relation", "S16"), *_floats("frequency", "r", "z", "w", "sigma")])
OTHER_ORBIT = np.dtype(_floats("frequency", "orbit_period", "orbit_radius", "orbit_epoch", "loss"))
FOLD = np.dtype([*_floats("phase", "value", "error"), ("by_time", "f4", FOLD_SLICES)])
DM_CURVE = np.dtype(_floats("dm", "snr"))

# The rows of a whole search's arrays, which `SearchResult` describes. Their fields are stored in the results files.
OVERVIEW = np.dtype(_floats("frequency", "noise_level", "max_power"))
LIGHT_CURVE = np.dtype(_floats("time", "value", "error"))
REMOVED = np.dtype([("kind", "S8"), *_floats("start", "stop", "weight")])
OUTLIER = np.dtype([("kind", "S8"), *_floats("time", "width", "strength"), ("removed", "?")])
BANDPASS = np.dtype(_floats("frequency", "level", "masked"))


@dataclass(frozen=True)
class Candidate:
    """One signal. The scalar fields are the columns of the candidate table, described in docs/results.md.

    A quantity that was not fitted is 0 with error 0; one that does not apply to the input is NaN.

    Attributes:
        harmonics: one HARMONIC row per harmonic from 1 up. `power` is normalised by `noise_level`, the
            mean raw power of noise there; `used` marks those in the fit.
        relatives: RELATIVE rows for the detections folded under this one.
        subvectors: complex, (harmonics, equal slices of the duration). Each row is derotated along the
            fitted r, z and w and normalised: it sums to sqrt(power) exp(i phase).
        plain_subvectors: the same for the strongest harmonic as a plain FFT sees it, derotated at the
            nearest whole bin with no drift.
        labels: words such as "mains" or "beyond-zmax", which docs/results.md lists.
        fold: the data folded on the track, as a FOLD row for each bin of `phase` in turns from the start: the
            mean `value`, its `error`, and the value in equal slices of time. It is empty for a spectrum, and
            for all but the first candidates.
        motion: for a signal that was fitted with an orbit, the mean r and the numbers of `fourier.orbit.Orbit`.
            Its sub-vectors and its fold have the orbit taken out. An ellipse adds e sin(omega) and e cos(omega).
        other_orbits: where several orbits fit, an OTHER_ORBIT row for each, with the fitted one first. `loss` is
            how far its ln likelihood is below the best.
        cube: for raw data, the fold by (slice of time, subband, bin of phase), dedispersed. Subbands rise in frequency.
        dm_curve: for raw data, DM_CURVE rows of the `snr` at each `dm` round the peak.
    """

    sigma: float
    frequency: float
    frequency_err: float
    fdot: float
    fdot_err: float
    fddot: float
    fddot_err: float
    period: float
    period_err: float
    epoch_mjd: float
    r: float
    r_err: float
    z: float
    z_err: float
    w: float
    w_err: float
    numharm: int
    power: float
    amplitude: float
    amplitude_err: float
    phase: float
    phase_err: float
    centroid: float
    centroid_err: float
    purity: float
    purity_err: float
    snr: float
    width: float
    pulsed_fraction: float = math.nan
    pulsed_fraction_err: float = math.nan
    z2n: float = math.nan
    h: float = math.nan
    harmonics: np.ndarray = _empty_by_default(HARMONIC)
    relatives: np.ndarray = _empty_by_default(RELATIVE)
    subvectors: np.ndarray = _empty_by_default("c8", dimensions=2)
    plain_subvectors: np.ndarray = _empty_by_default("c8")
    labels: tuple[str, ...] = ()
    fold: np.ndarray = _empty_by_default(FOLD)
    orbit_period: float = math.nan
    orbit_period_err: float = math.nan
    orbit_radius: float = math.nan
    orbit_radius_err: float = math.nan
    orbit_epoch: float = math.nan
    orbit_epoch_err: float = math.nan
    motion: np.ndarray = _empty_by_default(float)
    other_orbits: np.ndarray = _empty_by_default(OTHER_ORBIT)
    dm: float = math.nan
    dm_err: float = math.nan
    cube: np.ndarray = _empty_by_default("f2", dimensions=3)
    dm_curve: np.ndarray = _empty_by_default(DM_CURVE)


# The candidate table's columns of numbers. It also has one of words, `labels`, before those of the orbit.
COLUMNS = tuple(item.name for item in fields(Candidate) if item.repr and item.name != "labels")
ORBIT_COLUMNS = tuple(name for name in COLUMNS if name.startswith("orbit_"))


@dataclass(frozen=True)
class Stage:
    """The fundamentals that one harmonic sum covered, and its independent trials."""

    numharm: int
    fmin: float
    fmax: float
    zmax: float
    wmax: float
    trials: float


@dataclass(frozen=True)
class SearchResult:
    """A finished search of one input.

    Attributes:
        candidates: strongest first.
        options: the search's settings as plain JSON values.
        seconds: wall time of each step.
        overview: OVERVIEW rows that sketch the spectrum: the raw noise level and the whitened power.
        removed: REMOVED rows for what cleaning took out, from `start` to `stop` seconds, or gave a lower `weight`.
        notices: what the search had to say about the data, a line each.
        light_curve: LIGHT_CURVE rows of the data against `time` in seconds, binned if they are many. It is empty
            for a spectrum or a long series.
        outliers: an OUTLIER row for each spike, dropout and burst: its `time` and `width` in seconds, its `strength`
            as an S/N that is negative for a dip, and whether it was `removed` or left in as a pulse.
        bandpass: for raw data, a BANDPASS row for each channel: its `frequency` in MHz, its mean `level`, and the share
            of it that was `masked`.
        mask: for raw data, the share that was masked in equal slices of time, and then of rising frequency.
    """

    observation: Observation
    candidates: tuple[Candidate, ...]
    stages: tuple[Stage, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict, compare=False)
    overview: np.ndarray = _empty_by_default(OVERVIEW)
    removed: np.ndarray = _empty_by_default(REMOVED)
    notices: tuple[str, ...] = ()
    light_curve: np.ndarray = _empty_by_default(LIGHT_CURVE)
    outliers: np.ndarray = _empty_by_default(OUTLIER)
    bandpass: np.ndarray = _empty_by_default(BANDPASS)
    mask: np.ndarray = _empty_by_default("f2", dimensions=2)

    def to_table(self) -> Any:
        """The candidates as an astropy QTable, with the columns of the CSV file and their units.

        `table["period"].to("d")` gives days, and `table.to_pandas()` a data frame.
        """
        from astropy.table import QTable

        table = QTable(meta={"name": self.observation.name})
        for name in COLUMNS:
            dtype = int if name == "numharm" else float
            values = np.array([getattr(row, name) for row in self.candidates], dtype)
            unit = astropy_unit(name, self.observation)
            table[name] = values if unit is None else values * unit
        table["labels"] = np.array([" ".join(row.labels) for row in self.candidates], str)
        return table

    def _repr_html_(self) -> str:
        """What a notebook shows."""
        return summary_html(self.observation, self.candidates, self.notices)
