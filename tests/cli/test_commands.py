"""`demo`, `info`, `analyze` and `tune`, and how every command fails."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from tests.support import eeg, write_csv


@pytest.fixture
def csv(tmp_path):
    return write_csv(tmp_path / "rest.csv", [eeg(20, seed=seed) for seed in (0, 1)], 200)


def test_demo_says_that_it_is_simulated_and_can_be_rerun(cli):
    assert cli("demo")[0] == 0
    status, output, _ = cli("demo")
    assert status == 0
    assert "Simulated" in output
    assert "Simulated" in Path("demo/report.html").read_text()
    assert je.load("demo").summary()["alpha"].is_monotonic_increasing


def test_analyze_a_real_recording_with_no_flags(cli, data):
    status, output, _ = cli("analyze", data / "eegmmidb/S001R02.edf", "--out", "results")
    assert status == 0
    assert "64 channels" in output
    stored = np.load("results/spectrum.npz")
    assert stored["power"].shape == (64, len(stored["freqs"]), len(stored["times"]))
    assert np.isfinite(stored["power"][..., stored["times"] < 59]).all()
    assert Path("results/report.html").stat().st_size < 10e6


def test_settings_repeat_a_run(cli, csv):
    assert (
        cli(
            "analyze",
            csv,
            "--out",
            "a",
            "--channels",
            "c4",
            "--stop",
            15,
            "--order",
            "8",
            "--method",
            "rls",
        )[0]
        == 0
    )
    assert cli("analyze", csv, "--out", "b", "--settings", "a/settings.json")[0] == 0
    assert_allclose(je.load("b").power, je.load("a").power, rtol=1e-6)


def test_tuning_on_several_recordings_applies_to_another(cli, csv, tmp_path):
    other = write_csv(
        tmp_path / "other.csv", [eeg(20, 256, seed) for seed in (2, 3, 4)], 256, ("c4", "Pz", "Oz")
    )
    assert (
        cli("tune", csv, write_csv(tmp_path / "b.csv", eeg(20, seed=5), 200), "--out", "tuned")[0]
        == 0
    )
    assert cli("analyze", other, "--settings", "tuned/settings.json")[0] == 0
    tuned, used = je.load("tuned").settings["model"], je.load("results").settings["model"]["values"]
    assert used == {
        "c4": tuned["values"]["C4"],
        "Pz": tuned["other_channels"],
        "Oz": tuned["other_channels"],
    }


def test_info(cli, csv):
    facts = json.loads(cli("info", csv, "--json")[1])
    assert (facts["fs"], facts["channels"], facts["samples"], facts["unit"]) == (
        200,
        ["C3", "C4"],
        4000,
        "µV",
    )
    assert "time (time)" in cli("info", csv)[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("analyze nothing.edf", "no file nothing.edf"),
        ("analyze .", "is a folder"),
        ("analyze rest.csv --fmx 3", "--fmx"),
        ("analyze rest.csv --fmax high", "--fmax"),
        ("analyze rest.csv --channels Oz", "no channel 'Oz'; the recording has"),
        ("analyze rest.csv --unit furlong", "--unit must be"),
        ("analyze rest.csv --order 3,x", "--order must be"),
        ("analyze rest.csv --method fft", "--method must be"),
        ("analyze rest.csv --settings rest.csv", "damaged"),
        ("analyze rest.csv --out rest.csv", "not a writable folder"),
        ("analyze rest.csv --device gpu:7", "--device"),
        ("analyze", "Missing argument"),
        ("analyse rest.csv", "analyse"),
    ],
)
def test_invalid_input_prints_one_line_and_exits_2(cli, csv, arguments, cause):
    status, output, message = cli(*arguments.split())
    assert (status, output, message.count("\n")) == (2, "", 1)
    assert cause in message
    assert not Path("results").exists()


@pytest.mark.parametrize(
    "change",
    [{"model": {"order": [16, 0]}}, {"options": {"colour": 1}}, {"options": {"fmax": "x"}}],
)
def test_damaged_settings_are_refused(cli, csv, change):
    Path("s.json").write_text(
        json.dumps({"format_version": 1, "analysis": "tune", "options": {}} | change)
    )
    status, _, message = cli("analyze", csv, "--settings", "s.json")
    assert (status, message.count("\n")) == (2, 1)


def test_import_is_lazy_and_keeps_jax_config():
    script = """
import os, sys, jaxeeg, jaxeeg.cli
assert not {"jax", "numpy"} & set(sys.modules)
import jax
before = dict(jax.config.values), dict(os.environ)
jaxeeg.tune, jaxeeg.smooth, jaxeeg.simulate, jaxeeg.spectrum
assert not {"mne", "matplotlib"} & set(sys.modules)
[getattr(jaxeeg, name) for name in jaxeeg.__all__]
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1].get("XLA_FLAGS") == os.environ.get("XLA_FLAGS")
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_info_loads_no_jax(tmp_path):
    write_csv(tmp_path / "a.csv", eeg(5), 200)
    script = "import sys, jaxeeg.cli as c; assert c.main(sys.argv[1:]) == 0; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, "info", tmp_path / "a.csv"], check=True)
