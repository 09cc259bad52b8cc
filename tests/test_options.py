"""One declaration gives the keyword, its help, the flag, and the name in messages."""

import inspect
import pydoc
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import jaxeeg as je
from jaxeeg.cli.app import app
from tests.support import eeg, write_csv

ANALYSES = {
    "analyze": "analyze",
    "tune": "tune_recordings",
    "erd": "erd",
    "connectivity": "connectivity",
    "aperiodic": "aperiodic",
    "alpha": "detect_alpha",
    "waves": "detect_waves",
    "spindles": "detect_spindles",
    "score": "score_events",
    "predict": "predict",
    "track": "track",
}


@pytest.mark.parametrize(("command", "name"), ANALYSES.items())
def test_every_keyword_is_in_help_and_is_a_flag(command, name):
    function = getattr(je, name)
    parameters = inspect.signature(function).parameters.values()
    keywords = {each.name for each in parameters if each.kind == each.KEYWORD_ONLY}
    flags = {each.opts[0] for each in typer.main.get_command(app).commands[command].params}
    assert {"channels", "start", "stop"} <= keywords
    assert {"--" + each.replace("_", "-") for each in keywords} <= flags
    assert [each for each in keywords if f"{each}: " not in pydoc.getdoc(function)] == []


def test_a_misspelt_keyword_is_refused_before_any_work():
    with pytest.raises(TypeError, match=r"detect_spindles\(\).*hypnogramm"):
        je.detect_spindles("nothing.edf", hypnogramm="stages.txt")


def test_an_error_names_the_keyword_in_python_and_the_flag_in_a_command(cli):
    write_csv("rest.csv", eeg(5), 200)
    assert cli("analyze", "rest.csv", "--time-step", -1)[2].startswith("error: --time-step must")
    with pytest.raises(je.InputError, match=r"^time_step= must"):
        je.analyze("rest.csv", time_step=-1)
    with pytest.raises(je.InputError, match="no channel '--fs'"):  # a user's text stays as it is
        je.read("rest.csv", channels="--fs")


def test_a_warning_names_the_keyword_and_points_at_the_callers_line():
    with pytest.warns(je.JaxeegWarning, match="give unit=") as caught:
        je.detect_waves(eeg(5) * 1e-6, fs=200)
    assert caught[0].filename == __file__


def test_help_imports_no_heavy_modules():
    script = """
import sys, jaxeeg.cli
assert jaxeeg.cli.main(["batch", "analyze", "--help"]) == 0
assert not {"jax", "numpy", "mne"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--workers" in done.stdout


def test_load_infers_result_type_and_rejects_mismatch():
    folder = Path(__file__).parent / "stored/1/waves"
    script = f"import jaxeeg; assert jaxeeg.load({str(folder)!r}).analysis == 'waves'"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    with pytest.raises(je.InputError, match="holds a result of waves, not a Spectrum"):
        je.load(folder, je.Spectrum)
