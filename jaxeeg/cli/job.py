"""The steps common to every analysis command."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxeeg.cli.batch import run_batch_job
from jaxeeg.cli.console import display_progress, format_single_line
from jaxeeg.cli.flags import Job

if TYPE_CHECKING:
    from jaxeeg.results.overwrite_policy import FileManifest
    from jaxeeg.results.result import Result


def run_job(
    job: Job,
    analysis: Callable[..., "Result"],
    *sources: object,
    manifest: "FileManifest | None" = None,
    **extra_options: object,
) -> None:
    """Check the destination, call `analysis` with the job's options, save the result and print its summary.

    `manifest` lists the files in the destination that may be replaced without --overwrite.
    """
    from jaxeeg.results.overwrite_policy import Destination
    from jaxeeg.results.result import save_result
    from jaxeeg.results.storage import check_destination, list_input_files
    from jaxeeg.runtime.cache import enable_compilation_cache
    from jaxeeg.runtime.context import using

    job = job._replace(options=extra_options | job.options)
    output_directory, overwrite = (
        job.output.get("out") or Path("results"),
        bool(job.output.get("overwrite")),
    )
    if job.cluster is not None:
        return run_batch_job(
            job, job.cluster, analysis, cast(list[Path], sources[0]), output_directory
        )
    protected = list_input_files([*sources, *job.options.values()])
    check_destination(
        destination := Destination(output_directory, overwrite, protected, manifest or {})
    )
    enable_compilation_cache()
    with display_progress() as show_progress, using(**job.computing, progress=show_progress):
        result = analysis(*sources, **job.options)
        save_result(result, destination)
    print_summary(result)
    print(f"Report: {output_directory / 'report.html'}")


def print_summary(result: "Result") -> None:
    inferences = [f"Inferred: {inference}." for inference in result.settings.get("inferred", [])]
    print("\n".join(map(format_single_line, [*result.describe().splitlines(), *inferences])))
