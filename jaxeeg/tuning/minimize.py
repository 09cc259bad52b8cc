"""A minimiser that is robust to plateaus and to regions where the loss is infinite.

Each round probes the loss for a better point, and descends from there by optax's L-BFGS, keeping only
steps that lower the loss. It ends when no probe finds a lower one. For a traced `start` it is one
compiled loop. For a NumPy `start` it runs in Python, so that only the loss is compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxeeg.core.loops import convert_like, get_array_module, select_tree, while_loop
from jaxeeg.filters.predictor import dot
from jaxeeg.tuning.grid_search import (
    Function,
    SearchPlan,
    estimate_rounding_error,
    estimate_scales,
    probe_directions,
)

_HISTORY_LENGTH = 40  # steps
_MAX_STALLED_STEPS = 20  # steps
_MAX_STEP_SIZE = 2.0
_MIN_STEP_SIZE = 1e-4
_LBFGS = optax.scale_by_lbfgs(_HISTORY_LENGTH)
_init_lbfgs, _update_lbfgs = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)

WithGradient = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Minimum(NamedTuple):
    point: jax.Array
    loss: jax.Array
    losses: jax.Array  # at the start, after the scan and after each step; then NaN
    steps: jax.Array
    converged: jax.Array


class _DescentState(NamedTuple):
    offset: jax.Array  # from the round's start, in scaled numbers
    loss: jax.Array
    update: jax.Array
    gradient: jax.Array
    has_finite_gradient: jax.Array  # the gradient at the point is finite
    optimizer_state: Any
    stalled_step_count: jax.Array
    steps: jax.Array
    losses: jax.Array


def minimize(
    function: Function,
    start: jax.Array,
    plan: SearchPlan,
    max_steps: int,
    tolerance: float,
    value_and_grad: WithGradient | None = None,
) -> Minimum:
    """Minimise `function` over a vector. For a NumPy `start`, it and `value_and_grad` must return NumPy arrays.

    A descent ends when more consecutive steps than there are parameters gain less than `tolerance`, or
    when no step lowers the loss. It has converged if the coordinate search of `plan` then finds no
    lower loss.
    """
    xp, value_and_gradient = get_array_module(start), value_and_grad or jax.value_and_grad(function)
    loss = function(start) if xp is np else jax.eval_shape(function, start)
    placeholder, true = xp.full((), xp.nan, loss.dtype), xp.array(True)

    def run_round(
        carry: tuple[Minimum, jax.Array, jax.Array],
    ) -> tuple[Minimum, jax.Array, jax.Array]:
        minimum, needs_rescaling, _ = carry
        is_later_round = minimum.steps > 0
        probed = probe_directions(function, minimum.point, plan, is_later_round, placeholder)
        has_moved = plan.is_clearly_less(probed.lowest, probed.first)
        losses = _record_loss(
            minimum.losses, 0, xp.where(is_later_round, minimum.losses[0], probed.first)
        )
        round_start = minimum._replace(point=probed.best, loss=probed.lowest, losses=losses)
        should_descend = has_moved | needs_rescaling
        step_limit = xp.where(should_descend, max_steps, 0)
        descended = _run_descent(
            function, value_and_gradient, round_start, plan, step_limit, tolerance
        )
        has_descended = descended.steps > minimum.steps
        unchanged = minimum._replace(converged=minimum.converged & ~has_moved)
        minimum = select_tree(has_descended, descended, unchanged)
        # Scales that were measured far from the optimum may have ended the descent early.
        needs_rescaling = plan.is_clearly_less(minimum.loss, probed.lowest) & bool(
            len(plan.scale_groups)
        )
        # The survey has seen all of a single number's range, unless it lay on a plateau.
        should_search = (start.size > 1) | ~plan.is_clearly_less(minimum.loss, minimum.losses[0])
        should_repeat = (
            has_descended
            & minimum.converged
            & (needs_rescaling | (should_search & bool(len(plan.search_directions))))
        )
        return minimum, needs_rescaling, should_repeat

    first = Minimum(start, placeholder, xp.full(max_steps + 1, placeholder), xp.int32(0), ~true)
    with np.errstate(all="ignore"):
        return while_loop(lambda carry: carry[2], run_round, (first, true, true))[0]


def compile_steps(start: jax.Array) -> None:
    """Compile the L-BFGS update for vectors like `start`, so that this can overlap with compiling the loss."""
    _update_lbfgs(start, _init_lbfgs(start), start)


def _run_descent(
    function: Function,
    value_and_grad: WithGradient,
    start: Minimum,
    plan: SearchPlan,
    max_steps: jax.Array,
    tolerance: float,
) -> Minimum:
    xp, scale = (
        get_array_module(start.point),
        estimate_scales(function, start.point, start.loss, plan),
    )

    def step(state: _DescentState) -> _DescentState:
        trial = state.offset + state.update
        loss, gradient = value_and_grad(start.point + scale * trial)
        is_finite = xp.isfinite(gradient := scale * gradient).all()
        # L-BFGS multiplies gradients, which float32 cannot hold for a squared error in volts.
        gradient = xp.nan_to_num(gradient / loss_scale, posinf=0, neginf=0).astype(trial.dtype)
        direction, optimizer_state = convert_like(
            trial, _update_lbfgs(gradient, state.optimizer_state, trial)
        )
        # With no curvature yet, or the wrong sign of it, go downhill by one unit.
        is_descent_direction = (state.steps > start.steps) & (dot(direction, gradient) > 0)
        direction = xp.where(
            is_descent_direction,
            direction,
            gradient / xp.maximum(_compute_max_norm(gradient), 1e-37),
        )
        # Where the slope has hardly eased, the step shows no curvature: go on, as Wolfe would.
        previous_state = state.optimizer_state
        displacement = trial - previous_state.params
        is_still_steep = (state.steps > start.steps) & (
            dot(displacement, gradient - 0.9 * previous_state.updates) < 0
        )
        direction = xp.where(is_still_steep, -3 * state.update, direction)
        optimizer_state = select_tree(is_still_steep, previous_state, optimizer_state)
        update = -direction / xp.maximum(_compute_max_norm(direction) / _MAX_STEP_SIZE, 1)
        # A gain that the loss's rounding hides still shows in the slopes at both ends.
        gain = state.loss - loss
        gain_from_gradients = -loss_scale * dot(state.update, gradient + state.gradient) / 2
        gain = xp.where(
            is_finite & (xp.abs(gain) < estimate_rounding_error(loss)), gain_from_gradients, gain
        )
        is_small_gain = gain <= tolerance * plan.get_loss_scale(loss)
        accepted = state._replace(
            offset=trial,
            loss=xp.minimum(loss, state.loss),
            update=update,
            gradient=gradient,
            has_finite_gradient=is_finite,
            optimizer_state=optimizer_state,
            stalled_step_count=xp.where(
                is_small_gain, state.stalled_step_count + ~is_still_steep, 0
            ),
        )
        rejected = state._replace(update=state.update / 4)
        state = select_tree(gain > 0, accepted, rejected)
        steps = state.steps + 1
        return state._replace(steps=steps, losses=_record_loss(state.losses, steps, state.loss))

    def has_converged(state: _DescentState) -> jax.Array:
        # With more numbers, it takes more small steps to learn the way along a narrow valley.
        count = min(start.point.size, _MAX_STALLED_STEPS)
        is_step_tiny = _compute_max_norm(state.update) < _MIN_STEP_SIZE / count
        return (state.steps > start.steps) & (is_step_tiny | (state.stalled_step_count > count))

    loss_scale, zeros = (
        xp.where(start.loss == 0, 1, plan.get_loss_scale(start.loss)),
        xp.zeros_like(start.point),
    )
    state = while_loop(
        lambda state: ~has_converged(state) & (state.steps < max_steps),
        step,
        _DescentState(
            zeros,
            xp.full_like(start.loss, xp.inf),
            zeros,
            zeros,
            xp.array(False),
            convert_like(zeros, _init_lbfgs(zeros)),
            xp.int32(0),
            start.steps,
            start.losses,
        ),
    )
    converged = has_converged(state) & xp.isfinite(state.loss) & state.has_finite_gradient
    point = start.point + scale * state.offset
    return Minimum(point, state.loss, state.losses, state.steps, converged)


def _compute_max_norm(vector: jax.Array) -> jax.Array:
    return abs(vector).max()


def _record_loss(losses: jax.Array, step: Any, loss: jax.Array) -> Any:
    xp = get_array_module(losses)
    return xp.where(xp.arange(len(losses)) == step, loss, losses)
