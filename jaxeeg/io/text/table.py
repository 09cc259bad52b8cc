"""Parsing of delimited text into named columns."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.channels.names import infer_kind_from_name
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.dialect import (
    COMMENT,
    MISSING,
    SPACES,
    Dialect,
    infer_decimal_mark,
    infer_dialect,
    is_number,
    is_text,
    split_cells,
)

_UNIT_IN_NAME = re.compile(
    r"(.+?)\s*[\[(/_ ](?:in )?([muµμn]?V|microvolts?|[muµn]?s|sec|seconds|min|minutes|h|hours)[\])]?"
)
_STARTS_WITH_NUMBER = re.compile(r" *[-+]?[\d.]")
_MAX_INVALID_FRACTION = 0.02  # of a column's cells, or of the rows


class Table(NamedTuple):
    """Columns of floats, with NaN for missing cells, or of strings."""

    name: str
    names: list[str]  # "" for a column with no name
    units: list[str]
    columns: list[np.ndarray]
    preamble: str  # the text above the data
    warnings: list[str]
    data_loss_warnings: tuple[str, ...] = ()  # the warnings about text that was not read
    remarks: tuple[tuple[int, str], ...] = ()  # (next row, text) of lines with only an event


class _Rows(NamedTuple):
    lines: list[str]
    numbers: list[int]  # each line's index in the file
    warnings: list[str]
    notices: list[str]
    remarks: list[tuple[int, str]]


def read_table(path: Path, separator: str | None = None) -> Table:
    return parse_table(read_lines(path), path.name, separator)


def parse_table(lines: list[str], name: str, separator: str | None = None) -> Table:
    dialect = infer_dialect(lines, name, separator)
    rows, line_indices, warnings, notices, remarks = _select_data_rows(lines, dialect, name)
    warnings += notices
    preamble = "\n".join(lines[: dialect.first_row])
    del lines
    frame = _parse_rows(rows, dialect, name)
    names, units = _resolve_names_and_units(dialect, frame)

    columns = []
    for (_, values), numeric in zip(frame.items(), dialect.numeric, strict=True):
        if values.dtype.kind not in "fiu":
            texts = values.fillna("").astype(str).str.strip()
            sample = [cell for cell in texts.iloc[:: len(texts) // 500 + 1] if is_number(cell)]
            values = convert_to_numbers(texts, infer_decimal_mark(sample, dialect.decimal))
            is_invalid = values.isna() & ~texts.str.casefold().isin(MISSING)
            if not numeric or is_invalid.sum() > values.notna().sum():
                columns.append(texts.to_numpy(object))
                continue
            if is_invalid.any():
                row = int(np.argmax(is_invalid))
                message = f"line {line_indices[row] + 1} of {name} has {texts.iloc[row][:30]!r} for a number"
                if is_invalid.sum() > max(_MAX_INVALID_FRACTION * len(is_invalid), 1):
                    raise InputError(
                        f"{message}, and {is_invalid.sum() - 1} more lines have such text"
                    )
                warnings.append(
                    f"{message}; {format_count(is_invalid.sum(), 'such cell')} taken as missing"
                )
        column = values.to_numpy(float, copy=True)
        column[np.isinf(column)] = np.nan
        columns.append(column)
    return Table(
        name,
        names,
        units,
        columns,
        preamble,
        warnings,
        tuple(warning for warning in warnings if warning not in notices),
        tuple(remarks),
    )


def _select_data_rows(lines: list[str], dialect: Dialect, name: str) -> _Rows:
    """Return the lines that hold samples, and their indices. A row of the wrong width becomes a missing sample."""
    separator, width = dialect.separator, dialect.width
    blank_characters = f'{separator}"' + " \t"
    empty_row = (separator if separator != SPACES else " ").join(['""'] * width)
    preamble_lines = {
        line.strip() for line in lines[: dialect.first_row] if line.strip(blank_characters)
    }
    last = max(index for index, line in enumerate(lines) if line.strip(blank_characters))
    rows, line_indices, malformed, skipped, remarks, empty_count = list[str](), [], [], [], [], 0
    for index in range(dialect.first_row, len(lines)):
        line = lines[index]
        count = len(line.split()) if separator == SPACES else line.count(separator) + 1
        if count != width or '"' in line or not _STARTS_WITH_NUMBER.match(line):
            if not line.strip(blank_characters):
                if index > last or not (
                    line.strip() or (separator in line and separator != SPACES)
                ):
                    empty_count += index < last
                    continue
                line = empty_row
            elif COMMENT.match(line) or line.strip() in preamble_lines:
                continue
            else:
                cells = split_cells(line, separator)
                is_text_only = not any(
                    is_number(cell) or cell.casefold() in MISSING - {""} for cell in cells
                )
                if (
                    is_text_only
                    and not re.search(r"\d:\d\d", line)
                    and (width > 1 or index >= last - 5)
                ):
                    skipped.append(index)
                    continue
                if index == last and dialect.numeric[0] and is_text(cells[0]):
                    skipped.append(index)  # a row of totals
                    continue
                if index == len(lines) - 1 and len(cells) < width:
                    malformed.append(index)
                    continue
                if separator != SPACES and cells[width:] and cells[-1] and not any(cells[1:width]):
                    remarks.append((len(rows), cells[-1]))  # in a column that samples leave out
                    continue
                if any(map(is_number, cells[width:])) or (
                    separator == SPACES and len(cells) < width
                ):
                    malformed.append(index)
                    line = empty_row
                elif len(cells) != width or '"' in line:
                    cells = [*cells, *[""] * width][:width]
                    line = separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)
        rows.append(line)
        line_indices.append(index)

    warnings = []
    if len(malformed) > max(_MAX_INVALID_FRACTION * len(rows), 1):
        raise InputError(
            f"line {malformed[0] + 1} and {len(malformed) - 1} more of {name} do not have the {width} columns "
            f"of the others; check the file, or give {format_option_name('separator')}"
        )
    if malformed:
        warnings.append(
            f"{name} has {format_count(len(malformed), 'line')}, first line {malformed[0] + 1}, "
            "cut off or with the wrong number of columns, taken as missing"
        )
    if skipped:
        warnings.append(
            f"{format_count(len(skipped), 'line')} of text passed over, first line {skipped[0] + 1}"
        )
    empty_line_notice = (
        f"{format_count(empty_count, 'empty line')} passed over; write NaN for a missing sample"
    )
    if not rows:
        raise InputError(f"{name} has no whole row of numbers")
    return _Rows(
        rows,
        line_indices,
        warnings,
        [empty_line_notice] if empty_count and width == 1 else [],
        remarks,
    )


def _parse_rows(rows: list[str], dialect: Dialect, name: str) -> pd.DataFrame:
    content = io.BytesIO("\n".join(rows).encode(errors="replace"))
    rows.clear()
    try:
        return pd.read_csv(
            content,
            sep=r"\s+" if dialect.separator == SPACES else dialect.separator,
            decimal=dialect.decimal if dialect.decimal != dialect.separator else "\x01",
            header=None,
            names=range(dialect.width),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            keep_default_na=False,
            na_values=["", "NaN", "nan"],
            dtype={index: str for index, numeric in enumerate(dialect.numeric) if not numeric},
        )
    except (ValueError, csv.Error, OverflowError) as error:
        raise InputError(
            f"{name} is not a regular table: {' '.join(str(error).split())}"
        ) from error


def convert_to_numbers(texts: pd.Series, decimal: str) -> pd.Series:
    """Parse cells with grouped digits or a Unicode minus, and give NaN for other text. Slower than `read_csv`."""
    group_pattern = "[ '’\xa0\u202f" + ("," if decimal == "." else ".") + "]"
    is_grouped = texts.str.fullmatch(
        rf"[-+−]?[1-9]\d{{0,2}}({group_pattern}\d{{3}})+([{decimal}]\d*)?"
    )
    texts = texts.mask(is_grouped, texts.str.replace(group_pattern, "", regex=True))
    return pd.to_numeric(texts.str.replace("−", "-").str.replace(decimal, "."), errors="coerce")


def _resolve_names_and_units(dialect: Dialect, frame: pd.DataFrame) -> tuple[list[str], list[str]]:
    names = dialect.header or [""] * dialect.width
    if len(names) < dialect.width:
        # R leaves its row labels unnamed. Otherwise it is the last column that has no title.
        first = frame[0]
        has_row_labels = first.dtype.kind not in "fiu" or (first.diff().iloc[1:] == 1).all()
        is_named = infer_kind_from_name(names[0]) in (
            "time",
            "index or counter",
        ) and not _is_text_or_increasing(frame[1])
        names = (
            ["", *names]
            if has_row_labels and not is_named and frame[dialect.width - 1].notna().any()
            else [*names, ""]
        )
    units = [*(dialect.units or []), *[""] * dialect.width][: dialect.width]
    names, label_units = split_units(names)
    return names, [first or second for first, second in zip(label_units, units, strict=True)]


def _is_text_or_increasing(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiu" or bool(
        column.is_monotonic_increasing and column.nunique() > 1
    )


def split_units(labels: list[str]) -> tuple[list[str], list[str]]:
    """Return the names and the units in labels such as `Cz (µV)`."""
    matches = [_UNIT_IN_NAME.fullmatch(label) for label in labels]
    return [m[1] if m else label for m, label in zip(matches, labels, strict=True)], [
        m[2] if m else "" for m in matches
    ]
