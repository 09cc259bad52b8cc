"""Filters and smooths one channel in segments, and selects the numerical form of each.

A segment is tried in covariance form, and repeated in square-root form if that was inaccurate. Only the
state before each segment is stored for the backward pass, which recomputes the segment. A non-linear
model's steps cost more, so for a short signal they are stored instead.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.protocol import Outputs, Pytree, Series
from jaxeeg.core.segments import (
    Segment,
    add_stable_fallback,
    checkpoint_segment,
    get_length,
    join_segments,
    reduce_all_over_batch,
    scan_segment,
    split_into_segments,
)
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import DiffuseFactor, compute_safe_sqrt, matmul
from jaxeeg.filters.statespace import covariance_form, extra_outputs, square_root
from jaxeeg.filters.statespace import parallel as associative
from jaxeeg.filters.statespace.protocol import ModelLike
from jaxeeg.filters.statespace.square_root import BackwardMessage
from jaxeeg.filters.statespace.system import Filtered, GaussianState

_SEGMENT_LENGTH = 256  # samples
_MAX_STORED_VALUES = 2**22  # samples times states²
_INITIAL_OUTPUTS = ("initial_state", "initial_covariance")
SMOOTHED_OUTPUTS = (
    "states",
    "covariances",
    "state_variances",
    "estimates",
    *extra_outputs.SMOOTHED_OUTPUTS,
    *_INITIAL_OUTPUTS,
)
FILTER_OUTPUTS = Filtered._fields + extra_outputs.PREDICTED_OUTPUTS
SMOOTHER_OUTPUTS = tuple(dict.fromkeys(SMOOTHED_OUTPUTS + FILTER_OUTPUTS))
_BASIC_OUTPUTS = {*Filtered._fields, "state_variances"}
_COVARIANCE_FORM_OUTPUTS = {*_BASIC_OUTPUTS, "lag_covariances", "trace", *_INITIAL_OUTPUTS}


class _SegmentStart(NamedTuple):
    state: GaussianState
    is_steady: (
        jax.Array
    )  # the previous segment was accurate in covariance form, and left P unchanged


def filter_channel(
    model: ModelLike, state: GaussianState, series: Series, names: tuple[str, ...], parallel: bool
) -> tuple[GaussianState, Outputs]:
    """Return the last filtered state and the named outputs."""
    if parallel and get_length(series):
        _check_parallel(state, names)
        state, outputs = associative.filter_in_parallel(model.get_system, state, series)
        return state, {name: getattr(outputs, name) for name in names}
    state, (_, stored) = _filter_segments(
        model, state, split_into_segments(series, _SEGMENT_LENGTH), names
    )
    return state, join_segments(stored, get_length(series))


def smooth_channel(
    model: ModelLike, state: GaussianState, series: Series, names: tuple[str, ...], parallel: bool
) -> tuple[GaussianState, Outputs]:
    """Return the last filtered state and the named outputs. Those in `SMOOTHED_OUTPUTS` use all samples."""
    length = get_length(series)
    smoothed_names = ("states", *(name for name in names if name in SMOOTHED_OUTPUTS))
    needs_covariances = any("variance" in name for name in smoothed_names)
    if parallel and length:
        _check_parallel(state, names)
        last, filtered, smoothed = associative.smooth_in_parallel(
            model.get_system, state, series, needs_covariances
        )
        outputs = filtered._asdict() | _select_smoothed_outputs(
            {"states": smoothed[0], "covariances": smoothed[1]}, smoothed_names
        )
    else:
        segments = split_into_segments(series, _SEGMENT_LENGTH)
        smooth_segment = _select_form(
            _smooth_in_covariance_form, _smooth_in_square_root_form, segments, smoothed_names
        )
        filtered_names = tuple(name for name in names if name not in SMOOTHED_OUTPUTS)
        is_short = length * len(state.mean) ** 2 <= _MAX_STORED_VALUES
        stores_records = (
            is_short and not model.has_linear_equations(series) and len(segments.is_valid) > 1
        )
        last, (starts, outputs) = _filter_segments(
            model, state, segments, filtered_names + ("trace",) * stores_records
        )
        first, smoothed_outputs = lax.scan(
            checkpoint_segment(
                lambda message, step_inputs: smooth_segment(model, *step_inputs, message)
            ),
            BackwardMessage.at_end(last, needs_covariances),
            (starts, segments, outputs.pop("trace", None)),
            reverse=True,
        )
        initial = square_root.compute_smoothed_moments(state.mean, state.factor.rows, first)
        outputs = join_segments(outputs | smoothed_outputs, length) | dict(
            zip(_INITIAL_OUTPUTS, initial, strict=True)
        )

    time_indices = state.time_index + jnp.arange(length, dtype=state.time_index.dtype)
    outputs["estimates"] = jax.vmap(model.predict_observation)(
        time_indices, series, outputs["states"]
    )
    return last, {name: outputs[name] for name in names}


def _select_smoothed_outputs(smoothed: dict[str, Any], names: tuple[str, ...]) -> Outputs:
    if "state_variances" in names:
        variances = jnp.diagonal(smoothed["covariances"], axis1=1, axis2=2)
        smoothed = smoothed | {"state_variances": jnp.maximum(variances, 0)}
    return {name: smoothed[name] for name in names if name in smoothed}


def draw_paths(
    model: ModelLike, state: GaussianState, series: Pytree, key: jax.Array, count: int, stride: int
) -> jax.Array:
    """Draw paths (time, count, states) from the joint posterior, at every `stride`-th sample."""
    segments = split_into_segments(series, _SEGMENT_LENGTH, stride)
    last, (starts, _) = lax.scan(
        checkpoint_segment(
            lambda state, segment: (_record_steps(model, state, segment)[0], (state, None))
        ),
        state,
        segments,
    )

    def draw_normal(key: jax.Array, *shape: int) -> jax.Array:
        return jax.random.normal(key, shape, state.mean.dtype)

    def step(later: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, jax.Array]:
        (mean, update), standard_normal = step_inputs
        earlier = square_root.propagate_components(
            update,
            compute_safe_sqrt(update.weights) * standard_normal,
            later,
            jnp.ones_like(later[:, 0]),
        )
        return earlier, mean + matmul(later, update.state.factor.rows)

    def smooth_segment(later: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, jax.Array]:
        start, segment, key = step_inputs
        _, (_, mean, update) = _record_steps(model, start, segment)
        standard_normal = draw_normal(key, len(mean), count, update.weights.shape[1])
        steps = Segment(((mean, update), standard_normal), segment.is_valid)
        earlier, paths = scan_segment(step, later, steps, reverse=True)
        return earlier, paths[::stride]

    keys = jax.random.split(key, len(segments.is_valid) + 1)
    end = compute_safe_sqrt(last.factor.weights) * draw_normal(keys[0], count, len(last.mean))
    end = jnp.where(last.factor.weights < 0, jnp.nan, end)  # the data left it diffuse
    _, paths = lax.scan(
        checkpoint_segment(smooth_segment), end, (starts, segments, keys[1:]), reverse=True
    )
    return join_segments(paths, -(-get_length(series) // stride))


def _filter_segments(
    model: ModelLike, state: GaussianState, segments: Segment, names: tuple[str, ...]
) -> Any:
    """Return the last state, and each segment's initial state and outputs."""
    filter_segment = _select_form(
        _filter_in_covariance_form, _filter_in_square_root_form, segments, names
    )

    def step_segment(
        start: _SegmentStart, segment: Segment
    ) -> tuple[_SegmentStart, tuple[_SegmentStart, Outputs]]:
        next_state, outputs = filter_segment(model, start, segment)
        return next_state, (start, outputs)

    last, per_segment = lax.scan(
        checkpoint_segment(step_segment), _SegmentStart(state, jnp.array(False)), segments
    )
    return last.state, per_segment


def _select_form(
    fast_function: Any, stable_function: Any, segments: Segment, names: tuple[str, ...]
) -> Any:
    """Return the covariance form with a square-root fallback.

    For a single segment, return only the square-root form, which saves compilation time. Likewise for
    outputs that only it computes.
    """
    fast_function, stable_function = (
        partial(fast_function, names=names),
        partial(stable_function, names=names),
    )
    uses_fast_form = len(segments.is_valid) > 1 and set(names) <= _COVARIANCE_FORM_OUTPUTS
    return (
        add_stable_fallback(fast_function, stable_function) if uses_fast_form else stable_function
    )


def _check_parallel(state: GaussianState, names: tuple[str, ...]) -> None:
    if isinstance(state.factor, DiffuseFactor):
        raise InputError(
            "parallel=True cannot start from a diffuse state; run this model without it"
        )
    if others := set(names) - _BASIC_OUTPUTS:
        raise InputError(f"parallel=True cannot store {sorted(others)}; run this model without it")


def _run_covariance_form(
    model: ModelLike, start: _SegmentStart, segment: Segment, continuation: Pytree
) -> Any:
    """Filter `segment` in covariance form, or in its steady state, and pass the results to `continuation`."""

    def run_with(forward: Any) -> Any:
        return continuation(*forward(model, start.state, segment))

    if not model.is_constant():
        return run_with(covariance_form.filter_segment)
    is_steady = reduce_all_over_batch(start.is_steady & covariance_form.is_fully_observed(segment))
    return lax.cond(
        is_steady,
        partial(run_with, covariance_form.filter_steady_segment),
        partial(run_with, covariance_form.filter_segment),
    )


def _filter_in_covariance_form(
    model: ModelLike, start: _SegmentStart, segment: Segment, names: tuple[str, ...]
) -> Any:
    def collect_outputs(
        last: GaussianState,
        outputs: Filtered,
        trace: covariance_form.StepRecord,
        is_accurate: jax.Array,
    ) -> Any:
        next_state = _SegmentStart(last, covariance_form.has_converged(start.state, last, segment))
        available = outputs._asdict() | {"trace": (last, None, trace, is_accurate)}
        return (next_state, {name: available[name] for name in names}), is_accurate

    return _run_covariance_form(model, start, segment, collect_outputs)


def _filter_in_square_root_form(
    model: ModelLike, start: _SegmentStart, segment: Segment, names: tuple[str, ...]
) -> tuple[_SegmentStart, Outputs]:
    def step(state: GaussianState, step_inputs: Series) -> tuple[GaussianState, Outputs]:
        next_state, filtered = model.step(state, *step_inputs)
        outputs = filtered._asdict()
        if set(names) & set(extra_outputs.PREDICTED_OUTPUTS):
            outputs |= extra_outputs.compute_predicted_outputs(
                state, *model.linearise_system(state, step_inputs)
            )
        return next_state, {name: outputs[name] for name in names if name != "trace"}

    last, outputs = scan_segment(step, start.state, segment)
    if "trace" in names:  # a placeholder, flagged as inaccurate
        record_types = jax.eval_shape(covariance_form.filter_segment, model, start.state, segment)
        outputs["trace"] = jax.tree.map(jnp.zeros_like, (record_types[0], None, *record_types[2:]))
    return _SegmentStart(last, jnp.array(False)), outputs


def _smooth_in_covariance_form(
    model: ModelLike,
    start: _SegmentStart,
    segment: Segment,
    stored: Pytree,
    later: BackwardMessage,
    names: tuple[str, ...],
) -> Any:
    def smooth_segment(
        last: GaussianState,
        outputs: Filtered,
        trace: covariance_form.StepRecord,
        is_accurate: jax.Array,
    ) -> Any:
        ends = start.state, last
        earlier, smoothed, is_backward_accurate = covariance_form.smooth_segment(
            model, ends, trace, later, segment
        )
        return (
            earlier,
            _select_smoothed_outputs(smoothed, names),
        ), is_accurate & is_backward_accurate

    return (
        smooth_segment(*stored)
        if stored
        else _run_covariance_form(model, start, segment, smooth_segment)
    )


def _smooth_in_square_root_form(
    model: ModelLike,
    start: _SegmentStart,
    segment: Segment,
    _: Pytree,
    later: BackwardMessage,
    names: tuple[str, ...],
) -> tuple[BackwardMessage, Outputs]:
    def step(later: BackwardMessage, step_inputs: Pytree) -> Any:
        (before, mean, update), series = step_inputs
        smoothed_state, covariance = square_root.compute_smoothed_moments(
            mean, update.state.factor.rows, later
        )
        outputs = {"states": smoothed_state, "covariances": covariance}
        if set(names) & set(extra_outputs.SMOOTHED_OUTPUTS):
            outputs |= extra_outputs.compute_smoothed_outputs(
                before, model.linearise_system(before, series)[0], update, later
            )
        return square_root.step_backward(update, later), outputs

    steps = Segment(
        (_record_steps(model, start.state, segment)[1], segment.series), segment.is_valid
    )
    earlier, smoothed = scan_segment(step, later, steps, reverse=True)
    return earlier, _select_smoothed_outputs(smoothed, names)


def _record_steps(model: ModelLike, state: GaussianState, segment: Segment) -> Any:
    """Return the last state, and each step's previous state, updated mean and update record."""

    def step(state: GaussianState, step_inputs: Series) -> Any:
        system, sample = model.linearise_system(state, step_inputs)
        next_state, _, update = square_root.step_forward(system, state, sample)
        return next_state, (state, next_state.mean, update)

    return scan_segment(step, state, segment)
