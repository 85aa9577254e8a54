"""Check that the ranks were given one job. Ranks that differ would mix their work, and give wrong rows."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from parfourier import __version__
from parfourier.errors import InputError
from parfourier.parallel.ranks import Ranks

HOW_TO_FARM_OUT = (
    "The ranks share one job, so all need the same input and options. To deal files out to them, name all the files "
    "in one call. For a separate job on each rank, use no launcher, or from Python leave out `comm`."
)
# These variables change how messages and transforms are cut up.
_SHARED_VARIABLES = ("PARFOURIER_MAX_MESSAGE", "PARFOURIER_FFT_ENGINE")
# A function of time is compared at these fractions of the observation, to this many decimals.
_TRIED_FRACTIONS = np.sqrt(np.linspace(0.001, 0.999, 31))
_COMPARED_DECIMALS = 5
_MAX_SHOWN_CHARACTERS = 80


def digest_of(arrays: Sequence[np.ndarray]) -> str:
    """A checksum of some arrays' types, shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr((array.dtype, array.shape)).encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _spelling(value: Any, with_real_paths: bool) -> str:
    """Text that is the same on any rank that has the same value."""
    if isinstance(value, str | os.PathLike):
        return os.path.realpath(value) if with_real_paths else os.fspath(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(value if isinstance(value, int) else float(value)).removesuffix(".0")
    if isinstance(value, Iterator):
        return "an iterator"
    if isinstance(value, np.ndarray):
        return _spelling(np.asarray(value).tolist(), False) + str(getattr(value, "unit", ""))
    if isinstance(value, list | tuple):
        return " ".join(_spelling(item, with_real_paths) for item in value)
    if callable(value):
        return _spelling(np.round(value(_TRIED_FRACTIONS), _COMPARED_DECIMALS) + 0.0, False)
    if is_dataclass(value):
        return _spelling([getattr(value, field.name) for field in fields(value)], False)
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _differences(ranks: Ranks, spellings: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """By name, how the values that differ are spelt on rank 0 and on this rank. Collective."""
    first = ranks.broadcast(spellings)
    pairs = {name: (first.get(name, "nothing"), spellings.get(name, "nothing")) for name in {**first, **spellings}}
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}


def _excerpts(first: str, own: str) -> tuple[str, str]:
    """Two texts, cut down to the words round their first difference."""
    common = os.path.commonprefix([first, own])
    start = common.rfind(" ") + 1 if len(common) > _MAX_SHOWN_CHARACTERS / 2 else 0
    end = len(common) + _MAX_SHOWN_CHARACTERS
    return first[start:end] or "nothing", own[start:end] or "nothing"


def check_same_values(ranks: Ranks, values: Mapping[str, Any], remedy: str = HOW_TO_FARM_OUT) -> None:
    """Refuse unless these values, by their names in a message, are the same on every rank. Collective.

    A path may be spelt in another way if it leads to the same place.
    """
    if ranks.size == 1:
        return
    as_given = _differences(ranks, {name: _spelling(value, False) for name, value in values.items()})
    if not any(ranks.allgather(bool(as_given))):
        return
    resolved = _differences(ranks, {name: _spelling(value, True) for name, value in values.items()})
    with ranks.together():
        for name in sorted(as_given.keys() & resolved.keys()):
            first, own = _excerpts(*as_given[name])
            raise InputError(
                f"the ranks differ in {name}: rank 0 has {first}, and rank {ranks.rank} has {own}. {remedy}"
            )


def check_same_installation(ranks: Ranks) -> None:
    """Refuse ranks that run other versions of the package, or have other settings of it. Collective."""
    facts = {name: os.environ.get(name) for name in _SHARED_VARIABLES} | {"parfourier's version": __version__}
    check_same_values(
        ranks, facts, "Give every node the same environment; Open MPI's mpirun passes a variable on with -x."
    )
