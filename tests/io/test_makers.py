"""Makers' layouts, which are recognised before anything is guessed."""

import struct

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.read import open_file, select_reader
from tests.support import eeg, write_edf

SIGNAL, OTHER = eeg(4, 200), eeg(4, 200, seed=1)
TIME = np.arange(800) / 200
START = 1546419600  # 2019-01-02 09:00:00


def rows(*columns, separator="\t", end=""):
    return [separator.join(f"{x:.13g}" for x in row) + end for row in zip(*columns, strict=True)]


def written(path, lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def events(recording):
    return [(round(mark.onset, 6), mark.text) for mark in recording.annotations]


@pytest.mark.parametrize(
    ("titles", "counts", "time", "separator", "name"),
    [
        ("min\tCH1\tCH2\tCH9\t", "\t800\t800\t800\t", [TIME / 60], "\t", "CH1"),
        (
            "milliSec,CH1,CH2,CH9,",
            ",800 samples,800 samples,800 samples,",
            [TIME * 1e3],
            ",",
            "CH1",
        ),
        ("CH1\tCH2\tCH9\t", "800\t800\t800\t", [], "\t", "CH1"),
        ("sec;CH1;CH2;CH9;", None, [TIME], ";", "CH1"),
        (None, None, [], "\t", "EEG (.5 - 35 Hz)"),
    ],
)
def test_biopac(tmp_path, titles, counts, time, separator, name):
    head = ["a.acq", "Recording on: 2019-01-02 09:00:00.000", "5 msec/sample", "3 channels"]
    head += ["EEG (.5 - 35 Hz)", "mV", "ECG - ECG100C", "mV", "Clench", "kg"]
    body = rows(*time, SIGNAL / 1e3, OTHER, OTHER, separator=separator, end=separator)
    body = [row.replace(".", ",") for row in body] if separator == ";" else body
    path = written(tmp_path / "a.txt", [*head, *filter(None, [titles, counts]), *body])
    recording = open_file(path)
    assert (recording.fs, recording.channels, recording.warnings) == (200, [name], [])
    assert (recording.date, recording.filtered) == (START, {name: (0.5, 35)})
    assert_allclose(recording.load()[0], SIGNAL)
    assert_allclose(open_file(path, channels="ECG - ECG100C").load()[0], OTHER * 1e3)


def test_biopac_with_one_channel_rounded_interval_and_missing_rows(tmp_path):
    head = ["a.acq", "1,95313 msec/sample", "1 channels", "Cz", "microVolts", "CH3", "900"]
    body = [row.replace(".", ",") for row in rows(SIGNAL)]
    recording = open_file(written(tmp_path / "a.txt", head + body))
    assert (recording.fs, recording.channels) == (512, ["Cz"])
    assert_allclose(recording.load()[0], SIGNAL)
    assert "states 900 samples" in recording.warnings[0]


def labchart(start=0, interval="0.005 s", time=True, unit="mV", scale=1e-3, comment="#* go "):
    head = [f"Interval=\t{interval}", f"ExcelDateTime=\t{43467.375 + start / 86400:.16e}\t1/2/2019"]
    head += ["TimeFormat=\tStartOfBlock", "DateFormat=\t", "ChannelTitle=\tEEG\tEMG\tBP"]
    head += [f"Range=\t2.000 {unit}\t2.000 mV\t10.000 V", "UnitName=\t*\t*\tmmHg"]
    body = rows(*[TIME] * time, SIGNAL * scale, OTHER, OTHER)
    body[200] += f"\t{comment}"
    return head + body


@pytest.mark.parametrize(
    "change",
    [
        lambda: labchart(),
        lambda: labchart(time=False, interval="5 ms", unit="µV", scale=1),
        lambda: [line.replace(".", ",") for line in labchart()],
        lambda: [line.replace("\t", ",") for line in labchart()],
        lambda: [line if "=" in line else f"1/2/2019\t{line}" for line in labchart()],
    ],
)
def test_labchart(tmp_path, change):
    recording = open_file(written(tmp_path / "a.txt", change()))
    assert (recording.fs, recording.channels, recording.date) == (200, ["EEG"], START)
    assert (events(recording), recording.warnings) == ([(1, "go")], [])
    assert_allclose(recording.load()[0], SIGNAL)


def test_labcharts_blocks_keep_their_times_units_and_comments(tmp_path):
    later = labchart(10, unit="V", scale=1e-6, comment="#1 left #* eyes, closed ")
    path = written(tmp_path / "a.txt", labchart() + later + labchart(20, "0.001 s"))
    recording = open_file(path)
    assert events(recording) == [(1, "go"), (11, "left"), (11, "eyes, closed"), (4, "BAD_gap")]
    assert_allclose(recording.load()[0], np.r_[SIGNAL, np.full(1200, np.nan), SIGNAL])
    assert "another rate or other channels, left out: 3" in recording.warnings[0]
    assert open_file(path, variable="3").fs == 1000

    joined = open_file(written(path, labchart() + labchart(86_400)))
    assert events(joined) == [(1, "go"), (5, "go"), (4, "boundary")]
    assert "are joined" in joined.warnings[0]


def easy(path, channels, between, lost=0):
    marker, stamps = np.zeros(800), START * 1e3 + 2 * (np.arange(800) + lost * (TIME >= 2))
    marker[[250, 500]] = 1, 300
    return written(path, rows(*channels, *[OTHER.round()] * between, marker, stamps))


@pytest.mark.parametrize("between", [0, 1, 3, 4])
def test_enobio(tmp_path, between):
    counts = np.round(SIGNAL * 1e3)
    path = easy(tmp_path / "a.easy", [counts, np.full(800, -1), counts], between, lost=50)
    info = ["Total number of channels: 3", "Number of EEG channels: 2", "EEG units: nV"]
    info += ["EEG sampling rate: 500 Samples/second", "Accelerometer sampling rate: 100 Samples/s"]
    written(tmp_path / "a.info", [*info, "\tChannel 1: Fp1", "\tChannel 2: C3", "\tChannel 3: O1"])
    recording = open_file(tmp_path / "a.info")
    assert (recording.fs, recording.channels, recording.date) == (500, ["Fp1", "O1"], START)
    assert events(recording) == [(0.5, "1"), (1.1, "300"), (0.8, "BAD_gap")]
    assert_allclose(open_file(path).load()[1, :400], SIGNAL[:400], atol=1e-3)


def test_enobio_without_its_info_needs_the_columns_of_a_known_cap(tmp_path):
    recording = open_file(easy(tmp_path / "a.easy", [np.round(SIGNAL * 1e3)] * 8, 3))
    assert (recording.fs, len(recording.channels)) == (500, 8)
    assert "no .info" in recording.warnings[0]
    with pytest.raises(je.InputError, match=r"b\.info"):
        open_file(easy(tmp_path / "b.easy", [SIGNAL] * 4, 3))


@pytest.mark.parametrize(
    ("version", "kind", "gains"),
    [
        ("", "<i2", "2 0.02 0.04"),
        ("int32", "<i4", "2 0.02muV 4e-5mV"),
        ("float32", "<f4", "{ a b } 0.02 0.04"),
    ],
)
def test_bci2000(tmp_path, version, kind, gains):
    first = "HeaderLen=  1000 SourceCh= 2 StatevectorLen= 3"
    lines = [f"BCI2000V= 1.1 {first} DataFormat= {version}" if version else first]
    lines += ["[ State Vector Definition ]", "Running 1 0 0 0", "StimulusCode 16 0 0 1"]
    lines += ["TargetCode 3 0 2 1", "[ Parameter Definition ]"]
    lines += ["Source:Signal%20Properties float SamplingRate= 200Hz 256Hz 0.0 % // the rate"]
    lines += [f"Source floatlist SourceChGain= {gains} 0.003 % % // gain"]
    lines += [
        "Source floatlist SourceChOffset= 2 100 0 0 % %",
        "Source list ChannelNames= 2 C3 C%204",
    ]
    lines += ["Storage string StorageTime= Wed%20Jan%2002%2009:00:00%202019 % % %", ""]
    frames = np.zeros(800, [("counts", kind, 2), ("states", "u1", 3)])
    frames["counts"] = np.round(np.c_[SIGNAL / 0.02 + 100, SIGNAL / 0.04])
    states = np.ones(800, "<u4")
    states[200:300] |= 300 << 1
    states[600:] |= 2 << 17
    frames["states"] = states.view("u1").reshape(-1, 4)[:, :3]
    path = tmp_path / "a.dat"
    path.write_bytes("\r\n".join(lines).encode().ljust(1000) + frames.tobytes())
    recording = open_file(path)
    assert select_reader(path)
    assert (recording.fs, recording.channels, recording.date) == (200, ["C3", "C 4"], START)
    assert [mark[:3] for mark in recording.annotations] == [(1, 0.5, "300"), (3, 1, "TargetCode/2")]
    assert_allclose(recording.load(), [SIGNAL, SIGNAL], atol=0.021)
    path.write_bytes(path.read_bytes()[:-1])
    assert "cut off" in open_file(path).warnings[0]
    assert select_reader(written(path, rows(SIGNAL))) is None


def gdf(unit, scale, claimed=4):
    fixed = b"GDF 1.25".ljust(168) + b"2019010209000000" + struct.pack("<q", 512) + bytes(44)
    fixed += struct.pack("<qIII", claimed, 1, 1, 1)
    channel = b"Cz".ljust(96) + unit.encode("latin1").ljust(8) + struct.pack("<ddqq", -1, 1, -1, 1)
    channel += b"HP: 0,5 Hz LP: 30 Hz".ljust(80) + struct.pack("<II", 200, 17) + bytes(32)
    return fixed + channel + (SIGNAL * scale).astype("<f8").tobytes()


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1), ("µV", 1), ("mV", 1e-3)])
@pytest.mark.parametrize("table", [b"", b"\x01\xc8\0\0" + struct.pack("<IIH", 1, 201, 769)])
def test_gdf_with_or_without_its_event_table(tmp_path, unit, scale, table):
    (tmp_path / "a.gdf").write_bytes(gdf(unit, scale) + table)
    recording = open_file(tmp_path / "a.gdf")
    assert (recording.fs, recording.filtered, recording.warnings) == (200, {"Cz": (0.5, 30)}, [])
    assert events(recording) == [(1, "769")] * bool(table)
    assert_allclose(recording.load()[0], SIGNAL)


def test_truncated_or_unclosed_gdf(tmp_path):
    (tmp_path / "a.gdf").write_bytes(gdf("uV", 1)[:-100])
    with pytest.warns(je.JaxeegWarning, match="claims 4 records, and the 3"):
        assert_allclose(je.read(tmp_path / "a.gdf").get_data()[0] * 1e6, SIGNAL[:600])
    (tmp_path / "a.gdf").write_bytes(gdf("uV", 1, claimed=-1))
    assert open_file(tmp_path / "a.gdf").length == 800


def test_gdf_2_numeric_filters_and_units(tmp_path):
    fixed = b"GDF 2.20".ljust(184, b"\0") + struct.pack("<H", 2) + bytes(50)
    fixed += struct.pack("<qIIHH", 4, 1, 1, 1, 0)
    channel = b"Cz".ljust(102) + struct.pack("<Hdddd", 4276, -1, 1, -1, 1) + bytes(68)
    channel += struct.pack("<fffII", 30, 0.5, 50, 200, 17) + bytes(32)
    (tmp_path / "a.gdf").write_bytes(fixed + channel + (SIGNAL * 1e3).astype("<f8").tobytes())
    recording = open_file(tmp_path / "a.gdf")
    assert recording.filtered == {"Cz": (0.5, 30)}
    assert_allclose(recording.load()[0], SIGNAL)


def test_samples_interpolated_by_emotiv_are_missing(tmp_path):
    flags = (np.arange(800) % 40 >= 30) * 1.0
    table = {"Timestamp": START + TIME, "EEG.Interpolated": flags, "EEG.Pz": SIGNAL}
    pd.DataFrame(table | {"MOT.InterpolatedMems": 1 - flags}).to_csv(
        tmp_path / "a.csv", index=False
    )
    write_edf(tmp_path / "a.edf", {"INTERPOLATED": (flags, 200, "uV"), "Pz": (SIGNAL, 200, "uV")})
    for source in (tmp_path / "a.csv", tmp_path / "a.edf", pd.DataFrame(table)):
        recording = open_file(source)
        assert_allclose(recording.load()[0], np.where(flags, np.nan, SIGNAL), atol=0.01)
        assert "(25%)" in recording.warnings[0]
        assert not recording.annotations


@pytest.mark.parametrize("more", [0, 30])
def test_openvibe_joins_the_events_of_one_row(tmp_path, more):
    cells = [",,"] * 800
    cells[0], cells[200] = "32769:768,8.0:8.002,0:1.5", "769,9.0,0"
    cells[300 : 300 + more] = [f"5,{8 + at / 200},0" for at in range(300, 300 + more)]
    body = map(",".join, zip(rows(8 + TIME, TIME // 1, SIGNAL, separator=","), cells, strict=True))
    header = "Time:200Hz,Epoch,C3,Event Id,Event Date,Event Duration"
    recording = open_file(written(tmp_path / "a.csv", [header, *body]))
    assert (recording.channels, recording.length, recording.warnings) == (["C3"], 800, [])
    first = [mark[:3] for mark in recording.annotations[:3]]
    assert first == [(0, 0, "32769"), (0.002, 1.5, "768"), (1, 0, "769")]
    assert len(recording.annotations) == 3 + more


@pytest.mark.parametrize("skips", [np.arange(512, 4608, 512), np.array([700, 1500, 2900, 4000])])
@pytest.mark.parametrize("lost", [False, True])
def test_counter_jump_is_gap_only_if_timestamps_agree(tmp_path, skips, lost):
    counted = np.arange(4608) + 7 * np.searchsorted(skips, np.arange(4608), "right")
    arrival = (counted if lost else np.arange(4608))[15::16] / 512
    arrival = arrival + np.random.default_rng(0).normal(0, 7e-4, len(arrival))
    stamps = np.repeat(arrival, 16) + np.arange(4608) % 16 * 3e-5
    lines = rows(stamps + 1000, counted % 100, eeg(9, 512))
    recording = open_file(written(tmp_path / "a.txt", ["time\tcounter\tCz", *lines]), fs=512)
    assert recording.length == 4608 + 7 * len(skips) * lost


def test_timestamps_computed_from_row_index_do_not_contradict_loss(tmp_path):
    counted = np.arange(800) + 20 * (TIME >= 2)
    lines = ["time\tcounter\tCz", *rows(TIME, counted % 128, SIGNAL)]
    assert open_file(written(tmp_path / "a.txt", lines)).length == 820


def test_vendor_auxiliary_channels_are_not_eeg():
    others = ["MKR1+", "MKR+", "POL $A1", "POL E", "VNS", "EEG RLC-REF", "EEG LUC-REF", "CM"]
    others += ["EEG CM-Pz", "EEG X1-Pz", "--0", ".", "IBI", "BURSTS", "SUPPR", "OSAT", "PULS+"]
    brain = ["POL T1", "EEG A1-REF", "CM1", "LUC2", "RLC10", "PR3", "X1", "POL LA1"]
    info = mne.create_info([*others, *brain], 200, "eeg")
    raw = mne.io.RawArray(np.tile(SIGNAL * 1e-6, (len(info.ch_names), 1)), info, verbose="error")
    assert open_file(raw).channels == brain


def test_a_biopac_header_with_a_line_too_many_is_refused(tmp_path):
    head = ["5 msec/sample", "1 channels", "a note", "EEG", "mV", "sec\tCH1", "\t800"]
    with pytest.raises(je.InputError, match=r"line 5 of a\.txt is no row"):
        open_file(written(tmp_path / "a.txt", head + rows(TIME, SIGNAL)))


@pytest.mark.parametrize("time", [[], [TIME]])
def test_labchart_time_column_is_excluded_without_titles(tmp_path, time):
    head = ["Interval=\t0.005 s", "a note", "ExcelDateTime=\t43467.375"]
    recording = open_file(written(tmp_path / "a.txt", head + rows(*time, SIGNAL)))
    assert (recording.channels, recording.date) == (["Channel 1"], START)


def test_polysomnograph_sensors_are_not_eeg(tmp_path):
    eeg_names = ["C3-M2", "C4M1", "EEG(sec)", "LA1"]
    sensor_names = ["RIP Sum", "cRIP Flow", "Voltage (core)", "Linkes Bein", "K", "1-F", "X Axis"]
    channels = dict.fromkeys(eeg_names + sensor_names, (SIGNAL, 200, "uV"))
    assert open_file(write_edf(tmp_path / "a.edf", channels)).channels == eeg_names
    channels = dict.fromkeys(["C3", "Left ear"], (SIGNAL, 200, "uV"))
    channels["Gurt"] = SIGNAL[::8], 25, "uV"
    assert open_file(write_edf(tmp_path / "b.edf", channels)).channels == ["C3", "Left ear"]
