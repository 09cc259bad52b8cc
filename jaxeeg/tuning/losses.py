"""Losses on one-step prediction errors."""

from functools import partial
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats
from jax.typing import ArrayLike

from jaxeeg.core import protocol
from jaxeeg.core.base import Filter
from jaxeeg.core.channels import (
    convert_closures,
    get_channel_shape,
    validate_filter_and_signal,
    validate_inputs,
)
from jaxeeg.core.derivatives import prefer_forward_mode
from jaxeeg.core.driver import (
    Track,
    call_with_length_check,
    check_run,
    create_initial_state,
    get_output_names,
    run_channel,
    step_filter,
)
from jaxeeg.core.precision import call_in_data_precision, round_to_default_dtypes
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.samples import Signals, pad_trials
from jaxeeg.core.scheduler import map_channels_compiled
from jaxeeg.core.segments import join_segments, reduce_all_over_batch, split_into_segments
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import Predictor

LossName = Literal["squared", "gaussian", "student"]
STUDENT_DEGREES = 5.0
_SEGMENT_LENGTH = 256  # samples
_STUDENT_MEAN_ABSOLUTE = 0.949  # of a Student-t variable with those degrees of freedom


def prediction_loss(
    filter: Filter,
    signal: Signals,
    *,
    loss: LossName = "squared",
    skip: ArrayLike = 0,
    inputs: Signals | None = None,
) -> jax.Array:
    """The mean loss of the one-step errors over all channels, differentiable in the filter.

    The errors of a sample's coordinates add up. Missing observations, and a predictor's samples that
    touch a gap, are left out. With none left, the loss is 0.

    Args:
        filter: Any filter with an output `errors`.
        signal: (..., time), or a list of trials that differ in length.
        loss: "squared" is the mean of e². "gaussian" and the heavy-tailed "student" are negative
            log-likelihoods in nats a sample. They use the variance that the filter predicts, or,
            if it predicts none, the errors' own scale.
        skip: How many samples of start-up to leave out.
        inputs: As for `run`.

    Returns:
        A scalar: in the signal's unit squared, or for a likelihood in nats a sample.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        jax.grad(je.prediction_loss)(je.Kalman(order=2, process_noise=1e-3), signal).process_noise
    """
    return call_in_data_precision(
        lambda: _compute_mean_loss(*sum_channel_losses(filter, signal, loss, skip, inputs)),
        signal,
        (filter, inputs, skip),
        round_to_default_dtypes,
    )


def compute_stepwise_loss(
    filter: Filter, signal: jax.Array, inputs: jax.Array | None, loss: LossName, skip: ArrayLike
) -> jax.Array:
    """Compute `prediction_loss` by one plain scan over `step`, which compiles fastest. It is for forward mode."""
    return _compute_mean_loss(
        *sum_channel_losses(filter, signal, loss, skip, inputs, stepwise=True)
    )


def compute_padded_loss(filter: Predictor, signal: jax.Array, skip: jax.Array) -> jax.Array:
    """Compute one channel's "student" loss, skipping the segments of trailing NaN padding. Forward mode only."""
    names = tuple({"errors", "variances"}.intersection(get_output_names(filter, signal, None)))
    segments, _ = split_into_segments(
        jnp.pad(signal, (0, -len(signal) % _SEGMENT_LENGTH), constant_values=jnp.nan),
        _SEGMENT_LENGTH,
    )
    required_count = jnp.where(
        jnp.isfinite(segments).any(axis=1), 1 + jnp.arange(len(segments)), 0
    ).max()

    def run_segment(carry: Pytree) -> Any:
        segment_index, state, outputs = carry
        track = run_channel(filter, segments[segment_index], state, names)
        outputs = {name: outputs[name].at[segment_index].set(track.outputs[name]) for name in names}
        return segment_index + 1, track.state, outputs

    first = 0, create_initial_state(filter, signal), dict.fromkeys(names, jnp.ones_like(segments))
    outputs = jax.lax.while_loop(
        lambda carry: ~reduce_all_over_batch(carry[0] >= required_count), run_segment, first
    )[2]
    outputs, scored = (
        join_segments(outputs, len(signal)),
        _create_scored_mask(filter, signal, skip, None),
    )
    errors = jnp.where(scored, outputs["errors"], 0)
    return _compute_mean_loss(
        _sum_independent_losses(errors, outputs.get("variances"), scored, "student"), scored.sum()
    )


def log_likelihood(
    filter: Filter, signal: Signals, *, inputs: Signals | None = None, parallel: bool = False
) -> jax.Array:
    """The log density of each channel's observed samples, summed over time.

    It is exact for a linear-Gaussian model, with its observations' errors correlated and its start as
    the model gives it. For a `Kalman` predictor it leaves out the samples that touch a gap.
    It is −∞ for data that the model makes impossible. An observation that the model predicts without
    error, and rightly, adds nothing.

    Args:
        filter: A model, or any filter that predicts a variance.
        signal: As for `run`, or a list of trials that differ in length.
        inputs: As for `run`.
        parallel: As for `run`.

    Returns:
        In nats, with the channel axes.

    Example:
        model = je.StateSpace([[1.0]], [[1.0]], 0.1, 1.0)
        je.log_likelihood(model, np.sin(np.arange(100.0) / 9)[:, None])
    """

    def compute_likelihood(filter: Filter) -> jax.Array:
        sum_losses = partial(sum_channel_losses, filter, signal, "gaussian", 0, inputs, exact=True)
        total = sum_losses(parallel=parallel)[0]
        if parallel and not isinstance(total, jax.core.Tracer) and jnp.isnan(total).any():
            total = sum_losses(parallel=False)[
                0
            ]  # the associative scan cannot join exact observations
        return -total

    return call_in_data_precision(
        partial(compute_likelihood, filter), signal, (filter, inputs), round_to_default_dtypes
    )


def sum_channel_losses(
    filter: Filter, signal: Any, loss: LossName, skip: ArrayLike, inputs: Any, **static: bool
) -> tuple[jax.Array, jax.Array]:
    """Return each channel's summed loss, and its number of scored samples."""
    if loss not in get_args(LossName):
        raise InputError(f"loss must be one of {get_args(LossName)} or a function, not {loss!r}")
    signal, inputs = pad_trials(filter, signal, inputs)
    filter, signal = validate_filter_and_signal(filter, signal)
    skip = jnp.broadcast_to(skip, get_channel_shape(filter, signal))
    inputs = validate_inputs(filter, signal, inputs)
    filter = convert_closures(filter, signal, inputs)
    total, count = map_channels_compiled(
        _compute_channel_loss, filter, signal, skip, inputs, loss=loss, **static
    )
    check_run(filter, (signal, inputs), None, total)
    return total, count


def _compute_channel_loss(
    filter: Filter, signal: jax.Array, skip: jax.Array, inputs: jax.Array | None, **static: Any
) -> tuple[jax.Array, jax.Array]:
    scored = _create_scored_mask(filter, signal, skip, inputs)
    total: Any = partial(_sum_losses, **static)
    total = total if static.get("stepwise") else prefer_forward_mode(total)
    return total(filter, signal, inputs, scored), _has_any_observation(scored).sum()


@jax.jit
def _compute_mean_loss(total: jax.Array, count: jax.Array) -> jax.Array:
    return total.sum() / jnp.maximum(count.sum(), 1).astype(total.dtype)


def count_scored_samples(
    filter: Filter, signal: jax.Array, skip: jax.Array, inputs: jax.Array | None
) -> jax.Array:
    """Return the number of one channel's samples that count in a loss."""
    return _has_any_observation(_create_scored_mask(filter, signal, skip, inputs)).sum()


def _has_any_observation(scored: jax.Array) -> jax.Array:
    return scored.any(axis=tuple(range(1, scored.ndim)))


def _create_scored_mask(
    filter: Filter, signal: jax.Array, skip: jax.Array, inputs: jax.Array | None
) -> jax.Array:
    """Return the mask of entries that count. It depends only on the data, so a filter that outputs NaN
    gets a NaN loss.
    """
    joint_axes = tuple(range(1 + getattr(filter, "partly_missing", False), signal.ndim))
    observed, is_after_skip = (
        jnp.isfinite(signal).all(joint_axes, keepdims=True),
        jnp.arange(len(signal)) >= skip,
    )
    # XLA would take many seconds to work out the mask of a constant signal while compiling.
    observed = jax.lax.optimization_barrier(observed)
    observed = protocol.compute_scored_mask(filter, observed, inputs)
    return jnp.broadcast_to(
        observed & is_after_skip.reshape((-1,) + (1,) * (signal.ndim - 1)), signal.shape
    )


def _sum_losses(
    filter: Filter,
    signal: jax.Array,
    inputs: jax.Array | None,
    scored: jax.Array,
    loss: LossName,
    exact: bool = False,
    parallel: bool = False,
    stepwise: bool = False,
) -> jax.Array:
    available_names, class_name = get_output_names(filter, signal, inputs), type(filter).__name__

    def outputs(*names: str) -> list[jax.Array]:
        channel_function: Any = (
            _run_stepwise if stepwise else partial(run_channel, store=names, parallel=parallel)
        )
        track, _ = call_with_length_check(filter, signal, None, inputs, channel_function)
        return [track.outputs[name] for name in names]

    if loss != "squared" and "log_likelihoods" in available_names:
        if loss == "gaussian":
            return -jnp.where(_has_any_observation(scored), outputs("log_likelihoods")[0], 0).sum()
        if "residuals" not in available_names:
            raise InputError(f"{class_name} has a likelihood of its own, so use loss='gaussian'")
        return _sum_joint_student_loss(scored, *outputs("log_likelihoods", "residuals"))
    if "errors" not in available_names:
        raise InputError(f"{class_name} gives no errors; pass tune a loss of your own")
    if exact and ("variances" not in available_names or signal.size > len(signal)):
        required_output = "variances" if signal.ndim == 1 else "log_likelihoods"
        raise InputError(f"{class_name} has no likelihood, as it gives no {required_output}")
    errors, *variances = outputs(
        *(name for name in ("errors", "variances") if name in available_names)
    )
    errors = jnp.where(scored, errors, 0)
    if loss == "squared":
        return (errors * errors.conj()).real.sum()
    return _sum_independent_losses(errors, next(iter(variances), None), scored, loss)


def _run_stepwise(filter: Filter, signal: jax.Array, _: None, inputs: jax.Array | None) -> Track:
    start = create_initial_state(filter, signal, inputs)
    state, outputs = lax.scan(
        lambda state, step_inputs: step_filter(filter, state, *step_inputs), start, (signal, inputs)
    )
    return Track(outputs, state)


def _sum_joint_student_loss(
    scored: jax.Array, likelihoods: jax.Array, residuals: jax.Array
) -> jax.Array:
    """Return the Gaussian loss with the density of each standardised residual replaced by Student's t."""
    is_counted = scored & jnp.isfinite(residuals)
    residuals = jnp.where(is_counted, residuals, 0)
    parts = jnp.stack([residuals.real, residuals.imag][: 1 + jnp.iscomplexobj(residuals)])
    density_change = stats.norm.logpdf(parts) - stats.t.logpdf(parts, STUDENT_DEGREES)
    gaussian = jnp.where(_has_any_observation(scored), likelihoods, 0)
    return (
        jnp.where(is_counted, density_change, 0).sum((0, *range(2, density_change.ndim))) - gaussian
    ).sum()


def _sum_independent_losses(
    errors: jax.Array, variances: jax.Array | None, scored: jax.Array, loss: LossName
) -> jax.Array:
    """Return the summed negative log-likelihood of independent `errors`, with an estimated scale if
    `variances` is None.
    """
    errors = jnp.abs(errors) if jnp.iscomplexobj(errors) else errors
    count = jnp.maximum(scored.sum(), 1).astype(errors.dtype)
    min_variance = jnp.finfo(errors.dtype).tiny ** 0.5
    if variances is not None:
        is_deterministic = variances == 0
        scale = jnp.sqrt(jnp.where(is_deterministic, 1, variances))
    elif loss == "gaussian":
        scale = jnp.sqrt(jnp.sum(errors**2) / count + min_variance)
    else:
        scale = jnp.abs(errors).sum() / count / _STUDENT_MEAN_ABSOLUTE + min_variance**0.5
    if loss == "gaussian":
        likelihood = stats.norm.logpdf(errors / scale)
    else:
        likelihood = stats.t.logpdf(errors / scale, STUDENT_DEGREES)
    terms = jnp.log(scale) - likelihood
    if variances is not None:
        terms = jnp.where(is_deterministic, jnp.where(errors == 0, 0, jnp.inf), terms)
    return jnp.where(scored, terms, 0).sum()
