"""What MNE's objects, FieldTrip's structures and masked arrays hold beside their samples."""

import mne
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.channels.positions import create_info_with_positions, fit_head_sphere
from jaxeeg.io.read import open_file
from tests.support import eeg, raw_of

SIGNALS = np.array([eeg(4, 100, seed) for seed in range(3)])


def with_triggers(**lines):
    codes = np.zeros((len(lines), 400))
    for row, pulses in zip(codes, lines.values(), strict=True):
        for second, code in pulses.items():
            row[100 * second : 100 * second + 5] = code
    info = mne.create_info(["Cz", *lines], 100, ["eeg", *["stim"] * len(lines)])
    return mne.io.RawArray(np.r_[SIGNALS[:1] * 1e-6, codes], info, verbose="error")


def events(raw):
    return sorted((mark.onset, mark.text) for mark in open_file(raw).annotations)


def test_every_trigger_channel_is_read_once():
    neuromag = with_triggers(STI001={1: 5}, STI002={2: 5}, STI101={1: 1, 2: 2}, STI201={3: 9})
    assert events(neuromag) == [(1, "1"), (2, "2")]
    assert events(with_triggers(A={1: 1, 2: 2}, B={1: 1, 3: 2})) == [
        (1, "1"),
        (1, "B/1"),
        (2, "2"),
        (3, "B/2"),
    ]
    assert events(with_triggers(A={}, B={1: 4, 2: 7})) == [(1, "4"), (2, "7")]
    egi = with_triggers(DIN1={1: 1}, resp={2: 1})
    assert events(egi) == [(1, "DIN1"), (2, "resp")]
    egi.set_annotations(mne.Annotations([1, 2], 0, ["DIN1", "resp"]))
    assert events(egi) == [(1, "DIN1"), (2, "resp")]


def test_inactive_projector_warns_and_is_kept(tmp_path):
    raw = raw_of(SIGNALS, 100).set_eeg_reference(projection=True, verbose="error")
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    epochs = mne.make_fixed_length_epochs(raw, 2, proj=False, verbose="error")
    assert "1 projector not yet applied" in open_file(epochs).warnings[0]
    with pytest.warns(je.JaxeegWarning, match="not yet applied.*Average EEG reference"):
        read = je.read(path)
    assert_allclose(read.get_data() * 1e6, SIGNALS, atol=1e-4)
    applied = read.apply_proj(verbose="error")
    assert_allclose(applied.get_data() * 1e6, SIGNALS - SIGNALS.mean(axis=0), atol=1e-4)
    assert not open_file(applied).warnings
    assert not open_file(path, reference="average").warnings
    assert not je.read(path, reference="C1").info["projs"]


def test_a_condition_with_no_trials_left(tmp_path):
    rows = np.array([[0, 0, 1], [100, 0, 2], [200, 0, 1]])
    raw = raw_of(SIGNALS, 100)
    epochs = mne.Epochs(raw, rows, {"a": 1, "b": 2}, 0, 0.99, None, preload=True, verbose="error")
    epochs.drop([1], verbose="error").save(tmp_path / "a-epo.fif", verbose="error")
    with pytest.warns(je.JaxeegWarning, match="no trial of b"):
        read = je.read(tmp_path / "a-epo.fif")
    assert (len(read), read.event_id) == (2, {"a": 1})


@pytest.mark.parametrize("shape", [(3, 40, 25), (30, 40, 25), (1, 40, 25), (30, 4, 25)])
def test_fieldtrips_trials_are_channels_by_time(tmp_path, shape):
    values = np.random.default_rng(0).normal(0, 20, shape)
    trial, time = np.empty((2, shape[0]), object)
    for index, each in enumerate(values):
        trial[index], time[index] = each, np.arange(-5, 20) / 100
    labels = [f"E{number + 1}" for number in range(shape[1])]
    data = {"trial": trial, "time": time, "label": np.array(labels, object), "fsample": 100.0}
    data["elec"] = {"label": np.array(labels[::-1], object)}
    scipy.io.savemat(tmp_path / "a.mat", {"data": data})
    read = je.read(tmp_path / "a.mat")
    assert (read.ch_names, read.times[0]) == (labels, -0.05 * (shape[0] > 1))
    assert_allclose(read.get_data().reshape(shape) * 1e6, values)


def test_masked_samples_are_missing():
    hidden = np.arange(400) % 100 == 45
    masked = np.ma.masked_equal(np.where(hidden, -9999, SIGNALS), -9999)
    for source in (masked, list(masked)):
        assert_allclose(open_file(source, fs=100).load(), np.where(hidden, np.nan, SIGNALS))
    stages = je.read_hypnogram(np.ma.masked_equal([0, 9, 2], 9), epoch=30)["stage"]
    assert list(stages) == ["0", "?", "2"]


def electrodes(heights, centre):
    turns = np.arange(len(heights)) * 2.4
    rings = np.sqrt(1 - heights**2)
    places = centre + 0.09 * np.c_[rings * np.cos(turns), rings * np.sin(turns), heights]
    return create_info_with_positions(
        [f"E{n}" for n in range(len(places))], 100, ["eeg"] * len(places), places
    )


def test_head_sphere_fits_positions():
    info = electrodes(np.linspace(0, 0.95, 20), np.array([0, 0.01, 0.045]))
    assert fit_head_sphere(info) == pytest.approx((0, 0.01, 0.045, 0.09), abs=1e-4)
    fiducials = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    with info._unlock():
        info["dig"] = mne.channels.make_dig_montage(**fiducials, coord_frame="head").dig
    assert fit_head_sphere(info) == pytest.approx((0, 0.01, 0.045, 0.09), abs=1e-4)
