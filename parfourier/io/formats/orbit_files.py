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
# The names that the column of times may have, best first.
_TIME_NAMES = ("TIME", "START", "SCLK_UTC")
# No orbit is within the Earth, and none about it is so wide that its radius in kilometres would reach this number.
_EARTH_RADIUS_METRES = 6.35e6


def _position_columns(table: Columns) -> list[Column]:
    """The columns of the first layout that a table has in full; none if it has no position."""
    for names in _LAYOUTS:
        columns = [column for column in map(table.named, names) if column]
        if len(columns) == len(names):
            return columns
    return []


def _orbit_table(tables: list[Columns], path: Path, observation: Observation) -> Columns:
    """The first of a file's tables that has times and positions. It must not be of another mission than the data."""
    table = next((table for table in tables if table.named(*_TIME_NAMES) and _position_columns(table)), None)
    if table is None:
        raise InputError(
            f"{path}: has no table of times and positions (X, Y and Z, POSITION, SC_POSITION or GEI_X). "
            "Give the mission's orbit file, which docs/barycentring.md names."
        )
    orbit_mission = mission_of(table.keywords.get("TELESCOP"))
    data_mission = mission_of(observation.header.get("telescope"))
    if None not in (orbit_mission, data_mission) and orbit_mission != data_mission:
        raise InputError(f"{path}: is an orbit of {orbit_mission}, but the data are from {data_mission}. Give theirs.")
    return table


def _seconds_from_epoch(axis: TimeAxis, observation: Observation) -> np.ndarray:
    """An orbit's times as seconds from an observation's epoch. If either has no date, they must share a clock."""
    epoch = axis.clock.epoch(0)
    if epoch and observation.epoch:
        return axis.seconds + seconds_between(observation.epoch, epoch)
    return axis.seconds + (axis.clock.offset - observation.header.get("time_zero", 0))


def _rows(path: Path, observation: Observation) -> np.ndarray:
    """Rows of the seconds from the observation's epoch, and the position in metres."""
    with open_fits(path, is_mapped=True) as hdus:
        table = _orbit_table(tables_of(hdus, path), path, observation)
        positions = np.column_stack([column.numbers() for column in _position_columns(table)])
        # A position is that at its time stamp, and not at the middle of a bin.
        table = replace(table, keywords={"TIMEUNIT": "s", **table.keywords, "TIMEDEL": 0})
        axis = TimeAxis(table, table.named(*_TIME_NAMES), 0, "events", None, Notices(path))
    if positions.shape[1] != 3:
        raise InputError(f"{path}: its positions do not have three coordinates. Give the mission's orbit file.")
    times = _seconds_from_epoch(axis, observation)
    radii = np.linalg.norm(positions, axis=1)
    is_usable = np.isfinite(times) & np.isfinite(radii) & (radii > 0)
    is_in_kilometres = is_usable.any() and np.median(radii[is_usable]) < _EARTH_RADIUS_METRES
    unit_metres = 1e3 if is_in_kilometres else 1.0
    is_usable &= unit_metres * radii > _EARTH_RADIUS_METRES
    return np.column_stack([times, unit_metres * positions])[is_usable]


def read_spacecraft(paths: Sequence[Path], observation: Observation) -> Spacecraft:
    """The orbit in some files, on the clock of an observation."""
    rows = np.concatenate([_rows(path, observation) for path in paths])
    name = str(paths[0])
    if len(paths) > 1:
        name += f" and {len(paths) - 1} more"
    spacecraft = Spacecraft(name, rows[:, 0], rows[:, 1:])
    if not len(spacecraft.spans):
        raise InputError(f"{name}: has too few usable positions to follow the orbit. Give the mission's whole file.")
    return spacecraft
