"""Loading of the events and stages that a user specifies, aligned to a recording."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Unpack, cast

import pandas as pd

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.annotations.alignment import AlignedTable
from jaxeeg.io.annotations.events import load_aligned_events, tabulate_annotations
from jaxeeg.io.annotations.hypnogram import load_aligned_stages
from jaxeeg.io.channels.names import NoChannelError, format_list, split_names
from jaxeeg.io.options import HypnogramKeywords, Reading, Staging
from jaxeeg.io.read import Source, open_file, require_continuous
from jaxeeg.io.recording import Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import keywords, select_options


@keywords
def read_events(
    source: EventSource | None, recording: Source | None = None, **reading: Unpack[Reading]
) -> pd.DataFrame:
    """A table of onset and duration in the recording's seconds, trial_type and channel.

    What had to be inferred, such as the unit, is listed in the table's `attrs["inferred"]`.

    Args:
        source: A file, a result, `mne.Annotations`, MNE's array of events, a table, or rows of onset
            and duration. With a recording, also names of its own events, or None for all of them.
        recording: It places samples, clock times and stamps. The reading options are for it.

    Returns:
        A DataFrame with a row for each event.

    Example:
        je.read_events("marks.tsv", "night.edf")
    """
    if recording is None:
        if source is None:
            raise InputError(
                "give the events, or a recording that has some: source and recording are both None"
            )
        return load_aligned_events(source, None).emit_table()
    opened_recording = _open_for_timing(recording, reading)
    return (
        AlignedTable(tabulate_annotations(opened_recording.annotations))
        if source is None
        else resolve_events(opened_recording, source)
    ).emit_table()


@keywords
def read_hypnogram(
    source: EventSource, recording: Source | None = None, **given: Unpack[HypnogramKeywords]
) -> pd.DataFrame:
    """A table of onset and duration in the recording's seconds, and stage.

    What had to be inferred, such as the epoch, is listed in the table's `attrs["inferred"]`.

    Args:
        source: A file, `mne.Annotations`, a `yasa.Hypnogram`, a table, or one stage for each epoch.
        recording: It places clock times, and shows the epoch. The reading options are for it.

    Returns:
        A DataFrame with a row for each epoch, or each run of a stage.

    Example:
        je.read_hypnogram("stages.txt", "night.edf")
    """
    timeline = (
        None
        if recording is None
        else _open_for_timing(recording, select_options(Reading, given)).get_timeline()
    )
    return load_aligned_stages(
        source, timeline, given.get("epoch"), given.get("stage_codes")
    ).emit_table()


def load_recording_events(
    recording: Recording, events: EventSource | None
) -> tuple[Recording, pd.DataFrame]:
    """Return the recording with the notes and warnings on the events, and the events sorted by onset."""
    aligned = resolve_events(recording, events)
    return aligned.record_notes(recording), aligned.table


def load_recording_stages(
    recording: Recording, options: Mapping[str, object]
) -> tuple[Recording, pd.DataFrame | None]:
    """Return the recording with notes and warnings, and the stages for the `Staging` options, or None without any."""
    staging = select_options(Staging, options)
    if (hypnogram := staging.get("hypnogram")) is None:
        return recording, None
    aligned = load_aligned_stages(
        hypnogram, recording.get_timeline(), staging.get("epoch"), staging.get("stage_codes")
    )
    return aligned.record_notes(recording), aligned.table


def resolve_events(recording: Recording, events: EventSource | None) -> AlignedTable:
    """Return the events sorted by onset. `events` may name the recording's annotations, as a list or as "A,B"."""
    by_name = isinstance(events, list | tuple) and all(isinstance(name, str) for name in events)
    if events is None or by_name or (isinstance(events, str) and not _is_file(events)):
        aligned = AlignedTable(_select_by_name(recording, cast(str | list[str] | None, events)))
    else:
        aligned = load_aligned_events(events, recording.get_timeline())
    table = aligned.table.sort_values("onset", kind="stable", ignore_index=True)
    end, warnings = recording.file_duration, aligned.warnings
    if outside_count := int(
        ((table["onset"] + table["duration"] < 0) | (table["onset"] > end)).sum()
    ):
        warnings += (
            f"{outside_count} of the {len(table)} events lie outside the {end:g} s of {recording.name}",
        )
    return AlignedTable(table, aligned.inferred, warnings)


def _is_file(text: str) -> bool:
    with contextlib.suppress(OSError):  # a long list of names exceeds the maximum path length
        return Path(text).exists()
    return False


def _select_by_name(recording: Recording, names: str | list[str] | None) -> pd.DataFrame:
    table = tabulate_annotations(recording.annotations)
    texts = table["trial_type"].str.strip()
    available = sorted(text for text in set(texts) if not text.upper().startswith("BAD"))
    available_note = f"{recording.name} has " + (
        format_list(available, 30) if available else "no annotations"
    )
    names = list(recording.design) if names is None and recording.design else names
    if names is None:
        raise InputError(
            f"give {format_option_name('events')}, as a file or as names of annotations; {available_note}"
        )
    requested = (
        split_names([names] if isinstance(names, str) and names in available else names) or []
    )
    matches = {name: _match_event_name(name, available) for name in requested}
    if unknown := [name for name in requested if not matches[name]]:
        raise InputError(f"there is no event or file {unknown[0]!r}; {available_note}")
    selected = [text for matched_texts in matches.values() for text in matched_texts]
    return table.assign(trial_type=texts)[texts.isin(selected)]


def _match_event_name(name: str, available: list[str]) -> list[str]:
    """Return `name` if it is available, or else, as in MNE, the names such as `stimulus/1` that have it as a tag."""
    return [name] if name in available else [text for text in available if name in text.split("/")]


def _open_for_timing(source: Source, reading: Reading) -> Recording:
    """Open `source` without emitting warnings or applying references, which do not affect its time base."""
    try:
        return require_continuous(open_file(source, **reading))
    except NoChannelError:  # such as C3-M2
        return require_continuous(open_file(source, **reading | Reading(channels=None)))
