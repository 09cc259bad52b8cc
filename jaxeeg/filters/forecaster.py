"""Prediction more than one step ahead."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import static
from jaxeeg.core.channels import get_channel_shape, validate_filter_and_signal, validate_inputs
from jaxeeg.core.driver import Track, check_run, run
from jaxeeg.core.precision import call_in_data_precision
from jaxeeg.core.protocol import Pytree, Series, get_optional_method
from jaxeeg.core.scheduler import is_traced
from jaxeeg.core.structured import Structured, count_missing_values
from jaxeeg.errors import InputError

MAX_HORIZON = 10_000
_FORECAST_OUTPUTS = ("estimates", "variances", "states")


class Forecast(NamedTuple):
    forecasts: jax.Array
    errors: jax.Array
    variances: jax.Array | None = None
    residuals: jax.Array | None = None
    log_likelihoods: jax.Array | None = None


class Forecaster(Structured):
    """Runs a predictor's model `horizon` steps on, with future errors of zero.

    Each of its `forecasts` is of the sample at that time, made `horizon` samples before. Tuning it
    tunes the predictor for that horizon. Around a state-space model, it also gives `variances`.

    Attributes:
        predictor: A predictor or a model.
        horizon: In samples.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.Forecaster(je.RLS(2), horizon=3), signal).forecasts
    """

    predictor: Any
    horizon: int = static(1)

    def __post_init__(self) -> None:
        if not 1 <= self.horizon <= MAX_HORIZON:
            raise InputError(f"horizon must lie in [1, {MAX_HORIZON}] samples, not {self.horizon}")

    @property
    def sample_axes(self) -> int:  # type: ignore[override]
        return self.predictor.sample_axes

    def init(self, sample: jax.Array) -> Pytree:
        state = self.predictor.init(sample)
        if get_optional_method(self.predictor, "ahead"):
            return state, jnp.zeros((self.horizon, *sample.shape), sample.dtype)
        starts = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.horizon, axis=0), state)
        return state, starts, jnp.int32(0)

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Pytree, Forecast]:
        if not (ahead := get_optional_method(self.predictor, "ahead")):
            return self._step_by_prediction(state, sample)
        next_state, _ = self.predictor.step(state[0], sample)
        pending_forecasts = jnp.concatenate([state[1][1:], ahead(next_state, self.horizon)[None]])
        return (next_state, pending_forecasts), Forecast(state[1][0], sample - state[1][0])

    def diagnose_run(self, series: Series, state: Pytree, failed: bool) -> None:
        if method := get_optional_method(self.predictor, "diagnose_run"):
            method(series, state and state[0], failed)

    def _step_by_prediction(self, state: Pytree, sample: jax.Array) -> tuple[Any, Forecast]:
        """Forecast by running the state from `horizon` samples ago forward with the samples treated as missing."""
        (newest, recent, step_count), missing = state, jnp.full_like(sample, jnp.nan)

        def predict_one_step(count: jax.Array, old: Any) -> Any:
            next_state = self.predictor.step(old, missing)[0]
            return jax.tree.map(partial(jnp.where, count < step_count), next_state, old)

        old = jax.lax.fori_loop(
            0, self.horizon - 1, predict_one_step, jax.tree.map(lambda a: a[0], recent)
        )
        forecast, observed_outputs = (
            self.predictor.step(old, value)[1] for value in (missing, sample)
        )
        newest = self.predictor.step(newest, sample)[0]
        recent = jax.tree.map(
            lambda past, step_inputs: jnp.concatenate([past[1:], step_inputs[None]]), recent, newest
        )
        if not hasattr(forecast, "estimates"):
            raise InputError(
                f"{type(self.predictor).__name__} cannot forecast: it needs a method ahead, or the "
                "output estimates at a missing sample"
            )
        outputs = (getattr(observed_outputs, name, None) for name in Forecast._fields[2:])
        return (newest, recent, jnp.minimum(step_count + 1, self.horizon)), Forecast(
            forecast.estimates, observed_outputs.errors, *outputs
        )


def forecast(
    model: Any,
    signal: ArrayLike,
    steps: int,
    *,
    inputs: ArrayLike | None = None,
    store: Sequence[str] | None = None,
) -> Track:
    """The `steps` samples after `signal`: `estimates` with their `variances`, `states` with their `covariances`.

    `inputs`, and any `varying` matrix, must cover those samples too. `store` may name other outputs,
    such as "innovation_covariances" for the estimates' whole covariance.

    Args:
        model: A `StateSpace`, a `Nonlinear` or a `Model`.
        signal: (..., time, observations).
        steps: How many samples.
        inputs: (..., time + steps, inputs).
        store: Names of outputs.

    Returns:
        A `Track` whose outputs have `steps` in place of time.

    Example:
        model = je.StateSpace([[1.0]], [[1.0]], 0.1, 1.0)
        je.forecast(model, np.sin(np.arange(100.0) / 9)[:, None], 10).estimates
    """
    compute = partial(_compute_forecast, model, signal, steps, inputs, store)
    return call_in_data_precision(compute, signal, (model, inputs))


def _compute_forecast(
    model: Any, signal: ArrayLike, steps: int, inputs: ArrayLike | None, store: Sequence[str] | None
) -> Track:
    model, samples = validate_filter_and_signal(model, signal)
    if not set(_FORECAST_OUTPUTS) <= set(getattr(model, "stored", None) or ()):
        raise InputError(f"forecast needs a model; put a {type(model).__name__} in a je.Forecaster")
    if steps < 1:
        raise InputError(f"steps must be 1 or more, not {steps}")
    time_axis = len(get_channel_shape(model, samples))
    widths = [(0, steps * (axis == time_axis)) for axis in range(samples.ndim)]
    padded = jnp.pad(samples, widths, constant_values=jnp.nan)
    series = padded, validate_inputs(model, padded, inputs)
    count_missing_values(model, None, padded.shape[time_axis], get_channel_shape(model, samples))

    def slice_time(start: int | None, end: int | None) -> dict[str, Any]:
        sliced = jax.tree.map(
            lambda array: jax.lax.slice_in_dim(array, start, end, axis=time_axis), series
        )
        return {"signal": sliced[0], "inputs": sliced[1]}

    if store is None:
        store = _FORECAST_OUTPUTS + getattr(model, "stored_ahead", ())
    state = run(model, **slice_time(0, -steps), store=()).state
    future = slice_time(-steps, None)
    track = run(model, **future, state=state, store=store)
    if inputs is None or (not is_traced(future) and np.isfinite(future["inputs"]).all()):
        check_run(
            model, (future["signal"], future["inputs"]), state, track.outputs.get("estimates")
        )
    return track
