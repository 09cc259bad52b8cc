"""A barrier penalty that keeps a fitted transition matrix stable, however it is parameterised."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.channels import map_channels
from jaxeeg.core.driver import create_zero_step_inputs
from jaxeeg.core.loops import get_array_module, select_tree, while_loop
from jaxeeg.core.scheduler import is_traced
from jaxeeg.errors import InputError
from jaxeeg.filters.statespace.base import Model
from jaxeeg.filters.statespace.initialization import compute_stationary_moments
from jaxeeg.tuning.grid_search import Function
from jaxeeg.tuning.minimize import Minimum

_MAX_EIGENVALUE = 1 - 1e-5  # eigenvalue; float32 must still hold it as less than 1
_BOUNDARY_BARRIER, _STAGE_COUNT = (
    6.0,
    10,
)  # the barrier at an eigenvalue of 0.999; and descents from there
_FINAL_BARRIER_NATS = (
    0.01  # the barrier's last weight. It moves an eigenvalue by about 0.02 / samples
)


@jax.jit
def compute_barrier_penalty(model: Model, signal: jax.Array, inputs: jax.Array | None) -> jax.Array:
    """Return log Σₖ ‖Fᵏ‖², which is smooth and diverges as an eigenvalue's modulus approaches 1. NaN beyond that."""

    def compute_for_channel(model: Model, *series: Any) -> jax.Array:
        is_constrained = ~model.get_diffuse_mask(series)
        transition = model.get_system(jnp.int32(0), create_zero_step_inputs(series))[0].transition
        transition = jnp.where(
            is_constrained[:, None] & is_constrained, transition / _MAX_EIGENVALUE, 0
        )
        identity = jnp.eye(len(is_constrained), dtype=transition.dtype)
        return jnp.log(
            jnp.trace(compute_stationary_moments(transition, 0 * identity[0], identity)[1])
        )

    return jnp.mean(map_channels(compute_for_channel, model, signal, inputs))


def compute_final_barrier_weight(signal: jax.Array) -> float:
    """Return the barrier's final weight, for a loss in nats per sample."""
    return _FINAL_BARRIER_NATS * signal.shape[-1] / max(signal.size, 1)


def minimise_with_barrier(
    minimise: Callable[[jax.Array, jax.Array], Minimum],
    compute_penalty: Function,
    start: jax.Array,
    final_weight: float,
) -> Minimum:
    """Minimise with `final_weight`. If that ends at the boundary, restart with a large weight and reduce
    it in stages.

    `minimise` takes the barrier's weight and an initial point.
    """
    xp = get_array_module(start)

    def run_stage(carry: tuple[jax.Array, Minimum, Minimum]) -> tuple[jax.Array, Minimum, Minimum]:
        stage_index, last, first = carry
        initial_weight = xp.maximum(0.1 * xp.maximum(abs(first.loss), 1), final_weight)
        weight = xp.where(
            stage_index == 0,
            final_weight,
            initial_weight
            * (final_weight / initial_weight) ** ((stage_index - 1) / (_STAGE_COUNT - 1)),
        )
        last = minimise(weight.astype(start.dtype), last.point)
        return stage_index + 1, last, select_tree(stage_index == 0, last, first)

    def should_continue(carry: tuple[jax.Array, Minimum, Minimum]) -> jax.Array:
        return (carry[0] == 0) | (
            (carry[0] <= _STAGE_COUNT) & (compute_penalty(carry[2].point) > _BOUNDARY_BARRIER)
        )

    placeholder = Minimum(start, *[start[0]] * 4)
    if xp is jnp:  # a compiled loop must know its types
        placeholder = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(minimise, start[0], start)
        )._replace(point=start)
    _, last, first = while_loop(should_continue, run_stage, (xp.int32(0), placeholder, placeholder))
    return select_tree(last.loss < first.loss, last, first)


def check_arguments(model: Any, signal: jax.Array, inputs: jax.Array | None, loss: object) -> None:
    if not isinstance(model, Model) or loss not in ("gaussian", "student"):
        raise InputError("stable=True needs a linear model, and its likelihood as the loss")
    if not is_traced(value := compute_barrier_penalty(model, signal, inputs)) and not np.isfinite(
        value
    ):
        raise InputError(
            "stable=True needs a stable start, with every eigenvalue of the transition inside the unit "
            "circle. States that start as 'diffuse' are exempt"
        )
