"""Conversion of a time column in any notation to seconds."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxeeg.io.time.time_base import DAY

_SECONDS_PER_UNIT = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
    "μs": 1e-6,
    "min": 60.0,
    "minutes": 60.0,
    "h": 3600.0,
    "hours": 3600.0,
}
_SCALE_BY_NAME_PATTERN = {
    "milli|msec|^ms$|[a-z]Ms$": 1e-3,
    "micro|usec": 1e-6,
    "nano": 1e-9,
    "^sec|[ _]sec": 1.0,
}


def get_seconds_per_unit(label: str, unit: str) -> float | None:
    """Return the seconds per unit of a column, from its `unit` or else its `label`, or None if unknown."""
    scales_from_name = (
        scale
        for pattern, scale in _SCALE_BY_NAME_PATTERN.items()
        if re.search(pattern, label) or re.search(pattern, label.lower())
    )
    return _SECONDS_PER_UNIT.get(unit) or next(scales_from_name, None)


def convert_to_seconds(column: np.ndarray, label: str, unit: str) -> np.ndarray | None:
    """Return the column in seconds, in its own time base, or None if its unit cannot be inferred."""
    if column.dtype == object:
        return parse_time_of_day(column)
    values = column[np.isfinite(column)]
    if len(values) < 3:
        return None
    if scale := get_seconds_per_unit(label, unit):
        return column * scale
    if re.search(r"[\[(]", label):  # the label has an unknown unit
        return None
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        if 6e8 < np.median(values) * scale < 4e9:  # since 1970
            return column * scale
    steps = np.diff(values)
    step = np.mean(np.clip(steps, 0, np.percentile(steps, 99)))
    if step < 0.1:
        return column
    # EEG is never sampled every few seconds, but a step near 1 may be seconds, ms or an index.
    return column * 1e-3 if label and 1.5 < step <= 25 else None


def parse_time_of_day(column: np.ndarray) -> np.ndarray | None:
    """Return unwrapped seconds since midnight, or None if most cells are not times.

    Dates are ignored, so the order of day and month does not matter.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = pd.Series(column, dtype=str).str.extract(
            r"(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?)\s*([AaPp][Mm])?"
        )
    if parts[2].isna().mean() > 0.5:
        return None
    hours = parts[0].astype(float).fillna(0)
    hours = hours.mask(parts[3].notna(), hours % 12 + 12 * parts[3].str.lower().eq("pm"))
    seconds = (
        hours * 3600 + parts[1].astype(float) * 60 + parts[2].str.replace(",", ".").astype(float)
    )
    result = seconds.to_numpy(float, copy=True)
    is_finite = np.isfinite(result)
    result[is_finite] = np.unwrap(result[is_finite], period=DAY if parts[0].notna().any() else 3600)
    return result
