"""Event logs of specific programs, whose layout must be known because the column names are insufficient."""

import itertools
import re
from collections import defaultdict

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.annotations.alignment import SourceEvents
from jaxeeg.io.text.dialect import split_cells
from jaxeeg.io.time.event_times import parse_numbers
from jaxeeg.io.time.time_base import Times

_TICK_SECONDS = 1e-4  # the unit of Presentation's times
_PRESENTATION_COLUMNS = {"Trial", "Event Type", "Code", "Time"}


def parse_presentation_log(lines: list[str], name: str) -> SourceEvents | None:
    """Return the events in a Presentation log's first table, or None for another file. The second repeats stimuli."""
    for (index, line), separator in itertools.product(enumerate(lines[:20]), "\t;,"):
        if _PRESENTATION_COLUMNS.issubset(header := split_cells(line, separator)):
            rows = [
                cells
                for row_text in lines[index + 1 :]
                if any(cells := split_cells(row_text, separator))
            ]
            return _parse_first_table(header, rows, name)
    if any(line.lstrip('"').startswith("Logfile written - ") for line in lines[:3]):
        raise InputError(
            f"{name} is a Presentation log, but lacks the table of Trial, Event Type, Code and Time"
        )
    return None


def add_tse_header(lines: list[str]) -> list[str]:
    """Replace the version line of the TUH corpus's .tse files by column names. Return other lines unchanged."""
    if not re.match(r"version *= *tse_", lines[0]):
        return lines
    return ["start\tstop\tlabel\tconfidence", *("\t".join(line.split()) for line in lines[1:])]


def _parse_first_table(header: list[str], rows: list[list[str]], name: str) -> SourceEvents:
    rows = list(itertools.takewhile(lambda row: "Event Type" not in row, rows))

    def get_column(label: str) -> np.ndarray:
        index = header.index(label) if label in header else None
        return np.array(
            [row[index] if index is not None and index < len(row) else "" for row in rows], object
        )

    try:
        onsets, durations = (
            parse_numbers(get_column(label)) * _TICK_SECONDS for label in ("Time", "Duration")
        )
    except ValueError:
        raise InputError(f"the Time and Duration columns of {name} must hold numbers") from None
    events, kinds_by_code = (
        list(zip(get_column("Event Type"), get_column("Code"), strict=True)),
        defaultdict(set),
    )
    for kind, code in events:
        kinds_by_code[code].add(kind)
    # Picture 1 and button 1 are not one condition.
    texts = [f"{kind}/{code}" if len(kinds_by_code[code]) > 1 else code for kind, code in events]
    texts = [text if code else kind for text, (kind, code) in zip(texts, events, strict=True)]
    warning = (
        f"the times of {name} count from the start of Presentation's scenario, which is taken for "
        "the recording's; if it began later, use the recording's own triggers"
    )
    return SourceEvents(
        name,
        Times(onsets.round(4)),
        np.nan_to_num(durations).round(4),
        1,
        texts,
        [""] * len(rows),
        (f"{name} is a Presentation log, whose times are in 0.1 ms",),
        (warning,),
    )
