"""Runs a batch: selects the pending tasks, dispatches them, and writes summary.tsv and the study's files."""

import contextlib
import re
from collections.abc import Callable, Generator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from jaxeeg.batch.cluster import run_on_dask
from jaxeeg.batch.derived_outputs import build_derived_outputs
from jaxeeg.batch.design import (
    list_design_files,
    merge_options,
    read_shareable_factors,
    resolve_design,
)
from jaxeeg.batch.discovery import assign_directory_names, find_recordings, label_recordings
from jaxeeg.batch.manifest import GROUP, INDEX, STUDY_FILES, SUMMARY, Manifest
from jaxeeg.batch.study import assemble_study, write_group, write_index
from jaxeeg.batch.task import EDITED_WARNING, Outcome, Task
from jaxeeg.batch.workers import plan_workers
from jaxeeg.core.threads import map_in_threads
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.io.tsv import write_tsv
from jaxeeg.preprocessing.staging import is_auto
from jaxeeg.results.overwrite_policy import Destination
from jaxeeg.results.result import Result
from jaxeeg.results.storage import list_input_files, read_directory_manifest
from jaxeeg.runtime.options import Computing

_COLUMNS = ["recording", "folder", *Outcome._fields]


class OtherCommandError(InputError):
    """The output directory holds another command's results, which the batch would overwrite."""


def run_batch(
    analysis: Callable[..., Result],
    paths: Sequence[Path],
    output_directory: Path,
    options: dict[str, object],
    computing: Computing,
    *,
    overwrite: bool = False,
    design: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress_callback: Callable[[Path, Outcome, float], None] = lambda *_: None,
) -> pd.DataFrame:
    """Analyse each recording that has no up-to-date result, and return the table of summary.tsv.

    `progress_callback` receives each recording's path, its outcome, and the fraction of tasks completed.
    """
    if workers is not None and (workers < 1 or scheduler):
        raise InputError(
            f"{format_option_name('workers')} must be 1 or more, and is not for use with "
            f"{format_option_name('scheduler')}; got {workers}"
        )
    files, manifest = (
        _select_recordings(paths, options, list_design_files(design)),
        Manifest.load(output_directory),
    )
    sources = manifest.resolve_source_ids(files)
    directory_names, command = assign_directory_names(files, sources, manifest), analysis.__name__
    factors, recording_options = resolve_design(design, files, directory_names, analysis)
    tasks = [
        Task(
            analysis,
            file.absolute(),
            (output_directory / name).absolute(),
            merge_options(_expand_placeholders(options, file), overrides),
            computing,
            overwrite,
            manifest.get_directory_entries(name) if manifest.command == command else {},
            source,
        )
        for file, source, name, overrides in zip(
            files, sources, directory_names, recording_options, strict=True
        )
    ]

    labels = label_recordings(files, paths)

    def tabulate_outcomes(outcomes: Sequence[Outcome]) -> pd.DataFrame:
        rows = zip(labels, directory_names, *zip(*outcomes, strict=True), strict=True)
        return pd.DataFrame(rows, columns=_COLUMNS).round({"seconds": 1})

    if manifest.command not in (None, command) and not overwrite:
        raise OtherCommandError(
            f"{output_directory} holds a batch of another command; {_format_overwrite_hint()}"
        )
    _check_study_overwrite(manifest, files, sources, overwrite)
    outcomes = [
        (None if overwrite else task.get_cached_outcome()) or Outcome("pending") for task in tasks
    ]
    pending_tasks = {
        index: task for index, task in enumerate(tasks) if outcomes[index].status == "pending"
    }
    for file, outcome in zip(files, outcomes, strict=True):
        if outcome.message.endswith(EDITED_WARNING):
            warn(f"{file}: {outcome.message.rpartition('Warning: ')[2].rstrip('.')}")

    completions = _dispatch_tasks(pending_tasks, workers, scheduler, computing.get("device"))
    with manifest.lock():
        manifest.begin_run(command, sources, files, directory_names)
        manifest.factors = dict(zip(directory_names, factors, strict=True))
        manifest.participants = dict(
            zip(directory_names, read_shareable_factors(files), strict=True)
        )
        manifest.write_study_file(SUMMARY, partial(write_tsv, tabulate_outcomes(outcomes)))
        # However this run ends, the study's files must not describe results that it has replaced.
        previous_files = {
            task.directory: read_directory_manifest(task.directory, _is_batch_result)
            for task in pending_tasks.values()
        }
        is_withdrawn = (
            manifest.withdraw_study_files()
            if any(map(read_directory_manifest, previous_files))
            else False
        )
        try:
            with contextlib.closing(completions):
                for count, (index, outcome) in enumerate(completions, 1):
                    outcomes[index] = outcome
                    if outcome.status == "done":
                        manifest.record_result(directory_names[index])
                    manifest.write_study_file(
                        SUMMARY, partial(write_tsv, tabulate_outcomes(outcomes))
                    )
                    progress_callback(files[index], outcome, count / len(pending_tasks))
        finally:  # also after Ctrl-C
            if is_restored := is_withdrawn and all(
                read_directory_manifest(directory) == entries
                for directory, entries in previous_files.items()
            ):
                manifest.restore_group_table()
                warn(f"no result was replaced, so {GROUP} is still that of the earlier run")
            study, members = assemble_study(
                output_directory,
                table := tabulate_outcomes(outcomes),
                command.removeprefix("detect_").replace("_", " "),
                {
                    name: manifest.participants[name] | manifest.factors[name]
                    for name in directory_names
                },
            )
            if not is_restored:
                manifest.write_study_file(GROUP, partial(write_group, study))
            manifest.write_study_file(INDEX, partial(write_index, study, members))
            manifest.write_derived_outputs(build_derived_outputs(study, members, manifest))
    return table


def _is_batch_result(settings: dict[str, object]) -> bool:
    return "batch" in settings


def _select_recordings(
    paths: Sequence[Path], options: dict[str, object], excluded_files: list[Path]
) -> list[Path]:
    """Return the recordings in `paths`, without `excluded_files` or another recording's hypnogram or events."""
    files = find_recordings(paths)
    option_files = {
        file: list_input_files(_expand_placeholders(options, file).values()) for file in files
    }
    auxiliary_files = {path.resolve() for file in files for path in option_files[file]} - {
        file.resolve() for file in files if file in paths
    }
    auxiliary_files |= {path.resolve() for path in excluded_files}
    return [file for file in files if file.resolve() not in auxiliary_files] or files


def _check_study_overwrite(
    manifest: Manifest, files: list[Path], sources: list[str], overwrite: bool
) -> None:
    """Raise `InputError` unless the study's files may be replaced: the last run must share a recording
    with this one.
    """
    if manifest.sources and not overwrite and manifest.sources.isdisjoint(sources):
        raise InputError(
            f"{manifest.output_directory} holds the batch of other recordings; {_format_overwrite_hint()}"
        )
    Destination(manifest.output_directory, overwrite, files, manifest.files).check(STUDY_FILES)


def _format_overwrite_hint() -> str:
    return f"choose another {format_option_name('folder', flag='out')}, or give {format_option_name('overwrite')}"


def _dispatch_tasks(
    tasks: dict[int, Task], workers: int | None, scheduler: str | None, device: str | None
) -> Generator[tuple[int, Outcome], None, None]:
    """Return a generator of task indices and outcomes. No task starts until it is first advanced."""
    if scheduler and tasks:  # its workers may have devices that this machine lacks
        return run_on_dask(tasks, [], scheduler)
    plan = plan_workers(None if scheduler else device, workers, tasks.values())
    threads, needs_cluster = plan[0].threads, len(plan) > 1 and bool(tasks)
    tasks = {
        index: task._replace(concurrent_task_count=threads, has_dedicated_gpu=needs_cluster)
        for index, task in tasks.items()
    }
    if needs_cluster:
        return run_on_dask(tasks, plan, None)
    if threads == 1:
        return ((index, task()) for index, task in tasks.items())
    return (
        completion
        for completion in map_in_threads(lambda index: (index, tasks[index]()), tasks, threads)
    )


def _expand_placeholders(options: dict[str, object], file: Path) -> dict[str, object]:
    """Replace {dir}, {stem} and {base} in `options`, so that each recording can have its own hypnogram or events."""

    def expand_value(value: object) -> object:
        if not isinstance(value, str | Path) or is_auto(value):
            return value
        text = str(value).replace("{dir}", str(file.parent)).replace("{stem}", file.stem)
        text = text.replace("{base}", re.sub(r"_i?eeg$", "", file.stem))
        return Path(text).absolute() if isinstance(value, Path) or Path(text).is_file() else text

    return {name: expand_value(value) for name, value in options.items()}
