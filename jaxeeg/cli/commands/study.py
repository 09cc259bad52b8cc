"""`jaxeeg compare` and `jaxeeg figures`: group statistics, and figures for publication."""

from pathlib import Path
from typing import Annotated, TypedDict

import jaxeeg as je
from jaxeeg.cli.flags import Job, declare_argument
from jaxeeg.cli.job import run_job
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.options import Option

_FORMATS = ("pdf", "svg", "png")


class FigureOptions(TypedDict, total=False):
    format: Annotated[
        str | None,
        Option("Default: pdf. In pdf and svg the text stays editable.", "|".join(_FORMATS)),
    ]
    width: Annotated[
        float | None, Option("In millimetres. Default: 183, a page; a column is about 89.", "MM")
    ]
    channel: Annotated[
        str | None, Option("For the main figure. Default: the most telling one.", "NAME")
    ]


def compare(
    batches: Annotated[
        list[Path], declare_argument("The folder of a batch, or several.", "BATCH...")
    ],
    job: Job,
) -> None:
    """Group statistics over a batch's results: tests.tsv, clusters.tsv, figures and methods.md."""
    from jaxeeg.batch.manifest import SUMMARY

    out = job.output.get("out") or Path("results")
    if any(out.resolve() == batch_directory.resolve() for batch_directory in batches):
        if "out" in job.output:
            raise InputError(
                f"the comparison would replace the batch's {SUMMARY}; choose another {format_option_name('out')}"
            )
        job = job._replace(output=job.output | {"out": out / "comparison"})
    run_job(job, je.compare, batches)


def figures(
    result: Annotated[Path, declare_argument("A result's folder.", "RESULT")], job: Job
) -> None:
    """Save a result's figures for print, to RESULT/figures unless --out is given."""
    from jaxeeg.results.overwrite_policy import Destination
    from jaxeeg.results.result import PAGE_WIDTH
    from jaxeeg.results.storage import replace_atomically

    if (file_format := job.options.pop("format", _FORMATS[0]).lower()) not in _FORMATS:
        raise InputError(
            f"{format_option_name('format')} must be one of {', '.join(_FORMATS)}, not {file_format!r}"
        )
    figures_by_name = je.figures(
        je.load(result), job.options.get("channel"), job.options.get("width", PAGE_WIDTH)
    )
    output_directory = (
        job.output.get("out") or (result if result.is_dir() else result.parent) / "figures"
    )
    Destination(output_directory, bool(job.output.get("overwrite"))).check(
        f"{name}.{file_format}" for name in figures_by_name
    )
    output_directory.mkdir(parents=True, exist_ok=True)
    for name, figure in figures_by_name.items():
        with replace_atomically(
            path := output_directory / f"{name}.{file_format}"
        ) as temporary_path:
            figure.savefig(temporary_path, format=file_format, dpi=600)
        print(path)
