"""What is known of a study's recordings: from their names, from participants.tsv, and from a design table."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxeeg.errors import InputError, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.dialect import infer_decimal_mark, is_number
from jaxeeg.io.text.table import convert_to_numbers
from jaxeeg.io.tsv import unescape_formula

Factors = dict[str, str]  # column: value. A missing value has no entry.
RECORDING, SUBJECT = "recording", "subject"
READING_COLUMNS = (
    "fs",
    "hypnogram",
    "events",
    "exclude",
)  # the columns that are a recording's options
_ENTITIES = {"sub": SUBJECT, "ses": "session", "acq": "acquisition", "proc": "processing"}
REPEAT_ENTITIES = (
    "session",
    "task",
    "acquisition",
    "run",
)  # which tell one person's recordings apart
_COLUMN_ALIASES = {
    RECORDING: ("file", "filename", "file_name", "path"),
    SUBJECT: ("participant_id", "participant", "subject_id", "sub"),
    "exclude": ("bad_channels", "bads"),
    **dict.fromkeys(("fs", "hypnogram", "events", *REPEAT_ENTITIES), ()),
}
_MISSING = ("", "n/a", "na", "nan", "#n/a")


def parse_bids_entities(file: Path) -> Factors:
    """Those of a BIDS file's name, or else the subject and session of its folders."""
    file_entities = (
        re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", file.name) if file.name.startswith("sub-") else []
    )
    directory_entities = [
        match.groups()
        for part in file.parts[-4:-1]
        if (match := re.fullmatch(r"(sub|ses)-(\w+)", part))
    ]
    return {_ENTITIES.get(key, key): value for key, value in file_entities or directory_entities}


def parse_entities(file: Path) -> Factors:
    """Return the BIDS entities, or those of PhysioNet's S001R02."""
    match = re.fullmatch(r"(?P<subject>S\d+)R(?P<run>\d+)", file.stem)
    return parse_bids_entities(file) or (match.groupdict() if match else {})


def read_factors(files: Sequence[Path]) -> list[Factors]:
    """Each file's entities, and its subject's row of participants.tsv."""
    all_factors, tables = [], dict[Path, dict[str, Factors]]()
    for file in files:
        factors = parse_entities(file)
        candidate_paths = (
            directory / "participants.tsv" for directory in file.absolute().parents[:4]
        )
        if SUBJECT in factors and (path := next(filter(Path.is_file, candidate_paths), None)):
            if path not in tables:
                tables[path] = _read_participants(path)
            row = tables[path].get(normalise_identifier(factors[SUBJECT]), {})
            factors |= {
                name: value
                for name, value in row.items()
                if name not in (*factors, *READING_COLUMNS)
            }
        all_factors.append(factors)
    return all_factors


def _read_participants(path: Path) -> dict[str, Factors]:
    try:
        rows = read_design(path)
        names = [normalise_identifier(row.get(SUBJECT, "")) for row in rows]
        if len(set(names)) < len(names):
            raise InputError(f"{path.name} lists a participant twice")
    except InputError as error:
        warn(f"{path} is not used: {error}")
        return {}
    return dict(zip(names, rows, strict=True))


def read_design(source: Path | pd.DataFrame) -> list[Factors]:
    """Its rows, as text. Each has a recording or a subject."""
    source_name, (header, *cells) = _get_source_name(source), _read_cells(source)
    names = list(map(_normalise_column_name, header))
    if duplicates := {name for name in names if name and names.count(name) > 1}:
        raise InputError(f"{source_name} has two columns for {format_list(sorted(duplicates))}")
    rows, key = [], RECORDING if RECORDING in names else SUBJECT
    for row_number, line in enumerate(cells, 1):
        if line == header:
            continue
        if len(line) < len(names) - names[::-1].index(next(filter(None, names[::-1]))) or any(
            line[len(names) :]
        ):
            raise InputError(
                f"row {row_number} of {source_name} has {len(line)} cells, not {len(names)}"
            )
        pairs = zip(names, line, strict=False)
        rows.append({name: cell for name, cell in pairs if name and cell.lower() not in _MISSING})
        if key not in rows[-1]:
            raise InputError(f"row {row_number} of {source_name} names no {key}")
    if not rows:
        raise InputError(f"{source_name} has no rows")
    return rows


def _get_source_name(source: Path | pd.DataFrame) -> str:
    return source.name if isinstance(source, Path) else "the design"


def _normalise_column_name(cell: str) -> str:
    normalised = re.sub(r"\W+", "_", cell.casefold()).strip("_")
    return next(
        (name for name, aliases in _COLUMN_ALIASES.items() if normalised in (name, *aliases)), cell
    )


def _read_cells(source: Path | pd.DataFrame) -> list[list[str]]:
    """From the header on, which is the first row that has a column of recordings or subjects."""
    candidates: Iterable[Iterable[Sequence[object]]]
    if isinstance(source, pd.DataFrame):
        candidates = [[list(source), *source.astype(object).where(source.notna(), "").to_numpy()]]
    else:
        lines = [f"{line}\n" for line in read_lines(source)]
        candidates = (
            csv.reader(lines, delimiter=delimiter, skipinitialspace=True) for delimiter in "\t;,|"
        )
    best: list[list[str]] = []
    for candidate in candidates:
        try:
            rows = [
                [unescape_formula(" ".join(str(cell).split())) for cell in row] for row in candidate
            ]
        except csv.Error:
            continue
        rows = [row for row in rows if any(row) and not row[0].startswith("#")]
        starts = (
            n
            for n, row in enumerate(rows)
            if {RECORDING, SUBJECT} & {*map(_normalise_column_name, row)}
        )
        if (start := next(starts, None)) is not None and len(rows[start]) > len((best or [[]])[0]):
            best = rows[start:]
    if not best:
        raise InputError(
            f"{_get_source_name(source)} needs a header with a column {RECORDING} or {SUBJECT}, and commas, "
            "semicolons or tabs between the columns"
        )
    return best


def match_design_rows(
    source: Path | pd.DataFrame,
    rows: Sequence[Factors],
    recordings: Sequence[tuple[Path, str]],
    known_factors: Sequence[Mapping[str, str]],
) -> list[Factors]:
    """For each recording, given as its file and its result's folder, its row of the design, if any."""
    source_name, rows_by_index = _get_source_name(source), dict[int, Factors]()
    key = RECORDING if RECORDING in rows[0] else SUBJECT
    if key == RECORDING:
        names = [_list_recording_aliases(*recording) for recording in recordings]
    else:
        names = [
            {entry.get(SUBJECT, file.stem)}
            for (file, _), entry in zip(recordings, known_factors, strict=True)
        ]
    normalised_names, unknown = [set(map(normalise_identifier, entry)) for entry in names], []
    for row in rows:
        name = row[key].replace("\\", "/").removeprefix("./")
        matches = [n for n, entry in enumerate(names) if name in entry] or [
            n for n, entry in enumerate(normalised_names) if normalise_identifier(name) in entry
        ]
        for repeat in row.keys() & REPEAT_ENTITIES if key == SUBJECT else ():
            value = normalise_identifier(row[repeat])
            matches = [
                n
                for n in matches
                if normalise_identifier(known_factors[n].get(repeat, value)) == value
            ]
        if len(matches) > 1 and (key == RECORDING or len({min(names[n]) for n in matches}) > 1):
            files = format_list([str(recordings[n][0]) for n in matches], 4)
            raise InputError(f"{row[key]!r} in {source_name} could be {files}")
        if rows_by_index.keys() & matches:
            raise InputError(f"{source_name} lists the {key} {row[key]!r} twice")
        unknown += [row[key]] * (not matches)
        for n in matches:
            skipped_columns = {
                RECORDING,
                *(known_factors[n].keys() & {SUBJECT, *REPEAT_ENTITIES} if key == SUBJECT else ()),
            }
            rows_by_index[n] = {
                column: cell for column, cell in row.items() if column not in skipped_columns
            }
    if unknown:
        available = [file.name for file, _ in recordings] if key == RECORDING else map(min, names)
        raise InputError(
            f"{source_name} names a {key} that the batch lacks: {format_list(unknown, 6)}; "
            f"it has {format_list(list(dict.fromkeys(available)), 6)}"
        )
    return [rows_by_index.get(n, {}) for n in range(len(recordings))]


def _list_recording_aliases(file: Path, directory: str) -> set[str]:
    parts = file.absolute().parts
    subpaths = [Path(*parts[start:]) for start in range(len(parts))] + [file]
    names = {path.as_posix() for subpath in subpaths for path in (subpath, subpath.with_suffix(""))}
    return names | {re.sub(r"_i?eeg$", "", file.stem), directory}


def normalise_identifier(name: str) -> str:
    """A spreadsheet turns 01 into 1, and people write sub-01 for it."""
    name = re.sub(r"^(sub|ses|run|task)-", "", unicodedata.normalize("NFKC", name).casefold())
    return str(int(match[1])) if (match := re.fullmatch(r"([0-9]{1,18})([.,]0*)?", name)) else name


def parse_numeric_cells(column: Iterable[str]) -> dict[str, float]:
    """Its cells that are numbers, with one decimal mark for them all."""
    cells = list(set(column))
    texts = [unicodedata.normalize("NFKC", cell) for cell in cells]
    numbers = convert_to_numbers(
        pd.Series(texts, dtype=str), infer_decimal_mark(list(filter(is_number, texts)))
    )
    return {
        cell: float(value)
        for cell, value in zip(cells, numbers, strict=True)
        if math.isfinite(value)
    }
