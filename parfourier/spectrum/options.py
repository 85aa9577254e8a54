"""The options that say how an input becomes a whitened spectrum."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.zaplist import read_zaplist
from parfourier.keywords import PathLike, take
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget

NORMALISATIONS = ("median", "mean", "variance", "photon")


@dataclass(frozen=True)
class NoiseOptions:
    """How noise and interference are treated. See `parfourier.search`.

    Attributes:
        zaps: the zap list, as (low, high) intervals in Hz.
    """

    normalise: str = "median"
    zaps: tuple[tuple[float, float], ...] = ()
    clean: bool = True

    def __post_init__(self) -> None:
        if self.normalise not in NORMALISATIONS:
            raise InputError(f"--normalise must be one of {', '.join(NORMALISATIONS)}, not {self.normalise!r}")

    @classmethod
    def take_from(cls, keywords: dict[str, Any], ranks: Ranks) -> "NoiseOptions":
        """Remove these options from a public function's keywords, and read its `zaplist`. Collective."""
        zaplist, baryv = keywords.pop("zaplist", None), keywords.pop("baryv", 0.0)
        with ranks.together():
            zaps = read_zaplist(Path(zaplist), baryv) if zaplist is not None and ranks.is_root else ()
        return cls(**take(keywords, cls), zaps=ranks.broadcast(zaps))


@dataclass(frozen=True)
class Resources:
    """What a command may use. These never change its result.

    Attributes:
        budget: bytes of arrays for each rank.
        scratch: a folder that all ranks share, for a spectrum beyond the budget; None for the default.
    """

    budget: int
    scratch: Path | None

    @classmethod
    def take_from(cls, keywords: dict[str, Any], ranks: Ranks) -> "Resources":
        """Remove `memory` and `scratch` from a public function's keywords. Collective."""
        scratch: PathLike | None = keywords.pop("scratch", None)
        return cls(memory_budget(ranks, keywords.pop("memory", None)), None if scratch is None else Path(scratch))
