"""EDF, array files and Raw objects that the tests make."""

import edfio
import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.annotations.loading import read_events
from jaxeeg.io.channels import names
from tests.support import eeg, raw_of, write_edf

SIGNAL = eeg(10, 100)


def test_eeg_keeps_its_own_rate_beside_faster_channels(tmp_path):
    channels = {
        "EMG": (eeg(10, 500), 500, "uV"),
        "EEG C3": (SIGNAL, 100, "uV"),
        "Sat": (SIGNAL[:10], 1, "%"),
    }
    raw = je.read(write_edf(tmp_path / "a.edf", channels))
    assert (raw.ch_names, raw.info["sfreq"]) == (["EEG C3"], 100)
    assert_allclose(raw.get_data()[0] * 1e6, SIGNAL, atol=0.01)


@pytest.mark.parametrize(
    ("unit", "scale"), [("V", 1e-6), ("mV", 1e-3), ("uv", 1), ("nV", 1e3), ("UV", 1)]
)
def test_every_spelling_of_a_voltage(tmp_path, unit, scale):
    raw = je.read(write_edf(tmp_path / "a.edf", {"Cz": (SIGNAL * scale, 100, unit)}))
    assert_allclose(raw.get_data()[0] * 1e6, SIGNAL, atol=0.01)


def test_a_blank_unit_is_not_called_microvolts(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Cz": (SIGNAL, 100, "")})
    with pytest.warns(je.JaxeegWarning, match="not a voltage"):
        raw = je.read(path)
    result = je.analyze(raw)
    assert result.unit == "a.u."
    assert "µV" not in je.render_report(result) + result.describe()
    assert je.analyze(path, unit="uV").unit == "µV"


def test_truncated_edf_returns_complete_records(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Cz": (SIGNAL, 100, "uV")})
    path.write_bytes(path.read_bytes()[:-450])
    with pytest.warns(je.JaxeegWarning, match="claims 10 records, and the 7"):
        assert_allclose(je.read(path).get_data()[0] * 1e6, SIGNAL[:700], atol=0.01)


@pytest.mark.parametrize(
    ("place", "text", "message"),
    [
        (252, b"9999", "limit is 2048"),
        (252, b"900 ", "cut off"),
        (472, b"99999999", "not one whole record"),
        (244, b"99999999", "hours"),
    ],
)
def test_oversized_header_is_rejected(tmp_path, place, text, message):
    path = write_edf(tmp_path / "a.edf", {"Cz": (SIGNAL, 100, "uV")})
    content = path.read_bytes()
    path.write_bytes(content[:place] + text + content[place + len(text) :])
    with pytest.raises(je.InputError, match=message):
        je.read(path)


def test_oversized_numpy_header_is_rejected(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (64, 10**10)}
        )
        file.write(bytes(800))
    with pytest.raises(je.InputError, match="damaged"):
        je.read(tmp_path / "a.npy", fs=100)


@pytest.mark.parametrize("ending", [".mat", ".npz"])
def test_array_files_with_their_rate_and_labels(tmp_path, ending):
    variables = {
        "data": np.c_[SIGNAL, -SIGNAL],
        "srate": 100,
        "labels": ["C3", "C4"],
        "time": np.arange(5000.0),
    }
    path = tmp_path / f"a{ending}"
    scipy.io.savemat(path, {"EEG": variables}) if ending == ".mat" else np.savez(path, **variables)
    raw = je.read(path)
    assert (raw.ch_names, raw.info["sfreq"]) == (["C3", "C4"], 100)
    assert_allclose(raw.get_data()[1] * 1e6, -SIGNAL)


def test_arrays_of_equal_size_require_variable(tmp_path):
    np.savez(tmp_path / "a.npz", before=SIGNAL, after=2 * SIGNAL)
    with pytest.raises(je.InputError, match=r"variable=.*before"):
        je.read(tmp_path / "a.npz", fs=100)
    assert_allclose(
        je.read(tmp_path / "a.npz", fs=100, variable="after").get_data()[0] * 1e6, 2 * SIGNAL
    )


def test_cropping_keeps_annotations_aligned(tmp_path):
    raw = raw_of(SIGNAL, 100).set_annotations(mne.Annotations([6.0], [1.0], ["eyes"]))
    raw.crop(1).save(tmp_path / "a_raw.fif", verbose="error")
    part = je.read(tmp_path / "a_raw.fif", start=2, stop=8)
    assert_allclose(part.get_data()[0] * 1e6, SIGNAL[300:900], rtol=1e-6)
    assert_allclose(part.annotations.onset, [3.0])


def test_names_match_whatever_their_case_dots_and_prefix():
    labels = ["O2..", "EEG Fpz-Cz", "EEG.AF3", "C3-A2", "C4-A1", "C4-M1"]
    assert [
        names.find_channel_index(name, labels) for name in ("o2", "fpz-cz", "af3", "C3", "EEG O2")
    ] == [
        0,
        1,
        2,
        3,
        0,
    ]
    with pytest.raises(je.InputError, match="could be C4-A1, C4-M1"):
        names.find_channel_index("C4", labels)


def test_polysomnogram_sensors_are_excluded_by_name():
    others = [
        "VEO",
        "HEO",
        "LEMG",
        "LLeg",
        "RLeg",
        "Airflow",
        "Cannula",
        "Therm",
        "PTAF",
        "Plet",
        "RAT",
        "LOC",
        "SpO2",
    ]
    assert [name for name in others if not names.infer_kind_from_name(name)] == []
    assert not names.infer_kind_from_name("Rat1 EEG")


def test_triggers_and_annotations_of_a_discontinuous_edf_keep_their_times(tmp_path):
    status = edfio.EdfSignal(
        7.0 * (np.arange(1000) // 10 == 61), 100, label="Status", physical_range=(-32768, 32767)
    )
    signals = [
        edfio.EdfSignal(SIGNAL, 100, label=name, physical_dimension="uV") for name in ("C3", "C4")
    ]
    content = edfio.Edf(
        [*signals, status], annotations=[edfio.EdfAnnotation(1, 1, "BAD_x@@C3")]
    ).to_bytes()
    content = content.replace(b"EDF+C", b"EDF+D")
    for second in range(5, 10):  # a gap of 10 s after the fifth record
        content = content.replace(b"+%d\x14\x14\0\0" % second, b"+1%d\x14\x14\0" % second)
    (tmp_path / "A.EDF").write_bytes(content)
    marks = je.read(tmp_path / "A.EDF").annotations
    assert list(marks.description) == ["BAD_x", "BAD_gap", "7"]
    assert_allclose(marks.onset, [1, 5, 16.1], atol=1e-6)
    assert marks.ch_names[0] == ("C3",)


def test_events_count_from_first_sample_and_use_composite_trigger(tmp_path):
    codes = 3.0 * (np.arange(1000) // 10 == 70)
    info = mne.create_info(["Cz", "STI 001", "STI 014"], 100, ["eeg", "stim", "stim"])
    raw = mne.io.RawArray(
        [SIGNAL * 1e-6, 5 * (codes > 0), codes], info, first_samp=4300, verbose="error"
    )
    raw.set_annotations(mne.Annotations([4.0], [0], ["go"])).save(
        tmp_path / "a_raw.fif", verbose="error"
    )
    assert read_events(tmp_path / "a_raw.fif")[["onset", "trial_type"]].to_numpy().tolist() == [
        [4, "go"],
        [7, "3"],
    ]
    for annotations in (raw.annotations, mne.Annotations([4.0], [0], ["new"])):
        assert read_events(annotations, raw)["onset"].tolist() == [4]


def test_bids_sidecars(tmp_path):
    path = write_edf(
        tmp_path / "sub-1_eeg.edf", dict.fromkeys(["A1", "A2", "A3"], (SIGNAL, 100, "uV"))
    )
    (tmp_path / "sub-1_channels.tsv").write_text(
        "name\ttype\tstatus\nA1\tEEG\tgood\nA2\tEOG\tgood\nA3\tEEG\tbad\n"
    )
    raw = je.read(path)
    assert (raw.ch_names, raw.info["bads"]) == (["A1", "A3"], ["A3"])
    rows = [
        "onset\tduration\ttrial_type",
        "0.5\tn/a\tstart",
        *(f"{n}.5\tn/a\t{n}" for n in range(1, 9)),
    ]
    (tmp_path / "events.tsv").write_text("\n".join(rows))
    assert read_events(tmp_path / "events.tsv")["onset"].tolist() == [n + 0.5 for n in range(9)]
    (tmp_path / "events.tsv").write_text("latency\ttype\n129\tgo\n385\tgo\n")
    with pytest.raises(je.InputError, match="may count samples"):
        read_events(tmp_path / "events.tsv")
