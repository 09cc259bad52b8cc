"""Extraction of a scoring's columns from text, without its titles and remarks."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.stages import STAGES, is_stage, recognise_stage
from jaxeeg.io.text.dialect import MISSING, is_number, split_cells
from jaxeeg.io.time.event_times import is_clock_text

STAGE_TITLE = re.compile("stage|hypno|score|label|state|descr|type", re.I)
_TITLE = re.compile(
    r"[\[*].*|.*[:=].*|.{17,}|.*(stag|hypno|scor|label|sleep|state|epoch|export).*|x|v1", re.I
)
_DOTTED_TIME = re.compile(r"\d\d?\.\d\d\.\d\d")
_UNIT = re.compile(r"[\[(].*[\])]|-?|m?s|sec|min")
_MAX_VOTING_LINES = 9


class Layout(NamedTuple):
    header: list[str]
    columns: list[np.ndarray]
    first: int  # the line where the stages start
    remarks: list[str]  # the later lines that hold no stage


def parse_text_columns(body: list[str], name: str) -> Layout:
    """Return the layout of `body`, which holds the lines that are neither empty nor comments."""
    rows, width = _split_rows(body)
    counts = Counter(cell for row in rows for cell in row)
    recurring = {
        cell for cell, count in counts.items() if count > 2 or (count > 1 and recognise_stage(cell))
    }
    has_numeric_stages = any(all(map(is_number, row)) for row in rows[-3:])
    data_indices = (
        row_index
        for row_index, row in enumerate(rows)
        if (len(row) >= width and _is_data_row(row, recurring, has_numeric_stages))
        # Its last cell is empty.
        or (
            len(row) == width - 1 > 1
            and _has_time(row)
            and any(recognise_stage(cell) in STAGES for cell in row)
        )
    )
    if (first := next(data_indices, None)) is None:
        raise InputError(f"{name} holds no stages")
    while (
        first
        and len(rows[first - 1]) == width - 1
        and _all_start_with_time(rows[first - 1], rows[first])
    ):
        first -= 1  # its stage is empty
    header = _find_header(rows[max(first - 2, 0) : first], width)
    rows = rows[first:]
    remark_mask = _find_remarks(rows, recurring, has_numeric_stages, width)
    stage_rows = [row for row, is_remark in zip(rows, remark_mask, strict=True) if not is_remark]
    width = max(
        *map(len, stage_rows), len(header) * (width > 1 and any(map(STAGE_TITLE.search, header)))
    )
    cells = np.array([[*row, *[""] * width][:width] for row in [header, *stage_rows]], object)
    remarks = [" ".join(row) for row, is_remark in zip(rows, remark_mask, strict=True) if is_remark]
    return Layout(list(cells[0]), list(cells[1:].T), first, remarks)


def _find_header(rows: list[list[str]], width: int) -> list[str]:
    """Return the column names from the two rows above the data. The second may hold units."""
    if len(rows) == 2 and len(rows[0]) >= width > 1 and all(map(_UNIT.fullmatch, rows[1])):
        units = [cell.strip("[]()-") for cell in rows[1]]
        pairs = itertools.zip_longest(rows[0], units[: len(rows[0])])
        return [f"{label} ({unit})" if unit else label for label, unit in pairs]
    wide_rows = [row for row in rows[::-1] if len(row) >= width]
    last = rows[-1] if rows and len(rows[-1]) >= width else []
    return next((row for row in wide_rows if width > 2 and any(map(STAGE_TITLE.search, row))), last)


def _split_rows(body: list[str]) -> tuple[list[list[str]], int]:
    """Return the cells of each row and the row width, by majority among the last lines that look like data."""

    def split_line(line: str, separator: str) -> list[str]:
        return split_cells(line.rstrip(separator), separator) if separator else [line.strip(',;"')]

    if len(body) == 1:  # all on one line
        row = split_line(body[0], _infer_separator(body[0]))
        only_header = any(map(STAGE_TITLE.search, row)) and not any(map(is_stage, row))
        return [[cell] for cell in row if not only_header], 1
    votes = []
    for line in reversed(body[-200:]):
        row = split_line(line, separator := _infer_separator(line))
        if _has_time(row) or (separator != " " and any(map(is_stage, row))):
            votes.append((separator, len(row)))
    votes = votes[:_MAX_VOTING_LINES] or [("", 1)]
    separator = Counter(delimiter for delimiter, _ in votes).most_common(1)[0][0]
    width = Counter(size for delimiter, size in votes if delimiter == separator).most_common(1)[0][
        0
    ]
    return [split_line(line, separator) for line in body], width


def _infer_separator(line: str) -> str:
    if is_stage(line.strip(',;"')):
        return ""
    line = re.sub(r"(?<=[,;])\t|\t(?=[,;])", "", line)  # there a tab only pads a cell
    return next((delimiter for delimiter in "\t;, " if delimiter in line.strip(",;")), "")


def _has_time(row: list[str]) -> bool:
    return any(
        is_number(cell) or is_clock_text(cell) or _DOTTED_TIME.fullmatch(cell) for cell in row
    )


def _all_start_with_time(*rows: list[str]) -> bool:
    return all(_has_time(row[:1]) and row[0][:1].isdigit() for row in rows)


def _is_data_row(row: list[str], recurring: set[str], has_numeric_stages: bool) -> bool:
    """Return whether `row` scores a stage. An unknown label does if it recurs or does not look like a title."""
    if any(recognise_stage(cell) in STAGES for cell in row):  # `Sleep` or `Light` may be a title
        return True
    if len(row) > 1:
        return (
            _has_time(row)
            and not re.match(r"\*|[^\d]+:", row[0])
            and any(
                is_number(cell) or is_stage(cell) or cell in recurring or len(cell) <= 3
                for cell in row
            )
        )
    (cell,) = row
    if (
        is_number(cell)
        or cell in recurring
        or (is_stage(cell) and recognise_stage(cell) != "SLEEP")
    ):
        return True
    if cell.casefold() in MISSING:
        return not cell.startswith("-")  # dashes are a horizontal rule, or a row of units
    return not (_TITLE.fullmatch(cell) or " " in cell) and (
        len(cell) <= 2 or not has_numeric_stages
    )


def _find_remarks(
    rows: list[list[str]], recurring: set[str], has_numeric_stages: bool, width: int
) -> list[bool]:
    """Return the mask of remark rows: in a table, those without a time; in a plain list, only trailing ones."""
    if width > 1 and _has_time(rows[0]):
        position = next(index for index, cell in enumerate(rows[0]) if _has_time([cell]))
        starts_with_letter = rows[0][position][0].isalpha()  # as a date may be
        time_mask = (
            _has_time(row[position : position + 1])
            and (starts_with_letter or not row[position][0].isalpha())
            for row in rows
        )
        return [
            not (has_time or (len(row) > 1 and any(map(is_stage, row))))
            for has_time, row in zip(time_mask, rows, strict=True)
        ]
    last = len(rows) - 1
    while last and width == 1 and len(cell := rows[last][0]) > 2:
        is_sentence = len(cell.split()) > 2 and cell not in recurring
        if is_stage(cell) or (
            _is_data_row(rows[last], recurring, has_numeric_stages) and not is_sentence
        ):
            break
        last -= 1
    return [position > last for position in range(len(rows))]
