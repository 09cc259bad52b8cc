"""Sources of live samples: text rows, a Lab Streaming Layer stream, or a replayed file."""

import codecs
import itertools
import os
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from jaxeeg.core.base import Range
from jaxeeg.errors import InputError, format_install_hint, format_option_name, warn
from jaxeeg.io.channels import names
from jaxeeg.io.channels.units import compute_unit_scales, normalise_lsl_unit, resolve_unit
from jaxeeg.io.formats.delimited import convert_from_table, identify_columns
from jaxeeg.io.options import Reading
from jaxeeg.io.read import create_request
from jaxeeg.io.recording import Recording, Request, create_array_fetch
from jaxeeg.io.text.columns import TIME
from jaxeeg.io.text.dialect import COMMENT, MISSING, Dialect, infer_dialect, is_number, split_cells
from jaxeeg.io.text.preamble import read_preamble
from jaxeeg.io.text.table import Table, parse_table
from jaxeeg.io.time.gaps import LiveGapDetector
from jaxeeg.io.time.timestamps import convert_to_seconds
from jaxeeg.io.time.timing import UnknownRateError
from jaxeeg.preprocessing.loading import open_recording
from jaxeeg.preprocessing.montage import Montage, plan_montage
from jaxeeg.preprocessing.quality import mask_bad_annotations

if TYPE_CHECKING:
    from mne_lsl.lsl import StreamInlet

_HEAD_LINE_COUNT, _MAX_HEAD_LINE_COUNT = 128, 1024  # read to infer the columns and the rate
_MAX_LINE_LENGTH = 2**20
_MAX_WARNINGS = 5
_POLL_SECONDS = 0.02  # the longest that an idle stream can delay Ctrl-C
_SPEED_RANGE, _TIMEOUT_RANGE = Range(0.001, 1e6, "[]"), Range(0, 1e6, "(]")


class Source(NamedTuple):
    name: str
    fs: float
    channels: list[str]
    blocks: Iterator[np.ndarray]  # (channels, samples) in µV
    start: float = 0.0  # the first sample's time in its file


def replay_file(
    path: Path, speed: float, short_blocks: bool = False, **reading: Unpack[Reading]
) -> Source:
    """Return a source that plays the file at `speed` times real time, in blocks of 50 ms.

    With `speed=0` it does not wait, and its blocks last 1 s unless `short_blocks` is set.
    """
    if speed:
        _SPEED_RANGE.check(f"{format_option_name('speed')}, unless 0,", speed)
    recording = mask_bad_annotations(open_recording(path, **reading))

    def generate_blocks() -> Iterator[np.ndarray]:
        block_length, start_time = (
            max(round(recording.fs * (0.05 if speed or short_blocks else 1)), 1),
            time.monotonic(),
        )
        for start in range(0, recording.length, 100 * block_length):
            chunk = recording.fetch(start, min(start + 100 * block_length, recording.length))
            for offset in range(0, chunk.shape[1], block_length):
                if speed:
                    time.sleep(
                        max(
                            start_time
                            + (start + offset + block_length) / recording.fs / speed
                            - time.monotonic(),
                            0,
                        )
                    )
                yield chunk[:, offset : offset + block_length]

    return Source(
        recording.name, recording.fs, recording.channels, generate_blocks(), recording.offset
    )


def open_text_source(descriptor: int, **reading: Unpack[Reading]) -> Source:
    """Return a source that reads delimited text from a file descriptor.

    The format is inferred from the first rows, as for a file. A malformed later row becomes a missing sample.
    """
    request, batches = create_request(reading), _read_lines(descriptor)
    head: list[str] = []
    for line_count in (_HEAD_LINE_COUNT, _MAX_HEAD_LINE_COUNT):
        while len(head) < line_count and (batch := next(batches, None)) is not None:
            head += batch
        try:
            dialect = infer_dialect([*head[:line_count], ""], "the input", request.separator)
            valid_lines = [
                line
                for n, line in enumerate(head[:line_count])
                if n < dialect.first_row or _parse_row(line, dialect)
            ]
            table = parse_table([*valid_lines, ""], "the input", request.separator)
            recording, montage = plan_montage(partial(_convert_table, table, request), reading)
            break
        except UnknownRateError as error:
            if line_count == _MAX_HEAD_LINE_COUNT or not error.needs_more_samples:
                raise
    for message in recording.warnings:
        warn(message)
    preamble = read_preamble(table.preamble, table.names)
    labels, kinds = identify_columns(table._replace(names=preamble.names or table.names), preamble)
    picks = [labels.index(name) for name in recording.channels]
    scales = compute_unit_scales(
        [table.units[pick] or preamble.unit for pick in picks], request.unit
    )[0]
    time_column, seconds_per_unit = _find_time_column(table, kinds)

    def generate_blocks() -> Iterator[np.ndarray]:
        dropouts, malformed_count = LiveGapDetector(request.fs or recording.fs), 0
        for lines in itertools.chain([head[dialect.first_row :]], batches):
            rows = []
            for line in lines:
                if (
                    line.strip()
                    and not COMMENT.match(line)
                    and line not in head[: dialect.first_row]
                ):
                    cells = _parse_row(line, dialect)
                    if not cells and (malformed_count := malformed_count + 1) <= _MAX_WARNINGS:
                        warn(f"the row {line[:40]!r} is malformed, and is taken as missing")
                    rows.append(cells or [np.nan] * dialect.width)
            if rows:
                values = np.array(rows).T
                yield from dropouts.push(
                    values[picks] * scales[:, None], values[time_column] * seconds_per_unit
                )
        yield from dropouts.finish()

    source = Source("the input", request.fs or recording.fs, recording.channels, generate_blocks())
    return _apply_montage(source, recording, montage)


def _convert_table(table: Table, request: Request, channels: Sequence[str] | None) -> Recording:
    recording = convert_from_table(table, request._replace(channels=channels))
    return resolve_unit(recording, is_requested=bool(request.unit))


def _apply_montage(source: Source, recording: Recording, montage: Montage | None) -> Source:
    """Re-reference `source` by `montage`. Bad channels are not known in advance, so an average uses all
    EEG channels.
    """
    if montage is None:
        return source
    weights = montage.weights(recording, montage.members)
    blocks = (
        np.where((weights != 0) @ ~np.isfinite(block), np.nan, weights @ np.nan_to_num(block))
        for block in source.blocks
    )
    return source._replace(channels=list(montage.channels), blocks=blocks)


def open_lsl_source(name: str, timeout: float, **reading: Unpack[Reading]) -> Source:
    """Return a source that reads the LSL stream `name`. It ends when no sample has arrived for `timeout` seconds."""
    _TIMEOUT_RANGE.check(format_option_name("timeout"), timeout)
    try:
        from mne_lsl.lsl import StreamInlet, resolve_streams
    except ImportError:
        raise InputError(
            f"{format_option_name('lsl')} needs mne-lsl; {format_install_hint('live')}"
        ) from None
    request: Request = create_request(reading)
    streams = resolve_streams(timeout=timeout, name=name)
    if not streams:
        raise InputError(f"no LSL stream named {name!r} was found in {timeout:g} s")
    if streams[0].dtype == "string":
        raise InputError(f"the LSL stream {name!r} carries text, such as markers, and not EEG")
    inlet = StreamInlet(streams[0], recover=True)
    offset = _get_clock_offset(inlet, timeout, 0.0)
    inlet.open_stream(timeout=timeout)
    info = inlet.get_sinfo(timeout=timeout)
    if not (fs := request.fs or info.sfreq):
        raise InputError(
            f"the LSL stream {name!r} has no regular rate; give it with {format_option_name('fs')}"
        )
    empty = [None] * info.n_channels
    labels = names.make_names_unique(
        [label or f"col{n}" for n, label in enumerate(info.get_channel_names() or empty)]
    )
    types = [kind or "" for kind in info.get_channel_types() or empty]

    def describe_recording(channels: Sequence[str] | None) -> Recording:
        picks, left_out = names.select_channels(
            list(map(names.classify_by_type, labels, types)), channels
        )
        selected_channels, fetch_empty = (
            [labels[pick] for pick in picks],
            create_array_fetch(np.empty((len(picks), 0))),
        )
        return Recording(fs, selected_channels, 0, fetch_empty, name=name, left_out=left_out)

    recording, montage = plan_montage(describe_recording, reading)
    selected_channels = recording.channels
    picks = [labels.index(label) for label in selected_channels]
    units = [normalise_lsl_unit(unit) for unit in info.get_channel_units() or empty]
    scales, unit = compute_unit_scales([units[pick] for pick in picks], request.unit)

    def generate_blocks() -> Iterator[np.ndarray]:
        dropouts, last_sample_time, latest_offset = LiveGapDetector(fs), time.monotonic(), offset
        while True:
            values, timestamps = _pull_samples(inlet)
            if len(timestamps):
                latest_offset = _get_clock_offset(inlet, 0.0, latest_offset)
                yield from dropouts.push(
                    values.T[picks] * scales[:, None], timestamps + latest_offset
                )
                last_sample_time = time.monotonic()
            elif time.monotonic() - last_sample_time > timeout:
                warn(f"the LSL stream {name!r} has sent nothing for {timeout:g} s")
                yield from dropouts.finish()
                return

    checked_blocks = _check_unit(generate_blocks(), fs, selected_channels, unit, bool(request.unit))
    return _apply_montage(Source(name, fs, selected_channels, checked_blocks), recording, montage)


def _pull_samples(inlet: "StreamInlet") -> tuple[np.ndarray, np.ndarray]:
    """Return the available samples (samples, channels) and their timestamps, as soon as there is one.

    One sample is pulled first, because LSL waits for the whole timeout unless a chunk is full.
    """
    first = inlet.pull_chunk(timeout=_POLL_SECONDS, max_samples=1)
    rest = [inlet.pull_chunk(timeout=0.0)] if len(first[1]) else []
    values, timestamps = map(np.concatenate, zip(first, *rest, strict=True))
    return values, timestamps


def _get_clock_offset(inlet: "StreamInlet", timeout: float, previous_offset: float) -> float:
    """Return the seconds from the sender's clock to the local one, or `previous_offset` if LSL cannot tell.

    LSL's `clocksync` option is not used, because it drops the buffer if the sender has disconnected.
    """
    try:
        return float(inlet.time_correction(timeout=timeout))
    except (TimeoutError, RuntimeError):
        return previous_offset


def _check_unit(
    blocks: Iterator[np.ndarray],
    fs: float,
    channels: list[str],
    unit: str | None,
    is_unit_given: bool,
) -> Iterator[np.ndarray]:
    """Yield `blocks` unchanged. After the first second, warn if the unit is implausible, as for a file."""
    initial_blocks: list[np.ndarray] = []
    for block in blocks:
        yield block
        initial_blocks.append(block)
        if (length := sum(initial_block.shape[1] for initial_block in initial_blocks)) >= fs:
            for warning in resolve_unit(
                Recording(
                    fs, channels, length, create_array_fetch(np.hstack(initial_blocks)), unit
                ),
                is_unit_given,
            ).warnings:
                warn(warning)
            break
    yield from blocks


def _read_lines(descriptor: int) -> Iterator[list[str]]:
    """Yield lists of the complete lines received so far, without waiting for a buffer to fill."""
    decoder, rest = None, ""
    while chunk := os.read(descriptor, 65536):
        if decoder is None:
            is_utf16 = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8-sig")("replace")
        *lines, rest = (rest + decoder.decode(chunk)).replace("\r", "\n").split("\n")
        rest = rest[-_MAX_LINE_LENGTH:]
        yield [line for line in lines if line]
    yield [rest] if rest else []


def _parse_row(line: str, dialect: Dialect) -> list[float] | None:
    """Return a row's values, with NaN for text and empty cells, or None if the row is malformed."""
    cells = split_cells(line, dialect.separator)
    numbers = []
    for cell, is_numeric in zip(cells, dialect.numeric, strict=False):
        if is_numeric and not is_number(cell) and cell.casefold() not in MISSING:
            return None
        try:
            numbers.append(float(cell.replace(dialect.decimal, ".")))
        except ValueError:
            numbers.append(np.nan)
    return numbers if len(numbers) == dialect.width and not any(cells[dialect.width :]) else None


def _find_time_column(table: Table, kinds: list[str | None]) -> tuple[int, float]:
    """Return the time column's index and its seconds per unit, or (0, NaN) if there is no time column."""
    for index, column in enumerate(table.columns):
        if kinds[index] == TIME and column.dtype != object:
            seconds = convert_to_seconds(column, table.names[index], table.units[index])
            if seconds is not None and (value_range := np.nanmax(column) - np.nanmin(column)):
                return index, float((np.nanmax(seconds) - np.nanmin(seconds)) / value_range)
    return 0, np.nan
