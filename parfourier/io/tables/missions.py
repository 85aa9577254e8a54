"""What has to be known about particular missions: their energy scales, quality flags and column names."""

from collections.abc import Mapping
from typing import Any

# The names that light curves in FITS give to their values, best first. The last three are the CDIPS project's.
FITS_VALUES = (
    *("PDCSAP_FLUX", "RATE", "RATE1", "FLUX", "SAP_FLUX", "COUNTS", "COUNT_RATE", "NET_RATE"),
    *("PCA2", "TFA2", "IRM2"),
)
# CDIPS names the errors of its magnitudes and fluxes in these ways, followed by the aperture's number.
ERROR_PREFIXES = {"PCA": "IRE", "TFA": "IRE", "IRM": "IRE", "IFL": "IFE"}
# The quality bits that make a point useless, which are lightkurve's default masks. The rest are advisory.
_BAD_BITS = {"KEPLER": 1130799, "K2": 1130799, "TESS": 17087}
# The seconds between the points of Kepler's and K2's light curves, and of TESS's.
_CADENCES = {"KEPLER": (1765.46, 58.849), "TESS": (1800.0, 600.0, 200.0, 120.0, 20.0)}
# Barycentring stretches a cadence by up to 1e-4, and times are often rounded.
_CADENCE_TOLERANCE = 5e-4
# By telescope and the start of the instrument's name: the keV in one PI channel, and the keV of channel 0.
_PI_SCALES = {
    ("NICER", ""): (0.01, 0.0),
    ("NUSTAR", ""): (0.04, 1.6),
    ("IXPE", ""): (0.04, 0.0),
    ("SWIFT", "XRT"): (0.01, 0.0),
    ("XMM", "EPN"): (0.001, 0.0),
    ("XMM", "EMOS"): (0.001, 0.0),
    ("CHANDRA", "ACIS"): (0.0146, -0.0073),
}
# The spacecraft that need an orbit file, by the names that their headers use.
_SPACECRAFT = {
    **{name.upper(): name for name in ("NICER", "RXTE", "NuSTAR", "Fermi", "Chandra", "XMM", "Swift", "IXPE")},
    **{"XTE": "RXTE", "GLAST": "Fermi", "AXAF": "Chandra", "CXO": "Chandra", "XMM-NEWTON": "XMM"},
}


def mission_of(telescope: object) -> str | None:
    """The usual name of the spacecraft that a header names, if it is known."""
    return _SPACECRAFT.get(str(telescope).strip().upper())


def mission_by_cadence(seconds: float) -> str | None:
    """KEPLER or TESS, if either takes points so far apart."""
    for mission, cadences in _CADENCES.items():
        if any(abs(seconds / cadence - 1) < _CADENCE_TOLERANCE for cadence in cadences):
            return mission
    return None


def _telescope(keywords: Mapping[str, Any]) -> str:
    return str(keywords.get("TELESCOP", keywords.get("MISSION", ""))).upper().removesuffix("-NEWTON")


def bad_quality_bits(keywords: Mapping[str, Any]) -> int | None:
    """The bits of a quality flag that rule a point out, if the header's mission is known."""
    return _BAD_BITS.get(_telescope(keywords))


def pi_scale(keywords: Mapping[str, Any]) -> tuple[float, float] | None:
    """The keV in one PI channel and at channel 0, if the header's instrument has a fixed scale."""
    telescope, instrument = _telescope(keywords), str(keywords.get("INSTRUME", "")).upper()
    scales = (scale for (own, start), scale in _PI_SCALES.items() if own == telescope and instrument.startswith(start))
    return next(scales, None)
