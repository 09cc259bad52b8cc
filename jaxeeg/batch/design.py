"""A batch's design table, which gives each recording's factors and options."""

import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.design import (
    READING_COLUMNS,
    Factors,
    match_design_rows,
    parse_entities,
    parse_numeric_cells,
    read_design,
    read_factors,
)
from jaxeeg.io.options import AUTO

Options = dict[str, object]
# Other columns of participants.tsv may identify a subject, so a batch does not store them.
_SHAREABLE_COLUMNS = ("age", "sex", "handedness", "group", "species", "strain")


def list_design_files(design: Path | None) -> list[Path]:
    """Return the design table's path and the hypnogram and event files that it names. None is a recording."""
    if design is None:
        return []
    cells = (
        row[name] for row in read_design(design) for name in row.keys() & {"hypnogram", "events"}
    )
    return [design, *(design.parent / cell for cell in cells)]


def read_shareable_factors(files: Sequence[Path]) -> list[Factors]:
    """Return each recording's entities, and the shareable columns of its row in participants.tsv."""
    return [
        parse_entities(file)
        | {k: v for k, v in factors.items() if k.casefold() in _SHAREABLE_COLUMNS}
        for file, factors in zip(files, read_factors(files), strict=True)
    ]


def resolve_design(
    design: Path | None,
    files: Sequence[Path],
    directory_names: Sequence[str],
    analysis: Callable[..., object],
) -> tuple[list[Factors], list[Options]]:
    """Return each recording's factors, from its path and its row in `design`, and its options from that row."""
    factors, options = list(map(parse_entities, files)), [Options() for _ in files]
    if design is None:
        return factors, options
    rows = match_design_rows(
        design,
        table := read_design(design),
        list(zip(files, directory_names, strict=True)),
        factors,
    )
    option_columns = {name for row in table for name in row if name in READING_COLUMNS}
    if unused_columns := option_columns - inspect.signature(analysis).parameters.keys():
        warn(
            f"this command has no use for the column {format_list(sorted(unused_columns))} of {design.name}"
        )
    for recording_factors, recording_options, row in zip(factors, options, rows, strict=True):
        recording_factors |= {
            name: cell for name, cell in row.items() if name not in READING_COLUMNS
        }
        recording_options |= {
            name: _parse_option(name, row[name], design)
            for name in row.keys() & option_columns - unused_columns
        }
    if unlisted_names := [file.name for file, row in zip(files, rows, strict=True) if not row]:
        warn(f"{format_option_name('design')} says nothing of {format_list(unlisted_names, 6)}")
    return factors, options


def merge_options(options: Options, recording_options: Options) -> Options:
    """Return `options` overridden by `recording_options`, except that their "exclude" lists are concatenated."""
    excluded_channels = [
        str(option_set["exclude"])
        for option_set in (options, recording_options)
        if option_set.get("exclude")
    ]
    return (
        options
        | recording_options
        | ({"exclude": ",".join(excluded_channels)} if len(excluded_channels) == 2 else {})
    )


def _parse_option(name: str, cell: str, design: Path) -> object:
    """Parse the design table's `cell` as the option `name`. Paths are relative to the table."""
    if name == "fs":
        if re.match(r"[1-9]\d?[.,]\d{3}\b(?![.,])", cell):
            raise InputError(
                f"fs {cell!r} in {design.name} is ambiguous: its separator could mark thousands or decimals; "
                "write it without the separator"
            )
        if (
            rate := max(
                parse_numeric_cells([cell.casefold().removesuffix("hz").strip()]).values(),
                default=0,
            )
        ) <= 0:
            raise InputError(f"fs in {design.name} must be a rate in Hz, not {cell!r}")
        return rate
    if name == "exclude":
        return cell.replace(";", ",")
    path = design.parent / cell
    if (name, cell) == ("hypnogram", AUTO) and not path.is_file():
        return AUTO
    return path.absolute() if name == "hypnogram" or path.is_file() else cell
