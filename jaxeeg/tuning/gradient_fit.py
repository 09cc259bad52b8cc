"""One maximum-likelihood or least-squares fit by L-BFGS."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import GetAttrKey, keystr

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import get_channel_shape, map_channels
from jaxeeg.core.derivatives import MAX_FORWARD_MODE_SIZE
from jaxeeg.core.driver import create_initial_state
from jaxeeg.core.loops import convert_like, get_array_module
from jaxeeg.core.scheduler import bind_jax_settings, is_traced
from jaxeeg.core.threads import count_cores, map_in_threads
from jaxeeg.filters.stability import limit_step_size
from jaxeeg.tuning.fields import SelectedFields
from jaxeeg.tuning.grid_search import SearchPlan
from jaxeeg.tuning.losses import LossName, compute_stepwise_loss, prediction_loss
from jaxeeg.tuning.minimize import Minimum, compile_steps, minimize
from jaxeeg.tuning.progress import Progress, ignore_progress
from jaxeeg.tuning.stable import (
    compute_barrier_penalty,
    compute_final_barrier_weight,
    minimise_with_barrier,
)
from jaxeeg.tuning.uncertainty import get_bounded_mask
from jaxeeg.tuning.unconstrained import (
    UnconstrainedParameters,
    constrained,
    replace_values,
    unconstrain_fields,
)

Loss = LossName | Callable[[Any, jax.Array], jax.Array]
Values = dict[str, jax.Array]  # of the tuned fields, by name
_MAX_SEPARATELY_PROBED = 64  # numbers of a field that are probed singly; more are probed together
_MAX_HALVINGS = 10
_MAX_SMALL_FIT_COST = 1e6  # multiplications in a gradient, roughly


class FitProblem(NamedTuple):
    """The static part of a fit, which is compiled into it."""

    selected_fields: SelectedFields
    loss: Loss
    coarse_scan: bool
    max_steps: int
    stable: bool
    clips_steps: bool = False  # whether the result's tuned LMS and NLMS get `clip_step`

    @property
    def is_log_likelihood(self) -> bool:
        return self.loss in ("gaussian", "student")

    def compute_objective(
        self, signal: jax.Array, inputs: jax.Array | None, skip: int
    ) -> Callable[[Any], jax.Array]:
        """Return the loss as a function of the filter alone."""
        loss = self.loss
        function: Any = loss if callable(loss) else partial(prediction_loss, loss=loss, skip=skip)
        keywords = {} if inputs is None else {"inputs": inputs}
        return lambda filter: function(filter, signal, **keywords)


class FitResult(NamedTuple):
    values: Values
    loss: jax.Array
    losses: jax.Array
    steps: jax.Array
    converged: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Fit:
    """A fit's loss and related functions of the raveled unconstrained parameters, each compiled separately."""

    filter: Filter
    signal: jax.Array
    inputs: jax.Array | None
    skip: int
    problem: FitProblem = dataclasses.field(metadata={"static": True})
    is_small: bool = dataclasses.field(
        default=False, metadata={"static": True}
    )  # see `_is_small_fit`

    def get_parameters(self) -> UnconstrainedParameters[Any]:
        return unconstrain_fields(
            self.filter, get_channel_shape(self.filter, self.signal), self.problem.selected_fields
        )

    def unravel_point(self, point: jax.Array) -> UnconstrainedParameters[Any]:
        unconstrained_parameters: UnconstrainedParameters[Any] = ravel_pytree(
            self.get_parameters()
        )[1](point)
        return unconstrained_parameters

    def compute_objective(self, filter: Filter) -> jax.Array:
        if self.is_small and not callable(loss := self.problem.loss):
            return compute_stepwise_loss(filter, self.signal, self.inputs, loss, self.skip)
        return self.problem.compute_objective(self.signal, self.inputs, self.skip)(filter)

    @jax.jit
    def get_start(self) -> tuple[jax.Array, tuple[Any, ...]]:
        """Return the initial point, and the direction arrays of its `SearchPlan`."""
        return ravel_pytree(unconstrained_parameters := self.get_parameters())[
            0
        ], create_search_plan(
            unconstrained_parameters, self.problem.coarse_scan, self.problem.is_log_likelihood
        )[:3]

    @jax.jit
    def apply_step(self, point: jax.Array, step: jax.Array) -> jax.Array:
        return _apply_search_step(self.get_parameters(), point, step)

    @jax.jit
    def compute_barrier(self, point: jax.Array) -> jax.Array:
        return jnp.asarray(
            compute_barrier_penalty(
                constrained(self.unravel_point(point)), self.signal, self.inputs
            )
        )

    @jax.jit
    def loss(self, weight: jax.Array, point: jax.Array) -> jax.Array:
        """Return the loss, plus `weight` times the stability barrier if the fit is constrained to be stable."""
        loss = self.compute_objective(constrained(self.unravel_point(point)))
        return (
            loss + weight.astype(loss.dtype) * self.compute_barrier(point)
            if self.problem.stable
            else loss
        )

    @jax.jit
    def compute_loss_and_gradient(
        self, weight: jax.Array, point: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        if callable(self.problem.loss) or point.size > MAX_FORWARD_MODE_SIZE:
            return jax.value_and_grad(partial(self.loss, weight))(point)
        return jax.jacfwd(lambda parameters: (self.loss(weight, parameters),) * 2, has_aux=True)(
            point
        )[::-1]

    def compute_loss_only(self, weight: Any, point: jax.Array) -> jax.Array:
        """Return the loss. A small fit reuses the gradient's program, to compile only one."""
        return (
            self.compute_loss_and_gradient(weight, point)[0]
            if self.is_small
            else self.loss(weight, point)
        )

    @jax.jit
    def create_result(self, minimum: Minimum, margin: float) -> FitResult:
        """Return the fields at `minimum`, with each step size limited to its stability limit over `margin`."""
        values, channels = (
            self.unravel_point(minimum.point).fields(),
            get_channel_shape(self.filter, self.signal),
        )
        limits = _compute_step_limits(
            replace_values(self.filter, channels, values), self.signal, self.inputs, values
        )
        values |= {
            name: limit_step_size(values[name], limit / margin) for name, limit in limits.items()
        }
        if limits:
            filter = replace_values(self.filter, channels, values)
            filter = enable_step_clipping(filter, values) if self.problem.clips_steps else filter
            minimum = minimum._replace(loss=self.compute_objective(filter))
        return FitResult(values, *minimum[1:])


def fit_by_gradient(
    filter: Filter,
    signal: jax.Array,
    inputs: jax.Array | None,
    skip: int,
    tolerance: float,
    margin: float,
    problem: FitProblem,
    progress: Progress = ignore_progress,
) -> FitResult:
    """Fit with the optimiser's loop in Python, or compiled if an argument or the loss's closure is traced."""
    fit = _Fit(filter, signal, inputs, skip, problem)
    if is_traced((fit, tolerance, margin)):
        return _run_fit_compiled(fit, tolerance, margin)
    fit = dataclasses.replace(fit, is_small=_is_small_fit(fit))
    start = np.asarray(fit.get_start()[0])
    zero_weight, steps = np.zeros((), start.dtype), itertools.count(1)
    # XLA compiles one while Python traces the next.
    jobs: list[Any] = [
        partial(fit.compute_loss_and_gradient, zero_weight),
        partial(fit.compute_loss_only, zero_weight),
        compile_steps,
    ]
    if fit.is_small:
        jobs = jobs[::2]
        _Fit.compute_loss_and_gradient.trace(fit, zero_weight, start)
    if is_traced(
        list(map_in_threads(bind_jax_settings(lambda job: job(start)), jobs, count_cores()))
    ):
        return _run_fit_compiled(fit, tolerance, margin)
    return _run_fit(fit, tolerance, margin, start, lambda loss: progress(next(steps), float(loss)))


def _is_small_fit(fit: _Fit) -> bool:
    """Return whether running the fit costs less than compiling it, so that the simplest program is fastest."""
    parameter_count = _Fit.get_start.eval_shape(fit)[0].size
    if callable(fit.problem.loss) or parameter_count > MAX_FORWARD_MODE_SIZE or not fit.signal.size:
        return False
    axes = len(get_channel_shape(fit.filter, fit.signal)) + 1
    steps, observations = math.prod(fit.signal.shape[:axes]), math.prod(fit.signal.shape[axes:])
    states = jax.tree.leaves(_create_initial_states.eval_shape(fit.filter, fit.signal, fit.inputs))
    width = math.sqrt(sum(item.size for item in states) * fit.signal.shape[axes - 1] / steps)
    return steps * (1 + parameter_count) * (width + observations) ** 3 <= _MAX_SMALL_FIT_COST


_create_initial_states = jax.jit(partial(map_channels, create_initial_state))


def _run_fit(
    fit: _Fit,
    tolerance: float,
    margin: float,
    start: Any = None,
    progress_callback: Callable[[Any], None] = ignore_progress,
) -> FitResult:
    first, directions = fit.get_start()
    start, problem = first if start is None else start, fit.problem

    def call_on_host(function: Callable[..., Any], *arguments: jax.Array) -> Any:
        return convert_like(start, function(*(item.astype(start.dtype) for item in arguments)))

    def compute_and_report(weight: jax.Array, point: jax.Array) -> Any:
        progress_callback(
            (loss_and_gradient := call_on_host(fit.compute_loss_and_gradient, weight, point))[0]
        )
        return loss_and_gradient

    def minimise_at_weight(weight: jax.Array, point: jax.Array) -> Minimum:
        grid_directions, search_directions, scale_groups = convert_like(start, directions)
        plan = SearchPlan(
            grid_directions,
            search_directions,
            scale_groups,
            problem.is_log_likelihood,
            partial(call_on_host, fit.apply_step),
        )
        loss, loss_and_gradient = (
            partial(call_on_host, fit.compute_loss_only, weight),
            partial(compute_and_report, weight),
        )
        return minimize(loss, point, plan, problem.max_steps, tolerance, loss_and_gradient)

    zero_weight = get_array_module(start).zeros((), start.dtype)
    if not problem.stable:
        return fit.create_result(minimise_at_weight(zero_weight, start), margin)
    best = minimise_with_barrier(
        minimise_at_weight,
        partial(call_on_host, fit.compute_barrier),
        start,
        compute_final_barrier_weight(fit.signal),
    )
    return fit.create_result(
        best._replace(loss=fit.compute_loss_only(zero_weight, best.point)), margin
    )


_run_fit_compiled = jax.jit(_run_fit)


@partial(jax.jit, static_argnames="problem")
def draw_random_start(
    filter: Filter,
    signal: jax.Array,
    inputs: jax.Array | None,
    skip: int,
    seed: int,
    problem: FitProblem,
) -> Values:
    """Draw initial values around those of `filter`, halving the perturbation until the loss is finite."""
    unconstrained_parameters = unconstrain_fields(
        filter, get_channel_shape(filter, signal), problem.selected_fields
    )
    (point, unravel), objective = (
        ravel_pytree(unconstrained_parameters),
        problem.compute_objective(signal, inputs, skip),
    )
    scales = jnp.where(
        get_bounded_mask(unconstrained_parameters),
        2,
        jnp.where(point == 0, 0.3, 0.5 * jnp.abs(point)),
    )
    perturbation = scales * jax.random.normal(jax.random.key(seed), point.shape, point.dtype)

    def has_invalid_loss(halvings: jax.Array) -> jax.Array:
        model = constrained(unravel(point + perturbation / 2**halvings))
        loss = objective(model) + (
            compute_barrier_penalty(model, signal, inputs) if problem.stable else 0
        )
        return ~jnp.isfinite(loss) & (halvings < _MAX_HALVINGS)

    halvings = jax.lax.while_loop(has_invalid_loss, lambda count: count + 1, jnp.int32(0))
    values: Values = unravel(point + perturbation / 2**halvings).fields()
    return values


def create_search_plan(
    unconstrained_parameters: UnconstrainedParameters[Any],
    coarse_scan: bool,
    is_log_likelihood: bool,
) -> SearchPlan:
    """Plan the probes: all variances jointly, which finds the signal's scale, then each field, then each
    parameter.
    """
    transforms, bounded = (
        unconstrained_parameters.frame.transforms,
        get_bounded_mask(unconstrained_parameters),
    )
    field_names = np.concatenate(
        [[name] * unconstrained_parameters.values[name].size for name in sorted(transforms)]
    )

    def split_mask(mask: np.ndarray) -> list[np.ndarray]:
        indices = np.flatnonzero(mask)
        return (
            [mask]
            if len(indices) > _MAX_SEPARATELY_PROBED
            else [np.arange(len(mask)) == index for index in indices]
        )

    def stack_masks(masks: list[np.ndarray]) -> np.ndarray:
        distinct = {mask.tobytes(): mask for mask in masks if mask.any()}
        return np.array(list(distinct.values()), float).reshape(-1, len(field_names))

    fields = [bounded & (field_names == name) for name in transforms]
    variance_mask = bounded & np.isin(
        field_names, [name for name, transform in transforms.items() if transform.scales]
    )
    grid_directions = [variance_mask, *fields] if coarse_scan else []
    search_directions = [
        *grid_directions,
        *(row for mask in grid_directions[1:] for row in split_mask(mask)),
    ]
    scale_groups = [
        row
        for name in transforms
        if is_log_likelihood
        for row in split_mask(~bounded & (field_names == name))
    ]
    signs = np.random.default_rng(0).choice([-1, 1], len(field_names))
    return SearchPlan(
        stack_masks(grid_directions),
        stack_masks(search_directions),
        signs * stack_masks(scale_groups),
        is_log_likelihood,
        partial(_apply_search_step, unconstrained_parameters),
    )


def _apply_search_step(
    unconstrained_parameters: UnconstrainedParameters[Any], point: jax.Array, step: jax.Array
) -> jax.Array:
    unravel, transforms = (
        ravel_pytree(unconstrained_parameters.values)[1],
        unconstrained_parameters.frame.transforms,
    )
    parameters, steps = unravel(point), unravel(step)
    next_point: jax.Array = ravel_pytree(
        {n: transform.apply_step(parameters[n], steps[n]) for n, transform in transforms.items()}
    )[0]
    return next_point


def _compute_step_limits(
    filter: Filter, signal: jax.Array, inputs: jax.Array | None, names: Collection[str]
) -> dict[str, jax.Array]:
    """Return the stability limit of each tuned step size by dotted name, including those of nested filters."""
    parts = {
        _get_step_size_name(path): part
        for path, part in jax.tree.leaves_with_path(filter, is_leaf=_has_step_limit)
        if _has_step_limit(part)
    }
    regressors = signal if inputs is None else inputs.reshape(*inputs.shape[:-2], -1)
    return {name: part.stable_step(regressors) for name, part in parts.items() if name in names}


def enable_step_clipping[F](filter: F, tuned_names: Collection[str]) -> F:
    """Return `filter` with `clip_step` set in each LMS or NLMS whose step size was tuned.

    No margin on the training signal can keep them stable on later data of higher amplitude.
    """

    def enable(path: jax.tree_util.KeyPath, part: Any) -> Any:
        is_tuned = hasattr(part, "clip_step") and _get_step_size_name(path) in tuned_names
        return part.replace_unchecked(clip_step=True) if is_tuned else part

    return jax.tree.map_with_path(enable, filter, is_leaf=_has_step_limit)


def _has_step_limit(part: object) -> bool:
    return hasattr(part, "stable_step")


def _get_step_size_name(path: jax.tree_util.KeyPath) -> str:
    return keystr((*path, GetAttrKey("step_size")), simple=True, separator=".")
