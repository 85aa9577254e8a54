"""The options that say how an input becomes a whitened spectrum."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parfourier.errors import InputError
from parfourier.io.formats.zaplist import read_zaplist
from parfourier.keywords import PathLike, take
from parfourier.observation import Observation
from parfourier.parallel import Ranks
from parfourier.parallel.memory import memory_budget

NORMALISATIONS = ("median", "mean", "variance", "photon")


@dataclass(frozen=True)
class NoiseOptions:
    """How noise and interference are treated. See `parfourier.search`.

    Attributes:
        zaps: the zap list, as (low, high) intervals in Hz.
        fixed_zaps: the zaps that are barycentric frequencies. The rest have been shifted by `baryv`.
    """

    normalise: str = "median"
    zaps: tuple[tuple[float, float], ...] = ()
    clean: bool = True
    fixed_zaps: tuple[tuple[float, float], ...] = ()
    baryv: float = 0.0

    def __post_init__(self) -> None:
        if self.normalise not in NORMALISATIONS:
            raise InputError(f"--normalise must be one of {', '.join(NORMALISATIONS)}, not {self.normalise!r}")

    @classmethod
    def take_from(cls, keywords: dict[str, Any], ranks: Ranks) -> "NoiseOptions":
        """Remove these options from a public function's keywords, and read its `zaplist`. Collective."""
        zaplist = keywords.pop("zaplist", None)
        baryv = keywords.pop("baryv", cls.baryv)
        zaps: tuple[tuple[float, float], ...] = ()
        fixed_zaps: tuple[tuple[float, float], ...] = ()
        with ranks.together():
            if zaplist is not None and ranks.is_root:
                zaps = read_zaplist(Path(zaplist), baryv)
                fixed_zaps = read_zaplist(Path(zaplist), baryv, only_barycentric=True)
        zaps, fixed_zaps = ranks.broadcast((zaps, fixed_zaps))
        return cls(**take(keywords, cls), zaps=zaps, fixed_zaps=fixed_zaps, baryv=float(baryv))

    def zaps_for(self, observation: Observation) -> tuple[tuple[float, float], ...]:
        """The zap list on an observation's clock. Barycentring has spread each local frequency over a known range."""
        if "doppler" not in observation.header:
            return self.zaps
        min_factor, max_factor = (factor / (1 + self.baryv) for factor in observation.header["doppler"])
        fixed = set(self.fixed_zaps)
        spread = []
        for low, high in self.zaps:
            is_fixed = (low, high) in fixed
            spread.append((low, high) if is_fixed else (low * min_factor, high * max_factor))
        return tuple(sorted(spread))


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
        budget = memory_budget(ranks, keywords.pop("memory", None))
        return cls(budget, None if scratch is None else Path(scratch))
