"""Results on disk."""

import errno
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from tests.support import eeg, raw_of

NAMES = ["=SUM(A1)", "<script>alert(1)</script>", "a\tb", "$x^$", "NA", "'@q", "007"]


@pytest.fixture(scope="module")
def result():
    return je.analyze(
        raw_of([eeg(5, seed=seed) for seed in range(7)], 200, NAMES),
        channels=NAMES,
        process_noise=1e-4,
    )


@pytest.fixture
def saved(result, tmp_path):
    return result.save(tmp_path / "out", report=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_result_round_trip(result, saved):
    loaded = je.load(saved)
    assert loaded.settings == result.settings
    np.testing.assert_equal(loaded.arrays, result.arrays)
    pd.testing.assert_frame_equal(loaded.bands, result.bands, rtol=1e-5)
    assert np.load(saved / "spectrum.npz")["channels"].tolist() == NAMES


def test_names_load_as_strings(result, saved):
    cells = pd.read_csv(saved / "bands.tsv", sep="\t", keep_default_na=False)["channel"].unique()
    assert len(cells) == len(NAMES)
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert "<script>alert" not in je.render_report(result)
    result.plot("$x^$").canvas.draw()  # as mathematics, this name would not parse


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "settings.json",
            lambda b: b.replace(b'"format_version": 1', b'"format_version": 99'),
            "format_version 99.*upgrade",
        ),
        ("settings.json", lambda b: b[:100], "settings.json is damaged"),
        ("settings.json", None, "did not finish"),
        ("spectrum.npz", lambda b: b[:-9], "spectrum.npz is damaged"),
        ("bands.tsv", lambda b: b[: b.rindex(b"\n", 0, 900)], "bands.tsv is damaged"),
        ("bands.tsv", None, "bands.tsv is missing"),
    ],
)
def test_load_error_names_cause(saved, name, change, message):
    path = saved / name
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(je.InputError, match=message):
        je.load(saved)


def test_save_requires_overwrite_and_protects_inputs(result, saved):
    (saved / "notes.txt").write_text("mine")
    before = contents(saved)
    with pytest.raises(je.InputError, match="overwrite="):
        result.save(saved, report=False)
    with pytest.raises(je.InputError, match="replace the input"):
        result.save(saved, report=False, overwrite=True, protect=[saved / "bands.tsv"])
    assert contents(saved) == before
    result.save(saved, report=False, overwrite=True)
    assert (saved / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), je.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_failed_write_preserves_previous_result(result, saved, monkeypatch, fault, raised):
    def fail(*_, **__):
        raise fault

    before = contents(saved)
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(raised):
        result.save(saved, report=False, overwrite=True)
    assert contents(saved) == before


def test_killed_write_leaves_no_partial_result(result, saved, tmp_path):
    script = (
        "import os, sys, numpy, jaxeeg; result = jaxeeg.load(sys.argv[1]);"
        "numpy.savez = lambda *a, **k: os.kill(os.getpid(), 9); result.save(sys.argv[2], report=False)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, saved, tmp_path / "killed"]).returncode
        == -signal.SIGKILL
    )
    assert not list((tmp_path / "killed").glob("[!.]*"))
    result.save(tmp_path / "killed", report=False)
    stored = json.loads((saved / "settings.json").read_text())
    assert set(contents(tmp_path / "killed")) == {
        "settings.json",
        *stored["files"],
        *stored["companions"],
    }
