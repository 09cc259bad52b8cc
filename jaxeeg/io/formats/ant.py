"""ANT's .cnt files, through antio."""

from pathlib import Path

import numpy as np

from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import Annotation, Recording, Request
from jaxeeg.io.time.time_base import convert_to_unix_time


def read_ant(path: Path, request: Request) -> Recording:
    """Read with antio directly. MNE's reader requests the birthday, which crashes antio if the file has none."""
    with translate_reader_errors(path.name):
        from antio import parser, read_cnt

        file = read_cnt(str(path))
        fs, (labels, units, *_) = float(file.get_sample_frequency()), parser.read_info(file)
        onsets, durations, texts, _, disconnections = parser.read_triggers(file)
        date = convert_to_unix_time(parser.read_meas_date(file))
    annotations = [
        Annotation(onset / fs, length / fs, text)
        for onset, length, text in zip(onsets, durations, texts, strict=True)
    ]
    annotations += _annotate_disconnections(
        disconnections["start"], disconnections["stop"], file.get_sample_count(), fs
    )
    labels = names.make_names_unique(labels)
    columns = [
        names.classify_by_type(label, "bipolar" * label.startswith("BIP")) for label in labels
    ]
    picks, left_out = names.select_channels(columns, request.channels)
    scales, unit = compute_unit_scales([units[pick] for pick in picks], request.unit)

    def fetch(start: int, stop: int) -> np.ndarray:
        with translate_reader_errors(path.name):
            return parser.read_data(file, int(start), int(stop))[picks] * scales[:, None]

    channels, length = [labels[pick] for pick in picks], file.get_sample_count()
    return Recording(
        fs,
        channels,
        length,
        fetch,
        unit,
        path.name,
        date=date,
        annotations=annotations,
        left_out=left_out,
    )


def _annotate_disconnections(
    starts: list[int], stops: list[int], length: int, fs: float
) -> list[Annotation]:
    """Annotate each interval from a disconnection to the next reconnection, or to the file's end.

    An event that bounds no interval marks a boundary.
    """
    intervals = {
        min((stop for stop in stops if stop >= start), default=length): start
        for start in sorted(starts, reverse=True)
    }
    annotations = [
        Annotation(start / fs, (stop - start) / fs, "BAD_disconnection")
        for stop, start in sorted(intervals.items())
        if stop > start
    ]
    boundaries = [stop for stop in stops if intervals.get(stop, stop) == stop]
    return annotations + [Annotation(stop / fs, 0.0, "BAD boundary") for stop in boundaries]


def is_ant(path: Path) -> bool:
    """Return whether the file has ANT's signature. Neuroscan's files have the same suffix."""
    with path.open("rb") as file:
        return file.read(4) in (b"RIFF", b"RF64")
