"""Recordings as headsets and labs save them, against what is known to be in them."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je

pytestmark = pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
REFUSED = {"edf/hypnogram_only.edf": "only annotations", "gdf/ecg_1ch.gdf": "no EEG channel"}
NO_RATE = ["brainflow/", "emotiv/insight", "ascii/N2", "mat/"]
HEART = ["ECG", "pulse"]  # listed for the signal generator's file, but named as heart signals


def test_every_sample_file(data):
    for name, expected in json.loads((data / "files/expected.json").read_text()).items():
        path, options = data / "files" / name, {}
        if name in REFUSED:
            with pytest.raises(je.InputError, match=REFUSED[name]):
                je.read(path)
            continue
        if name.startswith(tuple(NO_RATE)):
            with pytest.raises(je.InputError, match="fs="):
                je.read(path)
            options = {"fs": 250}
        raw = je.read(path, **options)
        rate = (
            options.get("fs") or expected["sampling_rate_hz"] or expected["rate_from_timestamps_hz"]
        )
        assert raw.info["sfreq"] == pytest.approx(rate, rel=2e-4), name
        labels = [re.sub(r"-\d$", "", label) for label in raw.ch_names]
        assert labels == [label for label in expected["eeg_channels"] if label not in HEART], name
        values = raw.get_data()[0] * 1e6
        values = values[np.isfinite(values)]  # gaps are kept as missing samples
        assert len(values) == expected["n_samples"], name
        assert_allclose(
            values[:3],
            expected["first3_uV"] or expected["first3_raw"],
            rtol=1e-6,
            atol=1e-6,
            err_msg=name,
        )
        assert values.std() == pytest.approx(
            expected.get("std_raw", expected["std_uV"]), rel=1e-4
        ), name
        texts = [text.strip() for text in raw.annotations.description if text != "BAD_gap"]
        if "annotations_first5" in expected:
            assert texts[:5] == [text.strip() for text in expected["annotations_first5"]], name


def test_gaps_of_discontinuous_edf_preserve_later_times(data):
    values = je.read(data / "files/edf/plusD_with_gaps.edf").get_data()[0]
    assert np.flatnonzero(np.isfinite(values[::200])).tolist() == [
        0,
        2,
        4,
        5,
        6,
        7,
        8,
        9,
        12,
        15,
        19,
    ]


def test_a_channel_that_is_not_eeg_is_read_when_named(data):
    raw = je.read(data / "files/gdf/ecg_1ch.gdf", channels="ecg")
    assert_allclose(raw.get_data()[0, :3] * 1e6, [-9.672, -9.672, -8.866], rtol=1e-6)
    slow = je.read(data / "files/edf/uneven_rates_volts.edf", channels=["0.2Hz Blk 1/0uV"])
    assert slow.info["sfreq"] == 12.8


def test_arff_and_matlab_files_provide_channel_names(data):
    arff = je.read(data / "eye_state/EEG_Eye_State.arff", fs=128)
    assert (arff.ch_names[0], len(arff.ch_names), arff.n_times) == ("AF3", 14, 14980)
    matlab = je.read(data / "dorsiflexion/dorsiflexions.mat")
    assert (matlab.ch_names[4], matlab.info["sfreq"], matlab.n_times) == ("Cz", 250, 137420)


@pytest.mark.parametrize("name", ["brainvision/test.vhdr", "eeglab/test_raw_chanloc.set"])
def test_a_header_without_its_data_names_the_missing_file(data, tmp_path, name):
    header = tmp_path / name.split("/")[1]
    header.write_bytes((data / "files" / name).read_bytes())
    with pytest.raises(je.InputError, match=r"missing.*\.(eeg|fdt)"):
        je.read(header)


@pytest.mark.parametrize(
    "name",
    [
        "brainvision/test.eeg",
        "eeglab/test_raw_chanloc.fdt",
        "fif/resting_EO_200Hz_raw.fif",
        "xdf/clock_resets.xdf",
    ],
)
def test_truncated_file_returns_complete_samples_or_reports_cause(data, tmp_path, name):
    source = data / "files" / name
    for sibling in source.parent.glob(source.stem + ".*"):
        content = sibling.read_bytes()
        (tmp_path / sibling.name).write_bytes(
            content[: len(content) // 3 + 1] if sibling == source else content
        )
    whole = je.read(source).get_data()
    try:
        with pytest.warns(je.JaxeegWarning, match="cut off"):
            part = je.read(tmp_path / source.name).get_data()
    except je.InputError as error:
        assert "damaged" in str(error)
    else:
        assert 0 < part.shape[1] < whole.shape[1]
        assert_allclose(part, whole[:, : part.shape[1]])
