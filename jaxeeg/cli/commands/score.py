"""`jaxeeg score`."""

from pathlib import Path
from typing import Annotated

import jaxeeg as je
from jaxeeg.cli.flags import Job, declare_argument
from jaxeeg.cli.job import print_summary, run_job


def score(
    detected: Annotated[Path, declare_argument("The detected events.", "DETECTED")],
    references: Annotated[
        list[Path],
        declare_argument("The marked events; several count as their union.", "REFERENCE..."),
    ],
    job: Job,
) -> None:
    if "out" in job.output:
        run_job(job, je.score_events, detected, *references)
    else:
        print_summary(je.score_events(detected, *references, **job.options))
