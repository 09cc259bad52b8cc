"""Samples from any state-space model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.channels import validate_filter_and_signal, validate_inputs
from jaxeeg.core.driver import call_with_length_check, create_initial_state
from jaxeeg.core.scheduler import is_traced
from jaxeeg.errors import InputError, warn
from jaxeeg.filters.statespace.base import Model


class SimulatedModel(NamedTuple):
    """The result of `state_space`.

    Attributes:
        signal: (time, observations).
        states: (time, states): the true states.
    """

    signal: Float[Array, "time observations"]
    states: Float[Array, "time states"]


def state_space(
    key: jax.Array, model: Model, length: int, *, inputs: ArrayLike | None = None
) -> SimulatedModel:
    """Draw `length` samples from `model`, with `inputs` as for `run`.

    The first state is drawn too, so give the model a realistic `initial_covariance`. A
    "diffuse" state starts from its `initial_state`.

    Args:
        key: A JAX random key.
        model: A `StateSpace`, a `Nonlinear` or a `Model`.
        length: In samples.
        inputs: (length, inputs).

    Returns:
        The `signal` (length, observations) and the `states` (length, states).

    Example:
        model = je.StateSpace([[1.0]], [[1.0]], 0.1, 1.0)
        je.simulate.state_space(jax.random.key(0), model, 100).signal
    """
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a je.StateSpace, je.Nonlinear or je.Model, not {type(model).__name__}"
        )
    inputs = validate_inputs(model, jnp.zeros((length, 1)), inputs)
    first_inputs = () if inputs is None else (inputs[0],)
    model, placeholder = validate_filter_and_signal(
        model, jnp.zeros((length, model.matrices(*first_inputs).count_observations()))
    )
    simulation: SimulatedModel = call_with_length_check(
        model, placeholder, None, inputs, _simulate_series, key=key
    )[0]
    if (
        not is_traced(simulation)
        and inputs is None
        and (is_nan := np.isnan(simulation.signal).any(axis=1)).any()
    ):
        warn(
            f"the model gave NaN at sample {is_nan.argmax()}, which a filter would take as missing"
        )
    return simulation


def _simulate_series(
    model: Model, placeholder: jax.Array, _: None, inputs: Any, key: jax.Array
) -> SimulatedModel:
    def step(state: jax.Array, step_inputs: Any) -> tuple[jax.Array, SimulatedModel]:
        time_index, keys, series = step_inputs
        equations = model.get_equations_at(series)[0]
        state = equations.draw("transition", keys[0], time_index, state)
        return state, SimulatedModel(
            equations.draw("observation", keys[1], time_index, state), state
        )

    keys, start = (
        jax.random.split(key, (len(placeholder) + 1, 2)),
        create_initial_state(model, placeholder, inputs),
    )
    series = jnp.arange(len(placeholder)), keys[1:], (placeholder, inputs)
    return jax.lax.scan(step, start.mean + start.factor.draw(keys[0, 0]), series)[1]
