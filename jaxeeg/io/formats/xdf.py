"""XDF, the recording format of the Lab Streaming Layer."""

import logging
import logging.handlers
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.annotations.triggers import detect_code_events
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import normalise_lsl_unit
from jaxeeg.io.formats.arrays import from_matrix
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import Annotation, Recording, Request
from jaxeeg.io.time.time_base import Times, align_times
from jaxeeg.io.time.timing import apply_timing, fit_timing

Stream = dict[str, Any]  # as pyxdf gives it


def read_xdf(path: Path, request: Request) -> Recording:
    """Read the EEG stream, with the marker streams as annotations."""
    logger, log = logging.getLogger("pyxdf"), logging.handlers.BufferingHandler(10_000)
    logger.addHandler(log)
    try:
        with translate_reader_errors(path.name):
            import pyxdf

            streams, _ = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
    finally:
        logger.removeHandler(log)
    stream = _select_eeg_stream(path, streams, request.variable)
    data = np.asarray(stream["time_series"]).T

    descriptions = (_get_child(stream["info"], "desc", "channels") or {}).get("channel", [])
    if len(descriptions) != len(data):
        descriptions = [{}] * len(data)
    labels = [_get_child(item, "label") or f"col{index}" for index, item in enumerate(descriptions)]
    units = [normalise_lsl_unit(_get_child(item, "unit")) for item in descriptions]
    nominal_rate, timing = _get_nominal_rate(stream), fit_timing(stream["time_stamps"])
    fs = nominal_rate or request.fs or (timing.rate if timing else None)
    types = [_get_child(item, "type") or "" for item in descriptions]
    recording = from_matrix(data, request._replace(fs=fs), path.name, labels, units, types)
    rate_source = (
        "the file"
        if nominal_rate
        else format_option_name("fs")
        if request.fs
        else "the time stamps"
    )
    recording = apply_timing(recording.replace(rate_source=rate_source), timing)
    for other in streams:
        if other is not stream and len(other["time_stamps"]):
            recording = _add_markers(recording, other)
    if any(entry.levelno >= logging.ERROR for entry in log.buffer):
        return recording.add_warnings(f"{path.name} is cut off or damaged; what is whole is read")
    return recording


def _add_markers(recording: Recording, stream: Stream) -> Recording:
    """Add each marker at the sample with the same timestamp, even if the actual rate is not the nominal one."""
    name, values = f"the stream {_get_child(stream['info'], 'name')!r}", stream["time_series"]
    timestamps, rate = stream["time_stamps"], _get_nominal_rate(stream)
    if isinstance(values, np.ndarray):
        kind = str(_get_child(stream["info"], "type"))
        is_marker_type = names.infer_kind_from_name(kind) == names.MARKER
        has_codes = values.shape[1] == 1 and (values == values.round()).all() and not rate
        if not (
            is_marker_type or (has_codes and len(np.unique(values)) <= max(len(values) / 4, 16))
        ):
            return recording.replace(left_out=recording.left_out | {name: f"type {kind}"})
        texts = [f"{value:.12g}" for value in values[:, 0].tolist()]
        if rate and (changes := detect_code_events(values[:, 0], rate)):
            timestamps, texts = (
                timestamps[[round(annotation.onset * rate) for annotation in changes]],
                [annotation.text for annotation in changes],
            )
        elif rate and np.median(np.diff(timestamps, prepend=-np.inf)) < 2 / rate:
            return recording  # a trigger channel that never fires
    else:
        texts = [str(row[0]) for row in values]
    onsets = align_times(Times(timestamps, "stamps"), recording.get_timeline(), name).seconds
    inside_mask = (onsets > -0.5 / recording.fs) & (onsets < recording.duration)
    annotations = [
        Annotation(max(float(onset), 0.0), 0.0, text)
        for onset, text, is_inside in zip(onsets, texts, inside_mask, strict=True)
        if is_inside
    ]
    if not inside_mask.all():
        recording = recording.add_warnings(
            f"{(~inside_mask).sum()} of the {len(inside_mask)} markers of {name} lie outside the EEG, and are left out"
            + ("" if inside_mask.any() else "; its clock may be another")
        )
    return recording.replace(annotations=recording.annotations + annotations)


def _select_eeg_stream(path: Path, streams: list[Stream], requested: str | None) -> Stream:
    numeric = [
        stream
        for stream in streams
        if isinstance(stream["time_series"], np.ndarray) and len(stream["time_stamps"]) > 2
    ]
    if requested:
        matches = [stream for stream in numeric if _get_child(stream["info"], "name") == requested]
    else:
        matches = [
            s for s in numeric if "eeg" in str(_get_child(s["info"], "type")).casefold()
        ] or numeric
    if len(matches) != 1:
        description = (
            names.format_list([str(_get_child(stream["info"], "name")) for stream in numeric])
            or "none"
        )
        raise InputError(
            f"name the EEG stream of {path.name} with {format_option_name('variable')}; it has: {description}"
        )
    return matches[0]


def _get_nominal_rate(stream: Stream) -> float:
    return float(_get_child(stream["info"], "nominal_srate") or 0)


def _get_child(node: Any, *keys: str) -> Any:
    """Return the XML element at the path `keys`, or None. pyxdf wraps each element in a list."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node
