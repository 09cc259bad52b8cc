"""BCI2000's .dat files. MNE's reader leaves out the gains, the offsets and the channels' names."""

import contextlib
import datetime
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import get_microvolts_per_unit
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import UNCALIBRATED, Annotation, Recording, Request, check_rate, check_size
from jaxeeg.io.time.time_base import convert_to_unix_time

_SIGNATURE = re.compile(rb"(BCI2000V= *\S+ +)?HeaderLen= *\d+ +SourceCh=")
_DTYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)(\D*)", re.I)
_EVENT_STATES = ("StimulusCode", "TargetCode", "ResultCode")


def is_bci2000(path: Path) -> bool:
    """Return whether the file has BCI2000's signature. Text and other vendors' files have the same suffix."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return bool(_SIGNATURE.match(file.read(80)))
    return False


def read_bci2000(path: Path, request: Request) -> Recording:
    """Read a text header, followed for each sample by the channels' counts and a bit vector of states."""
    size = path.stat().st_size
    with translate_reader_errors(path.name), path.open("rb") as file:
        first_line = dict(re.findall(r"(\w+)= *(\S+)", file.readline(200).decode("latin1").lower()))
        start, count = int(first_line["headerlen"]), int(first_line["sourcech"])
        check_size(path.name, count, 0)
        width = int(first_line.get("statevectorlen") or first_line["statevectorlength"])
        kind = _DTYPES[first_line.get("dataformat", "int16")]
        frame = np.dtype([("counts", kind, (count,)), ("states", "u1", (width,))])
        length, remaining_bytes = divmod(size - start, frame.itemsize)
        if length < 1:
            raise InputError(f"{path.name} is cut off before its first sample")
        header = file.read(max(start - file.tell(), 0)).decode("latin1")
        frames = np.memmap(path, frame, "r", start, (length,))
        parameters = _parse_parameters(header)
        rate, unit = _parse_quantity(parameters["SamplingRate"][0])
        fs = check_rate(rate * (1000 if unit == "kHz" else 1), f"the rate in {path.name}")
        annotations = _extract_state_events(header, frames["states"], fs)
        offsets = [
            _parse_quantity(text)[0]
            for text in _get_padded_list(parameters, "SourceChOffset", count)
        ]
        gains = [
            _parse_quantity(text) for text in _get_padded_list(parameters, "SourceChGain", count)
        ]

    header_names = _get_padded_list(parameters, "ChannelNames", count)
    labels = names.make_names_unique(
        [name or f"Ch{index + 1}" for index, name in enumerate(header_names)]
    )
    scales = [gain * (get_microvolts_per_unit(unit or "uV") or np.nan) for gain, unit in gains]
    columns = [
        names.classify_by_unit(label, unit) for label, (_, unit) in zip(labels, gains, strict=True)
    ]
    picks, left_out = names.select_channels(columns, request.channels)
    if request.unit:  # overrides the gains' unit
        scales = [(gain or 1) * (get_microvolts_per_unit(request.unit) or 1) for gain, _ in gains]
    scale, offset = np.nan_to_num(np.take(scales, picks)), np.take(offsets, picks)

    def fetch(low: int, high: int) -> np.ndarray:
        return ((frames["counts"][low:high, picks] - offset) * np.where(scale, scale, 1)).T

    channels, date = [labels[pick] for pick in picks], _parse_date(parameters)
    recording = Recording(
        fs,
        channels,
        length,
        fetch,
        name=path.name,
        date=date,
        annotations=annotations,
        left_out=left_out,
    )
    if not scale.all():
        recording = recording.replace(unit=UNCALIBRATED).add_warnings(
            f"{path.name} has no SourceChGain in volts, so results are in arbitrary units; "
            f"give {format_option_name('unit')} if you know it"
        )
    if remaining_bytes:
        return recording.add_warnings(
            f"{path.name} is cut off within a sample; the {length / fs:g} s that are whole are read"
        )
    return recording


def _parse_parameters(header: str) -> dict[str, list[str]]:
    """Parse the lines `Section type Name= value …`. A list starts with its length, or with {its labels}."""
    parameters = {}
    for kind, name, text in re.findall(r"^\S+ +(\w+) +(\w+)= *(.*?)(?: //.*)?\r?$", header, re.M):
        if not kind.endswith("list"):
            values = text.split()[:1]
        elif match := re.match(r"(\d+)(.*)|[{\[](.*?)[}\]](.*)", text):
            length = int(match[1]) if match[1] else len(match[3].split())
            values = (match[2] or match[4] or "").split()[:length]
        else:
            continue
        parameters[name] = ["" if value == "%" else unquote(value, "latin1") for value in values]
    return parameters


def _get_padded_list(parameters: dict[str, list[str]], name: str, count: int) -> list[str]:
    return [*parameters.get(name, []), *[""] * count][:count]


def _parse_quantity(text: str) -> tuple[float, str]:
    """Return the number and the unit in text such as `0.1muV`. The number is 0 if there is none, as in `auto`."""
    match = _QUANTITY.fullmatch(text)
    return (float(match[1]), match[2].replace("mu", "u")) if match else (0.0, "")


def _parse_date(parameters: dict[str, list[str]]) -> float | None:
    text = _get_padded_list(parameters, "StorageTime", 1)[0]
    for layout in ("%Y-%m-%dT%H:%M:%S", "%a %b %d %H:%M:%S %Y"):
        with contextlib.suppress(ValueError):
            return convert_to_unix_time(datetime.datetime.strptime(text, layout))
    return None


def _extract_state_events(header: str, vectors: np.ndarray, fs: float) -> list[Annotation]:
    """Annotate each interval in which a state is not 0. All but the first state with events prefix their name."""
    annotations = list[Annotation]()
    for state in _EVENT_STATES:
        if not (match := re.search(rf"^{state} +(\d+) +\d+ +(\d+) +(\d+)", header, re.M)):
            continue
        bits, byte, bit = map(int, match.groups())
        octets = vectors[:, byte : byte + (bit + bits + 7) // 8]
        codes = (octets @ 256 ** np.arange(octets.shape[1], dtype=np.int64) >> bit) % 2**bits
        starts = np.flatnonzero(np.diff(codes, prepend=0))
        prefix = f"{state}/" if annotations else ""
        annotations += [
            Annotation(start / fs, length / fs, f"{prefix}{codes[start]}")
            for start, length in zip(
                starts.tolist(), np.diff(starts, append=len(codes)).tolist(), strict=True
            )
            if codes[start]
        ]
    return annotations
