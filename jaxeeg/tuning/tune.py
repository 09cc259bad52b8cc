"""Fit a filter's hyperparameters, by gradient or by EM."""

from collections.abc import Sequence
from functools import partial, reduce
from numbers import Integral
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import Parameters, Range, list_hyperparameters
from jaxeeg.core.channels import (
    convert_closures,
    get_channel_shape,
    validate_filter_and_signal,
    validate_inputs,
)
from jaxeeg.core.driver import check_run
from jaxeeg.core.precision import call_in_data_precision, round_to_default_dtypes
from jaxeeg.core.samples import Signals, pad_trials
from jaxeeg.core.scheduler import bind_jax_settings, is_traced, map_channels_compiled
from jaxeeg.core.threads import count_cores, map_in_threads
from jaxeeg.errors import InputError, warn
from jaxeeg.filters.stability import MARGIN
from jaxeeg.tuning import em, precision
from jaxeeg.tuning import stable as stability
from jaxeeg.tuning.fields import Fields, select_fields
from jaxeeg.tuning.fit import FitDetails, Tuning, count_samples_and_parameters
from jaxeeg.tuning.gradient_fit import (
    FitProblem,
    FitResult,
    Loss,
    Values,
    draw_random_start,
    enable_step_clipping,
    fit_by_gradient,
)
from jaxeeg.tuning.progress import Progress, display_progress
from jaxeeg.tuning.uncertainty import estimate_uncertainty
from jaxeeg.tuning.unconstrained import replace_values
from jaxeeg.tuning.units import rescale_defaults


def tune[F](
    filter: F,
    signal: Signals,
    *,
    fields: Fields = None,
    loss: Loss | None = None,
    per_channel: bool = False,
    skip: ArrayLike = 0,
    coarse_scan: bool = True,
    max_steps: int = 500,
    tolerance: float = 1e-7,
    margin: float = MARGIN,
    inputs: Signals | None = None,
    method: Literal["lbfgs", "em"] = "lbfgs",
    fixed: Fields = None,
    stable: bool = False,
    starts: int | Sequence[F] = 1,
    progress: Progress | bool | None = None,
) -> Tuning[F]:
    """Find the hyperparameters with the least loss. Warns if that does not converge.

    NumPy's float64 data are fitted in float64, whatever JAX's settings.

    Args:
        filter: The start. A diagonal or full process noise is tuned in that form.
        signal: As for `run`, or a list of trials that differ in length. Each starts afresh, and the
            shorter ones are padded with missing samples.
        fields: What to tune. By default a model's declared parameters or both its noises, and a
            predictor's rate of adaptation. Observation noise needs a likelihood as the loss. A
            dictionary gives each name a mask: the entries that are True are tuned, and the rest held.
        loss: A name that `prediction_loss` knows, or a function of (filter, signal). By default
            "gaussian" for a model and "squared" for other filters.
        per_channel: Tune each channel alone, in place of one value for all.
        skip: Samples of start-up that a named loss leaves out.
        coarse_scan: Also try each field over many decades, and convert a predictor's defaults if
            the signal is in volts or millivolts, so that the start hardly matters.
        max_steps: The most evaluations of the gradient, and the most steps of EM.
        tolerance: The gain below which a step counts as no gain: in nats a sample for a
            likelihood, and otherwise as a share of the loss.
        margin: The step of LMS or NLMS stays this many times below the one at which it would blow
            up on `signal`, as their loss is often least right at that edge. The result also has
            `clip_step` set, which keeps it stable on new data. 0 does neither.
        inputs: As for `run`. A loss function then gets them as the keyword `inputs`.
        method: "lbfgs" follows the gradient. "em" is for a model's likelihood: it is steady from a
            poor start. Once its steps gain little, the gradient finishes the fit.
        fixed: Fields to hold, or a mask for each name, in which True is held.
        stable: Keep a linear model's transition stable, apart from its diffuse states.
        starts: Further starts, of which the best end is kept: a list of filters, or how many in all,
            which are then drawn around `filter`. They run side by side.
        progress: Whether a fit that takes over 3 s shows its step and loss; by default in a terminal or
            a notebook. A function gets both after each step. Not with `per_channel`, or under `jit` or `vmap`.

    Returns:
        A `Tuning`, whose `filter` has the best values.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.tune(je.Kalman(order=2, process_noise=1e-3), signal).filter.process_noise
    """
    Range(0, brackets="[)").check("margin", margin)
    Range(1, brackets="[)").check("max_steps", max_steps)
    loss = loss or getattr(filter, "best_loss", "squared")
    if method not in ("lbfgs", "em"):
        raise InputError(f"method must be 'lbfgs' or 'em', not {method!r}")
    if method == "em":
        em.check_arguments(filter, loss, skip)
    defer = precision.create_deferred_wrapper()

    def run_fit(progress_callback: Progress, filter: F) -> Tuning[F]:
        trials, inputs_array = pad_trials(filter, signal, inputs)
        filter, samples = validate_filter_and_signal(filter, trials)
        channels, inputs_array = (
            get_channel_shape(filter, samples),
            validate_inputs(filter, samples, inputs_array),
        )
        filter = convert_closures(filter, samples, inputs_array)
        if per_channel and isinstance(filter, Parameters):
            filter = filter.pinned(channels)
        if coarse_scan and not callable(loss):
            filter = rescale_defaults(filter, samples, inputs_array)
        if stable:
            stability.check_arguments(filter, samples, inputs_array, loss)
        selected_fields = select_fields(filter, channels, fields, fixed)
        clips_steps = isinstance(margin, jax.core.Tracer) or bool(np.any(margin))
        problem = FitProblem(selected_fields, loss, coarse_scan, max_steps, stable, clips_steps)

        def apply_to_channels(function: Any, filter: F, *scalars: ArrayLike, **static: Any) -> Any:
            if not per_channel:
                return function(filter, samples, inputs_array, *scalars, **static)
            per_channel_scalars = (jnp.broadcast_to(number, channels) for number in scalars)
            return map_channels_compiled(
                function, filter, samples, inputs_array, *per_channel_scalars, **static
            )

        def fit_from_start(start: Any) -> Any:
            if isinstance(start, int):
                start = (
                    apply_to_channels(draw_random_start, filter, skip, start, problem=problem)
                    if start
                    else {}
                )
            function = em.fit_by_em if method == "em" else fit_by_gradient
            start_filter = replace_values(filter, channels, start) if start else filter
            progress_keywords = {} if per_channel else {"progress": progress_callback}
            return apply_to_channels(
                function,
                start_filter,
                skip,
                tolerance,
                margin,
                problem=problem,
                **progress_keywords,
            )

        start_values = _validate_starts(
            starts, filter, samples, [name for name, _ in selected_fields]
        )
        if len(start_values) == 1 or is_traced((filter, samples, inputs_array, start_values)):
            start_results = list(map(fit_from_start, start_values))
        else:
            start_results = list(
                map_in_threads(bind_jax_settings(fit_from_start), start_values, count_cores())
            )
        best_result = _select_best_result(start_results)
        tuned = replace_values(filter, channels, best_result.values)
        tuned = enable_step_clipping(tuned, best_result.values) if clips_steps else tuned
        result = Tuning(tuned, *best_result[1:])
        if not isinstance(best_result.converged, jax.core.Tracer):
            losses = np.asarray(best_result.losses)[..., : np.asarray(best_result.steps).max() + 1]
            result = result._replace(losses=jax.device_put(losses))
            checked_filter: Any = result.filter if np.isfinite(best_result.loss).all() else filter
            check_run(
                checked_filter,
                (samples, inputs_array),
                None,
                np.where(np.isinf(best_result.loss), np.nan, best_result.loss),
            )
            _warn_if_unconverged(result, problem, samples)
        if not callable(loss):
            shared = {"selected_fields": selected_fields, "loss": loss}
            result._details = FitDetails(
                method,
                problem,
                np.shape(best_result.loss),
                defer(
                    partial(
                        apply_to_channels,
                        count_samples_and_parameters,
                        filter,
                        skip,
                        selected_fields=selected_fields,
                    )
                ),
                defer(
                    partial(apply_to_channels, _estimate_uncertainty, result.filter, skip, **shared)
                ),
                best_result.loss,
                [start_result.loss for start_result in start_results],
            )
        return result

    with display_progress(progress) as progress_callback:
        return call_in_data_precision(
            partial(run_fit, progress_callback, filter),
            signal,
            (filter, inputs, skip),
            round_to_default_dtypes,
        )


_estimate_uncertainty = jax.jit(estimate_uncertainty, static_argnames=("selected_fields", "loss"))


def _validate_starts(
    starts: int | Sequence[Any], filter: Any, signal: jax.Array, names: list[str]
) -> list[int | Values]:
    """Return each start's field values, or the seed from which to draw them. Seed 0 stands for `filter` itself."""
    if isinstance(starts, Integral) and int(starts) > 0:
        return list(range(int(starts)))
    if not isinstance(starts, Sequence) or not all(
        isinstance(item, type(filter)) for item in starts
    ):
        raise InputError(
            f"starts must be a count of 1 or more, or a list of {type(filter).__name__}, not {starts!r}"
        )
    channels = get_channel_shape(filter, signal)
    default_values, *others = (
        {
            leaf.name: leaf.value
            for leaf in list_hyperparameters(item, channels)
            if leaf.name in names
        }
        for item in (filter, *(validate_filter_and_signal(start, signal)[0] for start in starts))
    )
    if any(
        jax.tree.map(np.shape, item) != jax.tree.map(np.shape, default_values) for item in others
    ):
        raise InputError(
            f"every start must have the shapes {jax.tree.map(np.shape, default_values)}"
        )
    return [0, *others]


def _select_best_result(start_results: list[FitResult]) -> FitResult:
    """Return the result with the lowest loss, per channel if the channels were tuned separately."""

    def select_better(best: FitResult, start_result: FitResult) -> FitResult:
        is_better = (start_result.loss < best.loss) | jnp.isnan(best.loss)
        return jax.tree.map(
            lambda new, old: jnp.where(is_better.T, new.T, old.T).T, start_result, best
        )

    return reduce(select_better, start_results)


def _warn_if_unconverged(result: Tuning[Any], problem: FitProblem, signal: jax.Array) -> None:
    is_too_coarse = problem.loss == "gaussian" and precision.is_float32_too_coarse(
        result.filter, signal, result.loss
    )
    if np.asarray(result.converged).all():
        return warn(f"the fit may be wrong: {precision.FLOAT32_HINT}") if is_too_coarse else None
    if is_too_coarse:
        cause = precision.FLOAT32_HINT
    elif result.steps.max() >= problem.max_steps:
        cause = f"it was still improving after max_steps={problem.max_steps}"
    else:
        cause = "the loss or its gradient is not finite"
    warn(f"tuning did not converge: {cause}")
