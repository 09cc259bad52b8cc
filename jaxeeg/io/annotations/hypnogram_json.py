"""Extraction of a scoring's columns from JSON in any layout."""

import json
import re
from typing import Any, NamedTuple

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.stages import UNSCORED
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.text.dialect import is_number

_STAGES_KEY = re.compile("stag|hypno|scor|label|state|^data$", re.I)
_EPOCH_KEY = re.compile(r"epoch[ _]?(length|len|duration|size|sec\w*)?([ _]?s(ec\w*)?)?", re.I)


class Columns(NamedTuple):
    header: list[str]
    cells: list[list[Any]]  # by column
    epoch: float | None = None  # in seconds, if the file specifies it


def parse_json_columns(text: str, name: str) -> Columns | None:
    """Return the columns in `text`, or None if it is not JSON. A list as printed by Python or NumPy is accepted."""
    text = text.strip()
    if not text.startswith(("[", "{")):
        return None
    for candidate in (text, "[" + ",".join(text.splitlines()) + "]"):  # or a record on each line
        try:
            content = json.loads(candidate)
        except (ValueError, RecursionError):
            continue
        return _extract_columns(content, name)
    if re.fullmatch(r"\[[^][{}]*\]", text) and "..." not in text:
        cells = re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""", text[1:-1])
        return Columns([""], [["".join(groups) for groups in cells]])
    if re.match(r"\[[A-Za-z][^]\n]*\]", text):  # a title, as DREAMS's [Hypnogram]
        return None
    raise InputError(f"{name} starts like JSON, but is cut off or damaged")


def _extract_columns(content: Any, name: str) -> Columns:
    if isinstance(content, dict):
        return _extract_object_columns(content, name)
    if all(isinstance(row, dict) for row in content) and content:
        if len(content) == 1 and any(map(_is_nested, content[0].values())):
            return _extract_object_columns(content[0], name)
        keys = dict.fromkeys(k for row in content for k in row if not _is_nested(row[k]))
        return Columns(
            list(keys), [[_format_cell(row.get(key)) for row in content] for key in keys]
        )
    if all(isinstance(row, list) for row in content) and len(set(map(len, content))) == 1:
        if len(content) == 1:
            return _extract_columns(content[0], name)
        columns = [list(map(_format_cell, column)) for column in zip(*content, strict=True)]
        return Columns([""] * len(columns), columns)
    if any(map(_is_nested, content)):
        raise InputError(f"the rows of {name} are not all of one form")
    return Columns([""], [[_format_cell(stage) or UNSCORED for stage in content]])


def _extract_object_columns(content: dict[str, Any], name: str) -> Columns:
    """Extract stages keyed by epoch or time, parallel lists, or one list among other metadata."""
    if content and all(map(is_number, content)) and not any(map(_is_nested, content.values())):
        keys = sorted(content, key=lambda key: float(key.replace(",", ".")))
        return Columns(["", "stage"], [keys, [_format_cell(content[key]) for key in keys]])
    nested = {key: value for key, value in content.items() if _is_nested(value) and value}
    stage_keys = [key for key in nested if _STAGES_KEY.search(key)] or list(nested)
    if len(stage_keys) != 1:
        raise InputError(
            f"{name} must hold one list of stages, but has {format_list(stage_keys) or 'none'}; keep only one"
        )
    columns = _extract_columns(nested[stage_keys[0]], name)
    lists = {  # pandas writes each column as an object, by row
        key: list(value.values()) if isinstance(value, dict) else value
        for key, value in nested.items()
        if len(value) == len(nested[stage_keys[0]]) and (isinstance(value, list) or "0" in value)
    }
    flat = {key: cells for key, cells in lists.items() if not any(map(_is_nested, cells))}
    if stage_keys[0] in flat and len(flat) > 1:
        header = ["stage" if key == stage_keys[0] else key for key in flat]
        columns = Columns(header, [list(map(_format_cell, cells)) for cells in flat.values()])
    elif len(content.get("columns") or ()) == len(columns.header):
        columns = columns._replace(header=list(map(str, content["columns"])))
    epochs = (value for key, value in content.items() if _EPOCH_KEY.fullmatch(key))
    header_epoch = next(
        (length for length in epochs if isinstance(length, int | float) and length > 0), None
    )
    return columns._replace(epoch=columns.epoch or header_epoch)


def _is_nested(value: Any) -> bool:
    return isinstance(value, list | dict)


def _format_cell(value: Any) -> str:
    return "" if value is None or value != value else str(value)
