"""What an LSL stream states, on a stand-in for the network."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.streaming import sources
from tests.support import eeg


class Queue:
    """Gives chunks as liblsl does: it waits out the timeout unless `max_samples` have come."""

    def __init__(self, chunks):
        self.chunks, self.kept_waiting = list(chunks), 0.0

    def pull_chunk(self, timeout=0.0, max_samples=1024):
        values, stamps = self.chunks.pop(0) if self.chunks else (np.empty((0, 2)), np.empty(0))
        if len(stamps) > max_samples:
            self.chunks.insert(0, (values[max_samples:], stamps[max_samples:]))
        elif 0 < len(stamps) < max_samples:
            self.kept_waiting += timeout
        return values[:max_samples], stamps[:max_samples]


def opened(monkeypatch, dtype):
    values = np.tile(eeg(2, 100)[:, None] * 1e-6, 2)
    info = mock.Mock(dtype=dtype, sfreq=100.0, n_channels=2)
    info.get_channel_names.return_value = ["HR1", "Cz"]
    info.get_channel_types.return_value = ["seeg", "eog"]
    info.get_channel_units.return_value = ["-6", "-6"]
    # Between its two chunks the sender's clock is set forward by 50 s.
    stamps = np.arange(200) / 100 + 50 * (np.arange(200) >= 100)
    queue = Queue(zip(np.split(values, 2), np.split(stamps, 2), strict=True))
    inlet = mock.Mock()
    inlet.return_value.get_sinfo.return_value = info
    inlet.return_value.time_correction.side_effect = [0, TimeoutError, -50]
    inlet.return_value.pull_chunk = queue.pull_chunk
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", lambda **_: [info])
    monkeypatch.setattr("mne_lsl.lsl.StreamInlet", inlet)
    return sources.open_lsl_source("amp", 0.01), queue


def test_lsl_source_applies_types_checks_units_and_corrects_clock_offset(monkeypatch):
    source, _ = opened(monkeypatch, np.float32)
    with pytest.warns(je.JaxeegWarning) as caught:
        assert np.hstack(list(source.blocks)).shape == (1, 200)
    assert "look like volts" in str(caught[0].message)
    assert source.channels == ["HR1"]


@pytest.mark.filterwarnings("ignore::jaxeeg.JaxeegWarning")
def test_lsl_source_yields_available_samples_immediately(monkeypatch):
    source, queue = opened(monkeypatch, np.float32)
    assert_allclose(np.hstack(list(source.blocks))[0], eeg(2, 100) * 1e-6)
    assert queue.kept_waiting == 0


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300, -1])
def test_a_speed_or_timeout_out_of_range_is_refused(monkeypatch, tmp_path, value):
    monkeypatch.setattr("mne_lsl.lsl.resolve_streams", lambda **_: [])
    with pytest.raises(je.InputError, match=r"timeout.* must lie"):
        sources.open_lsl_source("amp", value)
    with pytest.raises(je.InputError, match=r"speed.* must lie"):
        sources.replay_file(tmp_path / "rest.csv", value)


def test_a_stream_of_text_is_refused(monkeypatch):
    with pytest.raises(je.InputError, match="carries text"):
        opened(monkeypatch, "string")
