"""Group statistics over the results of batches."""

import glob
import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Unpack, cast

import pandas as pd

from jaxeeg.analysis.comparison.cohort import parse_where, plan_comparison, resolve_column
from jaxeeg.analysis.comparison.comparability import check_definitions, check_fit_ranges
from jaxeeg.analysis.comparison.labels import AGE_CAP
from jaxeeg.analysis.comparison.measure import build_comparison_tables
from jaxeeg.analysis.comparison.options import CompareKeywords, CompareOptions
from jaxeeg.analysis.comparison.result import Comparison, ComparisonSettings
from jaxeeg.batch.aggregation import (
    Member,
    add_profiles,
    build_cohort,
    get_comparison_spec,
    select_common_unit,
)
from jaxeeg.batch.manifest import SUMMARY, Manifest
from jaxeeg.errors import InputError, format_count, format_option_name, warn
from jaxeeg.io.channels.names import format_list, split_names
from jaxeeg.io.design import (
    READING_COLUMNS,
    RECORDING,
    REPEAT_ENTITIES,
    SUBJECT,
    match_design_rows,
    parse_entities,
    read_design,
    read_factors,
)
from jaxeeg.io.tsv import read_tsv
from jaxeeg.options import keywords
from jaxeeg.results.methods import create_study_methods
from jaxeeg.results.paths import remove_directories
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options
from jaxeeg.results.side_files import serialise_file_option
from jaxeeg.results.storage import read_result_directory, read_settings

DirectoryPath = str | os.PathLike[str]
_PER_RECORDING_OPTIONS = (
    "channels",
    "exclude",
    "fs",
    "unit",
    "separator",
    "variable",
    "hypnogram",
    "events",
)


@keywords
@repeatable(Comparison)
def compare(
    batch: DirectoryPath | Sequence[DirectoryPath], **given: Unpack[CompareKeywords]
) -> Comparison:
    """Test a batch's measures within people, between two groups, or against a continuous variable.

    The person is the unit, power is tested in dB, and `p` is corrected for all measures and channels.

    Args:
        batch: The folder that `jaxeeg batch` wrote, or several of one command.

    Returns:
        A `Comparison`, with the tables `tests`, `clusters` and `people`.

    Example:
        je.compare("rest", by="run", paired="subject", measures="alpha", permutations=100).tests
    """
    options = merge_options(CompareOptions, given)
    directories = [Path(batch)] if isinstance(batch, str | os.PathLike) else list(map(Path, batch))
    members, excluded = _load_members(directories, given.get("design"))
    if len(analyses := sorted({member.settings["analysis"] for member in members})) > 1:
        raise InputError(f"the batches are of different commands: {format_list(analyses)}")
    members, other_unit_exclusions = select_common_unit(members)
    if not (comparison_spec := get_comparison_spec(members)):
        raise InputError(f"results of {analyses[0]} have no measures to compare")
    cohort = build_cohort(
        members, comparison_spec, split_names(options["measures"]), split_names(options["channels"])
    )
    plan, by = plan_comparison(cohort, options), resolve_column(cohort.cases, options["by"], "by")
    is_used = plan.case_indices[:, 0] >= 0
    names, present = set(cohort.cases["recording"][is_used]), set(cohort.cases["recording"])
    excluded += [
        (member.name, "no good channel has a result")
        for member in members
        if member.name not in present
    ]
    excluded += other_unit_exclusions + plan.excluded
    members = [member for member in members if member.name in names]
    check_definitions({member.name: member.settings for member in members}, list(cohort.measures))
    fit_range = None
    if analyses == ["aperiodic"]:
        fit_range = check_fit_ranges(
            {member.name: member.summary for member in members}, cohort.channels
        )
    cohort = add_profiles(cohort, members, is_used)
    tables, details = build_comparison_tables(cohort, plan, by, options["permutations"] or 0)
    tables["excluded"] = pd.DataFrame(sorted(excluded), columns=["recording", "reason"], dtype=str)

    count, first = len(plan.subjects), int(plan.design.labels.sum())
    inferred = [f"each recording is another person, as no {SUBJECT} is known"]
    inferred *= not any(SUBJECT in member.factors for member in members) and not options["paired"]
    inferred += [
        f"{by} is a continuous variable; for two groups, give {format_option_name('contrast')}"
    ] * (not plan.levels)
    if not plan.levels and (cohort.cases[by][is_used] == AGE_CAP).any():
        inferred.append(f"an age of {AGE_CAP} counts as 89")
    if isinstance(design := given.get("design"), pd.DataFrame):
        # Otherwise the whole table would be stored, as one of the inputs.
        options = cast(
            CompareOptions,
            options | {"design": serialise_file_option(_trim_design(design, options))},
        )
    messages = [*_describe_setting_differences(members), *_describe_duplicates(members)]
    if excluded:
        messages.insert(
            0, f"left out: {format_list([f'{name}, as {reason}' for name, reason in excluded], 4)}"
        )
    settings: ComparisonSettings = {
        "options": options,
        "of": analyses[0],
        "by": by,
        "kind": plan.design.kind,
        "levels": plan.levels,
        "people": [first, count - first] if plan.design.kind == "groups" else [count],
        "recordings": len(members),
        "stratum": cohort.stratum if plan.strata != [""] else None,
        "strata": plan.strata,
        "measures": {name: list(measure) for name, measure in cohort.measures.items()},
        "least_p": plan.design.compute_min_p(),
        "fit_range": fit_range,
        "null_distributions": 1 if plan.design.kind == "paired" else 3,
        "channels": cohort.channels,
        "unit": members[0].settings["unit"],
        "each": create_study_methods(
            {member.name: member.settings for member in members}
        )._asdict(),
        "inferred": inferred,
        "warnings": messages,
    }
    result = Comparison.of(None, settings, tables, details)
    result.settings["warnings"] += filter(None, [result.untestable()])
    for warning in result.settings["warnings"]:
        warn(warning)
    return result


def _trim_design(design: pd.DataFrame, options: CompareOptions) -> pd.DataFrame:
    """Return the columns that the comparison reads, with no absolute path."""
    table = pd.DataFrame(read_design(design)).fillna("")
    names = options["by"], options["paired"], *(name for name, _ in parse_where(options["where"]))
    used = {RECORDING, SUBJECT, *REPEAT_ENTITIES, *(name.casefold() for name in names if name)}
    if RECORDING in table and (paths := list(filter(os.path.isabs, table[RECORDING]))):
        table = table.replace({RECORDING: dict(zip(paths, _shorten_paths(paths), strict=True))})
    return table[[name for name in table if str(name).casefold() in used]]


def _shorten_paths(paths: Sequence[DirectoryPath]) -> list[str]:
    """Return the shortest ends of the paths that tell them apart."""
    parts = [Path(path).absolute().parts for path in paths]
    depth = 1
    while len({path_parts[-depth:] for path_parts in parts}) < len(set(parts)):
        depth += 1
    return ["/".join(path_parts[1:][-depth:]) for path_parts in parts]


def _load_members(
    directories: Sequence[Path], design: DirectoryPath | pd.DataFrame | None
) -> tuple[list[Member], list[tuple[str, str]]]:
    """Return the recordings' results, and the (name, reason) of each recording without a complete result."""
    rows = [
        row for directory in dict.fromkeys(directories) for row in _iterate_batch_rows(directory)
    ]
    if not rows:
        raise InputError("give the folder of a batch")
    factors = [row_factors for *_, row_factors in rows]
    if design is not None:
        source = design if isinstance(design, pd.DataFrame) else Path(design)
        locations = [(file, directory.name) for file, directory, *_ in rows]
        for row_factors, design_factors in zip(
            factors, match_design_rows(source, read_design(source), locations, factors), strict=True
        ):
            row_factors |= {
                name: value for name, value in design_factors.items() if name not in READING_COLUMNS
            }
    members, excluded = [], []
    name_counts = Counter(directory.name for _, directory, *_ in rows)
    long_names = _shorten_paths([directory for _, directory, *_ in rows])
    for (file, directory, failure, row_factors), long_name in zip(rows, long_names, strict=True):
        name = directory.name if name_counts[directory.name] == 1 else long_name
        try:
            if failure:
                raise InputError(failure)
            contents = read_result_directory(directory, only=SUMMARY)
            settings = read_settings(directory)
            members.append(
                Member(name, directory, row_factors, settings, contents.tables["summary"])
            )
        except (InputError, KeyError) as error:
            excluded.append((name, remove_directories(str(error).rstrip("."), [file, directory])))
    if not members:
        raise InputError(f"no recording has a result; for one, {excluded[0][1]}")
    return members, excluded


def _iterate_batch_rows(batch: Path) -> Iterator[tuple[Path, Path, str, dict[str, str]]]:
    """Yield each recording's file, result directory, failure message or "", and factors."""
    columns = dict.fromkeys(("recording", "folder", "status", "message"), "str")
    try:
        table = read_tsv(batch / SUMMARY, columns)[list(columns)]
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{batch} is not a folder that `jaxeeg batch` wrote: it lacks that {SUMMARY}"
        ) from None
    manifest = Manifest.load(batch)
    paths = {manifest.folders.get(source): path for source, (path, _) in manifest.paths.items()}
    files = [
        paths.get(directory, Path(file))
        for file, directory in table[["recording", "folder"]].to_numpy()
    ]
    # participants.tsv is read again where the recording can be found, as the batch stores little of it.
    existing_files = list(filter(Path.exists, files))
    current_factors = dict(zip(existing_files, read_factors(existing_files), strict=True))
    for (label, directory, status, message), file in zip(table.to_numpy(), files, strict=True):
        failure = {
            "failed": f"its analysis failed: {message}",
            "pending": "the batch did not reach it",
        }
        stored_factors = manifest.participants.get(directory) or parse_entities(Path(label))
        factors = current_factors.get(file, stored_factors) | manifest.factors.get(directory, {})
        # A design may name a recording by more of its path than the label has.
        path = file if file in current_factors and file.match(glob.escape(label)) else Path(label)
        yield path, batch / Path(directory).name, failure.get(status, ""), factors


def _describe_duplicates(members: Sequence[Member]) -> Iterator[str]:
    """Yield a warning if some recordings have the same identity and summary."""
    seen, duplicates = dict[tuple[object, ...], str](), []
    for member in members:
        key = member.settings.get("identity"), *pd.util.hash_pandas_object(member.summary)
        if key[0] and (first := seen.setdefault(key, member.name)) != member.name:
            duplicates.append(f"{member.name} of {first}")
    if duplicates:
        yield f"some recordings are copies, and count twice: {format_list(duplicates, 4)}"


def _describe_setting_differences(members: Sequence[Member]) -> Iterator[str]:
    """Yield a warning for each option or measure definition that differs. Per-recording options are ignored."""

    def get_comparable_settings(member: Member) -> dict[str, object]:
        settings = member.settings
        arguments = settings.get("options", {}) | settings.get("inputs", {})
        ignored_names = {*settings.get("automatic", {}), *_PER_RECORDING_OPTIONS}
        shared_options = {
            name: value for name, value in arguments.items() if name not in ignored_names
        }
        definitions = {
            name: settings[name] for name in ("bands", "window", "baseline") if name in settings
        }
        return shared_options | definitions | {"jaxeeg's version": settings.get("jaxeeg")}

    table = pd.DataFrame(
        [
            {k: json.dumps(v) for k, v in get_comparable_settings(member).items() if v is not None}
            for member in members
        ]
    )
    for name, column in table.fillna("not given").items():
        if len(outliers := column[column != (most_common := column.mode()[0])]):
            names = format_list([members[n].name for n in outliers.index], 4)
            yield (
                f"the results were made with different settings: {name} is {most_common} in "
                f"{format_count(len(column) - len(outliers), 'recording')}, "
                f"but {' or '.join(outliers.unique()[:3])} in {names}"
            )
