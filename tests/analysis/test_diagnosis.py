"""The tests of a model's residuals, against statsmodels and planted faults."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxeeg as je

MODEL = je.StateSpace([[0.8]], [[1], [2]], 1.0, 1.0, initial_covariance="stationary")


def test_nile_diagnostics_match_statsmodels(tmp_path):
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    peer = sm.tsa.UnobservedComponents(flow, "llevel", use_exact_diffuse=True).smooth([15099, 1469])
    found = je.diagnose(je.StateSpace([[1]], [[1]], 1469.0, 15099.0, 0.0, "diffuse"), flow, lags=9)
    theirs = [
        peer.test_serial_correlation("ljungbox", lags=9)[0, :, -1],
        peer.test_normality("jarquebera")[0, :2],
        peer.test_heteroskedasticity("breakvar")[0],
    ]
    np.testing.assert_allclose(found.table[["statistic", "p_value"]][:3], theirs, rtol=1e-7)
    np.testing.assert_allclose([found.aic, found.bic], [peer.aic, peer.bic], atol=1e-7)
    assert "pass as white" in str(found)
    assert len(found.plot().axes) == 3
    again = je.load(found.save(tmp_path / "out"))
    assert again.describe() == found.describe()
    np.testing.assert_array_equal(again.residuals, found.residuals)


def simulated(count, model=MODEL):
    keys = jax.random.split(jax.random.key(0), count)
    return np.array(jax.vmap(lambda key: je.simulate.state_space(key, model, 300).signal)(keys))


def test_correct_model_has_uniform_p_values_despite_gaps():
    samples = simulated(200)
    samples[np.random.default_rng(0).random(samples.shape) < 0.2] = np.nan
    table = je.diagnose(MODEL, samples).table
    shares = (table["p_value"] < 0.1).groupby(table["test"]).mean()
    np.testing.assert_allclose(shares, 0.1, atol=0.04)


def test_each_misspecification_fails_its_test():
    samples = simulated(4)
    samples[0, :, 1] += 2 * np.sin(np.arange(300))
    samples[1, 150, 1] += 12
    samples[2] *= np.linspace(0.3, 1.5, 300)[:, None]
    samples[3] *= 0.6
    found = je.diagnose(MODEL, samples)
    failed = found.table[
        ~found.table["passed"] & found.table["series"].str.endswith("observation 1")
    ]
    pairs = set(zip(failed["series"].str[8], failed["test"], strict=True))
    assert {
        ("0", "whiteness"),
        ("1", "normality"),
        ("2", "changing variance"),
        ("3", "scale"),
    } <= pairs
    assert not pairs & {
        ("3", "whiteness"),
        ("3", "normality"),
        ("3", "changing variance"),
        ("1", "whiteness"),
    }
    assert "look for outliers" in found.describe()


def test_diagnose_rejects_input_without_residuals():
    with pytest.raises(je.InputError, match="predicts no variance"):
        je.diagnose(je.NLMS(2), np.ones(50))
    with pytest.raises(je.InputError, match="needs 12 residuals"):
        je.diagnose(MODEL, np.ones((5, 2)))
