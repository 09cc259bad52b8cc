"""Parsing of the stages in a scoring program's text or XML file, before alignment to the recording."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeeg.errors import InputError, format_count, format_install_hint
from jaxeeg.io.annotations.hypnogram_json import parse_json_columns
from jaxeeg.io.annotations.hypnogram_text import STAGE_TITLE, parse_text_columns
from jaxeeg.io.annotations.stages import is_stage, recognise_stage
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.dialect import COMMENT, is_number
from jaxeeg.io.text.table import split_units
from jaxeeg.io.time.event_times import (
    is_clock_text,
    normalise_dotted_times,
    parse_numbers,
    parse_time_column,
    prepend_dates,
)
from jaxeeg.io.time.time_base import DAY, Times

_DREAMS_CODES = {"5": "W", "4": "REM", "3": "N1", "2": "N2", "1": "N3", "0": "N3"}
_PROFUSION_CODES = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "5": "REM"}
_EPOCH_LENGTH_PATTERN = (
    r"(?:^\W*rate|epoch[ _]?(?:length|duration|size)?)\W*(?:\(s\)\W*)?"
    r"(\d+(?:\.\d+)?) ?(?:s|sec\w*)?\W*$"
)
_EVENT_TITLE = re.compile("(event|[eé]v[eé]nement|ereignis|evento)$", re.I)
_ONSET_TITLE = re.compile("onset|start|beg|time", re.I)
_END_TITLE = re.compile(r"^end|^stop|^offset|[ _](end|stop|fin)\b", re.I)
_MAX_STAGE_CODES = 10
_EPOCH_SECONDS = (10, 15, 20, 30, 60)  # a column with one of these as its minimum holds durations


class Scoring(NamedTuple):
    """Stages in the source's time base. If `onsets` is None, there is one stage per epoch."""

    name: str
    stages: list[object]
    onsets: Times | None = None
    durations: np.ndarray | None = None  # if None, each stage lasts until the next
    epoch: float | None = None  # in seconds, if the source specifies it
    numbers: np.ndarray | None = None  # of the epochs, from 0, if some are skipped
    codes: dict[str, str] | None = None  # if the format fixes them
    expected_epochs: tuple[float, ...] = (30, 20)
    inferred: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    duration_unit: float = 0.0  # seconds in one unit of `durations`; 0 if it is the onsets' unit
    line_numbers: tuple[int, ...] = ()  # of each stage in a text file, from 1
    empty_line_counts: tuple[int, ...] = ()  # directly above each of those lines


def read_scoring(path: Path) -> Scoring:
    lines_by_number = {
        number: line.strip(" \t")
        for number, line in enumerate(read_lines(path), 1)
        if line.strip(' \t,;"')
    }
    lines = list(lines_by_number.values())
    if lines and lines[0].startswith("<"):
        return _parse_xml_scoring("\n".join(lines), path.name)
    body_numbers = [
        number
        for number, line in lines_by_number.items()
        if not COMMENT.match(line) and not line.startswith("```")
    ]
    body = [lines_by_number[number] for number in body_numbers]
    if json_table := parse_json_columns("\n".join(body), path.name):
        if not (json_table.cells and json_table.cells[0]):
            raise InputError(f"{path.name} holds no stages")
        columns = [np.array(cells, object) for cells in json_table.cells]
        return parse_scoring_columns(path.name, json_table.header, columns)._replace(
            epoch=json_table.epoch
        )
    if not body:
        raise InputError(f"{path.name} holds no stages")
    header, columns, first, remarks = parse_text_columns(body, path.name)
    # A table that jaxeeg wrote is in seconds.
    if path.name == "hypnogram.tsv" and header[:3] == ["onset", "duration", "stage"]:
        header = ["onset (s)", *header[1:]]
    scoring = parse_scoring_columns(path.name, header, columns)
    if len(body) - first - len(remarks) == len(scoring.stages):
        numbers = body_numbers[first:][: len(scoring.stages)]
        previous = dict(zip(lines_by_number, [0, *lines_by_number], strict=False))
        scoring = scoring._replace(
            line_numbers=tuple(numbers),
            empty_line_counts=tuple(number - previous[number] - 1 for number in numbers),
        )
    if remarks:
        warning = f"{path.name} has {format_count(len(remarks), 'line')} with no stage, left out"
        scoring = scoring._replace(
            warnings=(*scoring.warnings, f"{warning}: {format_list(remarks, 3)}")
        )
    header_lines = lines[: lines.index(body[first]) if len(body) > 1 else 0]
    header_epoch = next(
        (
            float(m[1])
            for line in header_lines
            if (m := re.search(_EPOCH_LENGTH_PATTERN, line, re.I))
        ),
        None,
    )
    if any(line.strip('",;').casefold() == "[hypnogram]" for line in header_lines):
        return scoring._replace(codes=_DREAMS_CODES, expected_epochs=(5, 20, 30))
    note = [f"{path.name} is taken to have a header of {format_count(first, 'line')}"] * (
        first > (len(columns) > 1)
    )
    return scoring._replace(
        epoch=scoring.epoch or header_epoch, inferred=(*scoring.inferred, *note)
    )


def parse_scoring_columns(name: str, header: list[str], columns: list[np.ndarray]) -> Scoring:
    """Identify the stage, time and duration columns by their header, or else by their content."""
    labels, units = split_units(header)
    columns = [normalise_dotted_times(column) for column in columns]
    columns = [prepend_dates(column, columns) for column in columns]
    stage_index = _find_stage_column(labels, columns)
    if _lacks_stages(labels, columns, stage_index):
        raise InputError(f"{name} has no column of stages, or that column is empty")
    is_stage_row, other_events = _select_stage_rows(labels, columns, stage_index)
    scoring = _parse_stage_times(
        name, labels, units, [column[is_stage_row] for column in columns], stage_index
    )
    if not other_events:
        return scoring
    kinds = format_list(list(dict.fromkeys(other_events)), 5)
    warning = f"{name} has {format_count(len(other_events), 'event')} other than stages, left out: {kinds}"
    return scoring._replace(warnings=(warning,))


def _lacks_stages(labels: list[str], columns: list[np.ndarray], stage_index: int) -> bool:
    """Return whether the column at `stage_index` is empty, or holds times or durations."""
    cells = [str(cell) for cell in columns[stage_index]]
    if set(cells) <= {"", "nan", "n/a", "None"} or is_clock_text(cells[-1]):
        return True
    if len(set(cells)) > _MAX_STAGE_CODES and _is_increasing(columns[stage_index]):
        return True
    if (
        len(columns) == 1
        or not all(map(is_number, cells))
        or STAGE_TITLE.search(labels[stage_index])
    ):
        return False
    timing = re.match("onset|start|time|dur|length|end|stop", labels[stage_index], re.I)
    return bool(timing) or parse_numbers(columns[stage_index]).min() in _EPOCH_SECONDS


def _select_stage_rows(
    labels: list[str], columns: list[np.ndarray], stage_index: int
) -> tuple[np.ndarray, list[str]]:
    """Return the mask of the rows that score a stage, and the events in the other rows.

    RemLogic lists all events, each with the stage in which it occurs. Its event column distinguishes them.
    """
    for index, (label, column) in enumerate(zip(labels, columns, strict=True)):
        if column.dtype != object:
            continue
        events = [str(cell) for cell in column]
        kinds = {kind for kind in set(events) if is_stage(kind) or kind.startswith("SLEEP-")}
        has_sleep_prefix = any(kind.startswith("SLEEP-") for kind in kinds)
        if has_sleep_prefix or (
            index != stage_index and _EVENT_TITLE.match(label) and any(map(recognise_stage, kinds))
        ):
            is_stage_row = np.isin(events, [*kinds, ""])
            return is_stage_row, list(itertools.compress(events, ~is_stage_row))
    return np.ones(len(columns[stage_index]), bool), []


def _parse_stage_times(
    name: str, labels: list[str], units: list[str], columns: list[np.ndarray], stage_index: int
) -> Scoring:
    stages, other_indices = (
        list(columns[stage_index]),
        [index for index in range(len(columns)) if index != stage_index],
    )

    def find_by_title(pattern: str) -> int | None:
        return next(
            (index for index in other_indices if re.search(pattern, labels[index], re.I)), None
        )

    increasing = [index for index in other_indices if _is_increasing(columns[index])]
    if (
        len(other_indices) == 1
        and not increasing
        and not any(labels)
        and _is_mostly_increasing(columns[other_indices[0]])
    ):
        raise InputError(f"the times in {name} must all be numbers or clock times, and rise")
    counter = next(
        (index for index in increasing if _is_epoch_counter(columns[index], labels[index])), None
    )
    duration = find_by_title("^dur|^length|^dauer")
    ends = [
        index
        for index in other_indices
        if _END_TITLE.search(labels[index])
        and (index in increasing or len(set(columns[index])) > 1)
    ]
    time_indices = [index for index in increasing if index not in (counter, duration, *ends)]
    onsets = [index for index in time_indices if _ONSET_TITLE.search(labels[index])] or time_indices
    if not onsets and (unsorted := find_by_title("^onset|^start|^time")) is not None:
        onsets = [unsorted]

    def parse_times(index: int) -> tuple[Times, float]:
        return parse_time_column(columns[index], labels[index], units[index])

    try:
        lengths, duration_unit = None, 0.0
        if duration is not None:
            durations, duration_scale = parse_times(duration)
            lengths, duration_unit = durations.values, float(bool(duration_scale))
        if not onsets:
            if lengths is not None and (counter is None or np.ptp(lengths)):
                return Scoring(name, stages, Times(np.cumsum(lengths) - lengths), lengths)
            numbers = None if counter is None else parse_numbers(columns[counter])
            return Scoring(
                name,
                stages,
                epoch=None if lengths is None else float(lengths[0]),
                numbers=None if numbers is None else numbers - min(numbers[0], 1),
            )
        onset = onsets[0]
        times, scale = parse_times(onset)
        if lengths is not None:
            duration_unit = duration_unit or scale
        elif ends:
            for start, end in itertools.product([*onsets, *time_indices], ends):
                lengths = _subtract_times(parse_times(start), parse_times(end))
                if lengths is not None:
                    onset, times = start, parse_times(start)[0]
                    break
        elif not any(labels) and len(other_indices) == 2 and counter is None and stage_index == 2:
            second, _ = parse_times(1)
            lengths, next_onsets = second.values, times.values[1:]
            if np.allclose(lengths[:-1], next_onsets, rtol=0, atol=1.001) and not np.allclose(
                lengths[:-1], np.diff(times.values)
            ):
                lengths = lengths - times.values  # the second column holds end times
    except ValueError:
        raise InputError(f"the times in {name} must be numbers or clock times") from None
    is_visbrain = (
        stage_index == 0 and len(columns) == 2 and times.base == "unstated" and times.values[0] > 0
    )
    if is_visbrain and not re.search("onset|start|begin", labels[onset], re.I):
        starts = np.r_[0, times.values[:-1]]
        note = f"the times of {name} are taken for each stage's end, as Visbrain writes them"
        return Scoring(name, stages, Times(starts), times.values - starts, inferred=(note,))
    return Scoring(name, stages, times, lengths, duration_unit=duration_unit)


def _subtract_times(starts: tuple[Times, float], ends: tuple[Times, float]) -> np.ndarray | None:
    """Return the durations from two results of `parse_time_column`, or None if their time bases differ."""
    (start, start_scale), (end, end_scale) = starts, ends
    is_clock = [times.base in ("dated", "of_day") for times in (start, end)]
    if all(is_clock):
        durations = end.values - start.values
        is_dated = start.base == end.base == "dated" and not (
            start.date_offsets or end.date_offsets
        )
        return durations if is_dated else durations % DAY
    if any(is_clock) or (start.base == "samples") != (end.base == "samples"):
        return None
    return end.values * (1 if end_scale else start_scale or 1) - start.values


def _find_stage_column(labels: list[str], columns: list[np.ndarray]) -> int:
    def score_column(index: int) -> tuple[float, bool, bool, bool, float]:
        cells = [str(cell) for cell in columns[index][:2000]]
        has_stage_title = bool(STAGE_TITLE.search(labels[index]))
        has_stage_values = all(re.fullmatch(r"-?\d(\.0*(e\+00)?)?|[^\d:]*", cell) for cell in cells)
        return (
            round(float(np.mean([is_stage(cell) for cell in cells])), 1),
            has_stage_title,
            bool(_EVENT_TITLE.match(labels[index])) and any(map(is_stage, cells)),
            has_stage_values and not _is_increasing(columns[index]),
            index,
        )

    return max(range(len(columns)), key=score_column)


def _is_increasing(column: np.ndarray) -> bool:
    if column.dtype.kind in "Mm" or any(is_clock_text(str(cell)) for cell in column[:5]):
        return True
    try:
        values = parse_numbers(column)
    except ValueError:
        return False
    return bool((np.diff(values) >= 0).all() and len(np.unique(values)) > len(values) / 2)


def _is_mostly_increasing(column: np.ndarray) -> bool:
    numbers = np.array([cell for cell in column if is_number(str(cell))], object)
    return len(column) / 2 < len(numbers) < len(column) and _is_increasing(numbers)


def _is_epoch_counter(column: np.ndarray, label: str) -> bool:
    if (
        is_clock_text(str(column[0]))
        or column.dtype.kind in "Mm"
        or re.search("time|onset|start|sec", label, re.I)
    ):
        return False
    steps = np.diff(parse_numbers(column))
    return bool(
        re.search("epoch|page|index|#", label, re.I) or (len(steps) and np.mean(steps == 1) > 0.8)
    )


def _parse_xml_scoring(text: str, name: str) -> Scoring:
    """Parse NSRR's events or Compumedics Profusion's list. Entities are rejected, as their expansion is unbounded."""
    try:
        from defusedxml import ElementTree
    except ImportError:
        raise InputError(f"{name} needs defusedxml; {format_install_hint('formats')}") from None
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*>", "", text))
        epoch = float(root.findtext(".//EpochLength") or 0) or None
        if stages := [
            (element.text or "?").strip() for element in root.iterfind(".//SleepStages/SleepStage")
        ]:
            return Scoring(name, list(stages), epoch=epoch, codes=_PROFUSION_CODES)
        events = [
            element
            for element in root.iter("ScoredEvent")
            if "stage" in (element.findtext("EventType") or "").lower()
        ]
        onsets, durations = (
            np.array([float(element.findtext(tag)) for element in events])
            for tag in ("Start", "Duration")
        )
    except (ValueError, TypeError, SyntaxError) as error:
        raise InputError(f"{name} is not a scoring in NSRR's or Profusion's XML: {error}") from None
    if not events:
        raise InputError(f"{name} holds no sleep stages, in NSRR's or Profusion's XML")
    return Scoring(
        name,
        [element.findtext("EventConcept") or "?" for element in events],
        Times(onsets),
        durations,
    )
