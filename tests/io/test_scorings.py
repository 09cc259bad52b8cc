"""Lists of events and stages as programs and people write them."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.io.annotations.events import load_aligned_events
from jaxeeg.io.annotations.hypnogram import load_aligned_stages
from jaxeeg.io.time.time_base import Timeline, convert_to_datetime, convert_to_unix_time
from tests.support import eeg, write_edf

START = 1546419600  # 2019-01-02 09:00:00
LINE = Timeline(100, 120, START)
STAGES = ["W", "N1", "N2", "REM"]
SCORED = [[30 * number, 30, stage] for number, stage in enumerate(STAGES)]


@pytest.fixture
def file(tmp_path):
    def write(*lines, name="a.txt"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "layout",
    [
        "%m/%d/%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%y %H.%M.%S",
        "%d-%b-%Y %I:%M:%S %p",
        "%m/%d/%Y,%H:%M:%S",
    ],
)
@pytest.mark.parametrize("first", [0, 15 * 3600 - 60, 86_400])
def test_date_aligns_stages_to_their_day(file, layout, first):
    header = "Date," * ("," in layout) + "Start Time,Score"
    rows = [
        f"{convert_to_datetime(START + first + at):{layout}},{stage}" for at, _, stage in SCORED
    ]
    timed = load_aligned_stages(file(header, *rows), Timeline(100, 50 * 3600, START))
    assert timed.table.values.tolist() == [[first + at, 30, stage] for at, _, stage in SCORED]
    assert not any("time of day" in doubt for doubt in timed.warnings)


def test_ambiguous_time_of_day_uses_first_day_and_warns(file):
    rows = [f"{convert_to_datetime(START + at):%H:%M:%S},{stage}" for at, _, stage in SCORED]
    timed = load_aligned_stages(file(*rows), Timeline(100, 50 * 3600, START))
    assert timed.table.values.tolist() == SCORED
    assert "fits 3 of its days" in timed.warnings[0]


def test_dates_before_1970():
    date = datetime.datetime(1912, 3, 4, 5, 6, 7, 250_000, tzinfo=datetime.UTC)
    assert convert_to_datetime(convert_to_unix_time(date)) == date


@pytest.mark.parametrize("mark", ":.")
@pytest.mark.parametrize("first", [0, 2])
def test_remlogic_events_are_excluded_from_stages(file, mark, first):
    table = [["Sleep Stage", "Position", "Time [hh:mm:ss]", "Event", "Duration[s]", "Location"]]
    for stage, time, event, length in [
        ("W", "08:59:50", "MCAP-A2", "4"),
        ("W", "09:00:00", "SLEEP-S0", "30"),
        ("S1", "09:00:30", "SLEEP-S1", "30"),
        ("S2", "09:01:00", "SLEEP-S2", "30"),
        ("S2", "09:01:11", "MCAP-A1", "6"),
        ("R", "09:01:30", "SLEEP-REM", "30"),
    ]:
        table.append([stage, "Unknown Position", time.replace(":", mark), event, length, "C4-A1"])
    head = ["RemLogic Event Export", "Recording Date:\t02/01/2019", "", "Events Included:"]
    head += ["MCAP-A1", *(f"SLEEP-S{number}" for number in range(5)), "SLEEP-REM", ""]
    path = file(*head, *("\t".join(row[first:]) for row in table))
    timed = load_aligned_stages(path, LINE)
    assert timed.table.values.tolist() == SCORED
    assert timed.warnings == ("a.txt has 2 events other than stages, left out: MCAP-A2, MCAP-A1",)
    assert load_aligned_events(path, LINE).table.values.tolist()[4] == [71, 6, "MCAP-A1", ""]


FRAME = pd.DataFrame(SCORED, columns=["onset", "duration", "stage"])


@pytest.mark.parametrize(
    "text",
    [
        *(json.dumps(STAGES, indent=indent) for indent in (None, 0, 2)),
        json.dumps({"subject": "a", "channels": ["C3"], "epoch_length": 30, "stages": STAGES}),
        json.dumps({"night": {"hypnogram": STAGES}}, indent=1),
        json.dumps(dict(enumerate(STAGES))),
        json.dumps(FRAME.to_dict("list")),
        *(FRAME.to_json(orient=orient) for orient in ("records", "columns", "values", "split")),
        FRAME.to_json(orient="records", lines=True),
        str(STAGES),
        str(np.array(STAGES)),
    ],
)
def test_json_in_any_layout(file, text):
    timed = load_aligned_stages(file(text, name="a.json"), LINE)
    assert (timed.table.values.tolist(), timed.warnings) == (SCORED, ())


def test_json_keeps_unscored_epoch_and_is_rejected_if_truncated(file):
    assert list(load_aligned_stages(file("[0, null, -1, 2]"), LINE).table["stage"]) == [
        "0",
        "?",
        "-1",
        "2",
    ]
    with pytest.raises(je.InputError, match="cut off"):
        load_aligned_stages(file("[", "0,", "1,"), LINE)


@pytest.mark.parametrize(
    "last", ["Scored by AB", "Scored by AB, 2 Jan", "Total\t4 epochs", "Lights on at 06:30"]
)
@pytest.mark.parametrize("table", [True, False])
def test_trailing_remark_is_not_a_stage(file, last, table):
    lines = FRAME.to_csv(index=False).split() if table else STAGES
    timed = load_aligned_stages(file(*lines, last), LINE)
    assert timed.table.values.tolist() == SCORED
    assert "1 line with no stage" in timed.warnings[0]


@pytest.mark.parametrize("cell", ["\tREM", "REM\t", '"REM\t"', "Stage\tR"])
def test_tab_in_cell_is_not_a_separator(file, cell):
    lines = FRAME.to_csv(index=False).replace("REM", cell).splitlines()
    assert load_aligned_stages(file(*lines), LINE).table.values.tolist() == SCORED


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("header", [True, False])
def test_empty_stages(file, separator, header):
    text = FRAME.assign(stage="").to_csv(index=False, sep=separator, header=header)
    with pytest.raises(je.InputError, match="no column of stages"):
        load_aligned_stages(file(text), LINE)
    text = FRAME.assign(stage=["", "N1", "", "R"]).to_csv(index=False, sep=separator, header=header)
    assert list(load_aligned_stages(file(text), LINE).table["stage"]) == ["?", "N1", "?", "REM"]


@pytest.mark.parametrize(
    "lines",
    [
        ["# version = csv_v1.0.0", "channel,start_time,stop_time,label", "TERM,10.25,24.75,seiz"],
        ["version = tse_v1.0.0", "", "10.2500 24.7500 seiz 1.0000"],
        ["Seizure Start Time;Seizure End Time;type", "10,25;24,75;seiz"],
        ["start_ms,stop_ms,label", "10250,24750,seiz"],
        ["start_sample,end_sample,label", "1025,2475,seiz"],
        ["Start Time,Stop Time,label", "09:00:10.25,09:00:24.75,seiz"],
        ["latency,duration,type,marker_value,timestamp", f"10.25,14.5,seiz,1,{START + 18_010}"],
    ],
)
def test_explicit_end_times_and_time_bases(file, lines):
    timed = load_aligned_events(file(*lines), LINE)
    assert (timed.table.values.tolist(), timed.warnings) == ([[10.25, 14.5, "seiz", ""]], ())


@pytest.mark.parametrize("subject", [True, False])
def test_a_presentation_log(file, subject):
    rows = ["Trial\tEvent Type\tCode\tTime\tTTime\tUncertainty\tDuration\tUncertainty"]
    rows += ["1\tPicture\tleft\t50000\t0\t1\t10167\t2", "1\tResponse\t1\t54200\t4200\t1"]
    rows += ["2\tSound\t1\t150037\t0\t0", "2\tQuit\t\t160000\t9963"]
    header, *rows = [("S1\t" if at else "Subject\t") * subject + row for at, row in enumerate(rows)]
    again = [
        "",
        "Event Type\tCode\tType\tResponse\tRT\tTime",
        "",
        "Picture\tleft\thit\t1\t4200\t50000",
    ]
    timed = load_aligned_events(
        file("Scenario - a", "Logfile written - b", "", header, "", *rows, *again), LINE
    )
    assert timed.table.iloc[:, :3].values.tolist() == [
        [5, 1.0167, "left"],
        [5.42, 0, "Response/1"],
        [15.0037, 0, "Sound/1"],
        [16, 0, "Quit"],
    ]
    assert "scenario" in timed.warnings[0]


@pytest.mark.parametrize(
    ("types", "names"),
    [
        ("n/a n/a n/a", "1 2 1"),
        ("stimulus stimulus stimulus", "stimulus/1 stimulus/2 stimulus/1"),
        ("left right n/a", "left right 1"),
    ],
)
def test_bids_conditions_distinguished_only_by_value(file, tmp_path, types, names):
    path = write_edf(tmp_path / "sub-1_task-a_eeg.edf", {"Cz": (eeg(5, 100), 100, "uV")})
    rows = [f"{at}\t0\t{kind}\t{1 + at % 2}" for at, kind in enumerate(types.split())]
    file("onset\tduration\ttrial_type\tvalue", *rows, name="sub-1_task-a_events.tsv")
    assert list(je.read_events(None, path)["trial_type"]) == names.split()
    if "stimulus" in types:
        assert list(je.read_events("1", path)["onset"]) == [0, 2]
        assert len(je.read_events("stimulus", path)) == 3


def test_a_row_of_units_a_comment_and_an_empty_duration_move_no_stage(file):
    lines = ["stage,duration,onset", "-,s,s", "W,30,0", "N1,,30", "N2,30,60", "REM,,90"]
    assert load_aligned_stages(file(*lines), LINE).table.values.tolist() == SCORED
    listed = file("// scored twice", json.dumps(STAGES, indent=1))
    assert load_aligned_stages(listed, LINE).table.values.tolist() == SCORED


def test_malformed_list_is_rejected(file):
    with pytest.raises(je.InputError, match="no stages"):
        load_aligned_stages(file("onset,duration,stage"), LINE)
    with pytest.raises(je.InputError, match="holds totals"):
        load_aligned_events(file("label,onset", "go,3", "stop,5", "Total,8"), LINE)
    with pytest.raises(je.InputError, match="two lines"):
        load_aligned_events(file("label,onset,duration", '"one', 'two",3,1'), LINE)
    with pytest.raises(je.InputError, match="Presentation log"):
        load_aligned_events(
            file("Scenario - a", "Logfile written - b", "Code\tTime", "a\t50"), LINE
        )
