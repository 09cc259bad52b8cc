"""References against MNE's."""

import json
import os

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.preprocessing import quality
from jaxeeg.preprocessing.loading import open_any
from jaxeeg.streaming.sources import open_text_source
from tests.support import eeg, raw_of, write_csv, write_edf

NAMES = ["Fz", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1", "O2", "M1", "M2"]
SIGNALS = np.array([eeg(20, 100, seed) + 500 * seed for seed in range(len(NAMES))])
RAW = raw_of(SIGNALS, 100, NAMES)


def microvolts(raw, *names):
    return 1e6 * raw.get_data(list(names))


def test_the_average_is_of_all_the_eeg_also_for_one_channel():
    theirs = RAW.copy().drop_channels(["M1", "M2"]).set_eeg_reference("average", verbose="error")
    assert_allclose(
        open_any(RAW, reference="average", channels="O2").load(), microvolts(theirs, "O2")
    )


def test_named_references_and_differences(tmp_path):
    channels = {
        f"EEG {name}-REF": (signal, 100, "uV") for name, signal in zip(NAMES, SIGNALS, strict=True)
    }
    path = write_edf(tmp_path / "psg.edf", channels)
    theirs = RAW.copy().set_eeg_reference(["M1", "M2"], verbose="error")
    assert_allclose(
        je.read(path, reference="M1,M2").get_data(), theirs.get_data(NAMES[:10]), atol=2e-8
    )
    pairs = mne.set_bipolar_reference(RAW, ["C3", "C4"], ["M2", "M1"], verbose="error")
    ours = je.read(path, channels="C3-M2,C4-M1", start=5)
    assert ours.ch_names == ["C3-M2", "C4-M1"]
    assert_allclose(ours.get_data(), pairs.get_data(ours.ch_names, start=500), atol=2e-8)
    assert len(je.read_hypnogram(["W", "N2"], path, epoch=10, channels="C3-M2")) == 2


def test_the_laplacian_is_mnes_and_a_csd_raw_gives_the_same(tmp_path):
    montage = next(
        n for n in ("colin27_1005", "standard_1005") if n in mne.channels.get_builtin_montages()
    )
    placed = RAW.copy().drop_channels(["M1", "M2"]).set_montage(montage)
    radius, centre, _ = mne.bem.fit_sphere_to_headshape(placed.info, units="m", verbose="error")
    theirs = mne.preprocessing.compute_current_source_density(
        placed, (*centre, radius), verbose="error"
    )
    RAW.save(tmp_path / "eeg_raw.fif", fmt="double", verbose="error")
    ours = je.read(tmp_path / "eeg_raw.fif", reference="laplacian")
    assert set(ours.get_channel_types()) == {"csd"}
    assert_allclose(ours.get_data(), theirs.get_data(), atol=1e-8)
    one, other = (
        open_any(placed, reference="laplacian", channels="C3"),
        open_any(theirs, channels="C3"),
    )
    assert one.unit == other.unit == "mV/m²"
    assert_allclose(one.load(), other.load(), atol=1e-8)


def test_bad_channels_stay_out_of_the_average():
    spoilt = SIGNALS[:10].copy()
    spoilt[0], spoilt[1] = 7.0, 50 * spoilt[1]
    raw = raw_of(spoilt, 100, NAMES[:10])
    raw.info["bads"] = ["F4"]
    recording = open_any(raw, reference="average")
    assert_allclose(recording.load()[3:], spoilt[3:] - spoilt[3:].mean(axis=0))
    assert recording.inferred[-1].endswith("without Fz (flat), F3 (noisy), F4 (marked bad)")
    assert np.diff(quality.assess_quality(recording).get_bad_intervals(0)).sum() == recording.length


def test_a_fault_of_either_channel_is_the_differences_too():
    spoilt = SIGNALS.copy()
    spoilt[3, 500:700], spoilt[11, 1200:1300], spoilt[0, 100] = 1500.0, np.nan, np.nan
    recording = open_any(raw_of(spoilt, 100, NAMES), channels="C3-M2,O1")
    bad = quality.assess_quality(recording).table(recording)
    assert set(bad["channel"]) == {"C3-M2"}
    assert bad.query("reason == 'flat'")["duration"].sum() == pytest.approx(2.6, abs=0.1)
    assert bad.query("reason == 'missing'")["onset"].tolist() == [12]
    assert np.isfinite(open_any(raw_of(spoilt, 100, NAMES), reference="average").load()[1:]).all()


def test_epochs_are_referenced_and_rejected_trial_by_trial():
    loud = SIGNALS[:10].copy()
    loud[8, 650:690] += 900 * np.hanning(40)
    epochs = mne.make_fixed_length_epochs(
        raw_of(loud, 100, NAMES[:10]), 5, preload=True, verbose="error"
    )
    ours = open_any(epochs, reference="average", reject=600).load()
    known = np.isfinite(ours)
    assert_allclose(ours[known], (loud - loud.mean(axis=0))[known], atol=1e-9)
    assert (known.all(axis=1) == (np.arange(10) != 8)).all()
    assert 600 < np.flatnonzero(~known[8]).mean() < 740


def test_live_rows_are_referenced_as_a_file_is(tmp_path):
    path = write_csv(tmp_path / "rows.csv", SIGNALS[[3, 5, 11]], 100, ("C3", "C4", "M2"))
    source = open_text_source(descriptor := os.open(path, os.O_RDONLY), channels="C3-M2")
    assert_allclose(np.hstack(list(source.blocks))[0], SIGNALS[3] - SIGNALS[11], atol=1e-5)
    os.close(descriptor)


def test_a_command_takes_a_difference(cli):
    write_csv("psg.csv", SIGNALS[[3, 11]], 100, ("C3", "M2"))
    assert json.loads(cli("info", "psg.csv", "--channels", "C3-M2", "--json")[1])["channels"] == [
        "C3-M2"
    ]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["C3", "C4"], {"channels": "C3-M2"}, "cannot make 'C3-M2': no channel 'M2'"),
        (["C3-A1", "M2"], {"channels": "C3-M2"}, "different references"),
        (["C3-M2", "M1"], {"reference": "M1"}, "different references"),
        (["C3", "C4"], {"channels": "C3-C3"}, "less itself"),
        (["C3", "EOG"], {"reference": "average"}, "at least 2 good"),
        (["C3", "C4"], {"reference": "laplacian"}, "at least 8 good"),
        (["C3", "C4"], {"reference": "mean"}, "no channel 'mean'"),
        (["C3", "C4"], {"reject": 0}, "above 0"),
    ],
)
def test_invalid_arguments_raise(names, options, message):
    with pytest.raises(je.InputError, match=message):
        open_any(raw_of(SIGNALS[:2], 100, names), **options)


def test_a_flat_reference_or_eye_channel_is_refused():
    raw = raw_of([SIGNALS[0], np.zeros(2000)], 100, ["C3", "M2"])
    for option in ("reference", "eog"):
        with pytest.raises(je.InputError, match=r"M2 of .* is flat"):
            open_any(raw, **{option: "M2"})


def test_one_channels_fault_stays_out_of_the_others_average_with_no_step():
    time = np.arange(2000) / 100
    clean = SIGNALS[:10] + 3 * eeg(20, 100, 99) + 40 * np.arange(10)[:, None] * time
    spoilt = clean.copy()
    spoilt[0, 800:1200] += 3000 * np.sin(12 * time[800:1200])
    raw = raw_of(spoilt, 100, NAMES[:10])
    raw.annotations.append(8, 4, "BAD_electrode", ch_names=[["Fz"]])
    recording = open_any(raw, reference="average")
    whole = recording.load()
    assert np.abs(whole[9] - (clean[9] - clean.mean(axis=0))).max() < 15  # of 300 µV
    assert np.ptp(whole[0, 800:1200]) > 5000  # its own samples are kept
    pieces = [recording.fetch(*pair) for pair in ((0, 900), (900, 1000), (1000, 2000))]
    assert_allclose(np.hstack(pieces), whole, atol=1e-9)


@pytest.mark.parametrize("reference", ["average", "laplacian"])
def test_short_epochs_are_referenced_as_the_raw_is(reference):
    epochs = mne.make_fixed_length_epochs(RAW, 1, preload=True, verbose="error")
    assert_allclose(*(open_any(each, reference=reference).load() for each in (epochs, RAW)))


def test_an_average_is_of_one_type_of_channel():
    mixed = raw_of(SIGNALS[:6], 100, NAMES[:6]).set_channel_types(dict.fromkeys(NAMES[3:6], "seeg"))
    with pytest.raises(je.InputError, match="eeg and seeg channels together"):
        open_any(mixed, reference="average")
    ours = open_any(mixed, reference="average", channels="Fz").load()[0]
    assert_allclose(ours, SIGNALS[0] - SIGNALS[:3].mean(axis=0))


def test_laplacian_is_applied_once_keeps_positions_and_drops_unlocated_channels(tmp_path):
    noisy = raw_of(SIGNALS * np.where(np.arange(12) == 3, 20, 1)[:, None], 100, NAMES)
    noisy.save(tmp_path / "eeg_raw.fif", verbose="error")
    once = je.read(tmp_path / "eeg_raw.fif", reference="laplacian")
    assert once.ch_names == [name for name in NAMES[:10] if name != "C3"]
    assert all(0.05 < np.linalg.norm(each["loc"][:3]) < 0.2 for each in once.info["chs"])
    assert_allclose(open_any(once, reference="laplacian").load(), open_any(once).load())
    assert "reject= is in mV/m²" in open_any(once, reject=300).inferred[-1]
    with pytest.raises(je.InputError, match="no reference to change"):
        open_any(once, reference="average")
    with pytest.raises(je.InputError, match="at C3, which is noisy"):
        open_any(noisy, reference="laplacian", channels="C3")


def test_cable_numbers_are_not_positions_and_unlocated_channel_affects_no_other():
    montage = mne.channels.make_standard_montage("biosemi128")
    raw = raw_of(np.random.default_rng(0).normal(0, 20, (128, 300)), 100, montage.ch_names)
    with pytest.raises(je.InputError, match="at least 8 good"):
        open_any(raw, reference="laplacian")
    raw.set_montage(montage).info["chs"][60]["loc"][:] = np.nan
    assert len(open_any(raw, reference="laplacian").channels) == 127


def test_coplanar_electrodes_give_laplacian_of_plausible_amplitude():
    line = raw_of(SIGNALS[:9], 100, ["Fpz", "AFz", "Fz", "FCz", "Cz", "CPz", "Pz", "POz", "Oz"])
    along, over = (open_any(each, reference="laplacian").load().std(axis=1) for each in (line, RAW))
    assert 0.3 < along.mean() / over.mean() < 3


def test_an_average_of_mostly_bad_channels_is_bad():
    spoilt = SIGNALS[:10].copy()
    spoilt[1:, 500:900] = np.nan
    recording = open_any(raw_of(spoilt, 100, NAMES[:10]), reference="average")
    assert quality.assess_quality(recording).get_bad_intervals(0).tolist() == [[500, 900]]


def test_located_contacts_keep_standard_scalp_positions():
    contacts = {f"G{n}": [0.01 * n, 0.01, 0.05] for n in range(12)}
    raw = raw_of(np.r_[SIGNALS, SIGNALS[::-1]], 100, [*NAMES, *contacts])
    raw.set_channel_types(dict.fromkeys(contacts, "ecog"))
    raw.set_montage(
        mne.channels.make_dig_montage(contacts, coord_frame="head"), on_missing="ignore"
    )
    assert_allclose(*(open_any(each, reference="laplacian").load() for each in (raw, RAW)))
