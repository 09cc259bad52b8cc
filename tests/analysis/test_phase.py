"""`phase`, smoothed, causal and live."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal as dsp

import jaxeeg as je
from experiments.accuracy import phase as accuracy
from experiments.accuracy.rhythms import coloured, oscillator
from tests.support import raw_of, write_csv

FS, RNG = 160, np.random.default_rng(0)
STATES = dsp.resample_poly([oscillator(RNG, 10, 0.8, 300) for _ in range(2)], 2, 1, axis=1)
NOISE = dsp.resample_poly([coloured(RNG, 1) for _ in range(2)], 2, 1, axis=1)
SIGNALS, TIME = STATES.real + NOISE + RNG.normal(size=(2, 9600)), np.arange(9600) / FS
LIVE = {"phase": (8, 12), "calibration": 20, "only_phase": True}


def apart(one, other):
    return np.abs(np.angle(np.exp(1j * (np.asarray(one, float) - other))))


def causal(signals, **options):
    return je.phase(signals, causal=True, fs=FS, calibration=20, **options)


@pytest.fixture(scope="module")
def smoothed():
    return je.phase(SIGNALS, fs=FS)


@pytest.fixture(scope="module")
def known():
    return causal(SIGNALS)


@pytest.mark.parametrize("way", [{}, {"causal": True, "calibration": 20}])
def test_a_cosine_has_phase_0_at_its_peak(way):
    found = je.phase(40 * np.cos(2 * np.pi * 10.3 * TIME) + 0.05 * NOISE[0], fs=FS, **way)
    assert found.phase.shape == (1, 9600)
    assert apart(found.phase[0], 2 * np.pi * 10.3 * TIME)[3400:-200].max() < 0.1
    assert np.median(found.amplitude[0, 3400:]) == pytest.approx(40, rel=0.1)


def test_smoothed_interval_covers_true_phase(smoothed):
    assert 0.85 < np.mean(apart(smoothed.phase, np.angle(STATES)) < smoothed.uncertainty) < 0.95


def test_causal_phase_beats_echt_and_uncertainty_predicts_error(known, smoothed):
    errors, margins = (
        apart(known.phase, smoothed.phase)[:, 3200:-FS],
        known.uncertainty[:, 3200:-FS],
    )
    peers = [
        apart([accuracy.echt(each, 10, 1, 1, half) for each in SIGNALS], smoothed.phase)
        for half in (1, 1.5, 2, 3)
    ]
    assert errors.mean() < min(each[:, 3200:-FS].mean() for each in peers)
    assert 0.85 < np.mean(errors < margins) < 0.95
    assert errors[margins < np.quantile(margins, 0.25)].mean() < 0.6 * errors.mean()


@pytest.mark.parametrize("cut", [1500, 3200, 7001])  # in the calibration, at its end, and after
def test_later_samples_never_change_an_earlier_phase(known, cut):
    changed = SIGNALS.copy()
    changed[:, cut:] = 30 * NOISE[::-1, cut:] + 900
    for before, after in zip(known[:3], causal(changed)[:3], strict=True):
        assert_array_equal(before[:, :cut], after[:, :cut])


def test_ahead_forecasts_future_phase(known, smoothed):
    truth = np.roll(smoothed.phase, -8, axis=1)
    assert apart(causal(SIGNALS, ahead=0.05).phase, truth)[:, 3200:-FS].mean() < 0.7
    assert apart(known.phase, truth)[:, 3200:-FS].mean() > 2


def test_phase_is_robust_to_line_noise_offset_and_gap(known):
    spoilt = SIGNALS + 30_000 + 300 * np.sin(2 * np.pi * 50 * TIME)
    spoilt[0, 6000:6200] = np.nan
    found = causal(spoilt).phase
    assert np.isnan(found[0, 6000:6200]).all()
    assert np.nanmedian(apart(found, known.phase)[:, 3200:]) < 0.1


def test_stream_is_independent_of_block_size_and_resumes(known, tmp_path, compilations):
    stream, records = je.Stream(FS, 2, **LIVE), []
    compilations.clear()
    cuts = np.cumsum(np.random.default_rng(0).integers(1, 90, 100))
    for number, block in enumerate(np.split(SIGNALS, cuts, axis=1)):
        if number == 30:
            stream.save(tmp_path / "state.npz")
            stream = je.Stream.resume(tmp_path / "state.npz")
        records += stream.push(block)
    assert compilations == []
    table = pd.DataFrame(records).query("channel == 'row1' and time > 1")
    places = np.round(table["time"] * FS).astype(int)
    assert apart(table["phase"], known.phase[1, places]).max() < 1e-4
    assert_allclose(table["uncertainty"], known.uncertainty[1, places], atol=1e-3)


def test_a_target_time_lies_ahead_and_hits_the_phase(cli, smoothed):
    flags = [
        "--phase",
        "8:12",
        "--calibration",
        "20",
        "--target-phase",
        "3.14",
        "--ahead",
        "0.02",
        "--only-phase",
    ]
    status, output, _ = cli("stream", "--replay", write_csv("a.csv", SIGNALS, FS, "AB"), *flags)
    table = pd.DataFrame(map(json.loads, output.splitlines())).query(
        "channel == 'A' and known > 21"
    )
    sure = table.dropna(subset="target_time").query("known < 59")
    assert (status, 0.2 < len(sure) / len(table) < 0.95) == (0, True)
    assert (sure["target_time"] - sure["known"]).between(0.02 - 1.01 / FS, 0.15).all()
    reached = np.interp(sure["target_time"], TIME, np.unwrap(smoothed.phase[0]))
    assert np.mean(apart(reached, 3.14) < 1) > 0.88


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"band": (12, 8)}, "at least 0.5 Hz wide"),
        ({"band": (60, 79)}, "0.3–72 Hz"),
        ({"ahead": 0.1}, "are for causal=True"),
        ({"causal": True, "calibration": 1}, "calibration= must be 4 to"),
    ],
)
def test_errors_name_invalid_options(given, message):
    with pytest.raises(je.InputError, match=message):
        je.phase(SIGNALS, fs=FS, **given)


def test_error_on_real_alpha_is_90_percent_of_echt(data):
    scores = accuracy.scores(data, "O2")
    best = {name.split()[0]: error for name, error in scores.items()}
    assert scores["ours"] <= 0.9 * best["ecHT"] < best["AR"]
    assert scores["ours, surest quarter"] < 0.6 * scores["ours"]


def test_a_target_is_hit_on_a_rhythm_far_below_the_bands_centre():
    time = np.arange(5000) / 100
    signal = 75 * np.cos(1.6 * np.pi * time) + np.random.default_rng(0).normal(0, 2, 5000)
    stream = je.Stream(100, phase=(0.5, 4), target_phase=0, only_phase=True)
    stream.push(signal[:4000])
    times = [stream.push(block)[0]["target_time"] for block in np.split(signal[4000:], 40)]
    assert apart(1.6 * np.pi * np.array(times), 0).mean() < 0.1


def test_gap_does_not_lower_uncertainty_and_bad_channel_has_no_phase():
    broken = SIGNALS.copy()
    broken[:, 40 * FS : 44 * FS] = np.nan
    raw = raw_of(broken, FS)
    raw.info["bads"] = ["C2"]
    with pytest.warns(je.JaxeegWarning, match="skipped C2"):
        found = je.phase(raw, causal=True)
    assert np.isnan(found.phase[1]).all()
    noise = (found.amplitude * np.sin(np.minimum(found.uncertainty, 1)))[0]
    assert np.nanmedian(noise[44 * FS : 45 * FS]) > 0.7 * np.nanmedian(noise[31 * FS : 40 * FS])


def test_replay_from_start_uses_file_time_base(cli):
    flags = "--phase", "8:12", "--only-phase", "--start", 20, "--stop", 22
    lines = cli("stream", "--replay", write_csv("a.csv", SIGNALS, FS, "AB"), *flags)[1].splitlines()
    assert [json.loads(lines[at])["time"] for at in (1, -1)] == pytest.approx([20, 22], abs=0.06)
