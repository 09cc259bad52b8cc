"""Stored results hold no date, no absolute path and no identifying column of participants.tsv."""

import datetime
import json
import shutil
from pathlib import Path

import edfio
import mne
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeeg as je
from jaxeeg.results.paths import make_absolute, make_relative
from tests.support import eeg, write_edf

START = datetime.datetime(2021, 3, 4, 22, 5, 6, tzinfo=datetime.UTC)


def write_recording(path, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = {"recording": edfio.Recording(startdate=START.date()), "starttime": START.time()}
    return write_edf(path, {"O1": (eeg(10, 100, seed), 100, "uV")}, **header)


def find_leaks(directory, secrets):
    return [
        (path.name, secret)
        for path in filter(Path.is_file, directory.rglob("*"))
        for secret in secrets
        if secret.encode() in path.read_bytes()
    ]


def test_batch_and_comparison_can_be_shared(cli, tmp_path):
    study, output = tmp_path / "study", tmp_path / "output"
    for index in range(5):
        path = write_recording(study / f"sub-{index}/eeg/sub-{index}_task-rest_eeg.edf", index)
        if index < 4:  # the last recording fails, with a message about its hypnogram
            path.with_suffix(".stages").write_text("W\n")
    (study / "dataset_description.json").write_text("{}")
    rows = [f"sub-{index}\tAlice{index}\t{30 + index}\t{'ab'[index % 2]}" for index in range(5)]
    (study / "participants.tsv").write_text("\n".join(["participant_id\tname\tage\tarm", *rows]))
    flags = "--hypnogram", "{dir}/{stem}.stages", "--epoch", 10, "--workers", 1
    assert cli("batch", "alpha", study, *flags, "--out", output / "batch")[1].startswith(
        "4 done, 1"
    )
    assert cli("compare", output / "batch", "--by", "arm", "--out", output / "comparison")[0] == 0

    secrets = str(tmp_path), "Alice", "2021-03-04", f"{START.timestamp():.0f}"
    assert find_leaks(output, secrets) == []
    assert "/sub-0_task-rest_eeg\n" in (output / "batch/.bidsignore").read_text()
    assert "1 channel (O1)" in (output / "batch/methods.md").read_text()
    shutil.rmtree(study)
    assert je.compare(output / "batch", by="age").settings["people"] == [4]


def test_run_is_repeated_after_its_directory_has_moved(tmp_path):
    recording = write_recording(tmp_path / "old/data/rest.edf")
    (events := tmp_path / "old/events.tsv").write_text("onset\n3\n5\n7\n")
    options = {"window": (-1, 1), "baseline": (-1, -0.5)}
    (expected := je.erd(recording, events, **options)).save(tmp_path / "old/erd", report=False)
    stored = json.loads((tmp_path / "old/erd/settings.json").read_text())
    assert stored["inputs"]["events"] == "../events.tsv"
    (tmp_path / "old").rename(tmp_path / "new")
    repeated = je.erd(tmp_path / "new/data/rest.edf", settings=tmp_path / "new/erd")
    pd.testing.assert_frame_equal(repeated.table, expected.table)

    annotations = mne.Annotations([3, 5, 7], 0, "event", START)
    je.erd(raw := je.read(tmp_path / "new/data/rest.edf"), annotations, **options).save(
        tmp_path / "erd"
    )
    assert find_leaks(tmp_path / "erd", ["2021-03-04", f"{START.timestamp():.0f}"]) == []
    pd.testing.assert_frame_equal(
        je.erd(raw, settings=tmp_path / "erd").table, expected.table, rtol=1e-3
    )


PARTS = st.lists(st.sampled_from(["a", "b", "c d"]), max_size=3)


@given(PARTS, PARTS)
def test_relative_path_is_inverted_by_make_absolute(file_parts, base_parts):
    path, base = Path("/study", *file_parts, "x.edf").absolute(), Path("/study", *base_parts)
    stored = make_relative(path, base)
    assert "study" not in stored
    assert make_absolute(stored, base) == path


@pytest.mark.parametrize("base", ["/results", "/home/bob/results"])
def test_unrelated_path_is_stored_by_name(base, monkeypatch):
    monkeypatch.setenv("HOME", "/home/bob")
    assert make_relative(Path("/home/alice/study/x.edf"), Path(base)) == "x.edf"
