"""Identification of the columns that hold the events' times, labels and channels."""

import re

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.alignment import SourceEvents
from jaxeeg.io.text.dialect import COMMENT, is_number, split_cells
from jaxeeg.io.text.table import Table, split_units
from jaxeeg.io.time.event_times import (
    is_clock_text,
    normalise_dotted_times,
    parse_numbers,
    parse_time_column,
    prepend_dates,
)
from jaxeeg.io.time.time_base import DAY
from jaxeeg.io.time.timestamps import get_seconds_per_unit
from jaxeeg.io.tsv import unescape_formula

_COLUMN_PATTERNS = {  # by role, in order of priority
    "onset": (
        "onsets?",
        "start(_?time)?",
        "begin",
        "time(_?\\[.*)?",
        "time_?stamps?",
        "latency",
        "((onset|start)_?\\(?)?samples?\\)?",
        r"(\w+_)?(onset|start|begin)_?(time|time_?stamp|sec\w*)?",
    ),
    "duration": (r"dur(ation)?s?(_?\(samples\))?", "length"),
    "end": (
        r"(end|stop|offset|finish)s?_?\(?(time|time_?stamp|samples?|sec\w*)?\)?",
        r"\w+_(end|stop|offset)_?(time|time_?stamp|sec\w*)?",
    ),
    "trial_type": (
        "trial_?type",
        "description",
        "label",
        "type",
        "event",
        "annotation",
        "stage",
        "value",
        "(event_?)?(code|id|name)",
        r"marker\w*",
        r"trigger\w*",
    ),
    "code": ("value", "(event_?)?code", "event_?(id|value)", "(marker|trigger)(_?(value|code))?"),
    "channel": ("channels?", "ch_names?", "chan"),
}
_ALL_CHANNELS = ("term", "all")  # the first is the TUH corpus's
_TOTALS = ("total", "totals")
_OPEN_QUOTE = re.compile(r'^[^"]*(?<![^\t;,])"[^"]*$')
_MAX_CODES = 16  # more distinct values than this, if they seldom recur, are event indices


def _find_column(role: str, labels: list[str]) -> int | None:
    normalised = [label.replace(" ", "_") for label in labels]
    matches = (
        i
        for pattern in _COLUMN_PATTERNS[role]
        for i, label in enumerate(normalised)
        if re.fullmatch(pattern, label, re.I)
    )
    return next(matches, None)


def parse_table_with_header(lines: list[str], name: str) -> Table | None:
    """Return a table of text cells if a line names the onset column, or else None. Other columns are not checked."""
    for line_index, line in enumerate(lines[:100]):
        for separator in "\t;,":
            labels, units = split_units(split_cells(line.lstrip("# "), separator))
            if len(labels) > 1 and _find_column("onset", labels) is not None:
                if any(is_number(label) or is_clock_text(label) for label in labels):
                    return None
                if any(_OPEN_QUOTE.search(row) for row in lines[line_index + 1 :]):
                    raise InputError(f"a cell of {name} runs over two lines; put it on one")
                rows = [
                    split_cells(row, separator)
                    for row in lines[line_index + 1 :]
                    if row.strip() and not COMMENT.match(row)
                ]
                if any(any(row[len(labels) :]) for row in rows):
                    raise InputError(f"a row of {name} has more cells than its header")
                if (
                    rows
                    and rows[-1][0].casefold() in _TOTALS
                    and sum(row[0] == rows[-1][0] for row in rows) == 1
                ):
                    raise InputError(f"the last row of {name} holds totals and no event; delete it")
                cells = np.array(
                    [[*row, *[""] * len(labels)][: len(labels)] for row in rows], object
                )
                return Table(name, labels, units, list(cells.reshape(-1, len(labels)).T), "", [])
    return None


def _infer_unnamed_columns(table: Table) -> dict[str, int]:
    numeric = [index for index, column in enumerate(table.columns) if column.dtype != object]
    if not 1 <= len(numeric) <= 2 or (len(table.names) > 2 and any(table.names)):
        raise InputError(f"{table.name} needs columns named onset and duration, in seconds")
    indices = dict(zip(("onset", "duration"), numeric, strict=False))
    if "duration" in indices:
        onsets, second_column = (table.columns[column_index] for column_index in numeric)
        if (
            len(onsets) > 3
            and (np.diff(second_column) > 0).all()
            and (second_column > onsets).all()
        ):
            raise InputError(
                f"the second column of {table.name} looks like end times: add the header `onset,end`"
            )
    texts = [index for index in range(len(table.columns)) if index not in numeric]
    return indices | dict(zip(["trial_type"], texts, strict=False))


def _is_mne_event_array(table: Table) -> bool:
    """Return whether the table has MNE's three integer columns: sample, previous code and code."""
    if any(table.names) or len(table.columns) != 3 or any(c.dtype == object for c in table.columns):
        return False
    return bool((np.round(table.columns) == table.columns).all())


def extract_events(table: Table) -> SourceEvents:
    indices = {
        role: index
        for role in _COLUMN_PATTERNS
        if (index := _find_column(role, table.names)) is not None
    }
    if is_mne_array := _is_mne_event_array(table):
        indices = {"onset": 0, "trial_type": 2}
    elif "onset" not in indices:
        indices |= _infer_unnamed_columns(table)
    # Emotiv's list of markers. Its timestamps are in UTC, while the recording starts in local time.
    normalised = [name.casefold().replace(" ", "_") for name in table.names]
    if is_emotiv := "latency" in normalised and bool(
        {"marker_value", "marker_id"} & set(normalised)
    ):
        indices["onset"] = normalised.index("latency")
    if indices.get("code") == indices.get("trial_type") or is_emotiv:
        indices.pop("code", None)

    def get_column(role: str) -> tuple[np.ndarray, str, str]:
        cells = prepend_dates(normalise_dotted_times(table.columns[indices[role]]), table.columns)
        return cells, table.names[indices[role]], table.units[indices[role]] or "s" * is_emotiv

    def get_texts(role: str) -> list[str]:
        cells = table.columns[indices[role]] if role in indices else [""] * len(table.columns[0])
        normalised = (f"{cell:.12g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return ["" if cell in ("n/a", "nan") else unescape_formula(cell) for cell in normalised]

    role = "onset"
    try:
        onsets, scale = parse_time_column(
            *get_column(role), "first_samp" if is_mne_array else "unstated"
        )
        durations, unit = np.zeros(len(onsets.values)), 0.0
        if (role := "duration") in indices:
            durations, unit = (
                parse_numbers(get_column(role)[0]),
                get_seconds_per_unit(*get_column(role)[1:]) or scale,
            )
        elif (role := "end") in indices:
            ends, end_scale = parse_time_column(*get_column(role))
            durations, unit = (
                ends.values * (1 if end_scale else scale or 1) - onsets.values,
                float(bool(scale or end_scale)),
            )
            if onsets.base == "of_day" or onsets.date_offsets or ends.date_offsets:
                durations = (durations + DAY / 4) % DAY - DAY / 4  # across midnight
    except ValueError:
        raise InputError(
            f"the {role} column of {table.name} must hold numbers or clock times"
        ) from None
    texts, inferred = get_texts("trial_type"), tuple[str, ...]()
    if (
        coded_texts := _merge_labels_and_codes(
            texts, [re.sub(r"\.0+$", "", code) for code in get_texts("code")]
        )
    ) != texts:
        note = f"the events of {table.name} are told apart by its column {get_column('code')[1]}"
        texts, inferred = coded_texts, (note,)
    channels = ["" if name.casefold() in _ALL_CHANNELS else name for name in get_texts("channel")]
    return SourceEvents(
        table.name, onsets, np.nan_to_num(durations), unit, texts, channels, inferred
    )


def _merge_labels_and_codes(texts: list[str], codes: list[str]) -> list[str]:
    """Label unlabelled rows by their code. If all rows share one label, append the code, as in `stimulus/1`."""
    labels = {text for text in texts if not re.match("$|bad|(edge )?boundary|new seg", text, re.I)}
    distinct_codes = {
        code for text, code in zip(texts, codes, strict=True) if code and text in labels
    }
    should_append_code = len(labels) == 1 and 1 < len(distinct_codes) <= max(
        _MAX_CODES, len(texts) / 2
    )
    return [
        f"{text}/{code}" if should_append_code and code and text in labels else text or code
        for text, code in zip(texts, codes, strict=True)
    ]
