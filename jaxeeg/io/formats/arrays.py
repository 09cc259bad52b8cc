"""Arrays in memory, and in MATLAB, NumPy and HDF5 files."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.annotations.triggers import detect_code_events
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.formats.interpolated import is_interpolation_flag, mask_interpolated
from jaxeeg.io.formats.variables import CellArray, load_variables
from jaxeeg.io.recording import (
    Recording,
    Request,
    Trials,
    check_rate,
    check_size,
    convert_masked_to_nan,
    create_array_fetch,
)
from jaxeeg.io.text.columns import TIME, detect_auxiliary_row
from jaxeeg.io.time.timestamps import convert_to_seconds
from jaxeeg.io.time.timing import create_rate_error, fit_timing

_RATE_KEY = re.compile(r"fs|sfreq|srate|fsample|sr|sf|rate|freq|s_?rate|sampl\w*(rate|freq\w*)")


def from_matrix(
    data: object,
    request: Request,
    name: str = "the array",
    labels: Sequence[str] | None = None,
    units: Sequence[str] | None = None,
    types: Sequence[str] | None = None,
    upright: bool = False,
) -> Recording:
    """Return a recording from `data` of shape (channels, time), (time,) or (trials, channels, time).

    The rate comes from `request` or from a row of times. More channels than samples raise an
    InputError, unless `upright` confirms the layout.
    """
    data = convert_masked_to_nan(data)
    if data.dtype.kind not in "fiu" or data.ndim not in (1, 2, 3):
        raise InputError(
            f"{name} must hold real numbers of shape (channels, time), (time,) or "
            f"(trials, channels, time), not {data.dtype} of shape {data.shape}"
        )
    if data.ndim == 3:
        if (data.shape[2] < data.shape[1] and not upright) or not data.size:
            raise InputError(
                f"{name} has shape {data.shape}, but trials must be (trials, channels, time)"
            )
        events = np.c_[
            np.arange(len(data)) * data.shape[2], np.zeros(len(data), int), np.ones(len(data), int)
        ]
        concatenated = from_matrix(
            np.hstack(list(data)), request, name, labels, units, types, upright
        )
        return concatenated.replace(annotations=[], trials=Trials(0.0, events, {"trial": 1}))
    data = np.atleast_2d(data)
    if len(data) > data.shape[1] > 0 and not upright:
        raise InputError(
            f"{name} has shape {data.shape}, which looks like (time, channels); "
            "transpose it to (channels, time)"
        )
    check_size(name, len(data), 0)
    labels = names.make_names_unique(labels or [f"row{index}" for index in range(len(data))])
    columns = _classify_rows(data, labels, types or [""] * len(data))
    fs, rate_source = (
        (request.fs, format_option_name("fs"))
        if request.fs
        else (_infer_rate_from_rows(data, columns, name), "the time stamps")
    )
    check_size(name, len(data), data.shape[1] / fs)
    picks, left_out = names.select_channels(columns, request.channels)
    scales, unit = compute_unit_scales(
        [units[pick] if units else "" for pick in picks], request.unit
    )
    channels = [labels[pick] for pick in picks]
    triggers = (
        row
        for row, label in zip(data, labels, strict=True)
        if _is_trigger(left_out.get(label, "")) and not is_interpolation_flag(label)
    )
    recording = Recording(
        fs,
        channels,
        data.shape[1],
        create_array_fetch(data if picks == list(range(len(data))) else data[picks], scales),
        unit,
        name,
        annotations=[annotation for row in triggers for annotation in detect_code_events(row, fs)],
        left_out=left_out,
        types=names.get_intracranial_types(
            channels, [types[pick] if types else "" for pick in picks]
        ),
        rate_source=rate_source,
    )
    for label in filter(is_interpolation_flag, labels):
        recording = mask_interpolated(recording, label, data[labels.index(label)])
    return recording


def _is_trigger(reason: str) -> bool:
    return names.MARKER in (reason, names.infer_kind_from_name(reason.removeprefix("type ")))


def _classify_rows(data: np.ndarray, labels: list[str], types: Sequence[str]) -> list[names.Column]:
    """Classify each row. An unnamed row is classified by its content, provided that another row is EEG."""
    unnamed_mask = [
        bool(re.fullmatch(r"(row|col)\d+", label)) and not kind
        for label, kind in zip(labels, types, strict=True)
    ]
    kinds = [
        detect_auxiliary_row(row) if is_unnamed and len(data) > 1 else None
        for row, is_unnamed in zip(data, unnamed_mask, strict=True)
    ]
    return [
        names.Column(label, None if all(kinds) else kind)
        if is_unnamed
        else names.classify_by_type(label, header_type)
        for label, header_type, is_unnamed, kind in zip(
            labels, types, unnamed_mask, kinds, strict=True
        )
    ]


def _infer_rate_from_rows(data: np.ndarray, columns: list[names.Column], name: str) -> float:
    for row, column in zip(data, columns, strict=True):
        if column.exclusion_reason == TIME and (rate := _infer_rate_from_times(row, column.name)):
            return rate
    raise create_rate_error(name, "it states none")


def _infer_rate_from_times(times: np.ndarray, label: str) -> float | None:
    """Return the sampling rate in Hz, or None if `times` are irregular or have a gap or a reset."""
    timestamps = convert_to_seconds(np.asarray(times, float), label, "")
    timing = None if timestamps is None else fit_timing(timestamps)
    return timing.rate if timing and not len(timing.breaks) and not timing.resets else None


def read_array_file(path: Path, request: Request) -> Recording:
    """Read the largest array, with the rate, labels, times and unit from the other variables."""
    variables = load_variables(path)
    eeg_key = _select_eeg_key(path, variables, request.variable)
    data, (parent, _, eeg_name) = variables[eeg_key], eeg_key.rpartition(".")
    by_short_name = dict[str, np.ndarray]()  # if names repeat, the EEG array's sibling is used
    for key in sorted(variables, key=lambda key: key.rpartition(".")[0] != parent):
        by_short_name.setdefault(key.rpartition(".")[2].casefold(), variables[key])
    texts = {key: value for key, value in by_short_name.items() if value.dtype.kind == "U"}
    label_arrays = [value for key, value in texts.items() if re.search("chan|label|name|elec", key)]
    # FieldTrip's trial{i} is channels × time, however short.
    label_count = by_short_name["label"].size if eeg_name == "trial" and "label" in texts else None
    has_known_layout = (
        data.ndim > 1 and data.shape[-2] == label_count and path.suffix.lower() == ".mat"
    )
    has_known_layout &= data.ndim == 2 or isinstance(data, CellArray)
    if has_known_layout:
        label_arrays.insert(0, by_short_name["label"])
    else:
        data = _transpose_to_time_last(
            data,
            path,
            {label_array.size for label_array in label_arrays},
            isinstance(data, CellArray),
        )
    count = 1 if data.ndim == 1 else data.shape[-2]
    labels = next(
        (
            [label.strip() for label in label_array.ravel().tolist()]
            for label_array in label_arrays
            if label_array.size == count
        ),
        None,
    )
    unit = next((str(texts[key].flat[0]) for key in ("unit", "units") if key in texts), "")

    time_arrays = {
        key: value
        for key, value in by_short_name.items()
        if _is_time(key) and value.dtype.kind in "fiu"
    }
    label, times = next(
        (
            (key, value.reshape(-1, data.shape[-1])[0])
            for key, value in time_arrays.items()
            if value.squeeze().shape[-1:] == data.shape[-1:]
        ),
        ("", None),
    )
    file_rate, rate_source = _find_rate_variable(path, by_short_name, request), "the file"
    if not (file_rate or request.fs) and times is not None:
        file_rate, rate_source = _infer_rate_from_times(times, label), f"its variable {label}"
    recording = from_matrix(
        data,
        request._replace(fs=file_rate or request.fs),
        path.name,
        labels,
        [unit] * count,
        None,
        has_known_layout,
    )
    if trials := recording.trials:
        tmin = 0.0 if times is None else float(times[0] / (times[1] - times[0]) / recording.fs)
        trial_count, channels, samples = map(
            format_count, data.shape, ("trial", "channel", "sample")
        )
        recording = recording.replace(trials=trials._replace(tmin=tmin)).add_notes(
            f"{path.name} is taken as {trial_count} of {channels} and {samples}, each from {tmin:g} s"
        )
    return recording.replace(rate_source=rate_source) if file_rate else recording


def _select_eeg_key(path: Path, variables: dict[str, np.ndarray], requested: str | None) -> str:
    matrices = {
        key: value
        for key, value in variables.items()
        if value.dtype.kind in "fiu" and value.size > 1
    }
    description = (
        names.format_list([f"{key} {value.shape}" for key, value in matrices.items()]) or "none"
    )
    if requested:
        keys = [key for key in matrices if requested in (key, key.rpartition(".")[2])]
    else:
        signals = {key: value for key, value in matrices.items() if not _is_time(key)}
        largest = max((value.size for value in signals.values()), default=0)
        keys = [key for key, value in signals.items() if value.size == largest]
        keys = [key for key in keys if "eeg" in key.casefold()] or keys
    if len(keys) != 1 or (
        not requested and re.search(r"\.\d+(\.|$)", keys[0])
    ):  # one of unequal trials
        raise InputError(
            f"name the EEG in {path.name} with {format_option_name('variable')}; its arrays are: {description}"
        )
    return keys[0]


def _transpose_to_time_last(
    data: np.ndarray, path: Path, label_counts: set[int], is_cell_array: bool
) -> np.ndarray:
    """Transpose to ([trials,] channels, time).

    Time is the longest axis. The channel axis is the one whose size is in `label_counts`, or else the
    format's default.
    """
    if data.ndim != 3:
        return data.T if data.ndim == 2 and len(data) > data.shape[1] else data
    time_axis = int(np.argmax(data.shape))
    first, second = (axis for axis in range(3) if axis != time_axis)
    labelled_axes = [axis for axis in (first, second) if data.shape[axis] in label_counts]
    default_axis = (
        first if time_axis == 1 and path.suffix.lower() == ".mat" and not is_cell_array else second
    )
    if time_axis == 0:
        default_axis = first
    channel_axis = (
        labelled_axes[0] if len(labelled_axes) == 1 and not is_cell_array else default_axis
    )
    return data.transpose(first + second - channel_axis, channel_axis, time_axis)


def _find_rate_variable(
    path: Path, variables: dict[str, np.ndarray], request: Request
) -> float | None:
    rates = {
        float(value.item())
        for key, value in variables.items()
        if _RATE_KEY.fullmatch(key) and value.size == 1 and value.dtype.kind in "fiu"
    }
    if request.fs is None and len(rates) > 1:
        raise create_rate_error(path.name, f"it states several, {sorted(rates)}")
    return check_rate(rates.pop(), f"the rate in {path.name}") if len(rates) == 1 else None


def _is_time(key: str) -> bool:
    return names.infer_kind_from_name(key.rpartition(".")[2]) == "time"
