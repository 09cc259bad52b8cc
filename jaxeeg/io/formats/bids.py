"""The channels and events in a BIDS recording's sidecar files."""

import re
from collections.abc import Callable
from pathlib import Path

from jaxeeg.errors import InputError, format_count
from jaxeeg.io.annotations.events import load_aligned_events
from jaxeeg.io.channels import passbands
from jaxeeg.io.channels.names import NoEEGError
from jaxeeg.io.channels.units import get_microvolts_per_unit
from jaxeeg.io.recording import MICROVOLTS, Annotation, Recording, Request
from jaxeeg.io.text.decode import read_lines
from jaxeeg.io.text.dialect import split_cells

_BRAIN_TYPES = ("EEG", "ECOG", "SEEG", "DBS")
DESCRIPTION_FILENAME = "dataset_description.json"


def is_in_bids_dataset(directory: Path) -> bool:
    """Return whether `directory` is in a BIDS dataset. The description of a jaxeeg derivative does not count."""

    def is_source_description(path: Path) -> bool:
        return path.is_file() and b'"Name": "jaxeeg ' not in path.read_bytes()

    return any(
        is_source_description(parent / DESCRIPTION_FILENAME)
        for parent in (directory, *directory.resolve().parents)
    )


def find_sidecar(path: Path, suffix: str) -> Path | None:
    """Return the nearest table whose entities all match the recording's, searching up to the dataset's root."""
    if not (match := re.fullmatch(r"(sub-.+)_i?eeg\.[\w.]+", path.name)):
        return None
    entities = set(match[1].split("_"))
    directories = path.absolute().parents[:4]  # up to sub/ses/eeg
    for directory in directories:
        matches = [
            candidate
            for candidate in directory.glob(f"*{suffix}.tsv")
            if set(candidate.stem.split("_")) - entities == {suffix}
        ]
        if matches:
            return max(matches, key=lambda candidate: candidate.name.count("_"))
        if not re.fullmatch(r"i?eeg|ses-.+|sub-.+", directory.name):
            break
    return None


def list_sidecars(path: Path) -> list[Path]:
    return [
        sidecar_path
        for suffix in ("channels", "events")
        if (sidecar_path := find_sidecar(path, suffix))
    ]


def read_with_sidecars(
    path: Path, request: Request, read: Callable[[Request], Recording]
) -> Recording:
    channels = find_sidecar(path, "channels")
    recording = _read_with_channel_table(channels, request, read) if channels else read(request)
    if events := find_sidecar(path, "events"):
        recording = _add_sidecar_events(recording, events)
    return recording


def _read_with_channel_table(
    table: Path, request: Request, read: Callable[[Request], Recording]
) -> Recording:
    """Read the channels that `table` types as EEG, and apply its status, and its units if the file has none."""
    header, *rows = (split_cells(line, "\t") for line in read_lines(table) if line.strip())
    rows_by_name = {row[0]: dict(zip(header, row, strict=False)) for row in rows}
    kinds = {name: row.get("type", "n/a").upper() for name, row in rows_by_name.items()}
    try:
        recording = read(request)
    except NoEEGError:  # no channel is named like EEG
        recording = read(
            request._replace(
                channels=[name for name in kinds if kinds[name] in _BRAIN_TYPES] or None
            )
        )
    all_names, selected = [*recording.channels, *recording.left_out], recording.channels
    if request.channels is None:
        all_names.sort(key=lambda name: [*rows_by_name, name].index(name))
        selected = [
            name
            for name in all_names
            if kinds.get(name) in _BRAIN_TYPES
            or (kinds.get(name, "N/A") == "N/A" and name in selected)
        ] or selected
    units = {rows_by_name.get(name, {}).get("units", "") for name in selected}
    has_common_unit = len(
        {get_microvolts_per_unit(unit) for unit in units}
    ) == 1 and get_microvolts_per_unit(min(units))
    unit = min(units) if has_common_unit and recording.unit != MICROVOLTS else request.unit
    if set(selected) != set(recording.channels) or unit != request.unit:
        reasons = {
            name: f"type {kinds.get(name)} in {table.name}" for name in recording.channels
        } | recording.left_out
        recording = read(request._replace(channels=selected, unit=unit))
        recording = recording.replace(left_out={name: reasons[name] for name in recording.left_out})
    if unit != request.unit:
        recording = recording.add_notes(f"the unit, {unit}, is from {table.name}")
    bad = [
        name
        for name in selected
        if rows_by_name.get(name, {}).get("status") == "bad" and request.channels is None
    ]
    return recording.replace(
        filtered=_merge_passbands(recording, rows_by_name),
        marked_bad=[name for name in recording.channels if name in (*bad, *recording.marked_bad)],
        types=recording.types
        | {name: kinds[name].lower() for name in selected if kinds.get(name) in _BRAIN_TYPES[1:]},
    )


def _merge_passbands(
    recording: Recording, rows_by_name: dict[str, dict[str, str]]
) -> dict[str, passbands.Passband]:
    """Return the passbands from the table's cut-offs, or from the header where the table has none."""
    bands = []
    for name in recording.channels:
        row, header_band = (
            rows_by_name.get(name, {}),
            recording.filtered.get(name, passbands.UNFILTERED),
        )
        high, low = passbands.parse_bids_cutoffs(
            row.get("low_cutoff", ""), row.get("high_cutoff", "")
        )
        bands.append((high or header_band[0], low if low < recording.fs / 2 else header_band[1]))
    return passbands.select_filtered(recording.channels, bands, recording.fs)


def _add_sidecar_events(recording: Recording, table: Path) -> Recording:
    try:
        events, inferred, warnings = load_aligned_events(table, recording.get_timeline())
    except InputError as error:
        return recording.add_warnings(f"its events are not used: {error}")
    existing = {
        (round(annotation.onset * recording.fs), annotation.text)
        for annotation in recording.annotations
    }
    annotations = [
        Annotation(onset, duration, text or "event", (channel,) * (channel in recording.channels))
        for onset, duration, text, channel in events.itertuples(index=False)
        if (round(onset * recording.fs), text) not in existing
    ]
    updated = recording.add_warnings(*warnings).add_notes(
        f"{table.name} gives {format_count(len(events), 'event')}", *inferred
    )
    texts = {
        text.strip() or "event"
        for text in events["trial_type"]
        if not text.upper().startswith("BAD")
    }
    return updated.replace(
        annotations=recording.annotations + annotations, design=tuple(sorted(texts))
    )
