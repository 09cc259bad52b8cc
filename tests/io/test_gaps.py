"""A gap is a lasting shift of the stamps against the sample count, in files and live."""

import warnings

import edfio
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.io.time.gaps import LiveGapDetector
from jaxeeg.io.time.timing import fit_timing
from tests.support import eeg, write_xdf

STREAMS = {
    "fs": st.sampled_from([128, 250, 1000]),
    "chunk": st.integers(1, 64),
    "jitter": st.sampled_from([0, 0.0003, 0.002, 0.01]),
    "style": st.sampled_from(["arrival", "back-dated"]),
    "seed": st.integers(0, 10_000),
}


def stamped(kept, fs, chunk, jitter, style, seed):
    """For the samples numbered in `kept`: a computer's stamp for each chunk, or LSL's for each sample."""
    rng, last = np.random.default_rng(seed), kept // chunk * chunk + chunk - 1
    count = kept[-1] // chunk + 1
    if style == "arrival":
        stamps = np.maximum.accumulate(
            (last / fs + rng.exponential(jitter, count)[kept // chunk]) * 1.00005
        )
        return 1.7e9 + stamps + kept % chunk * 2e-6
    return 500 + kept / fs + rng.normal(0, jitter, count)[kept // chunk]


def live(stamps, fs, chunk):
    block = chunk * max(fs // 10 // chunk, 1)
    gaps, values = LiveGapDetector(fs), np.arange(len(stamps), dtype=float)[None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = [
            part
            for at in range(0, len(stamps), block)
            for part in gaps.push(values[:, at : at + block], stamps[at : at + block])
        ]
    result = np.hstack([*parts, *gaps.finish()])[0]
    assert result[np.isfinite(result)].tolist() == values[0].tolist()
    return result


@settings(max_examples=60)
@given(**STREAMS, stall=st.sampled_from([0, 0.3, 2]))
def test_a_lossless_stream_has_no_gap(fs, chunk, jitter, style, seed, stall):
    stamps = stamped(np.arange(30 * fs // chunk * chunk), fs, chunk, jitter, style, seed)
    during = slice(12 * fs, round((12 + stall) * fs))
    stamps[during] = stamps[during.stop]
    clock = fit_timing(stamps)
    assert len(clock.breaks) == 0
    assert clock.approximate_rate == pytest.approx(fs, rel=0.02)
    assert len(live(stamps, fs, chunk)) == len(stamps)


@settings(max_examples=60)
@given(**STREAMS, seconds=st.sampled_from([0.15, 0.6, 7]))
def test_each_real_loss_is_found_within_a_chunk(fs, chunk, jitter, style, seed, seconds):
    lost, places = (
        -(-round(seconds * fs) // chunk) * chunk,
        np.array([20, 41]) * fs // chunk * chunk,
    )
    kept = np.arange(60 * fs // chunk * chunk)
    kept += lost * np.searchsorted(places, kept, "right")
    stamps, slack = stamped(kept, fs, chunk, jitter, style, seed), chunk + 2 * jitter * fs
    clock = fit_timing(stamps)
    assert_allclose(clock.breaks, places, atol=chunk)
    assert_allclose(clock.sizes, lost, atol=slack)
    if chunk < fs / 10:
        assert np.isnan(live(stamps, fs, chunk)).sum() == pytest.approx(2 * lost, abs=2 * slack)


@pytest.mark.parametrize("lost", [0, 40, 296])
def test_a_packet_counter_gives_each_loss_exactly(tmp_path, lost):
    kept = np.arange(7520)
    kept += lost * (kept >= 4000)
    columns = {"Sample Index": kept % 256, "EXG Channel 0": eeg(31, 250)[:7520]}
    table = pd.DataFrame(columns | {"Timestamp": stamped(kept, 250, 40, 0.02, "arrival", 0)})
    (tmp_path / "board.txt").write_text("%Sample Rate = 250 Hz\n" + table.to_csv(index=False))
    values = je.read(tmp_path / "board.txt").get_data()[0]
    assert np.flatnonzero(np.isfinite(values)).tolist() == kept.tolist()


def test_xdf_jitter_creates_no_gap_and_shifts_no_marker(tmp_path):
    stamps = stamped(np.arange(10_000), 1000, 50, 0.005, "back-dated", 0)
    signal = ("amp", "EEG", 1000, stamps, eeg(10, 1000)[:, None], [("O1", "EEG", "uV")])
    raw = je.read(
        write_xdf(tmp_path / "a.xdf", signal, ("cues", "Markers", 0, [509.0], [["go"]], []))
    )
    assert (raw.n_times, list(raw.annotations.description)) == (10_000, ["go"])
    assert raw.annotations.onset[0] == pytest.approx(9, abs=0.002)


def test_an_edf_gap_that_ends_between_two_samples_is_one_gap(tmp_path):
    signal = edfio.EdfSignal(eeg(60, 250), 250, label="C3", physical_dimension="uV")
    note = edfio.EdfAnnotation(0, None, "room for longer onsets")
    content = bytearray(
        edfio.Edf([signal], data_record_duration=0.1, annotations=[note]).to_bytes()
    )
    content[192:197], size = b"EDF+D", (len(content) - 768) // 600
    for record in range(100, 600):
        onset = f"+{record / 10 + 10.01:.2f}\x14\x14".encode()
        content[768 + record * size + 50 : 768 + (record + 1) * size] = onset.ljust(
            size - 50, b"\0"
        )
    (tmp_path / "a.edf").write_bytes(content)
    raw = je.read(tmp_path / "a.edf")
    assert list(raw.annotations.description).count("BAD_gap") == 1
    assert raw.n_times == pytest.approx(15_000 + 2502.5, abs=0.5)
