"""GDF 2 files, written as BioSig lays them out."""

import struct

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxeeg.io.read import open_file
from tests.support import eeg

START = 1546419600  # 2019-01-02 09:00:00
INT16, INT24, FLOAT32 = 3, 279, 16
SIGNAL = eeg(4, 250)


def write_gdf(path, version, channels, third_header=b"", event_table=b""):
    """Write 4 s in records of 0.2 s. `channels` maps a label to its µV and its sample type."""
    count, third_header = len(channels), third_header.ljust(256 * bool(third_header), b"\0")
    fixed = bytearray(f"GDF {version:.2f}".encode().ljust(256, b"\0"))
    struct.pack_into("<Q", fixed, 168, round((719_529 + START / 86_400) * 2**32))
    struct.pack_into("<H", fixed, 184, 1 + count + len(third_header) // 256)
    fixed[244:252] = struct.pack("<II", 1, 5) if version < 2.21 else struct.pack("<d", 0.2)
    struct.pack_into("<q", fixed, 236, 20)
    struct.pack_into("<H", fixed, 252, count)
    variable, columns = bytearray(256 * count), []
    for index, (label, (values, sample_type)) in enumerate(channels.items()):
        fields = {0: ("16s", label.encode()), 102: ("H", 4275), 104: ("d", -310), 112: ("d", 330)}
        fields |= {120: ("d", -32_000), 128: ("d", 32_000)}
        fields |= {216: ("I", len(values) // 20), 220: ("I", sample_type)}
        for offset, (code, value) in fields.items():
            struct.pack_into(
                f"<{code}", variable, offset * count + index * struct.calcsize(code), value
            )
        dtype = {INT16: "<i2", INT24: "<i4", FLOAT32: "<f4"}[sample_type]
        stored = np.round(100 * (values - 10)).astype(dtype)[:, None].view("u1")
        columns.append(stored[:, : 3 if sample_type == INT24 else 4].reshape(20, -1))
    path.write_bytes(fixed + variable + third_header + np.hstack(columns).tobytes() + event_table)
    return path


def pack_events(mode, rate):
    """Pack the codes 1 at 1 s and 769 at 2.5 s. With durations, the second lasts 0.5 s on channel 1."""
    table = struct.pack("<B3sf", mode, b"\2\0\0", rate)
    table += struct.pack("<2I2H", rate + 1, round(2.5 * rate) + 1, 1, 769)
    table += struct.pack("<2H2I", 0, 1, 0, rate // 2) * bool(mode & 2)
    return table + bytes(16) * bool(mode & 4)


def test_version_2_20_equals_mne(tmp_path):
    path = write_gdf(tmp_path / "a.gdf", 2.20, {"Cz": (SIGNAL, INT16)}, b"", pack_events(1, 250))
    recording, raw = open_file(path), mne.io.read_raw_gdf(path, verbose="error")
    assert_allclose(recording.load(), raw.get_data() * 1e6, atol=1e-9)
    assert_allclose([mark.onset for mark in recording.annotations], raw.annotations.onset)
    assert recording.date == pytest.approx(raw.info["meas_date"].timestamp(), abs=1e-3)


@pytest.mark.parametrize(("version", "mode"), [(2.20, 3), (2.21, 1), (2.22, 3), (2.51, 7)])
def test_rate_third_header_and_event_table(tmp_path, version, mode):
    channels = {"Cz": (SIGNAL, INT24), "EMG": (eeg(4, 1000), INT16), "Pz": (-SIGNAL, FLOAT32)}
    third_header = b"\3\4\0\0Lab\0" + b"\1\7\0\0\0rest\0\0"
    path = write_gdf(tmp_path / "a.gdf", version, channels, third_header, pack_events(mode, 1000))
    recording = open_file(path)
    assert (recording.fs, recording.channels, recording.warnings) == (250, ["Cz", "Pz"], [])
    assert recording.date == pytest.approx(START, abs=1e-3)
    assert_allclose(recording.fetch(33, 777), [SIGNAL[33:777], -SIGNAL[33:777]], atol=0.006)
    second = (2.5, 0.5, "769", ("Cz",)) if mode & 2 else (2.5, 0, "769", ())
    assert recording.annotations == [(1, 0, "rest", ()), second]


def test_slower_eeg_channel_is_upsampled_and_truncated_event_table_is_reported(tmp_path):
    channels = {"Cz": (SIGNAL, INT16), "Pz": (eeg(4, 125), INT16)}
    recording = open_file(
        write_gdf(tmp_path / "a.gdf", 2.22, channels, b"", pack_events(3, 250)[:-3])
    )
    assert (recording.slower, recording.annotations) == ({"Pz": 125}, [])
    assert_allclose(recording.load()[1, 20:-20], SIGNAL[20:-20], atol=0.2)
    assert "cut off in its event table" in recording.warnings[0]
