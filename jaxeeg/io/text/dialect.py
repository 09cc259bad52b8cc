"""Inference of a table's separator, decimal mark, header and first data row from a sample of its lines."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.recording import MAX_CHANNELS, check_size

SPACES = " "
COMMENT = re.compile(r"\s*\"?(#(?!N/A|NUM|DIV|VALUE)|%|//|@)")
MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "?", "-", "--", ".", "<na>", "#n/a"}
MISSING |= {"#num!", "#div/0!", "#value!", "inf", "+inf", "-inf", "infinity", "-infinity"}
OPENVIBE_EVENT_COLUMNS = ("event id", "event date", "event duration")  # with cells like 768:786
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_NUMBER = re.compile(
    r"[-+−]? ?(\d+[.,]?\d*|[.,]\d+|[1-9]\d{0,2}([ '’\xa0\u202f.,])\d{3}(\2\d{3})*((?!\2)[.,]\d*)?)"
    r"([eE][-+−]?\d+)?"
)
_TIMESTAMP = re.compile(r"[-\d/. T]*\d:\d\d:[\d.,]+Z?|\d{9}[\d.,]*")
_HEAD_LINES, _SAMPLED_LINES = 2000, 200  # sampled from the top, and from the whole file
_MAX_HEADER_LINES = 30  # searched for a known header
_SAMPLED_CHARACTERS = 200_000  # a wide table needs fewer lines


class Dialect(NamedTuple):
    separator: str
    decimal: str
    width: int
    first_row: int  # the line where the data start
    header: list[str] | None
    units: list[str] | None
    numeric: list[bool]  # by column


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of `line`, unquoted and stripped."""
    line = line.strip().replace("\t", " ") if separator == SPACES else line
    if '"' not in line:
        return (
            line.split()
            if separator == SPACES
            else [cell.strip() for cell in line.split(separator)]
        )
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return len(cell) < 64 and bool(_NUMBER.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.casefold() not in MISSING


def infer_dialect(lines: list[str], name: str, separator: str | None = None) -> Dialect:
    """Return the dialect under which the most cells are numbers."""
    nonempty = [index for index, line in enumerate(lines[:_HEAD_LINES]) if line.strip()]
    middle = lines[len(lines) // 2]
    count = max(min(_SAMPLED_LINES, _SAMPLED_CHARACTERS // max(len(middle), 1)), 8)
    sampled_lines = lines[:: max(len(lines) // count, 1)]
    sample = [line for line in sampled_lines if line.strip() and not COMMENT.match(line)]
    requested = {"\\t": "\t", "tab": "\t", "space": SPACES}.get(separator or "", separator)
    if requested is not None and len(requested) != 1:
        raise InputError(
            f"{format_option_name('separator')} must be one character, 'tab' or 'space', not {separator!r}"
        )
    candidates = [requested] if requested else list(_SEPARATORS)
    scores = {candidate: _score_separator(sample, candidate) for candidate in candidates}
    best_separator = max(candidates, key=lambda candidate: scores[candidate][0])
    if not scores[best_separator][0]:
        raise InputError(
            f"{name} holds no table of numbers; is it an EEG recording? Text must be in UTF-8, "
            "UTF-16, UTF-32 or Windows-1252, and a workbook must end in .xlsx"
        )

    if (
        not requested
        and scores[best_separator][1] == 1
        and scores[","][:2] == (scores[best_separator][0], 2)
    ):
        best_separator = _resolve_ambiguous_comma(lines, nonempty, sample, name)
    width = scores[best_separator][1]
    if len(lines) > MAX_CHANNELS + 100:
        check_size(name, width, 0)
    rows = [cells for line in sample if len(cells := split_cells(line, best_separator)) == width]
    numeric = [
        sum(map(is_number, column)) >= sum(map(is_text, column))
        for column in zip(*rows, strict=True)
    ]
    for index in nonempty[:_MAX_HEADER_LINES]:
        labels = [cell.casefold() for cell in split_cells(lines[index], best_separator)]
        if set(OPENVIBE_EVENT_COLUMNS) <= set(labels):
            labels += [""] * width
            numeric = [
                is_numeric and label not in OPENVIBE_EVENT_COLUMNS
                for is_numeric, label in zip(numeric, labels, strict=False)
            ]
    first, header, units = _find_start(lines, nonempty, best_separator, numeric, rows, name)
    cells = [cell for row in rows for cell in row if is_number(cell)]
    return Dialect(best_separator, infer_decimal_mark(cells), width, first, header, units, numeric)


def _score_separator(sample: list[str], separator: str) -> tuple[float, int]:
    """Return the fraction of digits that lie in numeric cells under `separator`, and the most common row width."""
    rows = [split_cells(line, separator) for line in sample]
    widths = Counter(len(row) for row in rows if any(map(is_number, row)))
    if not widths:
        return 0.0, 0
    digit_count = sum(
        sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell)
    )
    # With ", " between numbers, spaces must not win by leaving "1," as a number with a comma.
    has_stray_comma = separator == SPACES and any(
        cell.endswith(",") for row in rows[-9:] for cell in row
    )
    fraction = (
        0.0
        if has_stray_comma
        else digit_count / sum(sum(map(str.isdigit, line)) for line in sample)
    )
    # Rounding removes the influence of title lines. The order of the separators breaks ties.
    return round(fraction, 1) or fraction / 10, max(
        widths, key=lambda width: (widths[width], width)
    )


def _resolve_ambiguous_comma(
    lines: list[str], nonempty: list[int], sample: list[str], name: str
) -> str:
    """Return the separator for rows like `12,5`: "," if they hold two numbers, and ";" if they hold one."""
    if any("." in line or line.rstrip().endswith(",") for line in sample[len(sample) // 2 :]):
        return ","
    for index in nonempty:
        cells = split_cells(lines[index], ",")
        if all(map(is_number, cells)):
            break
        if not COMMENT.match(lines[index]):
            label_count = len(cells)
            following = split_cells(
                lines[nonempty[min(nonempty.index(index) + 1, len(nonempty) - 1)]], ","
            )
            if all(map(is_number, following)):
                return "," if label_count == 2 else ";"
    fractions = [line.partition(",")[2].strip() for line in sample]
    if any(re.match(r"0\d", fraction) for fraction in fractions) or any(
        line.startswith("-0,") for line in sample
    ):
        return ";"
    raise InputError(
        f"rows such as {sample[-1].strip()!r} in {name} could be two columns or one with a decimal "
        f"comma; give {format_option_name('separator', ',')} for two, or {format_option_name('separator', ';')} for one"
    )


def infer_decimal_mark(cells: list[str], default: str = ".") -> str:
    """Return the mark that comes last in cells with both, or that is not always followed by three digits."""
    votes = Counter[str]()
    for cell in cells:
        punctuation = re.findall(r"[.,]", cell)
        if punctuation:
            grouping = re.fullmatch(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", cell)
            votes[punctuation[-1]] += 1 if grouping else len(cells) + 1
    if not votes:
        return default
    decimal, count = votes.most_common(1)[0]
    if count <= len(cells) and any(re.fullmatch(r"-?\d{3}", cell) for cell in cells):
        return "." if decimal == "," else default  # integers with a thousands separator
    return decimal


def _find_start(
    lines: list[str],
    nonempty: list[int],
    separator: str,
    numeric: list[bool],
    rows: list[list[str]],
    name: str,
) -> tuple[int, list[str] | None, list[str] | None]:
    """Return the index of the first data line, the column names, and the row of units if there is one."""

    def is_data_row(index: int) -> bool:
        cells = split_cells(lines[index], separator)
        numeric_cells = [
            cell for cell, is_numeric in zip(cells, numeric, strict=False) if is_numeric
        ]
        has_value = any(
            is_number(cell) or cell.casefold() in ("nan", "na", "n/a") for cell in numeric_cells
        )
        is_wide = len(cells) > len(numeric) / 2
        # A row of fractions with one unreadable cell is a damaged row, not a header.
        fractions = sum(is_number(cell) and not cell.isdigit() for cell in numeric_cells)
        is_clean = sum(map(is_text, numeric_cells)) <= (fractions > 1)
        return is_wide and has_value and is_clean and not COMMENT.match(lines[index])

    first = next((index for index in nonempty if is_data_row(index)), None)
    if first is None:
        raise InputError(f"{name} has no row of numbers in its first {_HEAD_LINES} lines")
    if _is_column_index_row(split_cells(lines[first], separator), rows):
        return first + 1, None, None

    above = [
        (index, _parse_header_cells(lines[index], separator, len(numeric)))
        for index in reversed(nonempty[: nonempty.index(first)])
    ]
    # A row that starts with a time stamp is an event or a damaged sample, not a header.
    timestamped_rows = itertools.takewhile(
        lambda item: item[1] and _TIMESTAMP.fullmatch(item[1][0]), above
    )
    first = min((index for index, _ in timestamped_rows), default=first)
    above = [item for item in above if item[0] < first]
    headers = [(index, cells) for index, cells in above if cells is not None and any(cells)]
    uncommented = [item for item in headers if not COMMENT.match(lines[item[0]])]
    headers = uncommented or [item for item in headers[:1] if item[0] == above[0][0]]
    if not headers:
        return first, None, None
    # Rows of empty cells between the header and the first number are missing samples.
    empty = [index for index, cells in above if index > headers[0][0] and not any(cells or "x")]
    first = min(empty, default=first)
    unit = re.compile(r"[\[(]?([muµμn]?V|microvolts?|m?s|sec|Hz|g|%|-|)[\])]?", re.IGNORECASE)
    if len(headers) > 1 and all(map(unit.fullmatch, headers[0][1])):
        return first, headers[1][1], [cell.strip("[]()") for cell in headers[0][1]]
    return first, headers[0][1], None


def _parse_header_cells(line: str, separator: str, width: int) -> list[str] | None:
    """Return the cells of `line` if their number is about `width`, so that they can name the columns."""
    is_comment = COMMENT.match(line)
    line = re.sub(r"^\s*(#|%|//)+ ?", "", line)
    if is_comment and (line.startswith("@") or re.search(r"[=:{]\s|=", line) or width == 1):
        return None
    cells = split_cells(line, separator)
    if len(cells) > width:  # separators inside brackets, or spaces inside names
        escaped = re.sub(r"\[[^]]*\]|\([^)]*\)", lambda m: m[0].replace(separator, "\0"), line)
        escaped = re.sub(r" (?=[\[(])", "\0", escaped) if separator == SPACES else escaped
        cells = [cell.replace("\0", separator) for cell in split_cells(escaped, separator)]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) > width and separator != SPACES and not is_comment:
        return cells[:width]  # rows that leave out their empty last cells
    if len(cells) == width or (len(cells) == width - 1 > 0 and not is_comment):
        is_title = width > 2 and sum(map(bool, cells)) == 1 and bool(cells[0])
        return None if is_title else cells
    return None


def _is_column_index_row(cells: list[str], rows: list[list[str]]) -> bool:
    """Return whether `cells` are the 0, 1, 2, … that pandas writes as the header of unnamed columns."""
    cells = cells[1:] if cells[0] == "" else cells
    is_sequence = any(
        cells == [str(start + index) for index in range(len(cells))] for start in (0, 1)
    )
    has_fractions = any(not row[-1].lstrip("-").isdigit() for row in rows[1:])
    return is_sequence and (len(cells) > 3 or (len(cells) > 1 and has_fractions))
