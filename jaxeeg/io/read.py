"""Opening of any source of EEG as a `Recording`."""

import hashlib
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Unpack

import mne

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import split_names
from jaxeeg.io.channels.units import check_unit, resolve_unit
from jaxeeg.io.formats.arrays import from_matrix
from jaxeeg.io.formats.bids import read_with_sidecars
from jaxeeg.io.formats.containers import decompress_gzip, read_via_temporary_file
from jaxeeg.io.formats.delimited import read_text
from jaxeeg.io.formats.mne_files import read_with_mne
from jaxeeg.io.formats.sidecar_files import find_main_file, get_required_main_name
from jaxeeg.io.formats.table import Reader, find_format_reader
from jaxeeg.io.mne_raw import convert_from_raw, warn_about_inactive_projectors
from jaxeeg.io.options import Reading
from jaxeeg.io.recording import (
    CSD,
    MAX_LOADED_VALUES,
    UNCALIBRATED,
    Recording,
    Request,
    check_rate,
    check_size,
)
from jaxeeg.io.source_types import HasArray
from jaxeeg.io.text.decode import check_file
from jaxeeg.io.time.timing import UnknownRateError
from jaxeeg.io.trials import convert_from_epochs

type Source = (
    str
    | os.PathLike[str]
    | mne.io.BaseRaw
    | mne.BaseEpochs
    | HasArray
    | Sequence[object]
    | Recording
)


def require_continuous(recording: Recording) -> Recording:
    """Return `recording`, or raise an InputError if it holds epochs."""
    if recording.trials:
        raise InputError(
            f"this analysis needs a continuous recording, but {recording.name} holds epochs"
        )
    return recording


def open_file(source: Source, **reading: Unpack[Reading]) -> Recording:
    """Return the source's channels as recorded. The caller must emit the recording's `warnings`."""
    if isinstance(source, Recording):
        return source
    request, start, stop = create_request(reading), reading.get("start"), reading.get("stop")
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        recording = read_with_sidecars(path, request, partial(_open_path, path)).replace(
            fingerprint=compute_fingerprint(path)
        )
    elif isinstance(source, mne.io.BaseRaw):
        name = Path(source.filenames[0]).name if source.filenames[0] else "the Raw"
        recording = convert_from_raw(source, request, name)
    elif isinstance(source, mne.BaseEpochs):
        recording = convert_from_epochs(source, request, "the Epochs")
    elif isinstance(source, mne.Evoked):
        raise InputError(f"this analysis needs a continuous recording, not {type(source).__name__}")
    elif hasattr(source, "columns") and hasattr(source, "to_numpy"):
        labels = [str(label) for label in source.columns]
        recording = from_matrix(source.to_numpy().T, request, "the table", labels)
    else:
        recording = from_matrix(source, request)

    if request.fs is not None and abs(request.fs / recording.fs - 1) > 1e-9:
        recording = _override_rate(recording, request.fs)
    check_size(recording.name, len(recording.channels), recording.duration)
    if recording.trials and (start, stop) != (None, None):
        raise InputError(
            f"{format_option_name('start')} and {format_option_name('stop')} are not for epochs"
        )
    recording = warn_about_inactive_projectors(recording, bool(reading.get("reference"))).crop(
        start, stop
    )
    if not recording.length:
        raise InputError(f"{recording.name} has a length of 0 samples")
    if recording.unit in (UNCALIBRATED, CSD):
        return recording
    return resolve_unit(recording, is_requested=request.unit is not None)


def compute_fingerprint(path: Path) -> str | None:
    """Return a hash of the file's size and its first and last MiB, or None if `path` is not a file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(2**20)
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 2**20, 0))
        return hashlib.sha256(b"%d" % size + head + file.read()).hexdigest()[:16]


def select_reader(path: Path) -> Reader | None:
    """Return the reader for the file's suffix or signature, also inside a .gz, or None for delimited text."""
    if (reader := find_format_reader(path)) or path.suffix.lower() != ".gz":
        return reader
    return _read_gzipped if select_reader(path.with_suffix("")) else None


def create_request(reading: Reading) -> Request:
    """Return the `Request` for the reading options, after validating `fs` and `unit`."""
    request = Request(
        reading.get("fs"),
        reading.get("unit"),
        split_names(reading.get("channels")),
        reading.get("separator"),
        reading.get("variable"),
    )
    if request.fs is not None:
        check_rate(request.fs)
    if request.unit is not None:
        check_unit(request.unit)
    return request


def _open_path(path: Path, request: Request) -> Recording:
    reader = select_reader(path)
    if not (path.is_dir() and reader is read_with_mne):  # some vendors' recordings are directories
        check_file(path)
    if main_file := find_main_file(path):
        return _open_path(main_file, request)
    if missing_name := get_required_main_name(path):
        raise InputError(
            f"{path.name} is only part of a recording, and needs {missing_name} beside it"
        )
    try:
        return (reader or read_text)(path, request)
    except UnknownRateError as error:
        if rate_match := re.search(r"(\d+) ?hz", path.name.lower()):
            raise UnknownRateError(
                f"{error} (its name suggests {format_option_name('fs', float(rate_match[1]))})"
            ) from None
        raise


def _read_gzipped(path: Path, request: Request) -> Recording:
    def decompress(temporary_path: Path) -> None:
        with temporary_path.open("wb") as file:
            file.writelines(decompress_gzip(path, 8 * MAX_LOADED_VALUES))

    return read_via_temporary_file(
        path.stem, decompress, partial(_open_path, request=request)
    ).replace(name=path.name)


def _override_rate(recording: Recording, fs: float) -> Recording:
    """Replace the file's sampling rate by `fs`, rescale the annotations and timestamps, and add a warning."""
    time_scale = recording.fs / fs
    annotations = [
        annotation._replace(
            onset=annotation.onset * time_scale, duration=annotation.duration * time_scale
        )
        for annotation in recording.annotations
    ]
    warning = (
        f"{recording.name} states {recording.fs:g} Hz, but {format_option_name('fs', fs)} is used"
    )
    timestamps = recording.timestamps and recording.timestamps._replace(
        times=recording.timestamps.times * time_scale
    )
    return recording.replace(
        fs=float(fs),
        annotations=annotations,
        timestamps=timestamps,
        rate_source=format_option_name("fs"),
    ).add_warnings(warning)
