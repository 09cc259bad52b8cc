"""The filters that files state, and what `read` hands on to MNE."""

import math

import edfio
import mne
import numpy as np
import pytest

import jaxeeg as je
from jaxeeg.io.channels.passbands import parse_bids_cutoffs, parse_prefiltering
from jaxeeg.io.read import find_main_file, open_file, select_reader
from tests.support import eeg, raw_of, write_csv

SIGNAL, NONE = eeg(10, 200), math.inf


def filtered_edf(path, **fields):
    signals = [
        edfio.EdfSignal(SIGNAL, 200, label=label, physical_dimension="uV", prefiltering=text)
        for label, text in fields.items()
    ]
    edfio.Edf(signals).write(path)
    return path


@pytest.mark.parametrize(
    ("text", "band"),
    [
        ("HP:0.1Hz LP:75Hz N:50", (0.1, 75)),
        ("HP: DC; LP: 417 Hz", (0, 417)),
        ("HP:0Hz LP:0Hz N:0Hz", (0, NONE)),
        ("LP:35,5 Hz HP:,3 Hz", (0.3, 35.5)),
        ("HP:10s LP:1kHz", (0.0159, 1000)),
        ("TC 0.3 HF 70", (0.5305, 70)),
        ("LFF=1 HFF=70 Notch=60", (1, 70)),
        ("Highpass: 5.0e-01Hz, Lowpass: off", (0.5, NONE)),
        ("HP:70Hz LP:0.5Hz", (0.5, 70)),
        ("HP:16Hz Rectification LP:0.7Hz", (0, 0.7)),
        ("0.5-35 Hz", (0.5, 35)),
        ("Notch 48-52 Hz", (0, NONE)),
        ("HP:-1.000 LP:-1.000", (0, NONE)),
        ("1,16", (0, NONE)),
    ],
)
def test_spellings_of_prefiltering(text, band):
    assert parse_prefiltering(text) == pytest.approx(band, abs=1e-4)


def test_each_channel_keeps_its_own_filter(tmp_path):
    fields = {"EMG": "HP:10Hz LP:90Hz", "C3": "HP:0.3Hz LP:35Hz", "C4": "HP:1Hz LP:100Hz", "Oz": ""}
    path, own = filtered_edf(tmp_path / "a.edf", **fields), {"C3": (0.3, 35), "C4": (1, NONE)}
    assert open_file(path).filtered == open_file(je.read(path)).filtered == own
    assert open_file(path, channels="C4").filtered == {"C4": (1, NONE)}
    for channels, band in {"C3": (0.3, 35), "C3,C4": (0.3, 100), "C3,Oz": (0, 100)}.items():
        info = je.read(path, channels=channels).info
        assert (info["highpass"], info["lowpass"]) == band

    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    assert open_file(raw).filtered == own
    raw.pick(["C4", "C3"]).rename_channels({"C3": "Cz"}).filter(None, 20, verbose="error")
    assert open_file(raw).filtered == {"C4": (1, 20), "Cz": (0.3, 20)}


def test_mne_passband_persists_through_files_and_epochs(tmp_path):
    raw = raw_of(SIGNAL, 200, ["Cz"])
    assert open_file(raw).filtered == {}
    raw.filter(2, 30, verbose="error").save(tmp_path / "a_raw.fif", verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, 2, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    for name in ("a_raw.fif", "a-epo.fif"):
        assert open_file(tmp_path / name).filtered == {"Cz": (2, 30)}
        info = je.read(tmp_path / name).info
        assert (info["highpass"], info["lowpass"]) == (2, 30)


def test_brainvisions_amplifier_and_software_filters_both_count(tmp_path):
    (tmp_path / "a.eeg").write_bytes(np.c_[SIGNAL, SIGNAL].astype("<f4").tobytes())
    header = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile=a.eeg
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels=2
SamplingInterval=5000
MarkerFile=a.vmrk
[Binary Infos]
BinaryFormat=IEEE_FLOAT_32
[Channel Infos]
Ch1=C3,,1,uV
Ch2=EEG 2,,1,uV
[Comment]
Channels
--------
#     Name      Phys. Chn.    Resolution / Unit   Low Cutoff [s]   High Cutoff [Hz]   Notch [Hz]
1     C3          1                0.5 uV             10              250              Off
2     EEG 2       2                0.5 uV             DC              70               Off

S o f t w a r e  F i l t e r s
==============================
#     Low Cutoff [s]   High Cutoff [Hz]   Notch [Hz]
1      Off              30                 50
2      0.1              80                 Off
"""
    (tmp_path / "a.vhdr").write_text(header, newline="\r\n")
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\n[Marker Infos]\n"
    )
    assert open_file(tmp_path / "a.vhdr").filtered == {
        "C3": pytest.approx((0.0159, 30), abs=1e-4),
        "EEG 2": pytest.approx((1.5915, 70), abs=1e-4),
    }


@pytest.mark.parametrize(
    ("cells", "band"),
    [
        (("0.1", "40"), (0.1, 40)),
        (("40", "0.1"), (0.1, 40)),
        (("n/a", "0.5"), (0.5, NONE)),
        (("70", "0"), (0, 70)),
        (("8", "Inf"), (8, NONE)),
        (("DC", "8"), (0, 8)),
        (("n/a", "n/a"), (0, NONE)),
    ],
)
def test_bids_cutoffs_in_either_order(cells, band):
    assert parse_bids_cutoffs(*cells) == band


def test_sidecar_cutoffs_override_header(tmp_path):
    path = filtered_edf(tmp_path / "sub-1_task-a_eeg.edf", C3="HP:0.3Hz LP:70Hz", C4="LP:70Hz")
    (tmp_path / "sub-1_task-a_channels.tsv").write_text(
        "name\ttype\tunits\tlow_cutoff\thigh_cutoff\nC3\tEEG\tuV\t30\t1\nC4\tEEG\tuV\t0.0\t100.0\n"
    )
    assert open_file(path).filtered == {"C3": (1, 30), "C4": (0, 70)}


def test_read_gives_standard_positions_unless_the_file_has_its_own(tmp_path):
    path = write_csv(tmp_path / "a.csv", [SIGNAL] * 3, 200, ["C3", "c4.", "EEG 7"])
    left, right, unknown = (each["loc"][:3] for each in je.read(path).info["chs"])
    assert left[0] < -0.05 < 0.05 < right[0]
    assert np.isnan(unknown).all()
    own = mne.channels.make_dig_montage({"C3": [-0.07, 0, 0.07]}, coord_frame="head")
    raw_of(SIGNAL, 200, ["C3"]).set_montage(own).save(tmp_path / "a_raw.fif", verbose="error")
    place = je.read(tmp_path / "a_raw.fif").info["chs"][0]["loc"][:3]
    assert place == pytest.approx([-0.07, 0, 0.07])


@pytest.mark.parametrize(
    "files",
    [
        "a.dat a.dap a.rs3 a.cef",
        "a.b.cdt a.b.cdt.dpa a.b.cdt.cef",
        "a.cdt a.cdt.dpo a.cdt.ceo",
        "a.easy a.info",
        "a.vhdr a.dat a.vmrk",
        "a.lay a.dat",
        "A.EEG A.21E A.PNT A.LOG",
    ],
)
def test_sidecar_files_resolve_to_main_file(tmp_path, files):
    main, *others = paths = [tmp_path / name for name in files.split()]
    for path in paths:
        path.write_text("1\n")
    assert select_reader(main)
    assert find_main_file(main) is None
    assert {find_main_file(path) for path in others} == {main}
