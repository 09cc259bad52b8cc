"""`jaxeeg train`."""

from typing import Annotated

from jaxeeg.cli.flags import Files, Job, declare_flag
from jaxeeg.cli.job import run_job


def train(
    files: Files,
    job: Job,
    events: Annotated[
        list[str] | None,
        declare_flag(
            "An event file, or names of annotations as A,B. Repeat it for each recording.",
            "FILE|A,B",
        ),
    ] = None,
    detector: Annotated[
        str | None,
        declare_flag(
            "spindles, custom (with --band) or readiness. Default: readiness if the events have no duration.",
            "NAME",
        ),
    ] = None,
) -> None:
    from jaxeeg.analysis import training

    run_job(job, training.train, files, events=events, detector=detector)
