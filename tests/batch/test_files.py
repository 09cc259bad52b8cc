"""A batch never harms what it did not write, whatever happens to it."""

import errno
import itertools
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxeeg as je
from jaxeeg.batch.runner import run_batch
from jaxeeg.errors import collect_warnings
from jaxeeg.results.overwrite_policy import compute_checksum
from tests.support import eeg, write_csv

STORED = Path(__file__).parents[1] / "stored"
TEMPLATE = je.load(STORED / "1-00e8153/alpha")


def counting(file, scale=1):
    """An analysis that takes no time: its one number is the file's, times `scale`."""
    summary = pd.DataFrame(
        {"channel": TEMPLATE.channels, "percent": [float(Path(file).read_text()) * scale]}
    )
    return type(TEMPLATE)(
        TEMPLATE.settings,
        TEMPLATE.tables | {"summary": summary.assign(count=0, frequency=10.0)},
        TEMPLATE.arrays,
    )


@pytest.fixture(autouse=True)
def _quick_pages(monkeypatch):
    page = "<!doctype html>\n<p>A page\n</html>"
    monkeypatch.setattr("jaxeeg.render_report", lambda result: page)
    monkeypatch.setattr("jaxeeg.batch.study.render_study", lambda study: page)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def study(tmp_path):
    return made_study(tmp_path / "study")


def made_study(folder, names="ab"):
    for number, name in enumerate(names, 1):
        (folder / name).mkdir(parents=True)
        (folder / name / f"{name}.csv").write_text(str(number))
    return folder


def batch(study, out, overwrite=False, **options):
    with collect_warnings():
        table = run_batch(counting, [study], out, options, {}, overwrite=overwrite, workers=1)
    return table.set_index("folder")["status"].to_dict()


def group(out):
    return pd.read_csv(out / "group.tsv", sep="\t")["percent"].tolist()


def test_output_inside_study_preserves_its_files_and_is_not_discovered(study):
    (scoring := study / "a/events.tsv").write_text("mine")
    (study / "b/settings.json").write_text('{"amplifier": 3}')
    (study / "b/summary.tsv").write_text("notes")
    assert batch(study, study) == {"a_a": "done", "b_b": "done"}
    assert batch(study, study) == {"a_a": "unchanged", "b_b": "unchanged"}
    assert batch(study, study, overwrite=True) == {"a_a": "done", "b_b": "done"}
    assert (scoring.read_text(), (study / "b/summary.tsv").read_text()) == ("mine", "notes")


def test_edited_file_is_kept_until_overwrite_and_truncated_file_is_rewritten(study, tmp_path):
    batch(study, out := tmp_path / "out")
    (events := out / "a/events.tsv").write_text(edit := events.read_text() + "1\t2\n")
    (report := out / "b/report.html").write_text(report.read_text()[:20])
    assert batch(study, out) == {"a": "unchanged", "b": "done"}
    assert batch(study, out, scale=2) == {"a": "failed", "b": "done"}
    assert (events.read_text(), group(out)) == (edit, [4])
    (out / "b/settings.json").unlink()
    assert batch(study, out, scale=2)["b"] == "done"
    (out / "group.tsv").write_text("my own")
    with pytest.raises(je.InputError, match=r"group\.tsv was changed"):
        batch(study, out)
    assert batch(study, out, overwrite=True) == {"a": "done", "b": "done"}
    assert group(out) == [1, 2]


def test_other_study_and_full_disk_leave_group_table_unchanged(study, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    batch(study, out := tmp_path / "out")
    with pytest.raises(je.InputError, match="other recordings"):
        batch(made_study(tmp_path / "other", "c"), out)
    monkeypatch.setattr("numpy.savez", full)
    assert batch(study, out, scale=2) == {"a": "failed", "b": "failed"}
    assert group(out) == [1, 2]


def test_moved_study_keeps_its_identity_and_a_copy_does_not(study, tmp_path):
    batch(study, out := tmp_path / "out")
    with pytest.raises(je.InputError, match="other recordings"):
        batch(shutil.copytree(study, tmp_path / "copy"), out)
    moved = study.rename(tmp_path / "moved")
    for _ in range(2):
        assert batch(moved, out) == {"a": "unchanged", "b": "unchanged"}


def test_group_table_drops_directory_overwritten_by_single_command(study, tmp_path):
    batch(study, out := tmp_path / "out")
    TEMPLATE.save(out / "b", overwrite=True, report=False)
    assert batch(study, out) == {"a": "unchanged", "b": "failed"}
    assert group(out) == [1]


def test_version_0_2_batch_is_migrated_unless_group_table_was_edited(cli, monkeypatch):
    for name in ("batch", "study"):
        shutil.copytree(STORED / "1-00e8153" / name, name)
    shutil.copytree("batch", "edited")
    # Its settings name the recording by a checksum of its path, on the machine that made them.
    source = je.load("batch/a").settings["batch"]["source"]
    monkeypatch.setattr("jaxeeg.batch.manifest.compute_source_id", lambda path: source)
    for name in ("annotated", "damaged"):
        shutil.copytree("edited", name)
    with Path("annotated/index.html").open("a") as file:
        file.write("<p>a note")
    assert "index.html was changed" in cli("batch", "alpha", "study", "--out", "annotated")[2]
    Path("damaged/a/summary.tsv").unlink()
    assert cli("batch", "alpha", "study", "--out", "damaged")[1].startswith("1 done")
    assert cli("batch", "alpha", "study", "--out", "batch")[1].startswith("1 done")
    assert je.load("batch/a").settings["options"]["share"] == 0.5
    with Path("edited/group.tsv").open("a") as file:
        file.write("a note\n")
    assert "was changed" in cli("batch", "alpha", "study", "--out", "edited")[2]


def test_discovery_skips_hypnogram_and_index_lists_bad_channels_and_bands(cli, monkeypatch):
    monkeypatch.undo()
    monkeypatch.chdir(tempfile.mkdtemp())
    signals = [eeg(10, seed=seed) * size for seed, size in enumerate([1, 1, 1, 30])]
    write_csv("a.csv", signals, 200)
    Path("a.txt").write_text("N2\n")
    flags = "--hypnogram", "{dir}/{stem}.txt", "--epoch", 10, "--process-noise", 1e-4, "--fmax", 33
    assert cli("batch", "analyze", ".", "--out", "out", *flags)[0] == 0
    table = pd.read_csv("out/group.tsv", sep="\t").query("stage == 'N2'")
    assert table["channel_status"].tolist() == ["good", "good", "good", "bad"]
    page = Path("out/index.html").read_text()
    assert ("O2 (noisy)" in page, "gamma 30–33 Hz" in page) == (True, True)


class Killed(BaseException):
    pass


def killed_at(step, action):
    """After that many changes to the disk, it takes no more, not even from a `finally`."""
    count = itertools.count()

    def guarded(function):
        def call(*arguments, **named):
            if next(count) >= step:
                raise Killed
            return function(*arguments, **named)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((os, "replace"), (os, "unlink"), (shutil, "rmtree")):
            patch.setattr(module, name, guarded(getattr(module, name)))
        try:
            action()
        except (Killed, je.InputError):
            return


FILES = [
    "group.tsv",
    "summary.tsv",
    "index.html",
    "a/events.tsv",
    "a/report.html",
    "b/summary.tsv",
    "b/notes.tsv",
]
STEPS = st.one_of(
    st.tuples(st.just("batch"), st.integers(1, 3), st.integers(0, 90)),
    st.tuples(st.just("batch"), st.integers(1, 3), st.just(10**6)),
    st.tuples(st.just("single"), st.sampled_from("ab"), st.integers(0, 30)),
    st.tuples(st.just("edit"), st.sampled_from(FILES), st.booleans()),
    st.tuples(st.just("record"), st.sampled_from("ab"), st.integers(3, 9)),
)


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(st.booleans(), st.lists(STEPS, min_size=2, max_size=7))
def test_no_sequence_of_runs_edits_and_kills_loses_work_or_leaves_stale_results(inside, steps):
    with tempfile.TemporaryDirectory() as place:
        study = made_study(Path(place, "study"))
        out, theirs, alone = study if inside else Path(place, "out"), {}, False
        for action, what, how in steps:
            if action == "batch":
                killed_at(how, lambda what=what: batch(study, out, scale=what))
            elif action == "single":
                result, alone = counting(study / what / f"{what}.csv", 7), True
                killed_at(how, lambda result=result, what=what: result.save(out / what))
            elif action == "record":
                (study / what / f"{what}.csv").write_text(str(how))
            elif not (inside and what == "b/notes.tsv"):  # that would be a recording
                (path := out / what).parent.mkdir(parents=True, exist_ok=True)
                with path.open("a" if how else "w") as file:
                    file.write("the user's\n")
                theirs[path] = compute_checksum(path)

            assert {path: compute_checksum(path) for path in theirs} == theirs
            if (out / "group.tsv").exists() and not theirs:
                folders = pd.read_csv(out / "summary.tsv", sep="\t").set_index("recording")[
                    "folder"
                ]
                for row in pd.read_csv(out / "group.tsv", sep="\t").itertuples():
                    assert (
                        je.load(out / folders[row.recording]).summary()["percent"][0] == row.percent
                    )

        # With nobody else's files in its way, a batch always recovers by itself.
        statuses = batch(study, out, overwrite=bool(theirs) or alone, scale=10)
        assert list(statuses.values()) == ["done", "done"]
        assert group(out) == [10 * int((study / name / f"{name}.csv").read_text()) for name in "ab"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_second_batch_into_the_same_directory_is_refused(study, tmp_path, overwrite):
    errors = []

    def start_second_batch(*_):
        with pytest.raises(je.InputError, match="another batch is writing") as error:
            batch(study, tmp_path / "out", overwrite, scale=5)
        errors.append(error)

    run_batch(
        counting, [study], tmp_path / "out", {}, {}, workers=1, progress_callback=start_second_batch
    )
    assert (len(errors), group(tmp_path / "out")) == (2, [1, 2])
    assert batch(study, tmp_path / "out") == {"a": "unchanged", "b": "unchanged"}


def test_kill_at_any_step_of_an_overwrite_leaves_the_old_or_the_new_result(study, tmp_path):
    old, new = (counting(study / "a/a.csv", scale) for scale in (1, 2))
    old.tables["obsolete"] = old.summary()
    loaded_values = []
    for step in range(30):
        directory = old.save(tmp_path / str(step))
        killed_at(step, partial(new.save, directory, overwrite=True))
        loaded_values.append(value := je.load(directory).summary()["percent"][0])
        assert (directory / "obsolete.tsv").exists() == (value == 1)
        assert (directory / "report.html").exists()
    assert (loaded_values[0], loaded_values[-1], sorted(loaded_values)) == (1, 2, loaded_values)


def test_recovery_keeps_a_file_that_was_edited_after_the_kill(study, tmp_path):
    old, new = (counting(study / "a/a.csv", scale) for scale in (1, 2))
    killed_at(1, partial(new.save, directory := old.save(tmp_path / "out"), overwrite=True))
    (directory / "methods.md").write_text("edited")
    assert je.load(directory).summary()["percent"][0] == 1
    assert (directory / "methods.md").read_text() == "edited"
