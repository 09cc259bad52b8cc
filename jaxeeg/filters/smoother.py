"""The fixed-interval smoother of any filter that offers one."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxeeg.core.base import Filter
from jaxeeg.core.driver import Track, apply_to_channels, create_initial_state, resolve_stored_names
from jaxeeg.core.protocol import Names, Pytree, get_optional_method, get_required_method
from jaxeeg.errors import InputError


def smooth(
    filter: Filter,
    signal: ArrayLike,
    *,
    state: Pytree = None,
    store: Sequence[str] | None = None,
    inputs: ArrayLike | None = None,
    parallel: bool = False,
    iterations: int = 0,
    path: ArrayLike | None = None,
) -> Track:
    """Estimate the state at each time from the whole signal, so without lag.

    Takes what `run` takes, for a `Kalman` predictor, a model or `Switching`. The track's
    `coefficients`, or `states`, `estimates` and `covariances`, are smoothed. Its `errors`, their
    `variances` and its `state` are the forward filter's, since smoothed residuals are not
    prediction errors.

    Args:
        filter: A `Kalman` predictor, a model, `Switching`, or any filter with a method `smoothed`.
        signal: As for `run`.
        state: An earlier track's `state`, to start from.
        store: The outputs to keep, such as ["states", "covariances"] for a model.
        inputs: As for `run`.
        parallel: For a linear-Gaussian model, use an associative scan over time.
        iterations: For a `Nonlinear` model, how many times to linearise again about the smoothed path.
        path: For such a model, the states (..., time, states) to linearise about first, in place of the
            filter's own: a guess, or the `states` of an earlier call.

    Returns:
        A `Track`. Each output has the signal's channel axes, then time, then its own.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.smooth(je.Kalman(order=2, process_noise=1e-3), signal).coefficients  # (1024, 2)
    """
    get_required_method(filter, "smoothed")
    if not isinstance(iterations, Integral) or iterations < 0:
        raise InputError(f"iterations must be a whole number, 0 or more, not {iterations!r}")
    if path is not None:
        get_required_method(filter, "iterated")
    store = resolve_stored_names(filter, store)
    options = {"store": store, "parallel": parallel, "iterations": int(iterations)}
    return apply_to_channels(_smooth_channel, filter, signal, state, inputs, path, **options)


def _smooth_channel(
    filter: Any,
    signal: jax.Array,
    state: Pytree,
    inputs: jax.Array | None,
    store: Names,
    parallel: bool,
    iterations: int,
    path: jax.Array | None = None,
) -> Track:
    state = create_initial_state(filter, signal, inputs) if state is None else state
    if (
        (iterations or path is not None)
        and not parallel
        and (iterated := get_optional_method(filter, "iterated"))
    ):
        state, outputs = iterated(state, (signal, inputs), store, iterations, path)
    else:
        state, outputs = filter.smoothed(state, (signal, inputs), store, parallel)
    return Track(outputs, state)
