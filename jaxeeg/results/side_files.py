"""Records a recording's side files (hypnograms, events and cues) in settings, and locates them for a later run."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

import mne
import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.formats.bids import list_sidecars
from jaxeeg.io.time.time_base import DAY
from jaxeeg.results.overwrite_policy import compute_checksum
from jaxeeg.results.paths import make_relative
from jaxeeg.results.storage import list_input_files

_MAX_EMBEDDED_VALUES = 100_000  # of a table stored inside the settings


class SideFile(TypedDict):
    option: str  # or "sidecar"
    path: str  # absolute in memory; stored relative to the result's directory
    relative: str  # to the recording's directory, so that a study can be moved
    sha256: str


def describe_side_files(file_options: Mapping[str, object], source: object) -> list[SideFile]:
    """Return an entry for each file in `file_options`, and for each of the recording's BIDS sidecars."""
    files = [
        (name, path) for name, value in file_options.items() for path in list_input_files([value])
    ]
    files += [("sidecar", path) for path in _list_sidecars(source)]
    return [
        SideFile(
            option=name,
            path=str(path.absolute()),
            relative=_make_relative_to_source(path, source),
            sha256=compute_checksum(path),
        )
        for name, path in files
        if path.is_file()
    ]


def serialise_file_option(value: Any) -> object:
    """Return a file option as JSON: a file as its absolute path, names unchanged, and a table or
    annotations by value.

    A table that is too large or contains dates is recorded only by its type.
    """
    if isinstance(value, str | os.PathLike):
        return str(Path(value).absolute()) if list_input_files([value]) else str(value)
    if isinstance(value, list | tuple):
        return [serialise_file_option(item) for item in value]
    if value is None or np.isscalar(value):
        return value
    if isinstance(value, mne.Annotations):
        fields = {
            name: list(getattr(value, name))
            for name in ("onset", "duration", "description", "ch_names")
        }
        time_of_day = (
            value.orig_time and value.orig_time.timestamp() % DAY
        )  # a date is personal data
        return {"annotations": fields | {"orig_time": time_of_day}}
    table = getattr(value, "table", value)
    if isinstance(table, pd.DataFrame) and any(dtype.kind == "M" for dtype in table.dtypes):
        return {"in_memory": "DataFrame"}  # its dates are not stored
    if isinstance(table, pd.DataFrame) and table.size <= _MAX_EMBEDDED_VALUES:
        return {"table": {str(name): _convert_to_list(column) for name, column in table.items()}}
    if hasattr(table, "__array__") and np.size(table) <= _MAX_EMBEDDED_VALUES:
        return _convert_to_list(np.asarray(table))
    return {"in_memory": type(value).__name__}


def _convert_to_list(values: pd.Series | np.ndarray) -> list[object]:
    return (values if values.dtype.kind in "biuf" else values.astype(str)).tolist()


def restore_file_option(
    name: str, value: Any, stored: Mapping[str, Any], source: object, is_same_recording: bool
) -> object:
    """Invert `serialise_file_option`. A file must have its stored checksum; embedded values need
    `is_same_recording`.
    """
    if isinstance(value, list) and all(isinstance(entry, str | dict) for entry in value):
        return [
            restore_file_option(name, entry, stored, source, is_same_recording) for entry in value
        ]
    if isinstance(value, str):
        matches = [entry for entry in stored.get("side_files", ()) if entry["path"] == value]
        if matches and not is_same_recording:
            warn(
                f"{format_option_name('settings')} are of another recording, whose {name} in {value} are used"
            )
        return _locate_side_file(name, matches[0], source) if matches else value
    if not is_same_recording or "in_memory" in value:
        raise InputError(
            f"{format_option_name('settings')} do not hold this recording's {name}; give {format_option_name(name)}"
        )
    if isinstance(value, list):
        return value
    return (
        pd.DataFrame(value["table"])
        if "table" in value
        else mne.Annotations(**value["annotations"])
    )


def _locate_side_file(name: str, side_file: SideFile, source: object) -> Path:
    """Return the file with the stored checksum, at its stored path or relative to `source`. Raise
    `InputError` if none.
    """
    candidates = [
        Path(side_file["path"]),
        *(directory / side_file["relative"] for directory in _iterate_source_directory(source)),
    ]
    for path in filter(Path.is_file, candidates):
        if compute_checksum(path) == side_file["sha256"]:
            return path
    state = "has changed" if any(map(Path.exists, candidates)) else "is gone"
    raise InputError(
        f"{side_file['path']} {state} since {format_option_name('settings')} were made; give {format_option_name(name)}"
    )


def warn_if_sidecars_changed(stored: Mapping[str, Any], source: object) -> None:
    stored_checksums = {
        entry["sha256"] for entry in stored.get("side_files", ()) if entry["option"] == "sidecar"
    }
    if "side_files" in stored and stored_checksums != set(
        map(compute_checksum, _list_sidecars(source))
    ):
        warn(
            f"the recording's BIDS sidecars have changed since {format_option_name('settings')} were made"
        )


def _list_sidecars(source: object) -> list[Path]:
    return list_sidecars(Path(source)) if isinstance(source, str | os.PathLike) else []


def _iterate_source_directory(source: object) -> Iterator[Path]:
    """Yield the directory of `source`, or of its first element, if that is a path."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str | os.PathLike):
        yield Path(first).absolute().parent


def _make_relative_to_source(path: Path, source: object) -> str:
    return make_relative(path, next(_iterate_source_directory(source), path.parent))
