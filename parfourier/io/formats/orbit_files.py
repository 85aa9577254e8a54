"""The FITS files in which missions give their spacecraft's position. docs/barycentring.md lists them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parfourier.errors import InputError
from parfourier.io.formats.fits import open_fits, tables_of
from parfourier.io.tables.columns import Column, Columns
from parfourier.io.tables.missions import mission_of
from parfourier.io.tables.time_axis import TimeAxis
from parfourier.notices import Notices
from parfourier.observation import Observation
from parfourier.timing.dates import seconds_between
from parfourier.timing.spacecraft import Spacecraft

# The columns of a position about the Earth's centre, on the axes of J2000.
_LAYOUTS = (
    ("SC_POSITION",),
    ("POSITION",),
    ("GEI_X", "GEI_Y", "GEI_Z"),
    ("POS_X", "POS_Y", "POS_Z"),
    ("X", "Y", "Z"),
)
_TIME_NAMES = ("TIME", "START", "SCLK_UTC")
# In metres. No orbit is within the Earth, and none about it is so wide that kilometres would reach this number.
_EARTH_RADIUS = 6.35e6


def _position_columns(table: Columns) -> list[Column]:
    for names in _LAYOUTS:
        if len(columns := [own for name in names if (own := table.named(name))]) == len(names):
            return columns
    return []


def _rows(path: Path, observation: Observation) -> np.ndarray:
    """Rows of the seconds from the observation's epoch, and the position in metres."""
    with open_fits(path, is_mapped=True) as hdus:
        tables = (own for own in tables_of(hdus, path) if own.named(*_TIME_NAMES) and _position_columns(own))
        if (table := next(tables, None)) is None:
            raise InputError(
                f"{path}: has no table of times and positions (X, Y and Z, POSITION, SC_POSITION or GEI_X). "
                "Give the mission's orbit file, which docs/barycentring.md names."
            )
        missions = [mission_of(own) for own in (table.keywords.get("TELESCOP"), observation.header.get("telescope"))]
        if None not in missions and missions[0] != missions[1]:
            raise InputError(f"{path}: is an orbit of {missions[0]}, but the data are from {missions[1]}. Give theirs.")
        positions = np.column_stack([column.numbers() for column in _position_columns(table)])
        # A position is that at its time stamp, and not at the middle of a bin.
        table = replace(table, keywords={"TIMEUNIT": "s", **table.keywords, "TIMEDEL": 0})
        axis = TimeAxis(table, table.named(*_TIME_NAMES), 0, "events", None, Notices(path))
    if (epoch := axis.clock.epoch(0)) and observation.epoch:
        times = axis.seconds + seconds_between(observation.epoch, epoch)
    else:
        times = axis.seconds + (axis.clock.offset - observation.header.get("time_zero", 0))
    radii = np.linalg.norm(positions, axis=1)
    is_usable = np.isfinite(times) & np.isfinite(radii) & (radii > 0)
    scale = 1e3 if is_usable.any() and np.median(radii[is_usable]) < _EARTH_RADIUS else 1.0
    if positions.shape[1] != 3:
        raise InputError(f"{path}: its positions do not have three coordinates. Give the mission's orbit file.")
    return np.column_stack([times, scale * positions])[is_usable & (scale * radii > _EARTH_RADIUS)]


def read_spacecraft(paths: Sequence[Path], observation: Observation) -> Spacecraft:
    """The orbit in some files, on the clock of an observation."""
    rows = np.concatenate([_rows(path, observation) for path in paths])
    name = str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    spacecraft = Spacecraft(name, rows[:, 0], rows[:, 1:])
    if not len(spacecraft.spans):
        raise InputError(f"{name}: has too few usable positions to follow the orbit. Give the mission's whole file.")
    return spacecraft
