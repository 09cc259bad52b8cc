"""`jaxeeg review`."""

from pathlib import Path
from typing import Annotated

import jaxeeg as je
from jaxeeg.cli.flags import Job, declare_argument
from jaxeeg.cli.job import print_summary


def review(
    result: Annotated[Path, declare_argument("A detector's result folder.", "RESULT")],
    edits: Annotated[Path, declare_argument("The decisions that its report exported.", "EDITS")],
    job: Job,
) -> None:
    """Apply a reviewer's decisions and recompute every table, in RESULT-reviewed unless --out is given."""
    reviewed, result_directory = (
        je.review(result, edits),
        (result if result.is_dir() else result.parent).resolve(),
    )
    out = job.output.get("out") or result_directory.with_name(f"{result_directory.name}-reviewed")
    reviewed.save(out, overwrite=bool(job.output.get("overwrite")), protect=[edits])
    print_summary(reviewed)
    print(f"Report: {out / 'report.html'}")
