"""The stream object."""

from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal as dsp

import jaxeeg as je
from jaxeeg.options import get_declared_options
from jaxeeg.preprocessing.causal import Resampler
from jaxeeg.preprocessing.intervals import find_episodes, find_runs
from jaxeeg.preprocessing.resampling import design_antialias_filter
from jaxeeg.streaming.episodes import EpisodeDetector
from jaxeeg.streaming.options import StreamOptions
from jaxeeg.streaming.session import run_stream
from jaxeeg.streaming.sources import Source

KEY = jax.random.key(0)
REST, SLEEP = je.simulate.resting_eeg(KEY, 45, 200), je.simulate.sleep_eeg(KEY, 45, 200)
DATA = np.array([REST.signal, SLEEP.signal], float) + 60_000
DATA[0, 4400:4600], DATA[1, 300] = np.nan, 700_000
ONSETS = np.arange(5, 100, 7.3)


@pytest.fixture(scope="module")
def detector():
    return je.train_readiness(
        np.asarray(je.simulate.movement_eeg(KEY, ONSETS, 100, 200))[:2], ONSETS, fs=200
    )


@pytest.fixture(scope="module")
def make(detector):
    return lambda: je.Stream(200, 2, lag=0.5, settings=detector)


@pytest.fixture(scope="module")
def whole(make):
    return make().push(DATA)


def of_type(records, kind):
    return pd.DataFrame([record for record in records if record["type"] == kind])


def assert_same(records, expected):
    pd.testing.assert_frame_equal(
        pd.DataFrame(records), pd.DataFrame(expected), rtol=1e-9, atol=1e-9
    )


def test_any_split_gives_the_same_records_with_no_compiling(make, whole, compilations):
    for seed, most in ((0, 12), (1, 700)):
        stream, cuts = make(), np.cumsum(np.random.default_rng(seed).integers(0, most, 3000))
        compilations.clear()
        records = [
            record
            for block in np.split(DATA, cuts[cuts < 9000], axis=1)
            for record in stream.push(block)
        ]
        assert compilations == []
        assert_same(records, whole)


def test_later_samples_never_change_earlier_records(make, whole):
    changed = DATA.copy()
    changed[:, 5000:] = 0
    early = [record for record in whole if record["known"] <= 25]
    assert_same([record for record in make().push(changed) if record["known"] <= 25], early)


@pytest.mark.parametrize("cut", [1000, 6611])  # before tuning, and inside an alpha episode
def test_a_saved_stream_resumes_exactly(make, whole, tmp_path, cut):
    stream = make()
    first = stream.push(DATA[:, :cut])
    stream.save(tmp_path / "state.npz")
    assert_same(first + je.Stream.resume(tmp_path / "state.npz").push(DATA[:, cut:]), whole)
    (tmp_path / "state.npz").write_bytes((tmp_path / "state.npz").read_bytes()[:-50])
    with pytest.raises(je.InputError, match="damaged"):
        je.Stream.resume(tmp_path / "state.npz")


def test_records_match_simulated_signal(whole, detector):
    bands = of_type(whole, "bands").query("channel == 'row0'")
    closed = bands.query("12 < time < 18 or 32 < time < 38")
    assert closed["alpha"].mean() == pytest.approx(625, rel=0.3)
    assert_allclose(
        closed[["alpha_peak", "pole_frequency", "centre_frequency"]].median(), 10, atol=0.7
    )
    assert bands.query("22.05 < time < 23")["alpha"].isna().all()
    assert bands.query("time > 23.5")["alpha"].notna().all()
    assert_allclose(bands["known"] - bands["time"], 0.72, atol=0.02)
    assert_allclose(of_type(whole, "alpha").query("channel == 'row0'")["onset"], [10, 30], atol=1)
    true = (
        find_runs(np.asarray(SLEEP.active))[1:] / 200
    )  # the first comes while the detector settles
    found = of_type(whole, "spindle").query("channel == 'row1'")
    assert (
        je.score_events(
            found[["onset", "duration"]], np.c_[true[:, 0], np.diff(true)], start=8, stop=42
        ).measures["f1"]
        == 1
    )
    assert_allclose(
        of_type(whole, "readiness")["score"],
        je.detect_readiness(DATA, detector, fs=200).score,
        atol=1e-9,
    )


def test_longer_lag_reduces_difference_from_offline_spectrum():
    offline = je.analyze(np.asarray(REST.signal), fs=200)
    distances = []
    for lag in (0, 0.5, 2):
        live = of_type(je.Stream(200, lag=lag, settings=offline).push(REST.signal), "bands")[
            "alpha"
        ]
        distances.append(np.abs(np.log(live[50:400] / offline.band_power(7, 13)[0, 50:400])).mean())
    assert distances[0] > distances[1] > distances[2]
    assert distances[2] < 0.1


def test_noise_gives_few_false_alpha_episodes():
    noise = 20 * np.array([je.simulate.coloured_noise(KEY, 60_000, 200)])
    assert (
        sum(
            record.get("duration", 0)
            for record in je.Stream(200).push(noise)
            if record["type"] == "alpha"
        )
        < 0.015 * 300
    )


def test_finish_returns_open_event_and_push_rejects_wrong_shape():
    stream = je.Stream(200)
    assert not len(of_type(stream.push(REST.signal[:3000]), "alpha"))
    assert of_type(stream.finish(), "alpha")["onset"].item() == pytest.approx(10, abs=1)
    with pytest.raises(je.InputError, match=r"shape \(1, samples\)"):
        stream.push(np.zeros((8, 2)))


def test_source_failure_keeps_earlier_records():
    def blocks():
        yield np.asarray(REST.signal[None, :3000])
        raise OSError("unplugged")

    with pytest.warns(je.JaxeegWarning, match="the headset was lost: unplugged"):
        result = run_stream(
            Source("the headset", 200, ["Oz"], blocks()), je.Stream(200), list, keep_records=True
        )
    assert result.table["trial_type"].tolist() == ["alpha"]


def test_the_causal_resampler_equals_scipys():
    ratio, signal = Fraction(5, 16), np.random.default_rng(0).standard_normal((1, 2000))
    resampler = Resampler(ratio, design_antialias_filter(ratio), 1)
    found = np.hstack(
        [
            resampler.push(block, np.isnan(block))
            for block in np.split(signal, [3, 500, 501], axis=1)
        ]
    )
    assert_allclose(
        found[0, 1:],
        dsp.resample_poly(signal[0], 5, 16, window=design_antialias_filter(ratio))[
            1 : found.shape[1]
        ],
        atol=1e-12,
    )


@given(st.lists(st.sampled_from([0.0, 0.3, 0.3, 0.9, np.nan]), max_size=60))
def test_live_episodes_follow_the_offline_rule(scores):
    live = EpisodeDetector(1, 0.5, 0.25, 3)
    found = [
        each for frame, score in enumerate(scores) for each in live.push(frame, np.array([score]))
    ] + live.finish()
    assert [[each.first, each.stop] for each in found] == find_episodes(
        np.array(scores), 0.5, 0.25, 3
    ).tolist()


def test_custom_bands_persist_after_resume(tmp_path):
    tone = 20 * np.sin(2 * np.pi * 14 * np.arange(800) / 100) + np.random.default_rng(0).normal(
        size=800
    )
    je.Stream(100, bands="sigma=12:16").save(tmp_path / "stream.npz")
    last = [
        each
        for each in je.Stream.resume(tmp_path / "stream.npz").push(tone)
        if each["type"] == "bands"
    ][-1]
    assert "delta" not in last
    assert last["sigma"] == pytest.approx(200, rel=0.15)


def test_line_noise_is_notched_out():
    signal = np.asarray(je.simulate.resting_eeg(KEY, 20, 128).signal, float)
    hum = 400 * np.sin(2 * np.pi * 50 * np.arange(len(signal)) / 128)
    streams = (je.Stream(128, bands={"high": (40, 54)}, mains=mains) for mains in (None, None, 0))
    clean, notched, left = (
        of_type(stream.push(signal + size * hum), "bands").query("time > 5")["high"].median()
        for stream, size in zip(streams, (0, 1, 1), strict=True)
    )
    assert notched == pytest.approx(clean, rel=0.1)
    assert left > 100 * clean


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, -1e300, -7])
@pytest.mark.parametrize(
    "name",
    sorted({"fs", "channels", *get_declared_options(StreamOptions)} - {"only_phase", "changes"}),
)
def test_an_extreme_option_is_refused(name, value):
    if (name, value) == ("max_uncertainty", 1e300):
        value = 0  # any finite limit makes sense
    shaped = {"phase": [(value, 12), (8, value)], "bands": [{"a": (value, 9)}, {"a": (8, value)}]}
    for each in shaped.get(name, [value]):
        with pytest.raises(je.InputError):
            je.Stream(**{"fs": 200, "channels": 2, "phase": (8, 12), name: each})


@pytest.mark.parametrize("given", [{"fs": 1e-300}, {"fs": 0.5}, {"fs": 200, "channels": 10**15}])
def test_extreme_rate_or_channel_count_is_refused_immediately(given):
    with pytest.raises(je.InputError):
        je.Stream(**given)


def test_a_masked_sample_is_missing(make, whole):
    assert_same(make().push(np.ma.masked_equal(np.nan_to_num(DATA, nan=-1), -1)), whole)


def test_phase_only_run_stores_phase_and_reports_no_events(tmp_path):
    tone = 30 * np.cos(2 * np.pi * 10 * np.arange(1000) / 200) + np.zeros((2, 1))
    stream = je.Stream(200, ["O1", "O2"], phase=(8, 12), only_phase=True)
    source = Source("tone", 200, stream.channels, iter(np.split(tone, 125, axis=1)), 3600.0)
    run_stream(source, stream, lambda records: None, keep_records=True).save(tmp_path)
    result = je.load(tmp_path)
    assert result.describe().splitlines()[1] == "250 phase records."
    table = result.phase
    assert list(table["channel"]) == ["O1", "O2"] * 125
    assert_allclose(table["time"][::2], 3600 + np.arange(7, 1000, 8) / 200, rtol=0, atol=1e-6)
    late = table[table["time"] > 3602]
    assert np.cos(late["phase"] - 2 * np.pi * 10 * late["time"]).to_numpy().min() > 0.95
    assert "phase.tsv" in (tmp_path / "report.html").read_text()
