"""A model's structure chooses its numerical form. Each form is spoilt in turn, to see that it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeeg as je
from jaxeeg.filters.statespace import covariance_form, regression, square_root
from jaxeeg.filters.statespace.system import compute_scores

LENGTH = 600
RNG = np.random.default_rng(0)
SIGNAL, PAST = RNG.normal(size=(LENGTH, 2)), RNG.normal(size=(LENGTH, 3))
OUTPUTS = ["states", "estimates", "errors", "variances", "residuals", "log_likelihoods"]


class VAR(je.Model):
    drift: float = je.positive(1e-3)
    noises: jax.Array = je.positive(np.array([1.0, 2.0]))
    leak_from: float = je.static(np.inf)  # an input so large also reaches the other's weights

    def matrices(self, past):
        observation = jnp.kron(jnp.eye(2) + (past[0] > self.leak_from), past)
        return je.StateSpace(
            jnp.eye(6), observation, self.drift, self.noises, 0.1, 1.0, 0.0, jnp.array([0.5, 0])
        )


def test_a_diffuse_start_takes_the_square_root_form_and_a_settled_model_the_steady_one(
    x64, monkeypatch
):
    def mark(module, name, number):
        def marked(*arguments, form=getattr(module, name)):  # noqa: B008
            last, outputs, *rest = form(*arguments)
            numbers = jnp.full_like(outputs.log_likelihoods, number)
            return last, outputs._replace(log_likelihoods=numbers), *rest

        monkeypatch.setattr(module, name, marked)

    mark(square_root, "step_forward", 1)
    mark(covariance_form, "filter_segment", 2)
    mark(covariance_form, "filter_steady_segment", 3)
    signal = RNG.normal(size=5 * 255)  # a shape of its own, as these programs stay compiled
    signal[-1] = np.nan
    forms = je.run(
        je.StateSpace([[0.5]], [[1]], initial_covariance=1e9), signal, store="log_likelihoods"
    )
    assert forms.log_likelihoods[::255].tolist() == [1, 2, 3, 3, 2]


def test_a_random_walk_seen_through_regressors_takes_its_own_form(x64, monkeypatch):
    monkeypatch.setattr(
        regression, "compute_scores", lambda *given: (compute_scores(*given)[0], jnp.float64(7))
    )
    signal, past = SIGNAL[:-1], PAST[:-1]  # a shape of its own, as these programs stay compiled

    def chosen(model, signal, inputs=None):
        return (
            je.run(model, signal, inputs=inputs, store="log_likelihoods").log_likelihoods == 7
        ).all()

    assert chosen(VAR(leak_from=9.0), signal, past)
    assert not chosen(VAR(leak_from=9.0), signal, 9 * past)
    assert not chosen(VAR(noises=np.full(2, 1e-12), leak_from=9.0), signal, past)
    seen = je.varying(np.tile(past, 2)[:, None])
    assert chosen(je.StateSpace(np.eye(6), seen, 1e-3, 1.0, 0.0, 1.0), signal[:, 0])
    assert not chosen(je.StateSpace(0.9 * np.eye(6), seen, 1e-3, 1.0, 0.0, 1.0), signal[:, 0])


@pytest.mark.parametrize("work", [je.run, je.smooth])
def test_that_form_gives_the_general_ones_results(x64, work):
    signal, past = SIGNAL.copy(), PAST.copy()
    signal[100:110, 0] = signal[200] = past[300, 1] = np.nan
    first = work(VAR(), signal, inputs=past, store=OUTPUTS)
    fast = work(VAR(), signal, inputs=past, store=OUTPUTS, state=first.state)
    general = work(VAR(), signal, inputs=past, store=[*OUTPUTS, "covariances"], state=first.state)
    for name in OUTPUTS:
        assert_allclose(fast.outputs[name], general.outputs[name], atol=1e-9, err_msg=name)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), fast.state, general.state)


def test_and_their_gradient(x64):
    def likelihood(drift):
        return je.log_likelihood(VAR(drift), SIGNAL, inputs=PAST)

    slope = (likelihood(1.0001e-3) - likelihood(0.9999e-3)) / 2e-7
    assert jax.grad(likelihood)(1e-3) == pytest.approx(float(slope), rel=1e-5)
