"""The text export of BIOPAC's AcqKnowledge and Student Lab.

Its header is `5 msec/sample`, `2 channels`, and a line each for every channel's title and unit.
Then may come a row of column names, `min CH1 CH2`, and one of the channels' numbers of samples.
"""

import re

import pandas as pd

from jaxeeg.errors import InputError
from jaxeeg.io.channels import names, passbands
from jaxeeg.io.formats import exports
from jaxeeg.io.recording import Recording, Request, check_size
from jaxeeg.io.text.table import parse_table
from jaxeeg.io.time.time_base import convert_to_unix_time

_INTERVAL = re.compile(rf'({exports.NUMBER})"? ?(\w+)/sample\b')
_COUNT = re.compile(r"(\d+) channels?")
_START = re.compile(r"Recording on: *(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?)")


def is_biopac(lines: list[str]) -> bool:
    return _find_header(lines) is not None


def read_biopac(lines: list[str], name: str, request: Request) -> Recording:
    header = _find_header(lines)
    assert header
    count_line, interval, count = header
    check_size(name, count, 0)
    fs, first = (
        exports.convert_interval_to_rate(interval[1], interval[2], name),
        count_line + 1 + 2 * count,
    )
    if len(lines) <= first + 1 or not count:
        raise InputError(f"{name} is cut off before its first sample")
    titles, units = (
        [*map(exports.strip_cell, lines[count_line + step : first : 2])] for step in (1, 2)
    )
    while first < len(lines) - 2 and not exports.strip_cell(lines[first]):
        first += 1
    column_names, lengths, separator = re.findall(r"\bCH\d+", lines[first], re.I), list[int](), None
    if len(column_names) == count:
        separator = next((delimiter for delimiter in "\t;," if delimiter in lines[first]), None)
        separator = separator or (
            "\t" if exports.strip_cell(lines[first]) == column_names[0] else None
        )
        lengths = _parse_sample_counts(lines[first + 1], count)
        first += 1 + bool(lengths)
    if re.search(r"[^\W\d_]{2}", re.sub("(?i)nan", "", "".join(lines[first : first + 1]))):
        raise InputError(
            f"line {first + 1} of {name} is no row of numbers, though its header should end there "
            f"with {count} channels; export it again"
        )
    table = parse_table([""] * first + lines[first:], name, request.separator or separator)
    values = exports.select_signal_columns(table, count, 1)[-count:]

    # A title is mostly an amplifier's name, which several channels share.
    labels = names.make_names_unique(
        [
            column_names[index]
            if len(column_names) == count and not names.is_scalp(title)
            else title
            for index, title in enumerate(titles)
        ]
    )
    columns = [
        names.classify_by_unit(title, unit)._replace(name=label)
        for label, title, unit in zip(labels, titles, units, strict=True)
    ]
    if request.channels:
        by_title = dict(zip(names.make_names_unique(titles), labels, strict=True))
        request = request._replace(
            channels=[by_title.get(channel, channel) for channel in request.channels]
        )
    recording = exports.create_recording(name, fs, columns, units, values, request)
    picks = [labels.index(label) for label in recording.channels]
    bands = (passbands.parse_prefiltering(titles[pick].partition("(")[2]) for pick in picks)
    start = _START.search("\n".join(lines[:count_line]))
    title_notes = [
        f"{labels[pick]} is {titles[pick]!r}" for pick in picks if labels[pick] != titles[pick]
    ]
    return (
        recording.replace(
            filtered=passbands.select_filtered(recording.channels, bands, fs),
            date=convert_to_unix_time(pd.Timestamp(start[1]).to_pydatetime()) if start else None,
        )
        .add_notes(*[f"in {name}, {names.format_list(title_notes)}"] * bool(title_notes))
        .add_warnings(
            *table.warnings,
            *_check_sample_counts(recording, [lengths[pick] for pick in picks if lengths]),
        )
    )


def _find_header(lines: list[str]) -> tuple[int, re.Match[str], int] | None:
    """Return the index of the line with the channel count, the sample interval above it, and that count."""
    head = [exports.strip_cell(line) for line in lines[: exports.HEAD_LINES]]
    for count_line, line in enumerate(head):
        intervals = filter(None, map(_INTERVAL.match, head[:count_line]))
        if (count := _COUNT.fullmatch(line)) and (interval := next(intervals, None)):
            return count_line, interval, int(count[1])
    return None


def _parse_sample_counts(line: str, count: int) -> list[int]:
    """Return each channel's sample count, or [] if `line` holds samples. Counts are integers of 10 or more."""
    cells = [cell for cell in re.split(r'[\s,;"]+', line.replace("samples", "")) if cell]
    is_count_row = len(cells) == count and all(re.fullmatch(r"[1-9]\d+", cell) for cell in cells)
    return [int(cell) for cell in cells] if is_count_row else []


def _check_sample_counts(recording: Recording, lengths: list[int]) -> list[str]:
    if lengths and max(lengths) > recording.length:
        return [
            f"{recording.name} is cut off, or is a part: it states {max(lengths)} samples, and the "
            f"{recording.length} that are there are read"
        ]
    if lengths and min(lengths) < 0.6 * recording.length:
        return [
            f"{recording.channels[lengths.index(min(lengths))]} has {min(lengths)} samples in the "
            f"{recording.length} rows of {recording.name}, so its own rate may be under the "
            f"{recording.fs:g} Hz that is used; export it alone"
        ]
    return []
