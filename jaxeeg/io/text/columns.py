"""Classification of a table's columns as EEG or other signals, by name and by content."""

import re

import numpy as np

from jaxeeg.io.channels import names

COUNTER, TIME, TEXT = "index or counter", "time", "text"
_EMPTY, _CONSTANT, _FEW_VALUES, _SLOW = (
    "empty",
    "constant",
    "only a few values",
    "marker or slow sensor",
)
_MOTION = "motion sensor or other small signal"
_MAX_ACCELERATION_G = 4.0  # a head's acceleration stays below this


def classify_columns(labels: list[str], columns: list[np.ndarray]) -> list[str | None]:
    """Return the kind of each column that is not EEG, and None for each EEG column. Labels may be empty."""
    axis_mask = [bool(re.fullmatch("[agm]?[xyz]", label.casefold())) for label in labels]
    labels = [  # a lone x is a signal, and so may be a column of "samples"
        ""
        if (is_axis and sum(axis_mask) < 3) or label.casefold() in ("sample", "samples")
        else label
        for label, is_axis in zip(labels, axis_mask, strict=True)
    ]
    electrode_mask = [names.is_electrode(label) for label in labels]
    kinds = [
        None if is_electrode and column.dtype != object else _infer_kind(label, column)
        for label, column, is_electrode in zip(labels, columns, electrode_mask, strict=True)
    ]
    varying_indices = [
        index for index, kind in enumerate(kinds) if kind is None and _is_varying(columns[index])
    ]
    if not varying_indices:
        return [None if kind == _CONSTANT and len(kinds) == 1 else kind for kind in kinds]

    # The first column that is named as an electrode gives the scale of this file's EEG.
    first = next((index for index in varying_indices if electrode_mask[index]), varying_indices[0])
    motion_threshold = min(_MAX_ACCELERATION_G, _estimate_magnitude(columns[first]) / 20)
    for index, column in enumerate(columns):
        if electrode_mask[index] or kinds[index] not in (None, _SLOW) or not _is_varying(column):
            continue
        if _estimate_magnitude(column) <= motion_threshold and not _is_integer_valued(column):
            kinds[index] = _MOTION
        elif (
            _is_integer_valued(column)
            and not _is_integer_valued(columns[first])
            and np.nanmin(column) >= 0
        ):
            kinds[index] = kinds[index] or "whole numbers, unlike the EEG"

    # Unnamed EEG columns are contiguous, and end at a motion sensor's three axes.
    end = 1 + max(index for index, kind in enumerate(kinds) if kind is None)
    for index in range(first, len(kinds)):
        if kinds[index : index + 3] == [_MOTION] * 3 and not any(labels):
            kinds[index:] = [kind or "other sensor" for kind in kinds[index:]]
            end = index
            break
    # A flat or saturated column among the EEG columns is kept, to be reported as a bad channel.
    start = 1 + max(
        (i for i in range(varying_indices[0]) if kinds[i] in (TIME, COUNTER, TEXT)), default=-1
    )
    for index in range(start, end):
        is_saturated = (
            kinds[index] in (_FEW_VALUES, _SLOW) and np.nanmedian(np.abs(columns[index])) > 1000
        )
        if is_saturated or kinds[index] in (_EMPTY, _CONSTANT):
            kinds[index] = None
    return kinds


def detect_auxiliary_row(row: np.ndarray) -> str | None:
    """Return the kind of an array's row if it is clearly a time, a counter or a trigger, and else None."""
    head = np.asarray(row[:5000], float)
    if len(head) <= 50 or not np.isfinite(head).all():
        return None
    kind, steps = _infer_kind("", head), np.diff(head)
    is_evenly_spaced = (
        _is_varying(head) and np.abs(steps - np.median(steps)).mean() < 0.5 * steps.mean()
    )
    if kind == COUNTER or (kind == TIME and (is_evenly_spaced or head[0] > 1e9)):
        return kind
    if not _is_integer_valued(head) or np.mean(steps == 0) < 0.9:
        return None
    return (
        names.MARKER
        if _is_integer_valued(row)
        and np.mean(row[1:] == row[:-1]) > 0.9
        and np.median(row) == 0 < np.ptp(row)
        else None
    )


def _infer_kind(label: str, column: np.ndarray) -> str | None:
    if kind := names.infer_kind_from_name(label):
        return kind
    if column.dtype == object:
        return TEXT
    values = column[np.isfinite(column)]
    if not len(values):
        return _EMPTY
    if not _is_varying(values):
        return _CONSTANT
    steps = np.diff(values)
    if _is_integer_valued(values) and np.mean(steps == 1) > 0.8:
        return COUNTER
    is_unix_time = values.min() > 1e9 and values[-1] > values[0]
    if is_unix_time or (len(values) > 8 and np.mean(steps < 0) < 0.002 < np.mean(steps > 0)):
        return TIME
    if len(values) < len(column) / 4:
        return "mostly empty"
    if len(values) > 50 and len(np.unique(values[:: len(values) // 5000 + 1])) <= 8:
        return _FEW_VALUES
    if len(values) > 50 and np.mean(steps == 0) > 0.9:
        return _SLOW
    return None


def _estimate_magnitude(column: np.ndarray) -> float:
    """Return the 98th percentile of the absolute values, which is robust to spikes."""
    return float(np.nanpercentile(np.abs(column), 98))


def _is_varying(column: np.ndarray) -> bool:
    values = column[np.isfinite(column)]
    return bool(len(values)) and values.min() < values.max()


def _is_integer_valued(column: np.ndarray) -> bool:
    values = column[np.isfinite(column)]
    return bool((values == np.round(values)).all())
