"""The analyses take any filter, and store which one ran."""

import json
from collections.abc import Callable

import jax
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxeeg as je
from tests.models import AffineProjection
from tests.support import SIGNAL, eeg, raw_of

OWN = AffineProjection(16, 0.02)
SLOW = eeg(20, 80)


@pytest.mark.parametrize("filter", [je.Kalman(16, 1e-6, 50.0), OWN], ids=["smoothed", "filtered"])
def test_custom_filter_matches_direct_run(filter, tmp_path):
    result = je.analyze(SLOW, fs=80, method=filter)
    signal = np.r_[np.nan, result.details["trace"][0]]
    with jax.enable_x64(True):
        work = je.smooth if isinstance(filter, je.Kalman) else je.run
        coefficients = work(filter, signal.astype(float)).coefficients[1:]
    _, power = je.guided_spectrum(np.asarray(coefficients, np.float32), signal[1:], fs=80, stride=8)
    assert_allclose(result.power[0], np.asarray(power).T[: len(result.freqs)], rtol=0.01)

    stored = json.loads((result.save(tmp_path / "out") / "settings.json").read_text())
    assert stored["options"]["method"]["class"] == type(filter).__name__
    assert type(filter).__name__ in (tmp_path / "out/report.html").read_text()
    assert_array_equal(je.analyze(SLOW, fs=80, settings=tmp_path / "out").power, result.power)


def test_per_channel_filter_works_for_trials_and_events():
    signals = np.array([SLOW, 2 * SLOW])
    tuned = je.tune(je.RLS(16), signals, per_channel=True)
    epochs = mne.make_fixed_length_epochs(raw_of(signals, 80), 5, verbose="error")
    alpha = je.analyze(epochs, method=tuned).summary()["alpha"]
    assert alpha[1] / alpha[0] == pytest.approx(4, rel=0.05)
    changes = je.erd(signals, [5, 10, 14], fs=80, method=tuned.filter).summary()["alpha"]
    assert changes[0] == pytest.approx(changes[1], abs=2)
    with pytest.raises(je.InputError, match="does not fit channels"):
        je.analyze(np.tile(SLOW, (3, 1)), fs=80, method=tuned)


def test_unusable_or_unstorable_filter_raises_specific_error():
    class Shaped(je.Predictor):
        shape: Callable = je.static(np.negative)

        def adapt(self, memory, regressor, error, usable):
            return je.Adaptation(1e-5 * regressor)

    with pytest.raises(je.InputError, match="needs ARMA coefficients"):
        je.analyze(SLOW, fs=80, method=je.StateSpace([[1]], [[1]]))
    with pytest.raises(je.InputError, match="runs as it is, so without process_noise"):
        je.analyze(SLOW, fs=80, method=OWN, process_noise=1e-3)
    with pytest.raises(je.InputError, match="LMS diverged"):
        je.analyze(SLOW, fs=80, method=je.LMS(16, 1.0))
    settings = je.analyze(SLOW, fs=80, method=Shaped(16)).settings
    with pytest.raises(je.InputError, match="Shaped could not be saved"):
        je.analyze(SLOW, fs=80, settings=settings)


def test_predict_scores_custom_model():
    """A random walk without observation noise repeats the last sample."""
    walk = je.StateSpace([[1.0]], [[1.0]], 1.0, 1e-9)
    errors = je.predict(SIGNAL, fs=200, order=4, horizon=2, method=walk).errors.set_index(
        "predictor"
    )
    assert errors["rms"]["your StateSpace"] == pytest.approx(errors["rms"]["last sample"], rel=1e-4)


@pytest.mark.parametrize("filter", [je.Kalman(16, 1e-6, 50.0), OWN], ids=["smoothed", "filtered"])
def test_stream_runs_custom_filter_and_resumes(filter, tmp_path):
    stream = je.Stream(80, lag=0.3, method=filter)
    records = stream.push(SLOW[:800])
    stream.save(tmp_path / "state.npz")
    rest = je.Stream.resume(tmp_path / "state.npz").push(SLOW[800:])
    assert rest == stream.push(SLOW[800:])
    bands = [each for each in records + rest if each["type"] == "bands" and each["time"] > 5]
    assert np.mean([each["alpha"] for each in bands]) == pytest.approx(430, rel=0.25)
    assert np.median([each["alpha_peak"] for each in bands]) == pytest.approx(10, abs=0.5)
