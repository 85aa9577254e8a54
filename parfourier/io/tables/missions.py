"""What has to be known about particular missions: their energy scales, quality flags and column names."""

from collections.abc import Mapping
from typing import Any

# The names that light curves in FITS give to their values, best first.
FITS_VALUE_NAMES = (
    "PDCSAP_FLUX", "RATE", "RATE1", "FLUX", "SAP_FLUX", "COUNTS", "COUNT_RATE", "NET_RATE",
    # The CDIPS project's magnitudes.
    "PCA2", "TFA2", "IRM2",
)  # fmt: skip
# The CDIPS project names a column by three letters and the aperture's number. These letters mark magnitudes.
CDIPS_MAGNITUDE_PREFIXES = ("PCA", "TFA", "IRM")
# The three letters of a CDIPS column of errors, by those of its magnitudes or fluxes.
CDIPS_ERROR_PREFIXES = {"PCA": "IRE", "TFA": "IRE", "IRM": "IRE", "IFL": "IFE"}
# The quality bits that make a point useless, which are lightkurve's default masks. The rest are advisory.
_BAD_QUALITY_BITS = {"KEPLER": 1130799, "K2": 1130799, "TESS": 17087}
# The seconds between the points of Kepler's and K2's light curves, and of TESS's.
_CADENCE_SECONDS = {"KEPLER": (1765.46, 58.849), "TESS": (1800.0, 600.0, 200.0, 120.0, 20.0)}
# The fraction by which a cadence may be off. Barycentring stretches it by up to 1e-4, and times are often rounded.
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
# The usual names of the spacecraft that need an orbit file, by the names that their headers use, in upper case.
_SPACECRAFT = {
    "NICER": "NICER",
    "RXTE": "RXTE",
    "XTE": "RXTE",
    "NUSTAR": "NuSTAR",
    "FERMI": "Fermi",
    "GLAST": "Fermi",
    "CHANDRA": "Chandra",
    "AXAF": "Chandra",
    "CXO": "Chandra",
    "XMM": "XMM",
    "XMM-NEWTON": "XMM",
    "SWIFT": "Swift",
    "IXPE": "IXPE",
}


def mission_of(telescope: object) -> str | None:
    """The usual name of the spacecraft that a header names, if it is known."""
    return _SPACECRAFT.get(str(telescope).strip().upper())


def mission_by_cadence(seconds: float) -> str | None:
    """KEPLER or TESS, if either takes its points this many seconds apart."""
    for mission, cadences in _CADENCE_SECONDS.items():
        if any(abs(seconds / cadence - 1) < _CADENCE_TOLERANCE for cadence in cadences):
            return mission
    return None


def _telescope(keywords: Mapping[str, Any]) -> str:
    """The telescope that a header names, in upper case, with XMM-Newton as XMM."""
    return str(keywords.get("TELESCOP", keywords.get("MISSION", ""))).upper().removesuffix("-NEWTON")


def bad_quality_bits(keywords: Mapping[str, Any]) -> int | None:
    """The bits of a quality flag that rule a point out, if the header's mission is known."""
    return _BAD_QUALITY_BITS.get(_telescope(keywords))


def pi_scale(keywords: Mapping[str, Any]) -> tuple[float, float] | None:
    """The keV in one PI channel and at channel 0, if the header's instrument has a fixed scale."""
    telescope = _telescope(keywords)
    instrument = str(keywords.get("INSTRUME", "")).upper()
    for (known_telescope, instrument_prefix), scale in _PI_SCALES.items():
        if telescope == known_telescope and instrument.startswith(instrument_prefix):
            return scale
    return None
