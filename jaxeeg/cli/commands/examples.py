"""`jaxeeg examples`."""

from pathlib import Path

from jaxeeg.cli.flags import Job


def examples(job: Job) -> None:
    """Write simulated recordings for the manual's walk-throughs, to `examples` unless --out is given."""
    from jaxeeg.analysis.examples import write_examples

    output_directory = job.output.get("out") or Path("examples")
    print(*write_examples(output_directory, bool(job.output.get("overwrite"))), sep="\n")
