"""Parsing of a column of event times, whose time base is inferred from its header and its notation."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxeeg.io.text.dialect import MISSING, infer_decimal_mark, is_number
from jaxeeg.io.text.table import convert_to_numbers
from jaxeeg.io.time.time_base import DAY, TimeBase, Times
from jaxeeg.io.time.timestamps import get_seconds_per_unit, parse_time_of_day

_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_DATE = (
    r"^\s*(\d{4}|\d\d?|[A-Za-z]{3})[-/. ](\d\d?|[A-Za-z]{3,9})(?:[-/. ]|, )(\d{4}|\d\d?)(?![\d:])"
)
_DATE_FORMATS: tuple[str, ...] = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
)
_DATE_FORMATS += ("%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y")
_DOTTED_TIME = re.compile(
    r"(?<![\d.])([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d(?:[.,]\d+)?)(?=(?: ?[AaPp][Mm])?$)"
)


def is_clock_text(cell: object) -> bool:
    return isinstance(cell, str) and bool(re.search(r"\d:\d\d", cell))


def parse_numbers(column: np.ndarray) -> np.ndarray:
    """Return the column as floats, with NaN for missing cells. Raise ValueError for any other text."""
    if column.dtype.kind == "m":
        return column / np.timedelta64(1, "s")
    if column.dtype != object:
        return column.astype(float)
    texts = pd.Series([str(cell).strip() for cell in column], dtype=str)
    numbers = convert_to_numbers(
        texts, infer_decimal_mark([cell for cell in texts[:500] if is_number(cell)])
    )
    if (numbers.isna() & ~texts.str.casefold().isin(MISSING)).any():
        raise ValueError("not all cells are numbers")
    return numbers.to_numpy(float)


def parse_time_column(
    column: np.ndarray, label: str, unit: str, default_base: TimeBase = "unstated"
) -> tuple[Times, float]:
    """Return the times, and the seconds per unit of the column, or 0 if its unit is not specified."""
    if column.dtype.kind == "M":
        column = column.astype(str).astype(object)
    elif column.dtype == object:
        column = np.array([str(cell) for cell in column], object)
    if any(map(is_clock_text, column[:20])):
        return _parse_clock_times(column, label), 1.0
    counts_samples = re.search(r"sample|frame|point", label, re.I)
    if counts_samples and column.dtype == object:  # a count has no decimals
        column = np.array(
            [
                re.sub("[.,]", "", cell) if _GROUPED_DIGITS.fullmatch(cell) else cell
                for cell in column
            ],
            object,
        )
    values = parse_numbers(column)
    if scale := 1.0 if column.dtype.kind == "m" else get_seconds_per_unit(label, unit):
        is_timestamp = (
            "stamp" in label.casefold() or np.nanmin(values, initial=np.inf) * scale > 1e8
        )
        return Times(values * scale, "unstated" if is_timestamp else "seconds", label), scale
    if counts_samples:
        return Times(values, "samples", label), 0.0
    return Times(
        values, "latency" if re.search("latency", label, re.I) else default_base, label
    ), 0.0


def normalise_dotted_times(column: np.ndarray) -> np.ndarray:
    """Rewrite times such as 23.58.30 with colons. Unlike dotted dates, they have many distinct values."""
    if column.dtype != object or not any(_DOTTED_TIME.search(str(cell)) for cell in column[:20]):
        return column
    cells = [str(cell) for cell in column]
    changed = [cell if ":" in cell else _DOTTED_TIME.sub(r"\1:\2:\3", cell) for cell in cells]
    times = {new for new, cell in zip(changed, cells, strict=True) if new != cell}
    return np.array(changed, object) if len(times) > len(cells) / 4 and len(times) > 1 else column


def prepend_dates(column: np.ndarray, other_columns: Iterable[np.ndarray]) -> np.ndarray:
    """Prefix each time of day with its date, if one of `other_columns` holds dates."""
    if column.dtype != object or not any(map(is_clock_text, column[:20])) or _parse_dates(column):
        return column
    for other_column in other_columns:
        if (
            other_column.dtype == object
            and not any(map(is_clock_text, other_column[:20]))
            and _parse_dates(other_column)
        ):
            return np.array(
                [f"{day} {time}" for day, time in zip(other_column, column, strict=True)], object
            )
    return column


def _parse_dates(column: np.ndarray) -> list[np.ndarray]:
    """Return each cell's midnight in seconds since 1970, as one array per plausible date format.

    A format is plausible if it parses every date, and gives the smallest range of dates.
    """
    parts = pd.Series(column, dtype=str).str.extract(_DATE)
    if not len(parts) or parts[0].isna().mean() > 0.5:
        return []
    texts, candidates = parts[0] + " " + parts[1].str[:3] + " " + parts[2], {}
    for date_format in _DATE_FORMATS:
        days = pd.to_datetime(texts, format=date_format, errors="coerce")
        seconds = ((days - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(float) * DAY
        if days.notna().sum() == parts[0].notna().sum():
            candidates[np.nanmin(seconds), np.nanmax(seconds) - np.nanmin(seconds)] = seconds
    min_range = min((date_range for _, date_range in candidates), default=0)
    return [seconds for (_, date_range), seconds in candidates.items() if date_range == min_range]


def _parse_clock_times(column: np.ndarray, label: str) -> Times:
    seconds = parse_time_of_day(column)
    if seconds is None:
        raise ValueError("not all cells are times")
    if not (candidates := _parse_dates(column)):
        return Times(seconds, "of_day", label)
    dated = candidates[0] + seconds % DAY
    if np.nanmin(dated) >= 0 and np.nanmax(dated) < 30 * DAY:
        return Times(dated, "annotations", label)  # MNE writes undated onsets as dates in 1970
    date_offsets = tuple(
        float(np.nanmin(candidate) - np.nanmin(candidates[0])) for candidate in candidates[1:]
    )
    return Times(dated, "dated", label, date_offsets=date_offsets)
