"""What a filter offers is asked for by name, so a user's own is as good as ours."""

import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.runtime.blocks import run_in_blocks
from tests.models import AffineProjection
from tests.support import ar_signal


class Level(NamedTuple):
    levels: jax.Array
    errors: jax.Array


class Driven(je.Filter):
    """A vector's running level, which the inputs push. It offers a smoother and a forecast."""

    rate: float = je.fraction(0.5)

    sample_axes = 1

    def init(self, sample):
        return jnp.zeros_like(sample)

    def step(self, level, sample, inputs=None):
        level = level + (0 if inputs is None else inputs.sum())
        moved = level + self.rate * (sample - level)
        return moved, Level(moved, sample - level)

    def smoothed(self, state, series, store, parallel):
        track = je.run(self, series[0], state=state)
        return track.state, {
            "levels": (track.levels + je.run(self, series[0][::-1]).levels[::-1]) / 2
        }

    def ahead(self, state, horizon):
        return state


def test_a_filter_of_vectors_takes_inputs_and_is_tuned(x64):
    rng = np.random.default_rng(0)
    pushes = rng.normal(size=(300, 2))
    signal = pushes.sum(axis=1).cumsum()[:, None] + rng.normal(0, 0.1, (2, 300, 3))
    assert je.run(Driven(), signal, inputs=pushes).errors.std() < 0.2
    assert je.run(Driven(), signal).errors.std() > 1
    assert je.tune(Driven(), signal, inputs=pushes).filter.rate < 0.1


def test_smoothing_and_forecasts_come_from_the_filter_itself(x64):
    ramp = np.arange(60.0)[:, None]
    assert_allclose(je.smooth(Driven(), ramp).levels[25:35], ramp[25:35], atol=1e-5)
    assert_allclose(je.run(je.Forecaster(Driven(1.0), 4), ramp).errors[4:], 4)
    with pytest.raises(je.InputError, match="not Driven, which has no method as_model"):
        je.posterior_variances(Driven(), ramp)


def test_a_predictor_gives_its_whole_step(x64):
    signal, order, reused = ar_signal(200), 3, 2
    rows = np.lib.stride_tricks.sliding_window_view(
        np.r_[np.zeros(order + reused), signal], order + 1
    )
    weights, expected = np.zeros(order), []
    for time in range(len(signal)):
        window = rows[time + 1 : time + 1 + reused, ::-1]
        past, errors = window[:, 1:], window[:, 0] - window[:, 1:] @ weights
        weights = weights + 0.1 * past.T @ np.linalg.solve(past @ past.T + np.eye(reused), errors)
        expected.append(weights)
    assert_allclose(
        je.run(AffineProjection(order, 0.1, reused), signal).coefficients, expected, atol=1e-12
    )


def test_blocks_carry_the_inputs(x64):
    signals, inputs = ar_signal(2600, channels=(2,)), ar_signal(2600, 1, (2, 1)).swapaxes(1, 2)
    (errors,) = run_in_blocks(
        "", je.RLS(2), list(signals), ("errors",), scaled=False, inputs=list(inputs)
    )
    assert_allclose(errors, je.run(je.RLS(2), signals, inputs=inputs).errors, atol=1e-5)


PLAIN = """
import os, sys, jax, numpy as np
if sys.argv[1] == "future version":
    jax.__version_info__ = (0, 99, 0)
if sys.argv[1] == "import error":
    sys.modules["jaxeeg.core.internals.layout"] = None
import jaxeeg as je
from jaxeeg.core import internals
from tests.support import ar_signal
jax.config.update("jax_enable_x64", True)
signals, model = ar_signal(300, channels=(4,)), je.StateSpace([[0.9]], [[1.0]])
def results(noise):
    loss = je.smooth(je.Kalman(2, noise), signals).coefficients.sum()
    return loss + je.log_likelihood(model.replace(process_noise=noise), signals[0])
work = jax.jit(jax.value_and_grad(results))
print(internals.aligned is None, "jaxeeg_" in str(work.trace(0.1).jaxpr), *map(float, work(0.1)))
"""


def test_public_jax_alone_gives_the_same_results():
    def run(case, **environment):
        command, environment = [sys.executable, "-c", PLAIN, case], os.environ | environment
        return subprocess.check_output(command, env=environment, text=True).split()

    usual = run("future version", JAXEEG_PLAIN="0")
    assert usual[:2] == ["False", "True"]
    for plain in (run("", JAXEEG_PLAIN="1"), run("import error")):
        assert plain[:2] == ["True", "False"]
        assert_allclose(np.array(plain[2:], float), np.array(usual[2:], float), rtol=1e-10)


def test_lanes_go_first_if_a_dry_run_of_having_them_last_goes_wrong(monkeypatch):
    monkeypatch.setattr(
        "jaxeeg.core.internals.batch_last._apply_batched_primitive", lambda *_: {}["changed"]
    )
    signals = ar_signal(23, channels=(5,))
    assert "f32[3,3,5]" not in str(jax.make_jaxpr(lambda z: je.run(je.RLS(3), z))(signals))
    assert_allclose(
        je.run(je.RLS(3), signals).errors[4], je.run(je.RLS(3), signals[4]).errors, atol=1e-4
    )


@pytest.mark.parametrize(
    ("base", "name"), [(je.Filter, "step"), (je.Filter, "init"), (je.Predictor, "adapt")]
)
def test_field_that_hides_a_method_is_named(base, name):
    with pytest.raises(je.InputError, match=f"give the field '{name}' another name"):
        type("Hidden", (base,), {"__annotations__": {name: float}, name: 0.1})
