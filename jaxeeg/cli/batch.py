"""`jaxeeg batch`: runs any single-recording command on many recordings."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxeeg.batch.options import BatchOptions
from jaxeeg.cli.console import display_progress, format_single_line, print_message
from jaxeeg.cli.flags import Command, Job, create_typer_command, declare_argument

if TYPE_CHECKING:
    from jaxeeg.results.result import Result

_PathsArgument = Annotated[
    list[Path], declare_argument("Files, folders and BIDS trees.", "FILES...")
]


def create_batch_app(commands: Iterable[Command]) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, help="Run a command on files, folders and BIDS trees: group.tsv."
    )
    for function, option_types, supports_batch in commands:
        if supports_batch:
            app.command()(
                create_typer_command(function, (*option_types, BatchOptions), _PathsArgument)
            )
    return app


def run_batch_job(
    job: Job, cluster: BatchOptions, analysis: Callable[..., "Result"], paths: list[Path], out: Path
) -> None:
    """Run `analysis` on every recording under `paths`, and print the outcomes. Exit with code 1 if any failed."""
    from jaxeeg.batch.manifest import GROUP, INDEX, SUMMARY
    from jaxeeg.batch.runner import OtherCommandError, run_batch
    from jaxeeg.batch.task import Outcome
    from jaxeeg.runtime.context import using

    with using(precision=job.computing.get("precision")), display_progress() as show_progress:

        def report_outcome(file: Path, outcome: Outcome, fraction: float) -> None:
            print_message(
                format_single_line(f"[{fraction:.0%}] {file}: {outcome.status}. {outcome.message}")
            )
            show_progress("Batch", fraction)

        overwrite = bool(job.output.get("overwrite"))
        arguments = analysis, paths, out, job.options, job.computing
        try:
            table = run_batch(
                *arguments, overwrite=overwrite, progress_callback=report_outcome, **cluster
            )
        except OtherCommandError as error:
            print_message(f"error: {format_single_line(error)}")
            raise typer.Exit(1) from None  # the same exit code as when every recording fails
    counts = table["status"].value_counts()
    print(
        ", ".join(f"{count} {status}" for status, count in counts.items())
        + f". Summary: {out / SUMMARY}\nTable: {out / GROUP}\nReport: {out / INDEX}"
    )
    if "failed" in counts:
        raise typer.Exit(1)
