"""Posterior variances and draws of a model's states or a predictor's coefficients."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.core.channels import get_channel_shape, validate_filter_and_signal
from jaxeeg.core.driver import apply_to_channels, run
from jaxeeg.core.protocol import get_optional_method, get_required_method
from jaxeeg.core.scheduler import is_traced
from jaxeeg.core.segments import reduce_all_over_batch
from jaxeeg.errors import InputError
from jaxeeg.filters.kalman import Kalman
from jaxeeg.filters.statespace import dispatch
from jaxeeg.filters.statespace.base import Model


def posterior_variances(
    filter: Kalman | Model, signal: ArrayLike, *, inputs: ArrayLike | None = None
) -> Float[Array, "... time states"]:
    """The variance of each smoothed coefficient or state. No covariance is kept for every sample.

    Args:
        filter: A `Kalman` predictor, or a model.
        signal: As for `run`.
        inputs: As for `run`.

    Returns:
        (..., time, states).

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.posterior_variances(je.Kalman(order=2, process_noise=1e-3), signal)
    """
    get_required_method(filter, "as_model")
    return _raise_if_diagnosable(
        apply_to_channels(_compute_variances, filter, signal, None, inputs), filter, signal, inputs
    )


def posterior_draws(
    key: jax.Array,
    filter: Kalman | Model,
    signal: ArrayLike,
    count: int = 100,
    *,
    stride: int = 1,
    inputs: ArrayLike | None = None,
) -> Float[Array, "... draws time states"]:
    """Whole paths of coefficients or states from their joint posterior, kept every `stride` samples.

    Args:
        key: A JAX random key.
        filter: A `Kalman` predictor, or a model.
        signal: As for `run`.
        count: How many paths.
        stride: Samples between those that are kept.
        inputs: As for `run`.

    Returns:
        (..., draws, time, states).

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.posterior_draws(jax.random.key(0), je.Kalman(order=2, process_noise=1e-3), signal, count=50)
    """
    if count < 1 or stride < 1:
        raise InputError(f"count and stride must be 1 or more, not {count} and {stride}")
    get_required_method(filter, "as_model")
    channels = get_channel_shape(*validate_filter_and_signal(filter, signal))
    seeds = jax.random.bits(key, (*channels, 2), "uint32")
    draw_all_channels = partial(
        apply_to_channels, _draw_paths, filter, signal, seeds, inputs, count=count, stride=stride
    )
    # The fallback is seldom needed, so a direct call compiles it only then.
    draws = draw_all_channels(falls_back=is_traced((filter, signal, seeds, inputs)))
    if get_optional_method(filter, "drawn") and _has_nan(draws):
        draws = draw_all_channels(falls_back=True)
    return _raise_if_diagnosable(draws, filter, signal, inputs)


def _has_nan(result: jax.Array) -> bool:
    return not is_traced(result) and bool(np.isnan(result).any())


def _raise_if_diagnosable(result: jax.Array, filter: Any, signal: Any, inputs: Any) -> jax.Array:
    """Return `result`. If it contains NaN, first rerun the filter, which raises an error that names the cause."""
    if _has_nan(result):
        run(filter, signal, inputs=inputs, store=())  # which names the cause
    return result


def _compute_variances(
    filter: Any, signal: jax.Array, _: None, inputs: jax.Array | None
) -> jax.Array:
    name = "state_variances"
    model, state, series = filter.as_model((signal, inputs))
    return dispatch.smooth_channel(model, state, series, (name,), False)[1][name]


def _draw_paths(
    filter: Any,
    signal: jax.Array,
    seed: jax.Array,
    inputs: jax.Array | None,
    count: int,
    stride: int,
    falls_back: bool,
) -> jax.Array:
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def draw_through_model() -> jax.Array:
        model, state, series = filter.as_model((signal, inputs))
        return dispatch.draw_paths(model, state, series, key, count, stride).swapaxes(0, 1)

    if not (draw_directly := get_optional_method(filter, "drawn")):
        return draw_through_model()
    paths, is_accurate = draw_directly((signal, inputs), key, count, stride)
    if not falls_back:
        return jnp.where(is_accurate, paths, jnp.nan).swapaxes(0, 1)
    return jax.lax.cond(
        reduce_all_over_batch(is_accurate), lambda: paths.swapaxes(0, 1), draw_through_model
    )
