"""The measures of a vector autoregression, against SCoT's and closed forms."""

import jax
import numpy as np
import pytest

import jaxeeg as je

RNG = np.random.default_rng(0)
WEIGHTS = 0.25 * RNG.standard_normal((3, 4, 4))
NOISE = np.cov(RNG.standard_normal((4, 9)) * [[1], [3], [0.5], [2]])
MEASURES = {
    "PDC": lambda weights, freqs, noise: je.pdc(weights, freqs, 100),
    "GPDC": lambda weights, freqs, noise: je.gpdc(weights, freqs, 100, noise),
    "DTF": lambda weights, freqs, noise: je.dtf(weights, freqs, 100),
    "GDTF": lambda weights, freqs, noise: je.directed_coherence(weights, freqs, 100, noise),
    "COH": lambda weights, freqs, noise: je.coherence(weights, freqs, 100, noise),
}


@pytest.mark.parametrize("name", MEASURES)
def test_measure_matches_scot(name, x64):
    from scot.connectivity import Connectivity

    theirs = getattr(Connectivity(WEIGHTS.transpose(1, 2, 0).reshape(4, -1), NOISE, 16), name)()
    ours = MEASURES[name](WEIGHTS, 100 * np.arange(16) / 31, NOISE)
    np.testing.assert_allclose(ours, np.abs(theirs).transpose(2, 0, 1), atol=1e-10)


@pytest.mark.parametrize("name", ["GPDC", "GDTF", "COH"])
def test_measure_is_scale_invariant_in_float32_volts(name):
    scales = 1e-6 * np.array([1, 100, 0.1, 3])
    scaled = WEIGHTS * scales[:, None] / scales, [5.0, 30.0], NOISE * np.outer(scales, scales)
    np.testing.assert_allclose(
        MEASURES[name](*scaled), MEASURES[name](WEIGHTS, [5.0, 30.0], NOISE), atol=1e-5
    )


def test_pdc_shows_direct_and_dtf_indirect_connections():
    chain = np.array([[[0, 0, 0], [0.75, 0, 0], [0, 1, 0]]])
    assert je.pdc(chain, [10], 100)[0, :, 0] == pytest.approx([0.8, 0.6, 0])
    assert je.dtf(chain, [10], 100)[0, 2, 0] == pytest.approx(0.75 / np.sqrt(2 + 0.75**2))


@pytest.mark.parametrize("name", ["GPDC", "GDTF"])
def test_gradients_are_correct_with_zero_connection(name, x64):
    weights, way = WEIGHTS * np.tri(4), np.tri(4) * np.cos(WEIGHTS)

    def total(weights):
        return MEASURES[name](weights, np.array([10.0]), NOISE).sum()

    slope = (total(weights + 1e-6 * way) - total(weights - 1e-6 * way)) / 2e-6
    assert (jax.jit(jax.grad(total))(weights) * way).sum() == pytest.approx(float(slope), rel=1e-5)


def test_shape_errors_name_expected_shape():
    with pytest.raises(je.InputError, match="order, channels, channels"):
        je.pdc(np.zeros((4, 12)), [10], 100)
    with pytest.raises(je.InputError, match="noise must be a covariance"):
        je.gpdc(WEIGHTS, [10], 100, np.ones(4))
