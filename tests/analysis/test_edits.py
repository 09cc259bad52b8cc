"""A result whose events are changed, in Python or by a review, stays one consistent result."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.analysis.detection import result as detected
from jaxeeg.preprocessing import metadata
from tests.support import eeg, write_csv

SIGNAL = np.asarray(je.simulate.sleep_eeg(jax.random.key(0)).signal)
STAGES = {"fs": 200, "hypnogram": ["W", "N2", "N2", "N3"]}
BLINKING = eeg(40, alpha=40) * (np.arange(8000) // 1000 % 2) + eeg(40, seed=1, alpha=0)
DETECTORS = {
    "spindles": lambda: je.detect_spindles(SIGNAL, coupling=True, **STAGES),
    "slow waves": lambda: je.detect_slow_waves(SIGNAL, percentile=0, coupling=True, **STAGES),
    "alpha": lambda: je.detect_alpha(BLINKING, fs=200),
    "changes": lambda: je.detect_changes(BLINKING, fs=200, baseline=eeg(40, seed=2, alpha=0)),
}


@pytest.fixture(scope="module")
def spindles():
    return DETECTORS["spindles"]()


def edits_for(result, *edits):
    return {"format_version": 1, "result": result._compute_fingerprint(), "edits": list(edits)}


def count_of(result):
    summary = result.summary()
    return summary["count"][summary.get("stage", "all") == pd.Series("all", summary.index)].sum()


@pytest.mark.parametrize("name", DETECTORS)
def test_dropped_and_added_rows_reach_everything(name, tmp_path):
    result = DETECTORS[name]()
    before, whole = result.table.copy(), result.summary()
    result.tables["events"] = result.table[1:-1]
    assert count_of(result) == len(before) - 2
    assert f"\n{len(before) - 2} " in result.describe()
    loaded = je.load(result.save(tmp_path / "fewer"))
    assert (loaded.describe(), count_of(loaded)) == (result.describe(), len(before) - 2)
    assert "edited" in loaded.methods_text()

    places = before.iloc[[-1, 0]][["onset", "duration", "channel"]]
    again = dataclasses.replace(
        loaded, tables=loaded.tables | {"events": pd.concat([loaded.table, places])}
    )
    # Measured anew, they are what the detector had measured. Alpha's are by another estimate.
    pd.testing.assert_frame_equal(
        again.summary(), whole, rtol=0.3 if name == "alpha" else 0.02, atol=0.02
    )
    assert count_of(loaded) == len(before) - 2


def test_an_untouched_result_is_not_called_edited(spindles, tmp_path):
    loaded = je.load(spindles.save(tmp_path, report=False))
    loaded.table["note"] = "mine"
    assert loaded.describe() == spindles.describe()
    assert loaded._compute_fingerprint() == spindles._compute_fingerprint()


@pytest.mark.parametrize("kept", [True, False])
def test_a_long_recording_is_measured_from_its_stored_signal(spindles, monkeypatch, kept):
    for module in (metadata, detected):
        monkeypatch.setattr(module, "TRACE_VALUES", 500)
    monkeypatch.setattr(detected, "_MAX_STORED_VALUES", 10**6 * kept)
    long, first = DETECTORS["spindles"](), spindles.table.iloc[0]
    edits = edits_for(long, {"action": "add", **first[["onset", "duration", "channel"]]})
    edits["edits"][0]["onset"] += 0.001
    if kept:
        added = je.review(long, edits).table.iloc[1]
        assert added[["amplitude", "slow_phase"]].tolist() == pytest.approx(
            first[["amplitude", "slow_phase"]].tolist(), rel=0.002, abs=0.002
        )
    else:
        with pytest.warns(je.JaxeegWarning, match="holds no samples"):
            reviewed = je.review(long, edits)
        assert np.isnan(reviewed.table["amplitude"][1])
        assert reviewed.summary()["minutes"].tolist() == spindles.summary()["minutes"].tolist()
        assert "<h1>" in je.render_report(reviewed)


def test_rounds_keep_the_original_and_a_log_and_train_a_detector(spindles, tmp_path):
    edits = edits_for(spindles, {"action": "reject", "event": 4}, {"action": "accept", "event": 0})
    once = je.load(je.review(spindles, edits).save(tmp_path / "once", report=False))
    assert (len(spindles), "review" in spindles.settings) == (12, False)
    with pytest.raises(je.InputError, match="another result"):
        je.review(once, edits)
    twice = je.review(
        once, edits_for(once, {"action": "move", "event": 0, "onset": 31, "duration": 1})
    )
    assert twice.tables["review"][["round", "action"]].to_numpy().tolist() == [
        [1, "rejected"],
        [1, "accepted"],
        [2, "moved"],
    ]
    assert (len(twice.tables["original"]), twice.summary()["count"].tolist()) == (12, [11, 2, 6, 3])
    assert "1 rejected, 1 moved" in twice.methods_text()
    assert je.train_spindles(SIGNAL, tmp_path / "once", fs=200).settings["marks"] == 11


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"action": "reject", "event": 12}, "edit 2 .* damaged: .* 12, not .* from 0 to 11"),
        ({"action": "reject", "event": 0}, "edit 2 .* damaged: an earlier edit is about"),
        ({"action": "burn", "event": 1}, "edit 2 .* damaged: its action is 'burn'"),
        ({"action": "move", "event": 1, "onset": 3}, "edit 2 .* damaged: it has no 'duration'"),
        ({"action": "move", "event": 1, "onset": "x", "duration": 1}, "edit 2 .* damaged"),
        ({"action": "move", "event": 1, "onset": 500, "duration": 1}, "within 0–120 s"),
        (
            {"action": "add", "channel": "row0", "onset": 5, "duration": np.nan},
            "must have a length",
        ),
        (
            {"action": "add", "channel": "Oz", "onset": 5, "duration": 1},
            "'Oz', but the channels are row0",
        ),
    ],
)
def test_damaged_edits_are_refused(spindles, edit, message):
    with pytest.raises(je.InputError, match=message):
        je.review(spindles, edits_for(spindles, {"action": "accept", "event": 0}, edit))


def test_a_batch_counts_a_review_and_never_replaces_it(cli, monkeypatch):
    monkeypatch.setattr("jaxeeg.render_report", lambda result: result.describe())
    write_csv("a.csv", SIGNAL, 200)
    batch = "batch", "spindles", "a.csv", "--out", "group", "--workers", 1
    assert cli(*batch)[0] == 0
    Path("edits.json").write_text(
        json.dumps(edits_for(je.load("group/a"), {"action": "reject", "event": 0}))
    )
    assert cli("review", "group/a", "edits.json", "--out", "group/a")[0] == 2
    assert cli("review", "group/a", "edits.json", "--out", "group/a", "--overwrite")[0] == 0
    assert cli(*batch)[0] == 0
    assert pd.read_csv("group/group.tsv", sep="\t")["count"].tolist() == [11]
    status, _, messages = cli(*batch, "--threshold", 0.6)
    assert (status, "were reviewed" in messages, len(je.load("group/a"))) == (1, True, 11)


def test_an_earlier_releases_result_can_be_edited(tmp_path):
    old = je.load(
        shutil.copytree(Path(__file__).parents[1] / "stored/1/spindles", tmp_path / "old")
    )
    count = len(old)
    old.tables["events"] = old.table[1:]
    assert count_of(je.load(old.save(tmp_path / "new"))) == count - 1


def test_no_measure_stays_from_an_events_old_place_and_no_false_reason_is_given(spindles):
    moved = je.review(
        spindles, edits_for(spindles, {"action": "move", "event": 0, "onset": 0.5, "duration": 1})
    )
    assert moved.table["confidence"][0] < 0.1 < 0.9 < spindles.table["confidence"][0]
    rejected = [{"action": "reject", "event": n} for n in range(len(spindles))]
    assert "No event is left" in je.review(spindles, edits_for(spindles, *rejected)).describe()
