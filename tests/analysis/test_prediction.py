"""Forecasts, and `predict`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal as dsp

import jaxeeg as je
from tests.support import ar_signal, write_csv


@pytest.mark.parametrize("horizon", [1, 3, 12])
def test_forecasts_match_model_and_are_causal(x64, horizon):
    signal = ar_signal(200)
    theta = je.run(je.RLS(2, 0.99), signal).coefficients[150]
    expected = np.linalg.matrix_power(np.array([theta, [1, 0]]), horizon)[0] @ signal[[150, 149]]
    forecaster = je.Forecaster(je.RLS(2, 0.99), horizon)
    forecasts = je.run(forecaster, signal).forecasts
    assert forecasts[150 + horizon] == pytest.approx(expected)
    signal[151:] = 0
    assert_array_equal(
        je.run(forecaster, signal).forecasts[: 151 + horizon], forecasts[: 151 + horizon]
    )


@pytest.mark.parametrize("horizon", [1, 4])
def test_errors_reach_the_closed_form_for_a_known_process(cli, tmp_path, horizon):
    denominator = [1, -1.2, 0.7]
    signal = 10 * dsp.lfilter([1], denominator, np.random.default_rng(0).standard_normal(16_000))
    signal[12_000:12_050] = np.nan
    assert (
        cli(
            "predict",
            write_csv(tmp_path / "ar.csv", signal + 5000, 200),
            "--order",
            4,
            "--horizon",
            horizon,
        )[0]
        == 0
    )
    errors = je.load("results").errors.set_index("predictor")["rms"]
    best = 10 * np.linalg.norm(dsp.lfilter([1], denominator, np.eye(1, horizon)[0]))
    assert_allclose(errors.drop("last sample"), best, rtol=0.04)
    assert errors["last sample"] == pytest.approx(
        np.nanstd((signal[horizon:] - signal[:-horizon])[8000:]), rel=0.02
    )


def test_adapting_wins_when_the_process_changes_and_tuning_sees_only_the_first_part():
    noise = 10 * np.random.default_rng(0).standard_normal((4, 2000))
    parts = [
        dsp.lfilter([1], [1, first, 0.8], row)
        for first, row in zip((-1.4, -0.6, 0.5, 1.2), noise, strict=True)
    ]
    changing, other = (
        je.predict(np.concatenate(parts[:2] + rest), fs=200, order=4).errors
        for rest in (parts[2:], parts[:2])
    )
    percent = changing.set_index("predictor")["percent"]
    assert percent[["LMS", "NLMS", "RLS", "Kalman"]].max() < 0.6 * percent["fixed AR"]
    assert_array_equal(changing["value"], other["value"])


def test_predict_rejects_too_long_horizon():
    with pytest.raises(je.InputError, match="each part needs"):
        je.predict(10 * ar_signal(1000), fs=200, horizon=500)


def test_lms_stays_stable_when_scored_part_has_higher_amplitude():
    signal = np.tile(np.asarray(je.simulate.sleep_eeg(jax.random.key(0), 20, 160).signal), 2)

    def lms(gain):
        louder = signal * np.interp(np.arange(6400), [3200, 3400], [1, gain])
        return je.predict(louder, fs=160).errors.set_index("predictor").loc["LMS"]

    same, louder = lms(1), lms(1.4)
    assert louder["value"] == same["value"]
    with pytest.warns(je.JaxeegWarning, match="LMS's tuned step would have diverged"):
        far_louder = lms(6)
    assert max(louder["percent"], far_louder["percent"]) < 1.2 * same["percent"]
