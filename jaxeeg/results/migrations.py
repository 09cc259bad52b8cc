"""Every conversion of data that an earlier release stored. Each is applied once, when the data is loaded.

Releases 0.1 to 0.3 all wrote format_version 1, so a migration is selected by the key that is absent.
Constants are repeated here, as they describe those releases and must not follow today's defaults.
"""

import contextlib
import hashlib
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.io.time.time_base import DAY
from jaxeeg.results.overwrite_policy import FileEntry, create_file_entry

Json = dict[str, Any]
_BANDS_BEFORE_0_3 = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 7.0),
    "alpha": (7.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 100.0),
}
_FREQUENCY_FILES = {"spectrum": "spectrum.npz", "erd": "details.npz"}
_BATCH_SUMMARY_HEADER = b"recording\tfolder\tstatus\tseconds\tmessage"


def migrate_settings(settings: Json, directory: Path | None = None) -> Json:
    """Return the content of a settings.json in today's layout. `directory` holds the result's arrays."""
    settings = dict(settings)
    source = settings["source"] if isinstance(settings.get("source"), dict) else {}
    if "date" in source:  # 0.2 and 0.3
        source = settings["source"] = dict(source)
        source["time_of_day"] = source.pop("date") % DAY
    if not isinstance(settings.get("options"), dict):
        return settings
    if "inputs" not in settings and "read_with" in source:  # 0.1 and 0.2
        separate = {name: settings.get(name) for name in ("stages", "events", "window", "baseline")}
        settings |= {
            "inputs": source["read_with"] | separate,
            "identity": source.get("fingerprint"),
        }
    if "bands" not in settings and directory and settings.get("analysis") in _FREQUENCY_FILES:
        settings |= _infer_bands(settings, directory / _FREQUENCY_FILES[settings["analysis"]])
    if isinstance(settings.get("detector"), dict):  # a tracking result embeds its detector's
        settings["detector"] = migrate_settings(settings["detector"])
    if isinstance(settings.get("trained"), list):  # and a stream result those that it was given
        settings["trained"] = [migrate_settings(embedded) for embedded in settings["trained"]]
    return settings


def _infer_bands(settings: Json, frequency_file: Path) -> Json:
    """0.1 and 0.2 did not list default bands, which ended at the highest frequency."""
    if bands := settings["options"].get("bands"):
        return {"bands": bands}
    try:
        with np.load(frequency_file) as arrays:
            fmax = float(arrays["freqs"][-1])
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile):
        return {}  # a settings.json on its own is still valid as `settings=`
    edges = _BANDS_BEFORE_0_3.items()
    return {"bands": {name: [low, min(high, fmax)] for name, (low, high) in edges if low < fmax}}


def migrate_result(
    settings: Json, tables: dict[str, pd.DataFrame], arrays: Mapping[str, Mapping[str, np.ndarray]]
) -> None:
    """Add, in place, the settings and tables that 0.1 and 0.2 did not store."""
    if settings.get("analysis") == "rhythms" and "background" not in tables:
        tables["background"] = pd.DataFrame(
            {"channel": settings["channels"], "exponent": np.nan, "offset": np.nan}
        )
    if settings.get("analysis") == "erd" and "averaged" not in settings:
        first_time, last_time = map(float, arrays["details"]["times"][[0, -1]])
        start = min(max(0, settings["baseline"][1], first_time), last_time)
        settings["averaged"] = [start, last_time]
        if "contrast" in settings:
            trial_counts = tables["trials"].groupby("condition")["used"].max()
            settings["contrast_trials"] = [int(trial_counts[name]) for name in settings["contrast"]]
    if settings.get("analysis") == "erd" and "summary" not in tables:
        rows = tables["conditions"][tables["conditions"]["time"] >= settings["averaged"][0] - 1e-6]
        means = rows.groupby(["channel", "condition", "band"])["percent"].mean().unstack()
        index = pd.MultiIndex.from_product(
            [settings["channels"], settings["conditions"]], names=means.index.names
        )
        means = means.loc[index, tables["erd"]["band"].unique()]
        tables["summary"] = means.rename_axis(columns=None).reset_index()


def infer_report_entry(settings: Json, report: Path) -> FileEntry | None:
    """Return the checksum entry of a result's report. 0.1 and 0.2 stored none."""
    if "report" in settings:
        return settings["report"]
    return _infer_page_entry(report) if report.is_file() else None


def _infer_page_entry(page: Path) -> FileEntry:
    """A page counts as unmodified if nothing follows its closing tag."""
    is_complete = page.read_bytes().rstrip().endswith(b"</html>")
    return create_file_entry(page) if is_complete else FileEntry(sha256="")


def migrate_manifest(manifest: Json) -> Json:
    """Return a batch's manifest in today's layout. 0.3 stored absolute paths in place of their hashes."""
    path_hashes = {
        source: hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
        for source, (path, _) in manifest["paths"].items()
    }
    return {"path_hashes": path_hashes, "participants": {}} | manifest


def infer_batch_files(
    directory: Path, intact_summaries: Mapping[str, Path]
) -> dict[str, list[FileEntry]]:
    """Return the checksum entries of the unmodified study files of a 0.2 batch, which had no manifest.

    `intact_summaries` maps a result directory's name to its summary.tsv, if that matches its checksum.
    """
    summary, group, index = (
        directory / name for name in ("summary.tsv", "group.tsv", "index.html")
    )
    if not (summary.is_file() and summary.read_bytes().startswith(_BATCH_SUMMARY_HEADER)):
        return {}
    files = {summary.name: [create_file_entry(summary)], group.name: []}
    if index.is_file():
        files[index.name] = [_infer_page_entry(index)]
    with contextlib.suppress(OSError, KeyError, ValueError):
        if _is_join_of_summaries(_read_cells(group), _read_cells(summary), intact_summaries):
            files[group.name] = [create_file_entry(group)]
    return files


def _is_join_of_summaries(
    group: pd.DataFrame, outcomes: pd.DataFrame, intact_summaries: Mapping[str, Path]
) -> bool:
    """Whether `group` has only the batch's recordings, each with the rows of its summary.tsv."""
    summary_columns = set[str]()
    for recording, name in outcomes[["recording", "folder"]].to_numpy():
        if name in intact_summaries:
            expected = _read_cells(intact_summaries[name])
            actual = group.loc[group["recording"] == recording, expected.columns]
            if actual.to_numpy().tolist() != expected.to_numpy().tolist():
                return False
            summary_columns |= set(expected)
    # The columns from file names precede the summaries', so a later one was added by the user.
    has_extra_column = summary_columns and group.columns[-1] not in summary_columns
    return group["recording"].isin(outcomes["recording"]).all() and not has_extra_column


def _read_cells(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


def migrate_stream_arguments(arguments: Json) -> Json:
    """Return a saved stream's constructor arguments. 0.1 had no notch filter."""
    settings = [migrate_settings(embedded) for embedded in arguments["settings"]]
    return {"mains": 0} | arguments | {"settings": settings}


def migrate_stream_state(
    arrays: dict[str, np.ndarray],
    initial_arrays: Mapping[str, np.ndarray],
    first_sections: Mapping[str, tuple[float, ...]],
) -> None:
    """Convert a saved stream's state in place.

    Args:
        arrays: The saved leaves, by key.
        initial_arrays: The leaves of a new stream with the same arguments.
        first_sections: By key prefix, the first second-order section of each `Cleaner`.
    """
    if (key := "spectrum.branch.signal") in arrays:  # 0.1 kept a shorter history; pad it as missing
        length = initial_arrays[key].shape[1]
        history = arrays[key][:, -length:]
        padding = [(0, 0), (length - history.shape[1], 0)]
        arrays[key] = np.pad(history, padding, constant_values=np.nan)
    for prefix, (b0, b1, b2, _, a1, a2) in first_sections.items():
        if (delays := arrays.get(f"{prefix}.delays")) is not None:
            # 0.1 and 0.2 used the transposed direct form, where today's uses the delta operator.
            gain = (b0 + b1 + b2) / (1 + a1 + a2)
            steady_state = gain - b0, (2 + a1) * gain - (2 * b0 + b1)
            sums = delays.astype(float).cumsum(axis=-1)
            sums[:, 0] -= np.outer(arrays[f"{prefix}.level"], steady_state)
            arrays[f"{prefix}.sums"] = sums.astype(delays.dtype)
