"""Expectation–maximisation for a model (Shumway and Stoffer, 1982).

The E step is the smoother. The M step is a regression where the tuned fields are a `StateSpace`'s own
matrices, and otherwise a short descent on the expected log-likelihood. A step that would lower the
true likelihood is halved, so that never falls.

A small gain does not show that EM is at the optimum: its steps also vanish near a variance of 0. So
once it stalls, L-BFGS continues from its result, and decides whether the fit has converged.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxeeg.core.base import list_hyperparameters
from jaxeeg.core.channels import get_channel_shape, map_channels
from jaxeeg.core.driver import call_with_length_check, create_initial_state
from jaxeeg.core.protocol import Outputs
from jaxeeg.core.scheduler import is_traced
from jaxeeg.errors import InputError
from jaxeeg.filters.statespace.base import Model
from jaxeeg.filters.statespace.iterated import PATH_OUTPUTS
from jaxeeg.tuning import m_step
from jaxeeg.tuning.gradient_fit import (
    FitProblem,
    FitResult,
    Values,
    create_search_plan,
    fit_by_gradient,
)
from jaxeeg.tuning.grid_search import estimate_rounding_error
from jaxeeg.tuning.losses import count_scored_samples
from jaxeeg.tuning.minimize import minimize
from jaxeeg.tuning.progress import Progress, ignore_progress
from jaxeeg.tuning.stable import compute_barrier_penalty, compute_final_barrier_weight
from jaxeeg.tuning.unconstrained import constrained, replace_values, unconstrain_fields

_INNER_STEPS = 30
# EM has stalled if a step gains less than this many tolerances, and nearly as much as the last.
_STALL_TOLERANCES, _STALL_GAIN_RATIO = 1000, 0.97


class _EMState(NamedTuple):
    best: FitResult
    trial: Values
    done: jax.Array


def check_arguments(filter: Any, loss: object, skip: ArrayLike) -> None:
    if not isinstance(filter, Model):
        raise InputError(
            f"method='em' needs a je.StateSpace, je.Nonlinear or je.Model, not {type(filter).__name__}"
        )
    if loss != "gaussian" or isinstance(skip, jax.core.Tracer) or np.any(skip):
        raise InputError(
            "method='em' maximises the Gaussian likelihood of all samples, so it takes no other loss, "
            "and no skip; for an unknown start, give initial_covariance='diffuse'"
        )


def fit_by_em(
    model: Model,
    signal: jax.Array,
    inputs: jax.Array | None,
    skip: int,
    tolerance: float,
    margin: float,
    problem: FitProblem,
    progress: Progress = ignore_progress,
) -> FitResult:
    """Fit by EM until it stalls, and then by gradient. The loop runs in Python unless an argument is traced."""

    def step(em_state: _EMState) -> _EMState:
        next_state: _EMState = _run_em_step(em_state, model, signal, inputs, tolerance, problem)
        if not isinstance(next_state.done, jax.core.Tracer) and (
            steps := int(next_state.best.steps)
        ):
            progress(steps, float(next_state.best.loss))
        return next_state

    em_state = _create_em_state(model, signal, problem)
    while not is_traced(em_state) and not em_state.done:
        em_state = step(em_state)
    if is_traced(em_state):
        em_state = lax.while_loop(lambda em_state: ~em_state.done, step, em_state)
    elif not em_state.best.converged:
        return _append_descent(em_state.best, em_state.best)
    stalled = replace_values(model, get_channel_shape(model, signal), em_state.best.values)

    def report(step_count: int, loss: float) -> None:
        progress(int(em_state.best.steps) + step_count, loss)

    descent = fit_by_gradient(stalled, signal, inputs, skip, tolerance, margin, problem, report)
    return _append_descent(em_state.best, descent)


@jax.jit
def _append_descent(em: FitResult, descent: FitResult) -> FitResult:
    """Return EM's result, continued by `descent` if EM had stalled and that lowered the loss."""
    is_better = em.converged & (descent.loss < em.loss)
    values, loss = jax.tree.map(
        partial(jnp.where, is_better), (descent.values, descent.loss), (em.values, em.loss)
    )
    losses = jnp.concatenate([em.losses, jnp.full_like(descent.losses[1:], jnp.nan)])
    later_losses = jnp.where(is_better, jnp.minimum(descent.losses[1:], em.loss), jnp.nan)
    losses = lax.dynamic_update_slice(losses, later_losses.astype(losses.dtype), (em.steps + 1,))
    steps = em.steps + jnp.where(is_better, descent.steps, 0)
    return FitResult(values, loss, losses, steps, em.converged & (descent.converged | ~is_better))


@partial(jax.jit, static_argnames="problem")
def _create_em_state(model: Model, signal: jax.Array, problem: FitProblem) -> _EMState:
    leaves = {
        leaf.name: leaf.value
        for leaf in list_hyperparameters(model, get_channel_shape(model, signal))
    }
    start = {name: jnp.asarray(leaves[name], signal.dtype) for name, _ in problem.selected_fields}
    losses, false = jnp.full(problem.max_steps + 1, jnp.nan, signal.dtype), jnp.array(False)
    return _EMState(
        FitResult(start, jnp.array(jnp.inf, signal.dtype), losses, jnp.int32(-1), false),
        start,
        false,
    )


@partial(jax.jit, static_argnames="problem")
def _run_em_step(
    em_state: _EMState,
    model: Model,
    signal: jax.Array,
    inputs: jax.Array | None,
    tolerance: float,
    problem: FitProblem,
) -> _EMState:
    """Evaluate the trial values by an E step. Propose the M step's result if they improved, and else the midpoint."""
    channels = get_channel_shape(model, signal)
    counts = map_channels(
        lambda model, *series: count_scored_samples(model, series[0], jnp.int32(0), series[1]),
        model,
        signal,
        inputs,
    )
    count = jnp.maximum(counts.sum(), 1).astype(signal.dtype)
    has_closed_form = not problem.stable and m_step.has_closed_form(
        model, channels, problem.selected_fields
    )

    def run_m_step(model: Model, smoothed: Outputs) -> Values:
        if has_closed_form:
            sums = map_channels(m_step.compute_expected_sums, model, signal, inputs, smoothed)
            totals = jax.tree.map(lambda item: item.sum(tuple(range(len(channels)))), sums)
            return m_step.solve_regressions(model, totals, problem.selected_fields)
        unconstrained_parameters = unconstrain_fields(model, channels, problem.selected_fields)
        point, unravel = ravel_pytree(unconstrained_parameters)

        def compute_expected_loss(point: jax.Array) -> jax.Array:
            model = constrained(unravel(point))
            loss = (
                map_channels(m_step.compute_expected_loss, model, signal, inputs, smoothed).sum()
                / count
            )
            if problem.stable:
                loss += compute_final_barrier_weight(signal) * compute_barrier_penalty(
                    model, signal, inputs
                )
            return jnp.asarray(loss)

        def minimise_masked(point: jax.Array, mask: jax.Array) -> tuple[jax.Array, None]:
            def apply_mask(other: jax.Array) -> jax.Array:
                return jnp.where(mask, other, point)

            plan, steps = create_search_plan(unconstrained_parameters, False, True), _INNER_STEPS
            minimum = minimize(
                lambda parameters: compute_expected_loss(apply_mask(parameters)),
                point,
                plan,
                steps,
                tolerance / 10,
            )
            return apply_mask(minimum.point), None

        mask = jnp.ones((1, len(point)), bool)
        if (
            problem.stable
        ):  # the barrier can stop a descent, so the unconstrained parameters then continue alone
            barrier_gradient = jax.grad(
                lambda parameters: compute_barrier_penalty(
                    constrained(unravel(parameters)), signal, inputs
                )
            )(point)
            mask = jnp.vstack([mask, barrier_gradient == 0])
        values: Values = unravel(lax.scan(minimise_masked, point, mask)[0]).fields()
        return values

    best, trial, _ = em_state
    trial_model = replace_values(model, channels, trial)
    smoothed = map_channels(_run_e_step, trial_model, signal, inputs)
    loss = -smoothed.pop("log_likelihoods").sum() / count
    gain, steps = best.loss - loss, best.steps + 1
    select_if_improved = partial(jax.tree.map, partial(jnp.where, (gain >= 0) | (steps == 0)))
    values, lowest = select_if_improved((trial, loss), (best.values, best.loss))
    previous_gain = best.losses[jnp.maximum(steps - 2, 0)] - best.loss
    is_slow = (steps > 1) & (gain > 0) & (gain > _STALL_GAIN_RATIO * previous_gain)
    threshold = tolerance * jnp.where(is_slow, _STALL_TOLERANCES, 1)
    has_stalled = (gain <= threshold) & (gain >= -estimate_rounding_error(loss) - tolerance)
    halved = jax.tree.map(lambda one, other: (one + other) / 2, best.values, trial)
    return _EMState(
        FitResult(values, lowest, best.losses.at[steps].set(lowest), steps, has_stalled),
        select_if_improved(run_m_step(trial_model, smoothed), halved),
        has_stalled | ~jnp.isfinite(lowest) | (steps >= problem.max_steps),
    )


def _run_e_step(model: Model, signal: jax.Array, inputs: jax.Array | None) -> Outputs:
    def smooth_channel(
        model: Model, signal: jax.Array, _: None, inputs: jax.Array | None
    ) -> Outputs:
        names = (*PATH_OUTPUTS, "lag_covariances", "log_likelihoods")
        return model.smoothed(
            create_initial_state(model, signal, inputs), (signal, inputs), names, False
        )[1]

    outputs: Outputs = call_with_length_check(model, signal, None, inputs, smooth_channel)[0]
    return outputs
