"""`--settings` repeats a run, for every flag of every command."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.cli.flags import create_typer_command
from jaxeeg.cli.table import COMMANDS
from jaxeeg.errors import format_flag

STAGED = "--hypnogram stages.txt --stage-codes 5=W,2=N2 --epoch 15 --stages N2"
READ = "--channels C3 --start 1 --stop 58 --fs 100 --unit uV --passband 0.2:45 --reject 900"
CAP = "cap.edf", "--exclude F4 --interpolate --reference average --eog Fp1"
# Of each command: its arguments, and flags that between them have no default value.
RUNS = {
    "analyze": [
        (
            "night.edf",
            f"{STAGED} {READ} --order 12 --fmax 30 --bands s=11:16 --tolerance 0.02 --shared "
            "--time-step 0.5 --intervals",
        ),
        ("night.csv", "--separator , --channels C4 --time-resolution 2"),
        ("night.npz", "--variable second --process-noise 1e-5 --precision float32"),
        ("night.edf", "--channels C3 --method rls --forgetting 0.99"),
        ("night.edf", "--channels C3 --method nlms --step-size 0.01"),
        ("night.edf", "--channels C3 --method own.npz"),
    ],
    "tune": [
        (
            "night.edf",
            "--channels C3 --method kalman --order 12 --fmax 30 --tolerance 0.02 --shared",
        )
    ],
    "erd": [
        (
            "night.edf",
            "--events a,b,c --contrast c,a --window -1:2 --baseline -1:-0.2 --bands s=11:16 "
            "--order 12 --fmax 30 --time-resolution 0.8",
        ),
        ("night.edf", "--events marks.tsv --method own.npz"),
    ],
    "connectivity": [
        (
            "night.edf",
            "--events a,b,c --contrast c,a --window -0.5:0.5 --bands s=11:16 --order 2 --fmax 30 "
            "--measure dc --remove-evoked --time-step 0.1",
        )
    ],
    "rhythms": [("night.edf", f"{STAGED} --channels C4 --fmax 30 --time-step 0.5")],
    "aperiodic": [
        (
            "night.edf",
            f"{STAGED} --channels C4 --fmin 2 --fmax 30 --knee --bands s=11:16 --time-step 1",
        ),
        ("night.edf", "--channels C4 --events a,b --window -1:2 --baseline -1:-0.2"),
    ],
    "alpha": [("night.edf", f"{STAGED} --share 0.6"), ("night.edf", "--threshold 300")],
    "waves": [("night.edf", f"{STAGED} --bandwidth 6 --noise-threshold 0.1"), CAP],
    "spindles": [
        ("night.edf", f"{STAGED} {READ} --threshold 0.3 --coupling"),
        ("night.edf", "--method pole --preset rat --spindle 4:7 --background 8:12"),
    ],
    "slow-waves": [
        (
            "night.edf",
            f"{STAGED} --threshold 20 --largest 300 --trough 5:150 --crest 5:150 --band 0.4:2 --down 0.2:1 "
            "--up 0.2:1 --coupling",
        ),
        ("night.edf", "--percentile 50"),
    ],
    "changes": [
        ("night.edf", f"{STAGED} --threshold 1 --memory 10 --suppression 30"),
        ("night.edf", "--baseline 0:20"),
        ("night.edf", "--baseline night.csv"),
    ],
    "detect": [("night.edf", f"{STAGED} --settings custom --threshold 0.3")],
    "train": [
        ("night.edf", "--events marks.tsv --band 11:15 --stop 59"),
        ("night.edf", "--events marks.tsv --detector spindles --preset human --stop 59"),
        ("night.edf", "--events a,b,c --latency 0.1"),
    ],
    "score": [
        (
            "marks.tsv marks.tsv",
            "--overlap 0.5 --trial-type spindle --channels C3 --start 9 --stop 50",
        )
    ],
    "predict": [
        ("night.edf", "--channels C4 --stop 20 --order 4 --horizon 2 --split 0.6 --method own.npz")
    ],
    "track": [
        ("motion.csv", "--cue cue.csv --offset 0.1 --columns time,x,y --update printed --smooth"),
        (
            "motion.csv",
            "--eeg night.edf --stop 30 --settings readiness --frame-rate 100 --method switching",
        ),
    ],
    "compare": [
        (
            "batch",
            "--by eyes --paired subject --contrast open,closed --where task=rest --measures alpha "
            "--channels O1,O2 --permutations 50 --design design.csv",
        )
    ],
    "stream": [
        (
            "--replay night.edf",
            "--channels C4 --stop 15 --lag 0.5 --bands s=11:16 --mains 0 --settings share --method own.npz "
            "--changes --baseline 20",
        ),
        (
            "--replay night.edf",
            "--stop 6 --phase 8:12 --calibration 5 --ahead 0.02 --target-phase 1 "
            "--max-uncertainty 2 --only-phase --triggers --refractory 0.2 --min-amplitude 1",
        ),
    ],
}
# Where a result goes, where it is computed, and how its samples arrive.
NO_SETTINGS = {"--out", "--overwrite", "--device", "--settings"}
NO_SETTINGS |= {"--replay", "--lsl", "--speed", "--timeout", "--as-json"}
EARLIER = {"readiness": "train night.edf --events a,b,c", "share": "alpha night.edf --share 0.7"}
EARLIER["custom"] = "train night.edf --events marks.tsv --band 11:15 --stop 59"


@pytest.fixture
def run(cli, inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    je.save(je.RLS(8, 0.995), tmp_path / "own.npz")
    monkeypatch.setattr("jaxeeg.render_report", lambda result: result.describe())

    def run(line, out):
        status, _, run.messages = cli(*line.split(), "--out", out, "--overwrite")
        assert status == 0, run.messages
        return je.load(out)

    return run


def stored_options(result):
    return result.settings["options"] | result.settings["inputs"]


def test_tuning_applies_outside_its_training_data(run):
    run("tune night.edf --channels C3 --stop 20", "tuned")
    result = run("analyze night.edf --settings tuned", "all")
    assert len(result.channels) > 1
    assert result.settings["source"]["duration"] > 20


def test_repeat_cases_cover_every_flag():
    """Reading is the same code in every command. Its flags must be stored by all, and are varied in some."""
    reading = {format_flag(name) for name in inspect.signature(je.read).parameters}
    varied = {
        name: set(" ".join(flags for _, flags in runs).split()) for name, runs in RUNS.items()
    }
    shared = (reading | {"--precision"}) & set().union(*varied.values())
    for function, kinds, _ in COMMANDS:
        if function.__name__ not in ("demo", "examples", "info", "figures", "review"):
            parameters = inspect.signature(
                create_typer_command(function, kinds)
            ).parameters.values()
            flags = {
                format_flag(each.name) for each in parameters if "Option" in repr(each.annotation)
            }
            assert "--settings" in flags
            assert flags - NO_SETTINGS - shared - varied[function.__name__] == set()


@pytest.mark.parametrize(
    ("command", "arguments", "flags"),
    [
        pytest.param(command, *each, id=f"{command}{number}")
        for command, runs in RUNS.items()
        for number, each in enumerate(runs)
    ],
)
def test_settings_repeat_a_run(run, command, arguments, flags):
    for name in EARLIER.keys() & set(flags.split()):
        run(EARLIER[name], name)
    first = run(f"{command} {arguments} {flags}", "first")
    shutil.copy("first/settings.json", "alone.json")
    again = run(f"{command} {arguments} --settings alone.json", "again")

    stored = {format_flag(name): value for name, value in stored_options(first).items()}
    for flag in {each for each in flags.split() if each[:2] == "--"} - NO_SETTINGS:
        assert stored.get(flag) or flag in ("--precision", "--detector", "--mains")
    for path in Path("first").glob("*.tsv"):
        columns = json.loads(path.with_suffix(".json").read_text())
        assert list(columns)[1:] == list(first.tables[path.stem])
        assert [name for name, facts in columns.items() if "As it was given" in str(facts)] == []
    assert "The analysis was" not in Path("first/methods.md").read_text()
    assert stored_options(again) == stored_options(first)
    assert again.settings["precision"] == first.settings["precision"]
    assert (again.describe(), again.tables.keys()) == (first.describe(), first.tables.keys())
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table, rtol=1e-5)
    for file, arrays in again.arrays.items():
        for name, values in arrays.items():
            np.testing.assert_array_equal(values, first.arrays[file][name], f"{file} {name}")


def test_automatic_options_are_stored_and_recomputed_unless_edited(run):
    first = run("analyze night.edf --stop 20", "first")
    wanted = {
        "method": "smoother",
        "order": [16, 0],
        "fmax": 35,
        "tolerance": 0,
        "time_step": 0.1,
    }
    assert first.settings["options"].items() >= wanted.items()
    assert first.settings["options"]["bands"]["gamma"] == [30, 35]
    assert (
        first.settings["inputs"].items()
        >= {"channels": ["C3", "C4"], "start": 0, "stop": 20}.items()
    )
    assert first.settings["libraries"]["numpy"] == np.__version__
    lower = run("analyze night.edf --settings first --fmax 17.5", "lower").settings
    assert (lower["options"]["order"], lower["bands"]["beta"]) == ([8, 0], [13, 17.5])
    content = json.loads(Path("first/settings.json").read_text())
    content["options"]["time_step"] = 2
    Path("edited.json").write_text(json.dumps(content))
    assert len(run("analyze night.edf --settings edited.json", "edited").times) == 10
    options = run("spindles night.edf", "spindles").settings["options"]
    assert [options[name] for name in ("method", "preset", "threshold")] == [
        "smoother",
        "human",
        0.45,
    ]


def test_side_files_are_verified_and_tied_to_their_recording(run, cli):
    first = run(f"spindles night.edf {STAGED} --coupling", "first")
    assert [each["relative"] for each in first.settings["side_files"]] == ["stages.txt"]
    shutil.copy("first/settings.json", "alone.json")
    other = run("spindles night.csv --settings first", "other")
    assert "hypnogram" not in other.tables
    assert "all of the recording is used" in run.messages
    other = run("spindles night.csv --settings first --hypnogram stages.txt --no-coupling", "other")
    assert (other.sleep.stages, "slow_phase" in other.table) == (["N2"], False)
    assert run("spindles night.edf --settings first --stages all", "all").sleep.stages is None

    Path("moved").mkdir()
    for name in ("night.edf", "stages.txt"):
        Path(name).rename(Path("moved", name))
    assert run("spindles moved/night.edf --settings alone.json", "again").table.equals(first.table)
    Path("moved/stages.txt").write_text("2\n5\n5\n5\n")
    assert run("spindles moved/night.edf --settings first", "again").table.equals(first.table)
    assert "has changed" in run.messages
    status, _, messages = cli("spindles", "moved/night.edf", "--settings", "alone.json")
    assert (status, "has changed" in messages) == (2, True)


def test_stages_and_events_in_memory_are_repeated_on_the_same_signal(inputs):
    raw = je.read(inputs / "night.edf")
    first = je.detect_spindles(raw, hypnogram=["W", "N2"], stages="N2")
    assert je.detect_spindles(raw, settings=first.settings).table.equals(first.table)
    first = je.erd(raw, raw.annotations[::2])
    assert je.erd(raw, settings=first.settings).table.equals(first.table)
    with pytest.raises(je.InputError, match="do not hold this recording's events"):
        je.erd(raw.copy().crop(1), settings=first)
