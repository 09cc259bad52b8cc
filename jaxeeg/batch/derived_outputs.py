"""A batch's derived outputs: column descriptions, the methods text, and for a BIDS study a derivative data set."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from jaxeeg import __version__
from jaxeeg.batch.aggregation import Member
from jaxeeg.batch.manifest import SUMMARY, Manifest
from jaxeeg.errors import InputError
from jaxeeg.io.formats.bids import DESCRIPTION_FILENAME, is_in_bids_dataset
from jaxeeg.io.tsv import format_tsv
from jaxeeg.report.study import Study
from jaxeeg.results.columns import describe_columns
from jaxeeg.results.methods import create_study_methods, escape_markdown
from jaxeeg.results.storage import METHODS, format_json, read_result_directory

SLEEP = "sleep.tsv"
_BIDS_TABLES = (SUMMARY, "events.tsv")
_OUTCOME_DESCRIPTIONS = {
    "recording": "The file's path as it was given, without the start of an absolute one",
    "folder": "Where its result is",
    "status": "done, unchanged, failed or pending",
    "message": "Its findings and warnings, or why it failed",
}


def build_derived_outputs(
    study: Study, members: Sequence[Member], manifest: Manifest
) -> dict[str, bytes]:
    """Return the contents of each derived output, by its path relative to the batch's directory."""
    if not members:
        return {}
    settings, table = members[0].settings, study.recordings
    outcomes = {name: {"Description": text} for name, text in _OUTCOME_DESCRIPTIONS.items()}
    texts = {
        "group.json": format_json(
            describe_columns(settings, "summary", study.group.columns.drop("folder"))
        ),
        "summary.json": format_json(
            outcomes | {"seconds": {"Description": "Time taken", "Units": "s"}}
        ),
    }
    if len(sleep_table := _collect_sleep_statistics(members)):
        texts[SLEEP] = format_tsv(sleep_table)
        texts["sleep.json"] = format_json(describe_columns(settings, "sleep", sleep_table.columns))
    methods = create_study_methods({member.name: member.settings for member in members})
    for name, status, message in table[["folder", "status", "message"]].to_numpy():
        if status in ("failed", "pending"):
            methods.exclusions.append(
                f"{escape_markdown(name)} was not analysed. {escape_markdown(message)}"
            )
    texts[METHODS] = methods.format_document()
    copies = (
        dict(_read_bids_copies(study, members, manifest))
        if manifest.can_write(DESCRIPTION_FILENAME)
        else {}
    )
    if copies:
        description = {
            "Name": f"jaxeeg {study.command}",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "jaxeeg", "Version": __version__, "Description": study.title}],
        }
        ignored_patterns = [
            *(f"/{name}" for name in table["folder"]),
            "/*.html",
            "/group.*",
            "/summary.*",
            "/sleep.*",
            f"/{METHODS}",
        ]
        texts |= {
            DESCRIPTION_FILENAME: format_json(description),
            ".bidsignore": "\n".join([*ignored_patterns, "*_summary.*", ""]),
        }
    return {name: text.encode() for name, text in texts.items()} | copies


def _collect_sleep_statistics(members: Sequence[Member]) -> pd.DataFrame:
    """Return one row of sleep statistics for each recording that has them."""
    rows = []
    for member in members:
        with contextlib.suppress(InputError, KeyError):
            statistics = read_result_directory(member.directory, only=SLEEP).tables["sleep"].iloc[0]
            rows.append({"recording": member.name, **member.factors, **statistics})
    return pd.DataFrame(rows)


def _read_bids_copies(
    study: Study, members: Sequence[Member], manifest: Manifest
) -> Iterator[tuple[str, bytes]]:
    """Yield the BIDS path and the contents of each main table and its sidecar file."""
    files = {manifest.folders[source]: path for source, (path, _) in manifest.paths.items()}
    for member in members:
        file = files[member.name]
        pattern = r"((sub-[a-zA-Z0-9]+)(?:_(ses-[a-zA-Z0-9]+))?(?:_[a-z]+-[a-zA-Z0-9]+)*)_(i?eeg)"
        if (match := re.fullmatch(pattern, file.stem)) and is_in_bids_dataset(file.parent):
            base, *directories = filter(None, match.groups())
            stem = "/".join(
                [
                    *directories,
                    f"{re.sub('_desc-[^_]+', '', base)}_desc-{study.command.replace(' ', '')}",
                ]
            )
            for name in (
                file_name
                for table in _BIDS_TABLES
                for file_name in (table, table.replace(".tsv", ".json"))
            ):
                with contextlib.suppress(OSError):
                    yield f"{stem}_{name}", (member.directory / name).read_bytes()
