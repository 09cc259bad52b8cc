"""Containers, trials, and what a file states about its channels and its rate."""

import datetime
import gzip
import json
import struct
import sys
import zipfile
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from antio.libeep import pyeep
from numpy.testing import assert_allclose

import jaxeeg as je
from tests.support import eeg, raw_of, write_csv, write_edf, write_eeglab

DATA = np.array([eeg(20, 100, seed) for seed in (0, 1)])
TRIALS = DATA.reshape(2, 4, 500).swapaxes(0, 1)
EDF = {"C3": (DATA[0], 100, "uV"), "C4": (DATA[1], 100, "uV")}


def packed(path):
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    return f"{path}.gz"


def hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["rec/eeg"] = DATA.T
        file["rec/eeg"].attrs.update({"sfreq": 100, "ch_names": ["C3", "C4"]})
    return folder / "a.h5"


def workbook(folder):
    pd.read_csv(write_csv(folder / "a.csv", DATA, 100)).to_excel(folder / "a.xlsx", index=False)
    return folder / "a.xlsx"


def off_the_clock(folder):
    content = write_edf(folder / "a.edf", EDF).read_bytes()
    (folder / "a.edf").write_bytes(content[:176] + b"22.10.75" + content[184:])
    return folder / "a.edf"


def neuroscan(folder, kind):
    """With no count of samples in its header, as some versions write it."""
    head, samples = bytearray(900 + 2 * 75), np.round(DATA.T * 100).astype(kind).tobytes()
    head[:11], head[225:233], head[235:243] = b"Version 3.0", b"01/01/24", b"10:00:00"
    struct.pack_into("<H4xH", head, 370, 2, 100)
    struct.pack_into("<i", head, 886, len(head) + len(samples))
    for number, name in enumerate((b"C3", b"C4")):
        head[900 + 75 * number : 902 + 75 * number] = name
        struct.pack_into("<ff", head, 900 + 75 * number + 19, number, 1)
        struct.pack_into("<f8xf", head, 900 + 75 * number + 59, 204.8, 0.01)
    (folder / "a.cnt").write_bytes(head + samples + struct.pack("<Bii", 2, 0, 0))
    return folder / "a.cnt"


def micromed(folder):
    head, place = bytearray(2048), 640
    struct.pack_into("<6b", head, 128, 1, 1, 124, 10, 0, 0)
    struct.pack_into("<IHHHH", head, 138, len(head), 2, 0, 100, 2)
    head[175] = 4
    zones = "ORDER LABCOD NOTE FLAGS TRONCA IMPED_B IMPED_E MONTAGE COMPRESS AVERAGE HISTORY DVIDEO"
    for number, zone in enumerate([*zones.split(), "EVENT A", "EVENT B", "TRIGGER"]):
        size = {"ORDER": 4, "LABCOD": 256, "TRIGGER": 6}.get(zone, 16)
        struct.pack_into("<8sII", head, 176 + 16 * number, zone.ljust(8).encode(), place, size)
        place += size
    struct.pack_into("<HH", head, 640, 0, 1)
    for number, name in enumerate((b"C3", b"C4")):
        struct.pack_into(
            "<2x6s6s5ih8xH", head, 644 + 128 * number, name, b"G2", 0, 65535, 32768, -320, 320, 0, 1
        )
    struct.pack_into("<IH", head, place - 6, 500, 7)
    (folder / "a.TRC").write_bytes(
        head + np.round(DATA.T * 65536 / 640 + 32768).astype("<u2").tobytes()
    )
    return folder / "a.TRC"


def ant(folder):
    channels = pyeep.create_channel_info()
    for name in ("C3", "C4"):
        pyeep.add_channel(channels, name, "ref", "uV")
    file = pyeep.write_cnt(str(folder / "a.cnt"), 100, channels, 0)
    pyeep.add_samples(file, DATA.T.ravel().tolist(), 2)
    pyeep.close(file)
    return folder / "a.cnt"


def curry(folder):
    def listed(name, rows):
        return f"\n{name} START\n{name} END\n{name} START_LIST\n{rows}\n{name} END_LIST\n"

    facts = {
        "NumSamples": 2000,
        "NumChannels": 2,
        "NumTrials": 1,
        "SampleFreqHz": 100,
        "SampleTimeUsec": 10_000,
    }
    facts |= {f"Start{unit}": 1 for unit in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    facts |= {"StartYear": 2024, "DataByteOrder": "INTEL", "AmplifierInfo": "x"}
    (folder / "a.cdt.dpa").write_text(
        "".join(f"{name} = {value}\n" for name, value in facts.items())
        + "DEVICE_PARAMETERS START\nDataUnit = uV\nNumChanThisGroup = 2\nDEVICE_PARAMETERS END\n"
        + listed("IMPEDANCE_VALUES", "1 1")
        + listed("LABELS", "C3\nC4")
        + listed("SENSORS", "60\t0\t70\n-60\t0\t70")
    )
    DATA.T.astype("<f4").tofile(folder / "a.cdt")
    return folder / "a.cdt"


CONTAINERS = {
    "ant": ant,
    "curry": curry,
    "csv.gz": lambda folder: packed(write_csv(folder / "a.csv", DATA, 100)),
    "edf.gz": lambda folder: packed(write_edf(folder / "a.edf", EDF)),
    "rec": lambda folder: write_edf(folder / "a.rec", EDF),
    "seconds past 59": off_the_clock,
    "h5": hdf5,
    "xlsx": workbook,
    "16-bit cnt": lambda folder: neuroscan(folder, "<i2"),
    "32-bit cnt": lambda folder: neuroscan(folder, "<i4"),
    "trc": micromed,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_each_container_gives_the_signal(tmp_path, name):
    raw = je.read(CONTAINERS[name](tmp_path))
    assert (raw.ch_names, raw.info["sfreq"]) == (["C3", "C4"], 100)
    assert_allclose(raw.get_data() * 1e6, DATA, atol=0.02)
    assert list(raw.annotations.onset) == [5] * (name == "trc")


def test_egi_directory_is_read(tmp_path):
    from mffpy.writer import BinWriter, Writer

    signals, binary, writer = (
        np.tile(DATA, (17, 1))[:33],
        BinWriter(100),
        Writer(str(tmp_path / "a.mff")),
    )
    binary.add_block(signals.astype(np.float32))
    writer.addxml(
        "fileInfo", recordTime=datetime.datetime(2024, 1, 1, 10, 0, 0, 1000, datetime.UTC)
    )
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(binary)
    writer.write()
    assert_allclose(je.read(tmp_path / "a.mff").get_data()[:2] * 1e6, DATA, atol=1e-3)


def test_missing_reader_package_is_reported_instead_of_damage(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF" + bytes(2000))
    with pytest.raises(je.InputError, match=r"needs another package.*pip install.*antio"):
        je.read(tmp_path / "a.cnt")


def saved(path, **variables):
    scipy.io.savemat(path, variables)
    return path


def cells(arrays):
    result = np.empty(len(arrays), object)
    result[:] = list(arrays)
    return result


def mnes(folder):
    info = mne.create_info(["C3", "C4"], 100, "eeg")
    mne.EpochsArray(TRIALS * 1e-6, info, tmin=-2, verbose="error").save(
        folder / "a-epo.fif", verbose="error"
    )
    return folder / "a-epo.fif"


TIME, LABELS = np.arange(500) / 100 - 2, np.array(["C3", "C4"], object)
OF_TRIALS = {
    "mne": mnes,
    "eeglab": lambda folder: write_eeglab(
        folder / "a.set",
        TRIALS.transpose(1, 2, 0),
        100,
        [("go", 201.0 + 500 * n, 0.0, n + 1) for n in range(4)],
        -2.0,
    ),
    "fieldtrip": lambda folder: saved(
        folder / "a.mat",
        data={"trial": cells(TRIALS), "time": cells([TIME] * 4), "label": LABELS, "fsample": 100.0},
    ),
    "3-D": lambda folder: saved(
        folder / "a.mat", x=TRIALS.transpose(1, 2, 0), times=TIME * 1e3, fs=100, labels=LABELS
    ),
}


@pytest.mark.parametrize("name", OF_TRIALS)
def test_a_file_of_trials_is_read_as_epochs(tmp_path, name):
    epochs = je.read(OF_TRIALS[name](tmp_path))
    assert isinstance(epochs, mne.BaseEpochs)
    assert (epochs.ch_names, epochs.tmin, epochs.info["sfreq"]) == (["C3", "C4"], -2, 100)
    assert_allclose(epochs.get_data() * 1e6, TRIALS, atol=1e-3)


def test_unequal_trials_are_not_read_as_the_longest(tmp_path):
    with pytest.raises(je.InputError, match="variable="):
        je.read(saved(tmp_path / "a.mat", trial=cells([DATA, DATA[:, :900]]), fs=100))


def test_erd_and_analyze_take_trials_and_a_detector_refuses_them(cli):
    gain = np.where((TIME > 0) & (TIME < 2.5), 0.5, 1)
    signals = eeg(100, 100, alpha=0).reshape(20, 1, 500) / 5 + 30 * gain * np.sin(
        2 * np.pi * 10 * TIME
    )
    events = np.c_[np.arange(20) * 500, np.zeros(20, int), np.arange(20) % 2 + 1]
    epochs = mne.EpochsArray(
        signals * 1e-6,
        mne.create_info(["C3"], 100, "eeg"),
        events,
        -2,
        {"a": 1, "b": 2},
        verbose="error",
    )
    epochs.save("task-epo.fif", verbose="error")
    assert cli("erd", "task-epo.fif")[0] == 0
    result = je.load("results")
    assert result.trials.to_numpy().tolist() == [["C3", "a", 10, 0], ["C3", "b", 10, 0]]
    alpha = result.table.query("band == 'alpha'").set_index("time")["percent"]
    assert_allclose(alpha[[-1.8, -1.0, 1.0, 2.0]], [0, 0, -75, -75], atol=5)
    assert je.erd(epochs, "a", window=(-2, 3), baseline=(-2, -1)).trials["used"].tolist() == [10]
    assert je.analyze("task-epo.fif").power.shape == (20, 1, 141, 50)
    assert "holds epochs" in cli("spindles", "task-epo.fif", "--out", "other")[2]


def test_header_with_one_missing_name(tmp_path):
    means = np.array([100, 200])[:, None]
    table = pd.DataFrame(np.c_[1.6e9 + np.arange(2000) / 100, (DATA + means).T, np.zeros(2000)])
    (tmp_path / "a.csv").write_text(
        "timestamps,TP9,AF7\n" + table.to_csv(header=False, index=False)
    )
    (tmp_path / "r.csv").write_text(
        "TP9,AF7\n" + table[[1, 2]].set_axis(range(1, 2001)).to_csv(header=False)
    )
    for raw in (je.read(tmp_path / "a.csv"), je.read(tmp_path / "r.csv", fs=100)):
        assert raw.ch_names == ["TP9", "AF7"]
        assert_allclose(raw.get_data() * 1e6, DATA + means)


def test_an_event_row_before_the_first_sample_hides_no_header(tmp_path):
    rows = [
        f"2024-01-01 10:00:{n / 100:06.3f},0.{n % 97 + 400},{value + 800:.3f}"
        for n, value in enumerate(DATA[0])
    ]
    top = ["TimeStamp,Delta_TP9,RAW_TP9,Elements", "2024-01-01 09:59:59.990,,,/muse/elements/blink"]
    (tmp_path / "a.csv").write_text("\n".join([*top, *rows]))
    raw = je.read(tmp_path / "a.csv")
    assert (raw.ch_names, raw.n_times, list(raw.annotations.description)) == (
        ["RAW_TP9"],
        2000,
        ["/muse/elements/blink"],
    )


def test_header_type_overrides_channel_name(tmp_path):
    depth = raw_of(DATA, 100, ["LAT1", "TEMP1"]).set_channel_types(
        {"LAT1": "seeg", "TEMP1": "seeg"}
    )
    assert je.analyze(depth).to_mne().get_channel_types() == ["seeg", "seeg"]
    labels = ["EEG(sec)", "ECG", "EMG", "EOG(L)", "EEG", "NEW AIR", "SUM"]
    assert je.read(write_edf(tmp_path / "a.edf", dict.fromkeys(labels, EDF["C3"]))).ch_names == [
        "EEG(sec)",
        "EEG",
    ]


def test_bids_channels_units_and_events_are_inherited(tmp_path):
    folder = tmp_path / "sub-01/eeg"
    folder.mkdir(parents=True)
    path = write_edf(
        folder / "sub-01_task-rest_eeg.edf",
        dict.fromkeys(["O1", "HR1", "O2"], (DATA[0] / 1e3, 100, "")),
    )
    (tmp_path / "task-rest_channels.tsv").write_text(
        "name\ttype\tunits\nO1\tEEG\tmV\nHR1\tSEEG\tmV\nO2\tEOG\tmV\n"
    )
    (tmp_path / "task-other_events.tsv").write_text("onset\tduration\ttrial_type\n9\t0\twrong\n")
    (tmp_path / "sub-01/sub-01_events.tsv").write_text("onset\tduration\ttrial_type\n5\t0\tgo\n")
    raw = je.read(path)
    assert (raw.ch_names, raw.get_channel_types()) == (["O1", "HR1"], ["eeg", "seeg"])
    assert_allclose(raw.get_data()[0] * 1e6, DATA[0], atol=0.02)
    assert list(raw.annotations.description) == ["go"]
    assert je.erd(path, channels="O1").trials.to_numpy().tolist() == [["O1", "go", 1, 0]]


def test_bids_types_select_contacts_named_like_other_sensors(tmp_path):
    path = write_edf(tmp_path / "sub-01_ieeg.edf", dict.fromkeys(["LAT1", "HR1"], EDF["C3"]))
    (tmp_path / "sub-01_channels.tsv").write_text("name\ttype\nLAT1\tSEEG\nHR1\tSEEG\n")
    assert je.read(path).ch_names == ["LAT1", "HR1"]


def test_rate_is_found_in_any_metadata_location(tmp_path):
    body = pd.DataFrame(DATA.T).to_csv(header=False, index=False)
    (tmp_path / "a.csv").write_text("samplerate..= 100.000\nC3, C4\n" + body)
    (tmp_path / "b.csv").write_text("title:x, sampling:100, labels:C3 C4, chan:2\n" + body)
    np.savez(tmp_path / "a.npz", data=DATA, sf=100, chan=["C3", "C4"])
    saved(tmp_path / "a.mat", LFP=DATA, t=np.arange(1, 2001) / 100, labels=LABELS)
    for name in ("a.csv", "b.csv", "a.npz", "a.mat"):
        raw = je.read(tmp_path / name)
        assert (raw.ch_names, raw.info["sfreq"]) == (["C3", "C4"], 100), name


def test_an_arrays_time_and_trigger_rows_are_not_eeg(tmp_path):
    np.save(
        tmp_path / "a.npy",
        np.vstack([np.arange(2000) / 100, DATA, 4 * (np.arange(2000) // 5 == 100)]),
    )
    raw = je.read(tmp_path / "a.npy")
    assert (raw.ch_names, raw.info["sfreq"], list(raw.annotations.onset)) == (
        ["row1", "row2"],
        100,
        [5],
    )


def test_info_shows_partial_metadata_without_rate(cli):
    np.savetxt("a.csv", DATA.T, delimiter=",", header="C3,C4", comments="")
    status, output, message = cli("info", "a.csv", "--json")
    facts = json.loads(output)
    assert (status, facts["fs"], facts["channels"], facts["samples"]) == (
        0,
        None,
        ["C3", "C4"],
        2000,
    )
    assert "--fs" in message


def test_limits_hold_for_wide_and_for_compressed_files(tmp_path):
    (tmp_path / "wide.csv").write_text((",".join(["1.5"] * 3000) + "\n") * 3100)
    (tmp_path / "short.csv").write_text(
        ",".join(f"ch{n}" for n in range(3000)) + ("\n" + "1.5," * 2999 + "2") * 200
    )
    (tmp_path / "filler.csv.gz").write_bytes(gzip.compress(b"1.5\n" * 2**20) * 40)
    with zipfile.ZipFile(tmp_path / "filler.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.npy", bytes(2**27))
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("eeg", (64, 2**30), "f4", chunks=True)
    for name in ("wide.csv", "short.csv", "filler.csv.gz", "filler.npz", "huge.h5"):
        with pytest.raises(je.InputError, match="limit"):
            je.read(tmp_path / name, fs=100)


def test_any_file_of_an_older_curry_recording_opens_it(tmp_path):
    curry(tmp_path).rename(tmp_path / "a.dat")
    header = (tmp_path / "a.cdt.dpa").rename(tmp_path / "a.dap")
    (tmp_path / "a.rs3").write_text(header.read_text())
    for path in tmp_path.iterdir():
        raw = je.read(path)
        assert raw.ch_names == ["C3", "C4"]
        assert_allclose(raw.get_data() * 1e6, DATA, atol=1e-3)


def test_micromed_events_after_a_pause_keep_their_times(tmp_path):
    path, first_sample = micromed(tmp_path), 700
    content = bytearray(path.read_bytes())
    zones = {
        4: struct.pack("<6I", first_sample, 0, first_sample + 900, 400, 0, 0),
        12: struct.pack("<6I", 1, 100, 250, 2, 300, 600),
    }
    for index, (number, zone) in enumerate(zones.items()):
        struct.pack_into("<II", content, 184 + 16 * number, 1800 + 100 * index, len(zone))
        content[1800 + 100 * index : 1800 + 100 * index + len(zone)] = zone
    path.write_bytes(content)
    raw = je.read(path)
    annotations = raw.annotations
    rows = zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    assert list(rows) == [(1, 1.5, "1"), (3, 8, "2"), (4, 5, "BAD_gap"), (10, 0, "7")]
    assert_allclose(raw.get_data()[:, 900:] * 1e6, DATA[:, 400:], atol=0.02)
    start = datetime.datetime(2024, 1, 1, 10, tzinfo=datetime.UTC)
    assert (raw.info["meas_date"] - start).total_seconds() == first_sample / 100


def test_ant_disconnection_is_bad_until_the_reconnection(tmp_path, monkeypatch):
    disconnections = {"start": [300, 1800], "stop": [750]}
    monkeypatch.setattr("antio.parser.read_triggers", lambda _: ([], [], [], [], disconnections))
    annotations = je.read(ant(tmp_path)).annotations
    assert set(annotations.description) == {"BAD_disconnection"}
    assert_allclose([annotations.onset, annotations.duration], [[3, 18], [4.5, 2]])
