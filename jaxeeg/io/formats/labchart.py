"""The text export of ADInstruments' LabChart.

Each block of recording has a header of lines such as `Interval=`, `ChannelTitle=` and `Range=`. Its
rows may start with a date and a time, and end with comments such as `#* eyes closed`.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.channels import names
from jaxeeg.io.formats import exports
from jaxeeg.io.recording import Annotation, Recording, Request
from jaxeeg.io.text.columns import TIME, detect_auxiliary_row
from jaxeeg.io.text.dialect import SPACES, split_cells
from jaxeeg.io.text.table import Table, parse_table
from jaxeeg.io.time.time_base import DAY

_FIELD = re.compile(r'[" ]*([A-Za-z]+)="?(?: *(?=[\t;,]))?([\t;, ]?)')
_ROW = re.compile(r'[\s"]*([-+.,]?\d|nan)', re.I)
_COMMENT = re.compile(r"#(?:\*|\d+(?=\s))")  # for all channels, or for one
_EXCEL_DAYS_TO_1970 = 25_569
_MAX_PAUSE_SECONDS = 3600.0  # a longer gap could be larger than the signal


class _Block(NamedTuple):
    fs: float
    titles: tuple[str, ...]
    units: tuple[str, ...]
    date: float | None
    values: np.ndarray  # (channels, samples)
    annotations: list[Annotation]
    warnings: list[str]


def is_labchart(lines: list[str]) -> bool:
    fields = {
        match[1].lower() for line in lines[: exports.HEAD_LINES] if (match := _FIELD.match(line))
    }
    return "interval" in fields and bool(fields & {"channeltitle", "exceldatetime", "range"})


def read_labchart(lines: list[str], name: str, request: Request) -> Recording:
    starts = [
        index for index, line in enumerate(lines) if line.lstrip('" ')[:9].lower() == "interval="
    ]
    blocks = [
        _parse_block(
            lines[start:stop], name if len(starts) == 1 else f"block {number} of {name}", request
        )
        for number, (start, stop) in enumerate(itertools.pairwise([*starts, len(lines)]), 1)
    ]
    blocks, warnings = _select_blocks(blocks, name, request.variable)
    fs, titles, units, date, *_ = blocks[0]
    columns = list(map(names.classify_by_unit, names.make_names_unique(titles), units))
    parts = [
        exports.create_recording(name, fs, columns, block.units, list(block.values), request)
        for block in blocks
    ]
    data = np.hstack([part.load() for part in parts])
    edges = np.cumsum([0, *(part.length for part in parts)])
    annotations = [
        annotation._replace(onset=annotation.onset + edge / fs)
        for block, part, edge in zip(blocks, parts, edges.tolist(), strict=False)
        for annotation in (*block.annotations, *part.annotations)
    ]
    pauses = np.array([_count_pause_samples(*pair) for pair in itertools.pairwise(blocks)], int)
    joins = edges[1:-1]
    annotations += [Annotation(index / fs, 0.0, "boundary") for index in joins[pauses < 0].tolist()]
    if (pauses < 0).any():
        warnings.append(
            f"the blocks of {name} are joined at {format_count(int((pauses < 0).sum()), 'boundary mark')}, as "
            "their starts are not stated, overlap or lie over an hour apart; later times count "
            "only what was recorded"
        )
    return (
        parts[0]
        .replace(
            length=data.shape[1],
            fetch=lambda start, stop: data[:, start:stop].copy(),
            unit=parts[0].unit if all(part.unit for part in parts) else None,
            annotations=annotations,
            date=date,
        )
        .add_warnings(*(warning for block in blocks for warning in block.warnings), *warnings)
        .insert_gaps(joins[pauses > 0], pauses[pauses > 0])
    )


def _parse_block(lines: list[str], name: str, request: Request) -> _Block:
    fields, separator, first = dict[str, list[str]](), "", 0
    for first, line in enumerate(lines):  # noqa: B007
        if match := _FIELD.match(line):
            separator = separator or match[2]
            fields[match[1].lower()] = split_cells(line[match.end() :], separator or "\t")
        elif _ROW.match(line):
            break
    interval_text = ("." if separator == "," else " ").join(fields["interval"])
    if not (interval := re.match(rf"\s*({exports.NUMBER}) *([^\W\d]*)", interval_text)):
        raise InputError(f"the line Interval= of {name} holds no length of time")
    fs = exports.convert_interval_to_rate(interval[1], interval[2] or "s", name)

    rows, comments = [""] * first, list[tuple[int, str]]()
    for line in lines[first:]:
        line, *texts = _COMMENT.split(line) if "#" in line else (line,)
        if texts:
            line = line.rstrip('" ').removesuffix(separator)
        rows += [line] * bool(line.strip())
        comments += [(max(len(rows) - first - 1, 0), exports.strip_cell(text)) for text in texts]
    header_separator = "\t" if separator == SPACES and "\t" in rows[-1] else separator
    # Some copies keep the header's tabs, and separate the numbers by spaces.
    row_separator = (
        SPACES if header_separator not in rows[-1] and " " in rows[-1].strip() else header_separator
    )
    table = parse_table([*rows, ""], name, request.separator or row_separator or None)

    ranges = _trim_cells(fields.get("range", []))
    titles = _trim_cells(fields.get("channeltitle", []))
    count = max(len(titles), len(ranges)) or len(table.columns) - _has_times(table)
    columns = exports.select_signal_columns(table, count, 2)
    annotations = [Annotation(row / fs, 0.0, text) for row, text in comments]
    if len(columns) > count and (times := columns[-count - 1]).dtype != object:
        restarts = np.flatnonzero(np.diff(times) < 0) + 1  # blocks with no header of their own
        annotations += [Annotation(index / fs, 0.0, "boundary") for index in restarts.tolist()]
    converted = _pad_cells(fields.get("unitname", []), count)
    units = [
        unit if unit not in ("", "*") else re.sub(rf"^[-+±]?{exports.NUMBER} *", "", range_text)
        for unit, range_text in zip(converted, _pad_cells(ranges, count), strict=True)
    ]
    days = re.fullmatch(exports.NUMBER, _pad_cells(fields.get("exceldatetime", []), 1)[0])
    return _Block(
        fs,
        tuple(title or f"Channel {n}" for n, title in enumerate(_pad_cells(titles, count), 1)),
        tuple(units),
        round((exports.parse_number(days[0]) - _EXCEL_DAYS_TO_1970) * DAY, 5) if days else None,
        np.stack(columns[-count:]),
        annotations,
        table.warnings,
    )


def _has_times(table: Table) -> bool:
    return table.columns[0].dtype == object or detect_auxiliary_row(table.columns[0]) == TIME


def _select_blocks(
    blocks: list[_Block], name: str, requested: str | None
) -> tuple[list[_Block], list[str]]:
    """Return the `requested` block, or all blocks with the longest one's rate and channels, and any warning."""
    if requested:
        if not (requested.isdecimal() and 1 <= int(requested) <= len(blocks)):
            raise InputError(
                f"{format_option_name('variable')} must be a block of {name}, 1 to {len(blocks)}, not {requested!r}"
            )
        return [blocks[int(requested) - 1]], []
    longest = max(blocks, key=lambda block: block.values.shape[1] / block.fs)
    match_mask = [(block.fs, block.titles) == (longest.fs, longest.titles) for block in blocks]
    excluded = [str(number) for number, is_match in enumerate(match_mask, 1) if not is_match]
    warning = (
        f"{name} has blocks with another rate or other channels, left out: {names.format_list(excluded)}; "
        f"read one with {format_option_name('variable', excluded[0] if excluded else None)}"
    )
    return list(itertools.compress(blocks, match_mask)), [warning] * bool(excluded)


def _count_pause_samples(before: _Block, after: _Block) -> int:
    """Return the number of samples not recorded between two blocks, or -1 if the pause cannot become a gap."""
    if before.date is None or after.date is None:
        return -1
    lost = round((after.date - before.date) * before.fs) - before.values.shape[1]
    return lost if 0 <= lost <= _MAX_PAUSE_SECONDS * before.fs else -1


def _trim_cells(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _pad_cells(cells: list[str], count: int) -> list[str]:
    return [*cells, *[""] * count][:count]
