"""Hypnograms that would give a wrong total sleep time, and the statistics of valid ones."""

import numpy as np
import pandas as pd
import pytest

import jaxeeg as je
from jaxeeg.io.annotations.hypnogram import load_aligned_stages
from jaxeeg.io.time.time_base import Timeline, convert_to_datetime
from jaxeeg.preprocessing.sleep_statistics import compute_sleep_statistics

START = 1546473480  # 2019-01-02 23:58:00
STAGES = ["W"] * 4 + ["N1"] * 2 + ["N2"] * 6 + ["W"] * 2 + ["N3"] * 3 + ["REM"] * 3
TIMELINE = Timeline(100, 600, START)
EXPECTED_ROWS = [[30 * index, 30, stage] for index, stage in enumerate(STAGES)]


@pytest.fixture
def read_lines(tmp_path):
    def write_and_read(lines, timeline=TIMELINE, encoding="utf-8"):
        (tmp_path / "stages.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
        return load_aligned_stages(tmp_path / "stages.csv", timeline)

    return write_and_read


def format_row(template, onset, duration, stage):
    return template.format(
        start=onset,
        end=onset + duration,
        duration=duration,
        stage=stage,
        start_ms=1000 * onset,
        duration_ms=1000 * duration,
        duration_minutes=duration / 60,
        start_sample=100 * onset,
        end_sample=100 * (onset + duration),
        start_clock=f"{convert_to_datetime(START + onset):%H:%M:%S}",
        end_clock=f"{convert_to_datetime(START + onset + duration):%H:%M:%S}",
    )


def compute_statistics(stages, **options):
    table = load_aligned_stages(stages, None, 30, **options).table
    return compute_sleep_statistics(table, 0, 30 * len(stages))


@pytest.mark.parametrize(
    ("header", "template"),
    [
        (
            "onset,duration,begsample,endsample,offset,stage",
            "{start},{duration},{start_sample},{end_sample},0,{stage}",
        ),
        ("onset,begsample,endsample,stage", "{start},{start_sample},{end_sample},{stage}"),
        ("onset,endsample,stage", "{start},{end_sample},{stage}"),
        ("onset,offset,stage", "{start},0,{stage}"),
        ("clock start time,start,end,stage", "{start_clock},{start},{end},{stage}"),
        ("start time,end,stage", "{start_clock},{end},{stage}"),
        ("start,end time,stage", "{start},{end_clock},{stage}"),
        ("start time,end time,stage", "{start_clock},{end_clock},{stage}"),
        ("start sample,duration (s),stage", "{start_sample},{duration},{stage}"),
        ("onset (ms),duration,stage", "{start_ms},{duration_ms},{stage}"),
        ("onset,duration,stage", "{start},{duration_minutes},{stage}"),
        ("onset,duration,stage", "{start},0.01,{stage}"),
    ],
)
def test_times_in_mixed_units_give_the_same_epochs(read_lines, header, template):
    lines = [header, *(format_row(template, *row) for row in EXPECTED_ROWS)]
    assert read_lines(lines).table.values.tolist() == EXPECTED_ROWS


def test_header_above_a_row_of_units_names_the_columns(read_lines):
    template = "{duration_minutes},{stage},{end_clock},{start_clock}"
    lines = ["Durée,Événement,Heure de fin,Heure de début", "[min],[],[],[]"]
    lines += [format_row(template, *row) for row in EXPECTED_ROWS]
    assert read_lines(lines).table.values.tolist() == EXPECTED_ROWS


@pytest.mark.parametrize(
    ("lines", "expected_stages"),
    [
        (["NaN", "2", "3"], ["?", "2", "3"]),
        (["#N/A", "2E+00", "3E+00"], ["?", "2", "3"]),
        (["Second night", "", "W", "N2", "N3"], ["W", "N2", "N3"]),
        (['"[Hypnogram]"', "5", "2", "1"], ["W", "N2", "N3"]),
        (
            ["stage,start time,duration", "W,23:58:00,", "N2,23:58:30,30", "N3,23:59:00,30"],
            ["W", "N2", "N3"],
        ),
    ],
)
def test_first_epoch_is_distinguished_from_title(read_lines, lines, expected_stages):
    table = read_lines(lines, Timeline(100, 90, START)).table
    assert table.values.tolist() == [
        [30 * index, 30, stage] for index, stage in enumerate(expected_stages)
    ]


def test_epoch_numbers_without_stages_are_refused(read_lines):
    with pytest.raises(je.InputError, match="no column of stages"):
        read_lines(["epoch,stage", *(f"{number}," for number in range(1, 21))])


def test_durations_in_minutes_are_scaled_by_their_onsets(read_lines):
    lines = ["onset,duration,stage", "0,2,W", "120,5,N2", "420,3,REM"]
    assert read_lines(lines).table["duration"].tolist() == [120, 300, 180]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
@pytest.mark.parametrize("has_durations", [True, False])
def test_events_between_stage_rows_are_removed(read_lines, has_durations, encoding):
    rows = [(onset, 30, stage.replace("W", "Éveil")) for onset, _, stage in EXPECTED_ROWS]
    rows += [(38, 12, "Désat"), (205, 40, "Hypopnée"), (240, 30, "Hypopnée"), (370, 5, "Artefact")]
    header = "Heure de début,Événement" + ",Durée" * has_durations
    template = "{start_clock},{stage}" + ",{duration}" * has_durations
    lines = [header, *(format_row(template, *row) for row in sorted(rows))]
    hypnogram = read_lines(lines, encoding=encoding)
    assert hypnogram.table.values.tolist() == EXPECTED_ROWS
    assert "4 events other than stages" in hypnogram.warnings[0]


@pytest.mark.parametrize(
    "extra_rows", [EXPECTED_ROWS, [[180, 180, "N2"]], [[120, 480, "Sleep"]], [[120, 240, "NREM"]]]
)
def test_repeated_and_summary_rows_count_once(extra_rows):
    rows = pd.DataFrame(EXPECTED_ROWS + extra_rows, columns=["onset", "duration", "stage"])
    statistics = compute_sleep_statistics(load_aligned_stages(rows, TIMELINE).table, 0, 600).iloc[0]
    assert statistics[["total_sleep", "efficiency", "N2_minutes"]].tolist() == [7, 70, 3]


def test_conflicting_stages_are_refused_and_rounding_is_corrected():
    rows = pd.DataFrame(EXPECTED_ROWS, columns=["onset", "duration", "stage"])
    with pytest.raises(je.InputError, match="overlap: W lasts from 90 to 135 s, and N1 starts"):
        load_aligned_stages(rows.assign(duration=45), TIMELINE)
    for duration in (29, 30.5):
        table = load_aligned_stages(rows.assign(duration=duration), TIMELINE).table
        assert table.values.tolist()[:-1] == EXPECTED_ROWS[:-1]


@pytest.mark.parametrize("index", [0, 1, 9])
def test_empty_line_is_an_unscored_epoch_if_the_length_requires_it(read_lines, index):
    lines = [*STAGES[:index], "", *STAGES[index + 1 :]]
    assert read_lines(lines).table["stage"].tolist() == [stage or "?" for stage in lines]
    lines = [*STAGES[:index], "", *STAGES[index:]]
    assert read_lines(lines).table["stage"].tolist() == STAGES


@pytest.mark.parametrize("timeline", [None, Timeline(100, 615)])
def test_ambiguous_empty_line_is_refused_but_double_spacing_is_not(read_lines, timeline):
    with pytest.raises(je.InputError, match=r"line 10 of stages\.csv is empty"):
        read_lines([*STAGES[:9], "", *STAGES[9:]], timeline)
    assert (
        read_lines([f"{stage}\n" for stage in STAGES], timeline).table["stage"].tolist() == STAGES
    )


@pytest.mark.parametrize(
    ("labels", "expected_minutes"),
    [
        ("W NREM NREM NREM W REM", [np.nan, np.nan, 1]),
        ("Wake Non-REM Non-REM Non-REM Wake REM", [np.nan, np.nan, 1]),
        ("WAKE LIGHT LIGHT DEEP WAKE REM", [np.nan, 1, 1]),
        ("wake sleep sleep sleep wake sleep", [np.nan, np.nan, np.nan]),
        ("Vigilia Fase_1 Fase_2 Fase_3 Vigilia MOR", [1, 1, 1]),
    ],
)
def test_coarse_and_translated_stages_are_sleep(labels, expected_minutes):
    row = compute_statistics(np.repeat(labels.split(), 2).tolist()).iloc[0]
    assert row[["total_sleep", "sleep_latency", "waso", "awakenings"]].tolist() == [4, 1, 1, 1]
    np.testing.assert_equal(
        row[["N2_minutes", "N3_minutes", "REM_minutes"]].tolist(), expected_minutes
    )


def test_unknown_stage_gives_no_statistics_until_it_is_named():
    stages = ["W", "N2", "XY", "N2"]
    assert "unknown stages XY" in load_aligned_stages(stages, None, 30).warnings[0]
    assert compute_statistics(stages).empty
    assert compute_statistics(stages, codes="XY=N3")["total_sleep"][0] == 1.5
    assert compute_statistics(stages, codes="XY=?")["unscored_minutes"][0] == 0.5


@pytest.mark.parametrize("unscored", ["?", "Sleep stage ?", "Unscored", "MT", np.nan])
def test_time_in_bed_spans_the_scored_epochs_and_aasm_waso_includes_the_final_wake(unscored):
    night = ["W"] * 20 + ["N2"] * 100 + ["W"] * 6 + [unscored] * 4 + ["N3"] * 30 + ["W"] * 240
    row = compute_statistics([unscored] * 120 + night + [unscored] * 120).iloc[0]
    expected = {"time_in_bed": 200, "total_sleep": 65, "efficiency": 32.5, "sleep_latency": 10}
    expected |= {"waso": 3, "waso_aasm": 123, "unscored_minutes": 2}
    assert row[list(expected)].to_dict() == expected
