"""`jaxeeg demo`."""

from pathlib import Path

from jaxeeg.cli.flags import Job
from jaxeeg.cli.job import run_job


def demo(job: Job) -> None:
    """Analyse a built-in simulated recording. Writes to `demo` unless --out is given."""
    from jaxeeg.analysis.spectrum.demo import NAME, compute_demo_spectrum
    from jaxeeg.results.storage import read_directory_manifest

    out = job.output["out"] = job.output.get("out") or Path("demo")
    earlier_demo = read_directory_manifest(out, lambda settings: settings["source"]["name"] == NAME)
    run_job(job, compute_demo_spectrum, manifest=earlier_demo)
