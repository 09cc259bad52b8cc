"""Micromed's .trc files, through Neo."""

import datetime
import itertools
from pathlib import Path

import numpy as np

from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import Annotation, Recording, Request
from jaxeeg.io.time.time_base import convert_to_unix_time


def read_micromed(path: Path, request: Request) -> Recording:
    """Read a .TRC file with Neo. Pauses between its segments become gaps."""
    with translate_reader_errors(path.name):
        from neo.rawio import MicromedRawIO

        file = MicromedRawIO(str(path))
        file.parse_header()
        signals, fs = file.header["signal_channels"], float(file.get_signal_sampling_rate(0))
        sizes = np.array(
            [
                file.get_signal_size(0, segment_index, 0)
                for segment_index in range(file.segment_count(0))
            ]
        )
        starts = np.array(
            [file.get_signal_t_start(0, segment_index, 0) for segment_index in range(len(sizes))]
        )
        start_time = file.raw_annotations["blocks"][0]["rec_datetime"]
        # Neo counts events in stored samples, pauses excluded, plus the first segment's start.
        origin, annotations = sum(file.info_segments[0]), []
        for segment, kind in itertools.product(
            range(len(sizes)), range(file.event_channels_count())
        ):
            samples, lengths, labels = file.get_event_timestamps(0, segment, kind)
            # An event without an end has 0 there, and Neo's unsigned difference wraps around.
            lengths = (
                np.zeros(len(samples)) if lengths is None else lengths.astype(np.int32).clip(0)
            )
            annotations += [
                Annotation(
                    (int(sample) - origin) / fs,
                    float(length) / fs,
                    str(label).partition("\0")[0].strip(),
                )
                for sample, length, label in zip(samples, lengths, labels, strict=True)
            ]
    labels, edges = names.make_names_unique(signals["name"].tolist()), np.r_[0, np.cumsum(sizes)]
    picks, left_out = names.select_channels(
        [names.Column(label, names.infer_kind_from_name(label)) for label in labels],
        request.channels,
    )
    scales, unit = compute_unit_scales(signals["units"][picks].tolist(), request.unit)

    def fetch(start: int, stop: int) -> np.ndarray:
        intervals = np.clip([[start, stop]] - edges[:-1, None], 0, sizes[:, None]).tolist()
        with translate_reader_errors(path.name):
            counts = np.vstack(
                [
                    file.get_analogsignal_chunk(0, n, *interval, 0)[:, picks]
                    for n, interval in enumerate(intervals)
                    if interval[1] > interval[0]
                ]
            )
        return (counts * signals["gain"][picks] + signals["offset"][picks]).T * scales[:, None]

    channels = [labels[pick] for pick in picks]
    recording = Recording(
        fs,
        channels,
        int(edges[-1]),
        fetch,
        unit,
        path.name,
        date=convert_to_unix_time(start_time + datetime.timedelta(seconds=starts[0])),
        annotations=annotations,
        left_out=left_out,
    )
    gap_sizes = np.round(np.diff(starts) * fs).astype(int) - sizes[:-1]
    return recording.insert_gaps(edges[1:-1][gap_sizes > 0], gap_sizes[gap_sizes > 0])
