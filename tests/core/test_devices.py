"""Several devices, several cores, and code that a GPU can run."""

import os
import re
import subprocess
import sys
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.analysis.detection.classifier import compute_band_levels
from jaxeeg.analysis.spindles.presets import PRESETS
from jaxeeg.analysis.waves.tracker import create_wave_tracker
from jaxeeg.core import scheduler
from jaxeeg.preprocessing.causal import Cleaner
from tests.support import ar_signal

KALMAN = je.Kalman((3, 1), noise_adaptation=0.01, degrees_of_freedom=5.0)
FILTERS = {
    "kalman": KALMAN,
    "rls": je.RLS(3),
    "lms": je.LMS(3),
    "nlms": je.NLMS(3),
    "bandpass": je.AdaptiveBandpass(),
    "shifter": je.SidebandShifter(),
    "fixed lag": je.FixedLagSmoother(KALMAN, 5),
    "forecaster": je.Forecaster(KALMAN, 3),
    "waves": create_wave_tracker(100),
    "cleaner": Cleaner(((1.0, -2, 1, 1, -1.9, 0.9),), 100),
}
INFORMED = je.InformedKalman.constant_velocity(1, slow_noise=0.1, alpha=je.Gate(np.zeros(64)))
MODEL = je.StateSpace([[1, 1], [0, 1]], [[1, 0]])
COUNTS = je.Nonlinear(0.9, jnp.exp, 0.1, "poisson")
KERNELS = {name: (lambda z, f=f: je.run(f, z)) for name, f in FILTERS.items()} | {
    "smoother": lambda z: je.smooth(KALMAN, z),
    "loss": lambda z: je.prediction_loss(
        KALMAN.replace(process_noise=z[0, 0] ** 2), jnp.ones(64), loss="student"
    ),
    "variances": lambda z: je.posterior_variances(KALMAN, z),
    "draws": lambda z: je.posterior_draws(jax.random.key(0), KALMAN, z, 3),
    "pole tracker": lambda z: je.run(je.PoleTracker(4), z.reshape(-1, 4)).steps,
    "informed": lambda z: je.run(INFORMED, z[..., None]),
    "model": lambda z: je.smooth(MODEL, z[..., None]).states,
    "information form": lambda z: (
        je.smooth(COUNTS, z[..., None], path=np.zeros((64, 1)), store="states").states
    ),
    "switching": lambda z: je.run(je.Switching([MODEL, MODEL]), z[..., None]).states,
    "spectrum": lambda z: je.rescaled_spectrum(z[:, :4], 1.0, 80)[1],
    "guided spectrum": lambda z: je.guided_spectrum(z[..., None] / 2, z, 16, stride=2)[1],
    "band levels": lambda z: compute_band_levels(
        z[:, :4] / 9, z[:, 4] ** 2, PRESETS["rat"].rhythm.bands
    ),
    "directed measures": lambda z: [
        measure(z.reshape(-1, 2, 4, 4) / 9, np.arange(5.0), 100, np.eye(4))
        for measure in (je.gpdc, je.directed_coherence, je.coherence)
    ],
    "offline shifter": lambda z: je.shift_sideband(z, 0.3),
}


def cuda_text(function):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(jnp.ones((9, 64))).mlir_module()


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_and_its_gradient_lower_for_cuda(name):
    def total(signal):
        return sum(
            leaf.sum() for leaf in jax.tree.leaves(KERNELS[name](signal)) if leaf.dtype.kind == "f"
        )

    text = cuda_text(jax.value_and_grad(total))
    assert "stablehlo." in text
    assert not re.search("xla_cpu|inlineable|callback|lapack", text)
    assert_full_precision(text)


def assert_full_precision(text):
    """Otherwise a GPU may round a float32 product's factors to ten bits."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST" not in line] == []


def test_tuning_lowers_for_cuda():
    text = cuda_text(lambda z: je.tune(KALMAN, z, per_channel=True).loss)
    assert not re.search("xla_cpu|inlineable|callback|lapack", text)
    assert_full_precision(text)


def test_threads_give_the_compiled_calls_result(x64, monkeypatch):
    monkeypatch.setattr(scheduler, "count_cores", lambda: 3)
    signals, kalman = ar_signal(9000, channels=(2, 7)), je.Kalman(3, np.geomspace(1e-5, 1e-3, 7))
    first = je.smooth(kalman, signals)
    for call in (lambda k, z: je.smooth(k, z, state=first.state), je.prediction_loss):
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, atol=1e-12),
            call(kalman, signals),
            jax.jit(call)(kalman, signals),
        )


def test_channels_shard_over_virtual_devices():
    script = """
import jax, numpy as np, jaxeeg as je
from jaxeeg.runtime.batches import map_row_batches
jax.config.update("jax_disable_most_optimizations", True)
from tests.support import ar_signal, eeg
signals64, kalman = ar_signal(300, channels=(6,)), je.Kalman(4, np.geomspace(1e-5, 1e-3, 6))
signals = signals64.astype(np.float32)
sharded = je.smooth(kalman, signals).coefficients
coefficients64 = je.smooth(kalman, signals64).coefficients
assert coefficients64.dtype == np.float64
np.testing.assert_allclose(coefficients64, sharded, atol=1e-4)
assert [shard.data.shape for shard in sharded.addressable_shards] == [(2, 300, 4)] * 3
mesh = jax.make_mesh((3,), ("rows",))
typed = jax.device_put(np.tile(signals, (2, 1)), jax.NamedSharding(mesh, jax.P("rows")))
np.testing.assert_allclose(je.prediction_loss(je.RLS(2), typed), je.prediction_loss(je.RLS(2), signals), rtol=1e-5)
with jax.set_mesh(mesh):
    assert je.run(je.RLS(2), signals).errors.shape == (6, 300)
uneven = je.run(je.RLS(2), signals[:5])
later = je.run(je.RLS(2), signals[:5], state=uneven.state).errors
tuned = je.tune(je.RLS(2), signals, per_channel=True).loss
with jax.default_device(jax.devices()[1]):
    np.testing.assert_allclose(sharded, je.smooth(kalman, signals).coefficients, atol=1e-5)
    np.testing.assert_allclose(later, je.run(je.RLS(2), np.tile(signals[:5], 2)).errors[:, 300:], atol=1e-3)
    np.testing.assert_allclose(tuned[5], je.tune(je.RLS(2), signals[5]).loss, rtol=1e-4)
assert set(map_row_batches("", lambda _, rows: np.array([(jax.numpy.ones(1) + 1).device.id]), 6)) == {0, 1, 2}
grid = je.sweep(je.Kalman(4), signals, process_noise=[1e-5, 1e-4, 1e-3])
np.testing.assert_allclose(grid[2, 5], je.prediction_loss(je.Kalman(4, 1e-3), signals[5]), rtol=1e-5)
data = [eeg(10, seed=seed) for seed in range(3)]
with je.using(device="cpu:2"):
    alone = je.analyze(data, fs=200, process_noise=1e-4).power
np.testing.assert_allclose(je.analyze(data, fs=200, process_noise=1e-4).power, alone, rtol=1e-5)
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
        ).returncode
        == 0
    )


@pytest.mark.parametrize("name", FILTERS)
def test_lanes_in_the_last_axis_give_each_channels_own_result(x64, name):
    signals = ar_signal(120, channels=(4,))
    signals[1, 50:53] = np.nan
    together, alone = je.run(FILTERS[name], signals), je.run(FILTERS[name], signals[1])
    jax.tree.map(lambda a, b: assert_allclose(a[1], b, atol=1e-9), together, alone)


def test_a_predictors_loop_has_its_lanes_last():
    assert "f32[3,3,5]" in str(
        jax.make_jaxpr(lambda z: je.smooth(je.Kalman(3), z))(jnp.ones((5, 9)))
    )


@pytest.mark.parametrize("length", [4, 40])
def test_gradients_through_mapped_channels_are_each_channels_own(x64, length, monkeypatch):
    """With as many samples as channels, mixing up their axes would raise no error."""
    monkeypatch.setattr("jaxeeg.core.segments._MIN_CHECKPOINTED_LENGTH", 30)
    signals, weights = ar_signal(length, channels=(4,)), np.arange(length)[:, None]

    def total(signal):
        return (weights * je.smooth(je.Kalman(2, 0.01), signal).coefficients).sum()

    assert_allclose(jax.grad(total)(signals)[2], jax.grad(total)(signals[2]))


def test_a_random_key_may_be_in_the_state_of_a_run_that_is_worth_threads(monkeypatch):
    class Keyed(je.Filter):
        def init(self, sample):
            return jax.random.key(0)

        def step(self, state, sample):
            return state, namedtuple("Output", "errors")(sample)

    monkeypatch.setattr(scheduler, "count_cores", lambda: 2)
    assert je.run(Keyed(), np.ones((8, 12_500))).state.shape == (8,)


def test_a_float32_state_carries_on_in_float64(x64):
    signal = ar_signal(120)
    first = je.run(KALMAN, signal[:60].astype("float32"))
    later = je.run(KALMAN, signal[60:], state=first.state).errors
    assert later.dtype == "float64"
    assert_allclose(later, je.run(KALMAN, signal).errors[60:], atol=1e-4)
