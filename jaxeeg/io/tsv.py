"""Result tables as tab-separated text, with cells escaped so that spreadsheets do not evaluate them."""

import csv
import io
import re
from pathlib import Path
from typing import TextIO

import pandas as pd

_FORMULA = re.compile(r"(?='*[-=+@\t\r])")  # a spreadsheet would evaluate a cell with this prefix
_QUOTE = re.compile(f"^'{_FORMULA.pattern}")
_MISSING = "n/a"
_ROWS_PER_CHUNK = 20_000  # converted to text at once
_TIME_COLUMNS = (
    "time",
    "onset",
    "duration",
    "peak",
    "target_time",
    "known",
    "trough",
    "crest",
    "wave",
    "new_onset",
    "new_duration",
)


def write_tsv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` with times rounded to 0.1 ms and other numbers to six digits. Missing values are BIDS's n/a."""
    with path.open("w", encoding="utf-8", newline="") as file:
        _write_table(table, file)


def format_tsv(table: pd.DataFrame) -> str:
    _write_table(table, text := io.StringIO(newline=""))
    return text.getvalue()


def _write_table(table: pd.DataFrame, file: TextIO) -> None:
    writer = csv.writer(file, delimiter="\t", lineterminator="\n")
    writer.writerow(table.columns)
    for start in range(0, len(table), _ROWS_PER_CHUNK):
        columns = table.iloc[start : start + _ROWS_PER_CHUNK].items()
        writer.writerows(
            zip(*(_format_cells(name, column) for name, column in columns), strict=True)
        )


def _format_cells(name: object, column: pd.Series) -> list[object]:
    """Format one column. This is several times as fast as `DataFrame.to_csv` with a format."""
    if column.dtype.kind == "f":
        values = column.to_numpy(float)
        cells = (
            values.round(4).tolist()
            if name in _TIME_COLUMNS
            else [f"{v:.6g}" for v in values.tolist()]
        )
    else:
        cells = column.tolist()
        escaped = {text: escape_formula(text) for text in set(cells) if isinstance(text, str)}
        cells = [escaped.get(cell, cell) for cell in cells]
    for row in column.isna().to_numpy().nonzero()[0]:
        cells[row] = _MISSING
    return cells


def read_tsv(path: Path, types: dict[str, str]) -> pd.DataFrame:
    """Read a file written by `write_tsv`, given each column's type from `get_column_types`."""
    missing = {name: [_MISSING] for name, kind in types.items() if kind != "str"}
    table = pd.read_csv(path, sep="\t", dtype=types, keep_default_na=False, na_values=missing)
    for name in types.keys() - missing.keys():
        table[name] = table[name].str.replace(_QUOTE, "", regex=True)
    return table


def get_column_types(table: pd.DataFrame) -> dict[str, str]:
    kinds = {"f": "float64", "i": "int64", "b": "bool"}
    return {str(name): kinds.get(table[name].dtype.kind, "str") for name in table}


def escape_formula(cell: str) -> str:
    """Prefix an apostrophe if a spreadsheet would evaluate `cell` as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unescape_formula(cell: str) -> str:
    """Remove the apostrophe that `escape_formula` adds."""
    return _QUOTE.sub("", cell)
