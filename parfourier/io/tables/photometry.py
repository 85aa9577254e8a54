"""Which columns of a light curve hold its brightness, errors, flags and bands. docs/formats.md has the rules."""

import re

import numpy as np

from parfourier.errors import InputError
from parfourier.io.tables.columns import ERROR_PATTERN, OTHER_WORDS, TIME_WORDS, VALUE_WORDS, Column, Columns
from parfourier.io.tables.missions import ERROR_PREFIXES, bad_quality_bits
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.surveys import survey_of
from parfourier.io.tables.time_units import words_of
from parfourier.notices import Notices

_CORRECTED_WORDS = {"pdcsap", "kspsap", "det", "detrended", "corr", "cor", "corrected", "fcor", "cal", "calibrated"}
_RAW_WORDS = {"sap", "raw", "fraw", "inst", "instrumental", "uncorrected"}
_BRIGHTNESS = re.compile(r"([a-z]{1,7}(?<!lim))?(mag|flux)(psf|ap|aper|auto|cal)?|fcor|fraw")
_FLAG_NAMES = re.compile(
    r"(sap_)?quality|(cat|phot_?|validation )?flags?|rejected_by_\w+|l_\w*mag|fainter_?than|(is_?|upper_?)lim(it)?"
    r"|\w*mag_status"
)
# What a flag in words says of a bad row: bad, a limit, or by the AAVSO's letters discrepant or deleted.
_BAD_FLAGS = ("b", "bad", "true", "yes", "<", ">", "limit", "t", "y", "x", "c")
# Flags of only 0s and 1s are binary digits if one would otherwise be this large.
_MIN_BINARY_FLAG = 1000
_BAND_NAMES = ("band", "filter", "passband", "filtercode", "fid", "phot_filter", "flt", "filt", "filterid", "bandpass")
# No instrument has more bands than this. A column with more values is something else.
_MAX_BANDS = 40
# Catalogues write 99, -99.99 and the like for a magnitude, or its error, that was not measured.
NO_MAGNITUDE = 90.0
# A column is a flag if it is whole numbers and this share of them are 0.
_MIN_ZERO_SHARE_OF_FLAGS = 0.5
# A column is another clock if it follows the times with this correlation.
_MIN_CLOCK_CORRELATION = 0.99999
# With more columns than this that could be the brightness, the first is no likelier than the rest.
_MAX_NAMELESS_CHOICES = 2


def first_band(column: Column) -> np.ndarray:
    """A column's numbers, of the first energy band if it holds several."""
    values = column.numbers()
    return values.reshape(len(values), -1)[:, 0] if values.ndim > 1 and len(values) else values.ravel()


def _preference(column: Column) -> int:
    """Corrected values come first, then those with a plain name, and raw ones last."""
    words = set(words_of(column.label))
    if words & _CORRECTED_WORDS:
        return 0
    return 1 if column.label in VALUE_WORDS else 3 if words & _RAW_WORDS else 2


def named_as_values(table: Columns) -> list[Column]:
    """The columns whose names are those of a brightness, best first."""

    def is_named_so(column: Column) -> bool:
        words = words_of(column.label)
        if column.is_error or OTHER_WORDS & set(words) or _FLAG_NAMES.fullmatch(column.label):
            return False
        return any(word in VALUE_WORDS or _BRIGHTNESS.fullmatch(word) for word in words)

    known = (table.named(name) for name in (survey_of(table).values, *table.favourites) if name)
    return [*filter(None, known), *sorted(filter(is_named_so, table.columns), key=_preference)]


def _is_clock(values: np.ndarray, times: Column | None) -> bool:
    if times is None:
        return False
    pairs = np.array([values, times.offsets()[1]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    with np.errstate(all="ignore"):
        return pairs.shape[1] > 2 and bool(np.corrcoef(pairs)[0, 1] > _MIN_CLOCK_CORRELATION)


def _measured(column: Column) -> np.ndarray:
    """A column's finite numbers; none if it holds words."""
    values = first_band(column) if column.is_numeric else np.zeros(0)
    return values[np.isfinite(values)]


def _is_flag(values: np.ndarray) -> bool:
    return bool(np.mean(values == 0) > _MIN_ZERO_SHARE_OF_FLAGS and np.all(values % 1 == 0))


def _varies_like_a_source(column: Column, times: Column | None) -> bool:
    values = _measured(column)
    return values.size > 0 and values.min() < values.max() and not _is_clock(first_band(column), times)


def _unnamed_values(table: Columns, times: Column | None) -> list[Column]:
    """The columns after the times that neither their names nor their numbers rule out as a brightness."""
    after = table.columns[[column is times for column in table.columns].index(True) + 1 :] if times else table.columns
    ruled_out = OTHER_WORDS | TIME_WORDS | set(_BAND_NAMES)
    choices = [
        column
        for column in after
        if not (column.is_error or ruled_out & set(words_of(column.label))) and _varies_like_a_source(column, times)
    ]
    # Sparse counts look like flags, so they do only if nothing else will.
    return [column for column in choices if not _is_flag(_measured(column))] or choices[:1] * (len(after) == 1)


def value_column(table: Columns, times: Column | None, selection: Selection) -> tuple[Column, bool]:
    """The column of a light curve's values, and whether it had to be taken by its place."""
    if selection.column:
        return table.chosen(selection.column), False
    if named := named_as_values(table):
        return next((column for column in named if _varies_like_a_source(column, times)), named[0]), False
    choices = _unnamed_values(table, times)
    if len(table.columns) == 2 and times is table.columns[0] and not table.columns[1].label:
        choices = choices or [table.columns[1]]
    # A FITS table, or a wide one with names, has its columns in no particular order.
    is_doubtful = len(table.columns) > 3 if table.is_fits else table.has_names and len(choices) > _MAX_NAMELESS_CHOICES
    if is_doubtful or not choices:
        raise InputError(
            f"{table.origin}: no column is named as a flux or rate. Give --column, one of {table.listing}."
        )
    return choices[0], True


def _named_as_errors(table: Columns, values: Column) -> list[Column]:
    """The columns that are named as the errors of these values, and then those that are named just as errors."""

    def squeezed(column: Column) -> str:
        return re.sub(r"[\W_]", "", column.label)

    name = re.escape(squeezed(values))
    # XRONOS numbers its ERROR1 as it does its RATE1, and ZTF pairs magpsf with sigmapsf.
    parts = re.fullmatch(r".*(mag|flux|rate)(.*)", squeezed(values))
    kind, ending = (parts[1], re.escape(parts[2])) if parts else ("", name)
    patterns = (
        f"{name}{ERROR_PATTERN}|{ERROR_PATTERN}{name}",
        f"(?:stat|{kind})?{ERROR_PATTERN}{ending}",
        f"y{ERROR_PATTERN}|{ERROR_PATTERN}y?|{kind[:3]}{ERROR_PATTERN}",
    )
    others = [column for column in table.columns if column is not values and column.label != "d"]
    return [column for pattern in patterns for column in others if re.fullmatch(pattern, squeezed(column))]


def error_column_of(table: Columns, values: Column, times: Column | None, selection: Selection) -> Column | None:
    """The column of the errors of a light curve's values, if it has one."""
    if selection.error_column:
        return None if selection.error_column.lower() == "none" else table.chosen(selection.error_column)
    survey = survey_of(table)
    if survey.errors and values.label == survey.values:
        return table.named(survey.errors)
    if table.is_fits and (prefix := ERROR_PREFIXES.get(values.name[:3].upper())):
        return table.named(prefix + values.name[3:])
    if table.has_names:
        choices = _named_as_errors(table, values)
    else:
        # Time, value and error is the usual order, and errors are no larger than the scatter that they make.
        choices = list(table.columns[2:]) if len(table.columns) == 3 and values is table.columns[1] else []
        choices = [own for own in choices if own.is_numeric and _are_like_errors(own.numbers(), values.numbers())]
    for column in choices:
        errors = _measured(column)
        if errors.size and not _is_flag(errors) and not _is_clock(first_band(column), times):
            return column
    return None


def _are_like_errors(errors: np.ndarray, values: np.ndarray) -> bool:
    return not np.any(errors < 0) and bool(0 < np.nanmedian(errors) < 2 * np.nanstd(values))


def is_magnitude(table: Columns, values: Column) -> bool:
    """Whether larger values are fainter."""
    survey = survey_of(table)
    is_hat_style = table.is_fits and values.name[:3].upper() in ("PCA", "TFA", "IRM")
    is_surveys = survey.is_magnitude and values.label == survey.values
    return is_surveys or is_hat_style or bool(re.search("mag", f"{values.name} {values.unit}", re.I))


def _words(column: Column) -> np.ndarray:
    return np.char.lower(np.char.strip(column.stored().astype(str)))


def _flagged_in(column: Column, table: Columns) -> np.ndarray:
    if not column.is_numeric:
        return np.isin(_words(column), _BAD_FLAGS)
    flags = np.nan_to_num(first_band(column), posinf=1, neginf=1)
    bits = bad_quality_bits(table.keywords) if "quality" in column.label else None
    if bits is not None and flags.max(initial=0) >= _MIN_BINARY_FLAG and re.fullmatch("[01]*", "".join(_words(column))):
        # lightkurve writes Kepler's flags as their binary digits.
        return np.array([int(word or "0", 2) & bits != 0 for word in _words(column)])
    return flags != 0 if bits is None else flags.clip(0, 2**62).astype(np.int64) & bits != 0


def unflagged(table: Columns, size: int, notices: Notices) -> np.ndarray:
    """Which rows have no flag that rules them out, and are no mere limit."""
    is_good = np.ones(size, bool)
    columns = [column for column in table.columns if _FLAG_NAMES.fullmatch(column.label)]
    for column in [*columns, *filter(None, map(table.named, survey_of(table).flags))]:
        is_flagged = _flagged_in(column, table)
        is_binding = bad_quality_bits(table.keywords) is not None or re.search("lim|faint|^l_|status", column.label)
        if np.count_nonzero(is_flagged) > size / 2 and not is_binding:
            notices.add(
                f"most rows are flagged in {table.title(column)}, so those flags are taken as advice and ignored"
            )
        else:
            is_good &= ~is_flagged
    # ASAS-SN marks a limit by its magnitude's error, whether the flux or the magnitude is used.
    errors = table.named("mag_err", "mag error", "magerr")
    if errors is not None and errors.is_numeric and np.any(first_band(errors) < 1):
        is_good &= ~(first_band(errors) > NO_MAGNITUDE)
    return is_good


def bands_of(table: Columns, size: int) -> np.ndarray:
    """Each row's band in lower case, joined to its camera if it names one. Cameras differ in their zero points."""
    lone_letter = table.named("f")
    band = table.named(*_BAND_NAMES) or (lone_letter if lone_letter and not lone_letter.is_numeric else None)
    names = np.full(size, "")
    for column in filter(None, (band, table.named("camera"))):
        words = _words(column)
        if words.shape == (size,) and np.unique(words).size <= _MAX_BANDS:
            names = np.char.add(np.char.add(names, " "), words)
    return names
