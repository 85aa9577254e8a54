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
# The fractions of the observation at which a function of time is compared. They are uneven, so that a periodic
# function does not give one value at all of them.
_TRIED_FRACTIONS = np.sqrt(np.linspace(0.001, 0.999, 31))
# The decimals of its values that a function of time is compared to, since unlike CPUs round differently.
_COMPARED_DECIMALS = 5
# How much of a value a message shows, from where the ranks first differ.
_MAX_SHOWN_CHARACTERS = 80


def digest_of(arrays: Sequence[np.ndarray]) -> str:
    """A checksum of some arrays' types, shapes and values."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr((array.dtype, array.shape)).encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _spelling(value: Any, with_real_paths: bool = False) -> str:
    """Text that is the same on any rank that has the same value. With real paths, all text is taken as a path."""
    if isinstance(value, str | os.PathLike):
        return os.path.realpath(value) if with_real_paths else os.fspath(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        number = value if isinstance(value, int) else float(value)
        return repr(number).removesuffix(".0")
    if isinstance(value, Iterator):
        return "an iterator"
    if isinstance(value, np.ndarray):
        unit = str(getattr(value, "unit", ""))
        return _spelling(np.asarray(value).tolist()) + unit
    if isinstance(value, list | tuple):
        return " ".join(_spelling(item, with_real_paths) for item in value)
    if callable(value):
        rounded = np.round(value(_TRIED_FRACTIONS), _COMPARED_DECIMALS)
        # Adding zero turns -0.0 into 0.0.
        return _spelling(rounded + 0.0)
    if is_dataclass(value):
        return _spelling([getattr(value, field.name) for field in fields(value)])
    # An object's address differs from rank to rank.
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _differences(ranks: Ranks, values: Mapping[str, Any], with_real_paths: bool) -> dict[str, tuple[str, str]]:
    """By name, how the values that differ are spelt on rank 0 and on this rank. Collective."""
    here = {name: _spelling(value, with_real_paths) for name, value in values.items()}
    on_root = ranks.broadcast(here)
    differences = {}
    for name in on_root | here:
        root_text = on_root.get(name, "nothing")
        local_text = here.get(name, "nothing")
        if root_text != local_text:
            differences[name] = root_text, local_text
    return differences


def _excerpts(root_text: str, local_text: str) -> tuple[str, str]:
    """Two texts, cut down to the words round their first difference."""
    common = os.path.commonprefix([root_text, local_text])
    is_long = len(common) > _MAX_SHOWN_CHARACTERS / 2
    start = common.rfind(" ") + 1 if is_long else 0
    end = len(common) + _MAX_SHOWN_CHARACTERS
    return root_text[start:end] or "nothing", local_text[start:end] or "nothing"


def check_same_values(ranks: Ranks, values: Mapping[str, Any], remedy: str = HOW_TO_FARM_OUT) -> None:
    """Refuse unless these values, by their names in a message, are the same on every rank. Collective.

    A path may be spelt in another way if it leads to the same place.
    """
    if ranks.size == 1:
        return
    as_given = _differences(ranks, values, with_real_paths=False)
    if not any(ranks.allgather(bool(as_given))):
        return
    resolved = _differences(ranks, values, with_real_paths=True)
    differing = as_given.keys() & resolved.keys()
    with ranks.together():
        if differing:
            name = min(differing)
            root_text, local_text = _excerpts(*as_given[name])
            raise InputError(
                f"the ranks differ in {name}: rank 0 has {root_text}, and rank {ranks.rank} has {local_text}. {remedy}"
            )


def check_same_installation(ranks: Ranks) -> None:
    """Refuse ranks that run other versions of the package, or have other settings of it. Collective."""
    facts = {name: os.environ.get(name) for name in _SHARED_VARIABLES}
    facts["parfourier's version"] = __version__
    remedy = "Give every node the same environment; Open MPI's mpirun passes a variable on with -x."
    check_same_values(ranks, facts, remedy)
