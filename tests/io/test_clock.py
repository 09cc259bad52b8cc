"""Events and stages in any form land on the same samples."""

import datetime as dt
import json
import types
from pathlib import Path

import edfio
import jax
import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.annotations.triggers import detect_code_events
from jaxeeg.io.motion import read_motion
from tests.support import eeg, raw_of, write_edf, write_eeglab, write_xdf

pytestmark = pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
SIGNAL = eeg(600, 100)
STARTS = st.datetimes(dt.datetime(2024, 3, 1, 23, 45), dt.datetime(2024, 3, 2, 0, 5)).map(
    lambda date: date.replace(microsecond=0, tzinfo=dt.UTC)
)


def written(path, header, rows, separator=","):
    path.write_text("\n".join([*header, *(separator.join(map(str, row)) for row in rows)]) + "\n")
    return path


def night(path, start=None, annotations=None):
    header = start and {
        "starttime": start.time(),
        "recording": edfio.Recording(startdate=start.date()),
    }
    return write_edf(path, {"C3": (SIGNAL, 100, "uV")}, annotations, **header or {})


def clock(start, seconds, form="%H:%M:%S.%f"):
    return (start + dt.timedelta(seconds=float(seconds))).strftime(form)


@settings(max_examples=6)
@given(start=STARTS, crop=st.sampled_from([0, 20, 33.33]), seed=st.integers(0, 99))
def test_events_in_any_form(tmp_path, start, crop, seed):
    seconds = (
        np.sort(np.random.default_rng(seed).choice(np.arange(4000, 58_000), 9, replace=False)) / 100
    )
    raw = (
        raw_of(SIGNAL, 100)
        .set_meas_date(start)
        .set_annotations(mne.Annotations(seconds, 0, "go"))
        .crop(crop)
    )
    array, own = mne.events_from_annotations(raw, verbose="error")[0], seconds - crop
    for name in ("a-annot.fif", "a.txt", "a.csv"):
        raw.annotations.save(tmp_path / name, overwrite=True, verbose="error")
    for name in ("a-eve.fif", "a.eve"):
        mne.write_events(tmp_path / name, array, overwrite=True, verbose="error")
    samples = np.round(own * 100).astype(int)
    forms = [
        "go",
        raw.annotations,
        array,
        own,
        *(tmp_path / name for name in ("a-annot.fif", "a.txt", "a.csv", "a-eve.fif", "a.eve")),
        night(tmp_path / "a.edf", start, [(onset, None, "go") for onset in seconds]),
        written(tmp_path / "b.csv", ["onset (ms),type"], [(10 * n, "go") for n in samples]),
        written(tmp_path / "c.csv", ["onset,type"], [(10 * n, "go") for n in samples]),
        written(tmp_path / "d.csv", ["sample,type"], [(n, "go") for n in samples]),
        written(tmp_path / "e.txt", ["Latency\tType"], [(onset, "go") for onset in own], "\t"),
        written(
            tmp_path / "f.csv", ["time,label"], [(clock(start, onset), "go") for onset in seconds]
        ),
        pd.DataFrame({"onset": pd.to_timedelta(own, "s")}),
    ]
    for form in forms:
        assert np.round(je.read_events(form, raw)["onset"] * 100).tolist() == samples.tolist(), form
    path = tmp_path / "a.edf"
    assert_allclose(
        je.read_events(je.read(path, start=crop).annotations, path)["onset"], seconds, atol=1e-4
    )


@settings(max_examples=6)
@given(start=STARTS, seed=st.integers(0, 99), late=st.sampled_from([0, 6]))
def test_stages_in_any_form(tmp_path, start, seed, late):
    numbers = np.random.default_rng(seed).choice([0, 1, 2, 3, 5], 20)
    stages = [{0: "W", 5: "REM"}.get(n, f"N{n}") for n in numbers]
    path, rows = (
        night(tmp_path / "night.edf", start),
        [(30 * n, stage) for n, stage in enumerate(stages)],
    )
    events = "".join(
        f"<ScoredEvent><EventType>{kind}</EventType><EventConcept>{concept}</EventConcept>"
        f"<Start>{at}</Start><Duration>30</Duration></ScoredEvent>"
        for kind, concept, at in [("Arousals|Arousals", "Arousal", 45)]
        + [
            (
                "Stages|Stages",
                {"W": "Wake|0", "REM": "REM sleep|5"}.get(s, f"Stage {s[-1]} sleep|{s[-1]}"),
                at,
            )
            for at, s in rows
        ]
    )
    listed = "".join(f"<SleepStage>{n}</SleepStage>" for n in numbers)
    whole = [
        stages,
        np.repeat(stages, 3000),
        types.SimpleNamespace(
            hypno=pd.Series(stages).replace("W", "WAKE"), sampling_frequency=1 / 30, start=None
        ),
        written(
            tmp_path / "nsrr.xml",
            [f"<PSGAnnotation><ScoredEvents>{events}</ScoredEvents></PSGAnnotation>"],
            [],
        ),
        written(
            tmp_path / "pro.xml",
            [f"<C><EpochLength>30</EpochLength><SleepStages>{listed}</SleepStages></C>"],
            [],
        ),
        written(
            tmp_path / "vis.txt",
            ["*Duration_sec\t600"],
            [(stage, at + 30) for at, stage in rows],
            "\t",
        ),
        written(
            tmp_path / "sure.csv",
            ["Epoch,Stage,Confidence"],
            [(at // 30, s, 0.9 - at % 7 / 99) for at, s in rows],
        ),
        written(
            tmp_path / "starts.csv",
            ["Time,Stage"],
            [row for n, row in enumerate(rows) if not n or row[1] != stages[n - 1]],
        ),
    ]
    rest, later = rows[late:], start + dt.timedelta(seconds=30 * late)
    partial = [
        written(
            tmp_path / "domino.txt",
            ["Signal ID: x", "Rate: 30 s", ""],
            [(clock(start, at, "%d.%m.%Y %H:%M:%S,000"), s) for at, s in rest],
            "; ",
        ),
        written(
            tmp_path / "rem.txt",
            [
                "RemLogic Event Export",
                "Patient:\tx",
                "",
                "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]",
            ],
            [(s, clock(start, at, "%H:%M:%S"), f"SLEEP-{s}", 30) for at, s in rest],
            "\t",
        ),
        written(
            tmp_path / "three.csv",
            ["Epoch,StartTime,Stage"],
            [(at // 30 + 1, clock(start, at, "%I:%M:%S %p"), s) for at, s in rest],
        ),
        night(
            tmp_path / "scored.edf",
            later,
            [(at - 30 * late, 30, f"Sleep stage {s}") for at, s in rest] + [(45, 3, "Arousal")],
        ),
    ]
    for form in [*whole, *partial]:
        table = je.read_hypnogram(form, path)
        found = table["stage"].repeat(np.round(table["duration"] * 100).astype(int)).tolist()
        first = late if any(form is each for each in partial) else 0
        assert table["onset"][0] == 30 * first, form
        assert found == np.repeat(stages[first:], 3000).tolist(), form
    assert (
        je.read_hypnogram(numbers, path, stage_codes="0=W,1=N1,2=N2,3=N3,5=R")["stage"].tolist()
        == stages
    )


def test_yasa_hypnogram_is_read():
    import yasa

    table = je.read_hypnogram(yasa.Hypnogram(["W", "N2", "REM"], freq="20s"))
    assert table.to_numpy().tolist() == [[0, 20, "W"], [20, 20, "N2"], [40, 20, "REM"]]


@pytest.mark.parametrize(
    ("top", "skipped"), [(["U"], 0), (["XY"] * 3, 0), (["Sleep stages of S01"], 1)]
)
def test_unknown_first_label_keeps_its_epoch(tmp_path, top, skipped):
    path = written(tmp_path / "a.txt", [*top, "N2", "N2"], [])
    table = je.read_hypnogram(path, epoch=30)
    assert table.query("stage == 'N2'")["onset"].min() == 30 * (len(top) - skipped)
    assert any("header" in choice for choice in table.attrs["inferred"]) == bool(skipped)


def test_unusual_epoch_and_inferred_start_warn(tmp_path):
    with pytest.warns(je.JaxeegWarning, match="epochs of 60 s.*covers only a part"):
        je.read_hypnogram(["W"] * 10, SIGNAL, fs=100)
    path = written(tmp_path / "a.csv", ["Time,Stage"], [(f"22:0{n}:00", "N2") for n in range(10)])
    with pytest.warns(
        je.JaxeegWarning, match="count from the first of them, as the recording states no start"
    ):
        assert je.read_hypnogram(path, night(tmp_path / "a.edf"))["onset"].tolist() == list(
            range(0, 600, 60)
        )
    with pytest.raises(je.InputError, match="cannot be placed"):
        je.read_events(path, tmp_path / "a.edf")


def test_elapsed_times_are_not_taken_for_the_hours_after_midnight(tmp_path):
    path = written(tmp_path / "a.txt", [], [(f"00:0{n}:00", "N2") for n in range(10)], "\t")
    recording = night(tmp_path / "a.edf", dt.datetime(2024, 3, 1, 23, 55))
    assert je.read_hypnogram(path, recording)["onset"].tolist() == list(range(0, 600, 60))


def test_xml_entities_are_refused(tmp_path):
    text = '<!DOCTYPE a [<!ENTITY b "0">]><a><SleepStages><SleepStage>&b;</SleepStage></SleepStages></a>'
    with pytest.raises(je.InputError, match="Entities"):
        je.read_hypnogram(written(tmp_path / "a.xml", [text], []), epoch=30)


def test_ambiguous_unit_is_rejected_and_dropped_rows_are_counted(tmp_path):
    with pytest.raises(je.InputError, match=r"in doubt.*milliseconds and as samples"):
        je.read_events(
            written(tmp_path / "a.csv", ["onset,type"], [(40_000, "a"), (50_000, "a")]),
            SIGNAL,
            fs=100,
        )
    path = written(
        tmp_path / "a.csv",
        ["onset,type"],
        [("n/a", "a"), (20.25, "a"), (30, "a"), ('"1,300.5"', "a")],
    )
    with pytest.warns(je.JaxeegWarning) as caught:
        assert je.read_events(path, SIGNAL, fs=100)["onset"].tolist() == [20.25, 30, 1300.5]
    assert [str(each.message)[:24] for each in caught] == [
        "a.csv has 1 row with no ",
        "1 of the 3 events lie ou",
    ]


def test_grouped_counts_and_a_damaged_first_stage(tmp_path):
    path = written(tmp_path / "a.csv", ["sample,type"], [('"1,000"', "a"), ('"20,000"', "a")])
    assert je.read_events(path, SIGNAL, fs=100)["onset"].tolist() == [10, 200]
    path = written(tmp_path / "a.txt", [], [("Wake", "#REF!"), ("N2", 420), ("REM", 600)], "\t")
    with pytest.raises(je.InputError, match="must all be numbers"):
        je.read_hypnogram(path)


def test_eeglabs_latencies_count_samples_from_one(tmp_path):
    path = written(
        tmp_path / "a.txt", ["number\ttype\tlatency"], [(1, "go", 1001), (2, "go", 9001)], "\t"
    )
    assert je.read_events(path, SIGNAL[:10_000].repeat(2), fs=100)["onset"].tolist() == [10, 90]


@pytest.mark.parametrize("first", [25.5, 1.7e9])
def test_markers_on_the_recorders_clock_and_in_a_column(tmp_path, first):
    kept = np.r_[:3000, 3500:6000]
    columns = {
        "TimeStamp": first + kept / 100,
        "ch1": SIGNAL[kept],
        "Marker0": 3 * (kept % 1000 == 999),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "exg.csv", index=False)
    onsets = np.arange(1, 7) * 10 - 0.01
    path = written(
        tmp_path / "marks.csv", ["TimeStamp,Code"], [(first + at, "sw") for at in onsets]
    )
    raw = je.read(tmp_path / "exg.csv", start=2).crop(3)
    assert_allclose(je.read_events(path, raw)["onset"], onsets - 5, atol=1e-4)
    for events in (path, "3"):
        assert_allclose(je.read_events(events, tmp_path / "exg.csv")["onset"], onsets, atol=1e-4)


@pytest.mark.parametrize(
    ("pulse", "rest", "texts"),
    [
        ([16, 17, 17, 17, 16], 0, ["17"]),
        ([17] * 9, 240, ["17"]),
        ([1, 2], 0, ["1", "2"]),
        ([1] * 4 + [2] * 4, 0, ["1", "2"]),
    ],
)
def test_resting_level_and_glitch_give_no_events(pulse, rest, texts):
    codes = np.tile(np.r_[[rest] * 100, pulse, [rest] * (100 - len(pulse))], 5)
    marks = detect_code_events(codes, 100)
    assert [mark.text for mark in marks] == texts * 5
    assert [mark.onset for mark in marks[:: len(texts)]] == [1, 3, 5, 7, 9]


def test_a_bdf_gives_its_triggers_as_events(tmp_path):
    limits = {"physical_range": (-8388608, 8388607)}
    status = edfio.BdfSignal(7.0 * (np.arange(1000) // 10 == 61), 100, label="Status", **limits)
    edfio.Bdf(
        [edfio.BdfSignal(SIGNAL[:1000], 100, label="C3", physical_dimension="uV"), status]
    ).write(tmp_path / "a.bdf")
    assert je.read_events(tmp_path / "a.bdf")[["onset", "trial_type"]].to_numpy().tolist() == [
        [6.1, "7"]
    ]
    content = (tmp_path / "a.bdf").read_bytes()
    (tmp_path / "a.bdf").write_bytes(content[:236] + b"-1      " + content[244:-100])
    with pytest.warns(je.JaxeegWarning, match="cut off within a record"):
        assert je.read(tmp_path / "a.bdf").n_times == 900


def test_xdf_markers_of_any_rate_and_other_streams(tmp_path):
    stamps, uneven = (
        500 + np.arange(2000) / 100,
        np.sort(np.random.default_rng(0).uniform(500, 520, 300)),
    )
    channels = [("A", "EEG", "-3"), ("B", "EOG", "-3"), ("HR1", "SEEG", "-3")]
    path = write_xdf(
        tmp_path / "a.xdf",
        ("amp", "EEG", 100, stamps, np.tile(SIGNAL[:2000, None] / 1e3, 3), channels),
        ("cues", "Markers", 1000, [505.0, 510.0], [["go"]] * 2, []),
        ("elsewhere", "Markers", 0, [5.0, 10.0], [["late"]] * 2, []),
        ("mouse", "Position", 0, uneven, np.sin(uneven)[:, None], []),
    )
    with pytest.warns(
        je.JaxeegWarning, match="2 of the 2 markers of the stream 'elsewhere' lie outside"
    ):
        raw = je.read(path)
    assert (raw.ch_names, raw.get_channel_types()) == (["A", "HR1"], ["eeg", "seeg"])
    assert_allclose(raw.get_data()[0] * 1e6, SIGNAL[:2000])
    assert_allclose(raw.annotations.onset, [5, 10])


def test_trial_across_boundary_is_excluded_and_counted(tmp_path):
    events = [("go", 1.0 + 1000 * n, 0.0, 1) for n in range(1, 6)] + [
        ("boundary", 3100.5, 2900.0, 1)
    ]
    path = write_eeglab(tmp_path / "a.set", np.tile(SIGNAL[:6000], (2, 1)), 100, events)
    with pytest.warns(je.JaxeegWarning, match="1 of the 5 trials"):
        result = je.erd(path, "go", channels="C3")
    assert result.trials.to_numpy().tolist() == [["C3", "go", 4, 1]]
    assert "1 of the 5 trials" in result.settings["warnings"][0]
    raw = raw_of(SIGNAL[:6000], 100).set_annotations(mne.Annotations([0, 31], 0.01, "New Segment/"))
    assert je.erd(raw, [10, 30]).bad[["onset", "reason"]].to_numpy().tolist() == [
        [30.75, "boundary"]
    ]


@pytest.mark.parametrize("date", [None, 1.7e9])
def test_annotations_of_cropped_raw_stay_aligned_as_events_and_stages(date):
    raw = raw_of(np.asarray(je.simulate.sleep_eeg(jax.random.key(0)).signal), 200).set_meas_date(
        date
    )
    staged = raw.copy().set_annotations(mne.Annotations([0, 60], 60, ["W", "N2"])).crop(20)
    found = je.detect_spindles(staged, hypnogram=staged.annotations)
    assert_allclose(
        found.summary().set_index("stage")["minutes"][["W", "N2"]], [40 / 60, 1], atol=0.01
    )
    assert (
        je.score_events(found, staged.set_annotations(found.to_annotations()).annotations).measures[
            "f1"
        ]
        == 1
    )
    marked = raw.set_annotations(je.detect_spindles(raw).to_annotations()).crop(20)
    assert je.score_events(je.detect_spindles(marked), marked.annotations).measures["f1"] > 0.9


def test_inference_notes_are_shown_by_info_and_printed_and_stored_by_analysis(cli):
    night(Path("night.edf"))
    written(Path("stages.txt"), ["0"] * 8 + ["2"] * 12, [])
    written(Path("events.csv"), ["sample,type"], [(1000, "go"), (9000, "go")])
    flags = "night.edf", "--hypnogram", "stages.txt", "--stage-codes", "0=W,2=N2"
    text = cli("info", *flags, "--events", "events.csv")[1]
    assert "go ×2, from 10.00 to 90.00 s" in text
    assert "N2: 6.0 min, between 240 and 600 s" in text
    assert "stages.txt has epochs of 30 s" in cli("spindles", *flags, "--stop", 60)[1]
    assert "epochs of 30 s" in json.loads(Path("results/settings.json").read_text())["inferred"][0]
    assert "epochs of 30 s" in Path("results/report.html").read_text()


def test_motion_in_frames_needs_its_rate_and_a_trc_file_has_it(tmp_path):
    rows = np.c_[np.arange(1, 101), np.arange(100) / 50, SIGNAL[:300].reshape(100, 3).round(2)]
    path = written(tmp_path / "hand.csv", ["Frame,X,Y,Z"], np.delete(rows, 1, axis=1))
    with pytest.raises(je.InputError, match="frame_rate="):
        je.track(path, cue=rows[:, 1:3])
    top = [
        "PathFileType\t4",
        "DataRate\tUnits",
        "50\tmm",
        "Frame#\tTime\tHand\t\t",
        "\t\tX1\tY1\tZ1",
        "",
    ]
    for series in (
        read_motion(path, frame_rate=50),
        read_motion(written(tmp_path / "hand.trc", top, rows, "\t")),
    ):
        assert_allclose(np.c_[series.time, series.values], rows[:, 1:])


def test_motion_is_aligned_to_eeg_by_timestamps(tmp_path):
    key, stamps = jax.random.key(0), 1.7e9 + np.arange(8400) / 100
    signals = np.asarray(je.simulate.movement_eeg(key, [10.0], 84, amplitude=60), float)[:2]
    pd.DataFrame({"timestamp": stamps, "row0": signals[0], "row1": signals[1]}).to_csv(
        tmp_path / "eeg.csv", index=False
    )
    motion = np.c_[stamps[400::2], np.random.default_rng(0).normal(size=(4000, 3))]
    detector = Path(__file__).parents[1] / "stored/1/readiness-detector"
    result = je.track(motion, eeg=tmp_path / "eeg.csv", settings=detector, channels="row0,row1")
    assert motion[np.nanargmax(result.details["score"]), 0] - 1.7e9 == pytest.approx(10.3, abs=0.3)
    assert "recorder's clock" in result.settings["inferred"][0]
