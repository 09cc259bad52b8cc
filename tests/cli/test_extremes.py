"""No number, however absurd, ends in a traceback. The flags come from the commands themselves."""

import inspect
from typing import get_args

import pytest

from jaxeeg.cli.flags import create_typer_command
from jaxeeg.cli.table import COMMANDS
from jaxeeg.errors import format_flag
from jaxeeg.io.options import Reading, Staging
from jaxeeg.options import get_declared_options

SHORT = "--channels C3 --stop 12"
LINES = {
    "info": "night.edf --hypnogram stages.txt",
    "analyze": f"night.edf {SHORT}",
    "tune": f"night.edf {SHORT}",
    "erd": "night.edf --channels C3 --events a",
    "connectivity": "night.edf --events a,b,c --window -0.5:0.5 --order 2",
    "rhythms": f"night.edf {SHORT}",
    "aperiodic": f"night.edf {SHORT} --events a,b",
    "alpha": f"night.edf {SHORT}",
    "waves": f"night.edf {SHORT}",
    "spindles": f"night.edf {SHORT}",
    "slow-waves": f"night.edf {SHORT}",
    "changes": f"night.edf {SHORT}",
    "detect": f"night.edf {SHORT}",
    "train": "night.edf --events a,b,c",
    "score": "marks.tsv marks.tsv",
    "predict": f"night.edf {SHORT}",
    "track": "motion.csv --cue cue.csv",
    "compare": "batch --by run --paired subject",
    "figures": "batch/sub-01_task-rest_run-1_eeg --format svg",
    "stream": "--replay night.edf --channels C3 --stop 0.5 --phase 8:12 --only-phase",
}
NEEDS = {
    "--forgetting": "--method rls",
    "--step-size": "--method nlms",
    "--refractory": "--triggers --target-phase 0",
    "--min-amplitude": "--triggers --target-phase 0",
    "--spindle": "--method pole --background 8:11",
    "--background": "--method pole --spindle 1:3",
}
NUMBERS = ["nan", "inf", "-inf", "-1", "0", "1e-300", "0.4", "1e300"]
WHOLE = ["-1", "0", str(10**30)]
SPANS = ["nan:nan", "0:inf", "-inf:0", "1:1", "2:1", "0:1e-300", "-1e300:1e300"]
SHARED = {
    format_flag(name) for name in get_declared_options(Reading) | get_declared_options(Staging)
}


def extremes(parameter):
    kind, flag = get_args(parameter.annotation)
    if ":" in (shape := flag.metavar or ""):
        return [f"x={span}" for span in SPANS] if shape.startswith("NAME=") else SPANS
    if parameter.name == "order":
        return [*WHOLE, "0,0", "1,-1"]
    kinds = {kind, *get_args(kind)}
    return NUMBERS if float in kinds else WHOLE if int in kinds else []


def cases():
    """The flags of reading are the same code in every command, so a few commands stand for all."""
    for function, kinds, _ in COMMANDS:
        name = function.__name__
        for parameter in inspect.signature(
            create_typer_command(function, kinds)
        ).parameters.values():
            flag = format_flag(parameter.name)
            if extremes(parameter) and (flag not in SHARED or name in ("info", "waves", "score")):
                yield pytest.param(name, flag, extremes(parameter), id=f"{name}{flag}")


@pytest.mark.parametrize(("command", "flag", "values"), list(cases()))
def test_an_extreme_number_works_or_is_refused_in_one_line(
    cli, inputs, command, flag, values, monkeypatch, tmp_path
):
    monkeypatch.chdir(inputs)
    monkeypatch.setattr("jaxeeg.render_report", lambda result: result.describe())
    out = [] if command == "info" else ["--out", tmp_path, "--overwrite"]
    for value in values:
        line = f"{command} {LINES[command]} {NEEDS.get(flag, '')} {flag}={value}"
        status, _, messages = cli(*line.split(), *out)
        assert status in (0, 2), line
        assert messages.count("error: ") == (status == 2), line
        assert "encountered in" not in messages, line  # NumPy's, of an overflow or a NaN
        assert status == 2 or "nan" not in value, line
