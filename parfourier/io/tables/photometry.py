"""Which columns of a light curve hold its brightness, errors, flags and bands. docs/formats.md has the rules."""

import re
from collections.abc import Iterable

import numpy as np

from parfourier.errors import InputError
from parfourier.io.tables.columns import AUXILIARY_WORDS, ERROR_PATTERN, TIME_WORDS, VALUE_WORDS, Column, Columns
from parfourier.io.tables.missions import CDIPS_ERROR_PREFIXES, CDIPS_MAGNITUDE_PREFIXES, bad_quality_bits
from parfourier.io.tables.selection import Selection
from parfourier.io.tables.surveys import survey_of
from parfourier.io.tables.time_units import words_of
from parfourier.notices import Notices

# Words in the name of a brightness that has been calibrated or detrended.
_CORRECTED_WORDS = {"pdcsap", "kspsap", "det", "detrended", "corr", "cor", "corrected", "fcor", "cal", "calibrated"}
# Words in the name of a brightness as it was measured.
_RAW_WORDS = {"sap", "raw", "fraw", "inst", "instrumental", "uncorrected"}
# A word for a brightness that is run together from several, such as vmag or magpsf. A limit, as in limmag, is none.
_BRIGHTNESS = re.compile(r"([a-z]{1,7}(?<!lim))?(mag|flux)(psf|ap|aper|auto|cal)?|fcor|fraw")
# The names of columns that flag a row as bad, or as only a limit.
_FLAG_NAMES = re.compile(
    r"(sap_)?quality|(cat|phot_?|validation )?flags?|rejected_by_\w+|l_\w*mag|fainter_?than|(is_?|upper_?)lim(it)?"
    r"|\w*mag_status"
)
# What a flag in words says of a bad row: bad, a limit, or by the AAVSO's letters discrepant or deleted.
_BAD_FLAGS = ("b", "bad", "true", "yes", "<", ">", "limit", "t", "y", "x", "c")
# Flags of only 0s and 1s are binary digits if one would otherwise be this large.
_MIN_BINARY_FLAG = 1000
# The highest flag that is tested for bits, so that it fits in an int64.
_MAX_FLAG = 2**62
# The names of a column that gives each row's filter.
_BAND_NAMES = ("band", "filter", "passband", "filtercode", "fid", "phot_filter", "flt", "filt", "filterid", "bandpass")
# No instrument has more bands than this. A column with more values is something else.
_MAX_BANDS = 40
# A magnitude, or its error, beyond this was not measured: catalogues write 99, -99.99 and the like for those.
MAX_MAGNITUDE = 90.0
# A column is a flag if it is whole numbers and this share of them are 0.
_MIN_ZERO_SHARE_OF_FLAGS = 0.5
# A column is another clock if it follows the times with this correlation.
_MIN_CLOCK_CORRELATION = 0.99999
# With more columns than this that could be the brightness, the first is no likelier than the rest.
_MAX_NAMELESS_CHOICES = 2
# The columns of a FITS table have no usual order, so values are taken by their place only among this many or fewer.
_MAX_FITS_COLUMNS_BY_PLACE = 3
# A nameless column can be errors only if its median is below this many times the scatter of the values.
_MAX_ERROR_OVER_SCATTER = 2


def first_band(column: Column) -> np.ndarray:
    """A column's numbers, of the first energy band if it holds several."""
    values = column.numbers()
    if values.ndim > 1 and len(values):
        return values.reshape(len(values), -1)[:, 0]
    return values.ravel()


def _preference(column: Column) -> int:
    """A key to sort by: corrected values come first, then those with a plain name, and raw ones last."""
    words = set(words_of(column.label))
    if words & _CORRECTED_WORDS:
        return 0
    if column.label in VALUE_WORDS:
        return 1
    return 3 if words & _RAW_WORDS else 2


def _is_named_as_brightness(column: Column) -> bool:
    words = words_of(column.label)
    if column.is_error or AUXILIARY_WORDS & set(words) or _FLAG_NAMES.fullmatch(column.label):
        return False
    return any(word in VALUE_WORDS or _BRIGHTNESS.fullmatch(word) for word in words)


def _columns_named(table: Columns, names: Iterable[str]) -> list[Column]:
    """The columns that a table has of these names, in the order of the names."""
    columns = [table.named(name) for name in names if name]
    return [column for column in columns if column is not None]


def named_as_values(table: Columns) -> list[Column]:
    """The columns whose names are those of a brightness, best first."""
    by_survey_or_format = _columns_named(table, (survey_of(table).values, *table.favourites))
    by_general_rules = sorted(filter(_is_named_as_brightness, table.columns), key=_preference)
    return by_survey_or_format + by_general_rules


def _is_clock(values: np.ndarray, times: Column | None) -> bool:
    """Whether values rise in step with the times, as another column of times or a row number does."""
    if times is None:
        return False
    _, offsets = times.offsets()
    pairs = np.array([values, offsets])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    with np.errstate(all="ignore"):
        return pairs.shape[1] > 2 and bool(np.corrcoef(pairs)[0, 1] > _MIN_CLOCK_CORRELATION)


def _finite_numbers(column: Column) -> np.ndarray:
    """A column's finite numbers; none if it holds words."""
    values = first_band(column) if column.is_numeric else np.zeros(0)
    return values[np.isfinite(values)]


def _is_flag(values: np.ndarray) -> bool:
    """Whether numbers look like flags: they are whole, and mostly 0."""
    return bool(np.mean(values == 0) > _MIN_ZERO_SHARE_OF_FLAGS and np.all(values % 1 == 0))


def _varies_like_a_source(column: Column, times: Column | None) -> bool:
    """Whether a column holds numbers that are neither constant nor a clock."""
    values = _finite_numbers(column)
    return values.size > 0 and values.min() < values.max() and not _is_clock(first_band(column), times)


def _unnamed_values(table: Columns, times: Column | None) -> list[Column]:
    """The columns after the times that neither their names nor their numbers rule out as a brightness."""
    after_times = table.columns[table.index_of(times) + 1 :] if times else table.columns
    ruled_out = AUXILIARY_WORDS | TIME_WORDS | set(_BAND_NAMES)
    choices = []
    for column in after_times:
        has_other_name = column.is_error or ruled_out & set(words_of(column.label))
        if not has_other_name and _varies_like_a_source(column, times):
            choices.append(column)
    # Sparse counts look like flags, so such a column will do if there is no other.
    if len(after_times) == 1:
        return choices
    return [column for column in choices if not _is_flag(_finite_numbers(column))]


def value_column(table: Columns, times: Column | None, selection: Selection) -> tuple[Column, bool]:
    """The column of a light curve's values, and whether it had to be taken by its place."""
    if selection.column:
        return table.chosen(selection.column), False
    if named := named_as_values(table):
        varying = (column for column in named if _varies_like_a_source(column, times))
        return next(varying, named[0]), False
    choices = _unnamed_values(table, times)
    if not choices and len(table.columns) == 2 and times is table.columns[0] and not table.columns[1].label:
        choices = [table.columns[1]]
    # A FITS table, or a wide one with names, has its columns in no particular order.
    if table.is_fits:
        is_doubtful = len(table.columns) > _MAX_FITS_COLUMNS_BY_PLACE
    else:
        is_doubtful = table.has_names and len(choices) > _MAX_NAMELESS_CHOICES
    if is_doubtful or not choices:
        raise InputError(
            f"{table.origin}: no column is named as a flux or rate. Give --column, one of {table.listing}."
        )
    return choices[0], True


def _bare_label(column: Column) -> str:
    """A column's label with only its letters and digits."""
    return re.sub(r"[\W_]", "", column.label)


def _named_as_errors(table: Columns, values: Column) -> list[Column]:
    """The columns that are named as the errors of these values, and then those that are named just as errors."""
    name = re.escape(_bare_label(values))
    quantity = ""
    suffix = name
    if match := re.fullmatch(r".*(mag|flux|rate)(.*)", _bare_label(values)):
        quantity = match[1]
        suffix = re.escape(match[2])
    patterns = (
        # The whole name, as in flux_err or e_Vmag.
        f"{name}{ERROR_PATTERN}|{ERROR_PATTERN}{name}",
        # Its ending: XRONOS pairs RATE1 with ERROR1, and ZTF pairs magpsf with sigmapsf.
        f"(?:stat|{quantity})?{ERROR_PATTERN}{suffix}",
        # A general name, such as yerr, dy or sigma.
        f"y{ERROR_PATTERN}|{ERROR_PATTERN}y?|{quantity[:3]}{ERROR_PATTERN}",
    )
    # A lone d is more likely to mean days.
    columns = [column for column in table.columns if column is not values and column.label != "d"]
    found = []
    for pattern in patterns:
        found += [column for column in columns if re.fullmatch(pattern, _bare_label(column))]
    return found


def _placed_as_errors(table: Columns, values: Column) -> list[Column]:
    """The last of three nameless columns, if it could be the errors: time, value and error is the usual order."""
    if len(table.columns) != 3 or values is not table.columns[1] or not table.columns[2].is_numeric:
        return []
    errors = table.columns[2].numbers()
    numbers = values.numbers()
    # Errors are never negative, and are not much larger than the scatter that they make.
    if not np.any(errors < 0) and 0 < np.nanmedian(errors) < _MAX_ERROR_OVER_SCATTER * np.nanstd(numbers):
        return [table.columns[2]]
    return []


def error_column_of(table: Columns, values: Column, times: Column | None, selection: Selection) -> Column | None:
    """The column of the errors of a light curve's values, if it has one."""
    if selection.error_column:
        return None if selection.error_column.lower() == "none" else table.chosen(selection.error_column)
    survey = survey_of(table)
    if survey.errors and values.label == survey.values:
        return table.named(survey.errors)
    cdips_prefix = CDIPS_ERROR_PREFIXES.get(values.name[:3].upper())
    if table.is_fits and cdips_prefix:
        aperture = values.name[3:]
        return table.named(cdips_prefix + aperture)
    choices = _named_as_errors(table, values) if table.has_names else _placed_as_errors(table, values)
    for column in choices:
        errors = _finite_numbers(column)
        if errors.size and not _is_flag(errors) and not _is_clock(first_band(column), times):
            return column
    return None


def is_magnitude(table: Columns, values: Column) -> bool:
    """Whether larger values are fainter."""
    survey = survey_of(table)
    if survey.is_magnitude and values.label == survey.values:
        return True
    if table.is_fits and values.name[:3].upper() in CDIPS_MAGNITUDE_PREFIXES:
        return True
    return bool(re.search("mag", f"{values.name} {values.unit}", re.IGNORECASE))


def _lower_case_cells(column: Column) -> np.ndarray:
    return np.char.lower(np.char.strip(column.stored().astype(str)))


def _flagged_in(column: Column, table: Columns) -> np.ndarray:
    """Which rows a column of flags rules out."""
    if not column.is_numeric:
        return np.isin(_lower_case_cells(column), _BAD_FLAGS)
    flags = np.nan_to_num(first_band(column), posinf=1, neginf=1)
    bad_bits = bad_quality_bits(table.keywords) if "quality" in column.label else None
    if bad_bits is None:
        return flags != 0
    if flags.max(initial=0) >= _MIN_BINARY_FLAG:
        cells = _lower_case_cells(column)
        if re.fullmatch("[01]*", "".join(cells)):
            # lightkurve writes Kepler's flags as their binary digits.
            return np.array([(int(cell or "0", 2) & bad_bits) != 0 for cell in cells])
    return (flags.clip(0, _MAX_FLAG).astype(np.int64) & bad_bits) != 0


def unflagged(table: Columns, size: int, notices: Notices) -> np.ndarray:
    """Which rows have no flag that rules them out, and are no mere limit."""
    is_good = np.ones(size, bool)
    flag_columns = [column for column in table.columns if _FLAG_NAMES.fullmatch(column.label)]
    flag_columns += _columns_named(table, survey_of(table).flags)
    is_known_mission = bad_quality_bits(table.keywords) is not None
    for column in flag_columns:
        is_flagged = _flagged_in(column, table)
        # A known mission's flags, and those that mark limits, count however many rows have them.
        is_binding = is_known_mission or re.search("lim|faint|^l_|status", column.label)
        if np.count_nonzero(is_flagged) > size / 2 and not is_binding:
            notices.add(
                f"most rows are flagged in {table.title(column)}, so those flags are taken as advice and ignored"
            )
        else:
            is_good &= ~is_flagged
    # ASAS-SN marks a limit by its magnitude's error, whether the flux or the magnitude is used.
    errors = table.named("mag_err", "mag error", "magerr")
    if errors is not None and errors.is_numeric and np.any(first_band(errors) < 1):
        is_good &= ~(first_band(errors) > MAX_MAGNITUDE)
    return is_good


def bands_of(table: Columns, size: int) -> np.ndarray:
    """Each row's band in lower case, joined to its camera if it names one. Cameras differ in their zero points."""
    band = table.named(*_BAND_NAMES)
    if band is None:
        # A column called F is the filter if it holds words. With numbers it may be a flux.
        column_f = table.named("f")
        if column_f and not column_f.is_numeric:
            band = column_f
    names = np.full(size, "")
    for column in (band, table.named("camera")):
        if column is None:
            continue
        cells = _lower_case_cells(column)
        if cells.shape == (size,) and np.unique(cells).size <= _MAX_BANDS:
            names = np.char.add(np.char.add(names, " "), cells)
    return names
