"""Tuning of a filter's adaptation rate for each channel.

The result is the optimum that gradient descent finds, or the fastest rate whose loss is within a
tolerance of it.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.analysis.spectrum.methods import Method
from jaxeeg.filters.predictor import Predictor
from jaxeeg.filters.stability import MARGIN
from jaxeeg.runtime.batches import plan_batches
from jaxeeg.runtime.context import apply_jax_settings, report_progress
from jaxeeg.tuning.losses import compute_padded_loss
from jaxeeg.tuning.scalar_minimizer import minimise_rows
from jaxeeg.tuning.sweep import sweep_leaves

_TIME_CONSTANTS = np.geomspace(4096, 2, 12)  # samples
_WIDE_BATCH_SIZE, _MAX_WIDE_BATCH_ORDER = 48, 20  # on a CPU; higher orders do not gain from it
_DIFFERENCE_OFFSETS = (-1e-4, 0, 1e-4)  # added to a log time constant


class TunedAdaptation(NamedTuple):
    """The tuned values, for the scaled signal. Each field has one row per channel."""

    chosen: np.ndarray
    optimum: np.ndarray
    time_constant: np.ndarray  # of `chosen`, in samples
    converged: np.ndarray
    losses: np.ndarray  # by gradient step
    grid: np.ndarray  # time constants in samples
    grid_losses: np.ndarray


def tune_adaptation(
    method: Method, filter: Predictor, samples: np.ndarray, variances: np.ndarray, tolerance: float
) -> TunedAdaptation:
    """Tune `method.field` for each row of `samples`, a bounded sample (channels, time) of the scaled signals."""
    values = method.value(_TIME_CONSTANTS, variances[:, None])
    # Start-up is left out of the loss, but never more than a quarter of the signal.
    skips = np.minimum(10 * filter.size, np.isfinite(samples).sum(axis=1) // 4)

    batch_plan, fields = plan_batches(values.size), {method.field: values.T}
    # Wide batches slow RLS down.
    if filter.size <= _MAX_WIDE_BATCH_ORDER and method.field != "forgetting":
        batch_plan = batch_plan.widen_batches(values.size, _WIDE_BATCH_SIZE)
    with apply_jax_settings():
        grid_losses = sweep_leaves(
            filter,
            samples,
            fields,
            measure=compute_padded_loss,
            data=skips,
            progress=_report_tuning_progress,
            batch_plan=batch_plan,
        ).T
    grid_losses = np.nan_to_num(grid_losses.astype(float), nan=np.inf, posinf=np.inf)

    def compute_loss_and_gradient(rows: np.ndarray, log_constants: np.ndarray) -> np.ndarray:
        low, value, high = (
            method.value(np.exp(log_constants + offset), variances[rows])
            for offset in _DIFFERENCE_OFFSETS
        )
        arguments = value, (high - low) / np.ptp(_DIFFERENCE_OFFSETS), samples[rows], skips[rows]

        def run_batch(batch: np.ndarray) -> np.ndarray:
            batch_arguments = [array[batch] for array in arguments]
            return descent_plan.call(
                _compute_loss_and_gradient, filter, batch_arguments, field=method.field
            )

        with apply_jax_settings():
            return descent_plan.collect(run_batch, len(rows))

    descent_plan = plan_batches(len(samples))
    minima = minimise_rows(
        compute_loss_and_gradient, np.log(_TIME_CONSTANTS[::-1]), grid_losses[:, ::-1]
    )
    best_constants, min_losses = np.exp(minima.places), minima.least
    optimum, losses, converged = (
        method.value(best_constants, variances),
        minima.losses,
        minima.converged,
    )
    time_constants = best_constants
    if tolerance:
        rows = zip(grid_losses - min_losses[:, None], best_constants, strict=True)
        time_constants = np.array(
            [
                _find_shortest_time_constant(excess, best_constant, tolerance)
                for excess, best_constant in rows
            ]
        )
    selected_values = method.value(time_constants, variances) if tolerance else optimum
    if method.field == "step_size":
        selected_values = np.minimum(
            selected_values, compute_stability_limits(filter, samples) / MARGIN
        )
    grid = np.broadcast_to(_TIME_CONSTANTS, grid_losses.shape)
    return TunedAdaptation(
        selected_values, optimum, time_constants, converged, losses, grid, grid_losses
    )


def compute_stability_limits(filter: Any, signals: Iterable[np.ndarray]) -> np.ndarray:
    """Return, for each signal, the step size above which this LMS or NLMS filter diverges."""
    with apply_jax_settings():
        return np.array([float(filter.stable_step(signal)) for signal in signals])


def compute_time_constant(method: Method, value: float, variance: float) -> float:
    """Return the time constant in samples that gives `value`: the inverse of `method.value`."""
    time_constants = np.geomspace(1e-2, 1e9, 2201)
    values = method.value(time_constants, variance)
    order = np.argsort(values)
    return float(np.exp(np.interp(value, values[order], np.log(time_constants[order]))))


def _report_tuning_progress(_: str, fraction: float) -> None:
    report_progress("Tuning", fraction)


def _compute_loss_and_gradient(filter: Predictor, row: Any, field: str) -> jax.Array:
    """Return one channel's loss, and its derivative along the tangent of `field` that `row` holds."""
    value, tangent, sample, skip = row

    def compute_loss(value: jax.Array) -> jax.Array:
        return compute_padded_loss(filter.replace_unchecked(**{field: value}), sample, skip)

    return jnp.stack(jax.jvp(compute_loss, (value,), (tangent,)))


def _find_shortest_time_constant(
    excess: np.ndarray, best_constant: float, tolerance: float
) -> float:
    """Return the time constant below `best_constant` at which the loss exceeds its minimum by `tolerance`.

    `excess` is the loss minus that minimum, at each of `_TIME_CONSTANTS`.
    """
    is_shorter = best_constant > _TIME_CONSTANTS
    log_constants = np.log(np.r_[best_constant, _TIME_CONSTANTS[is_shorter]])
    # The square root of the excess loss is nearly linear in the log of the time constant.
    root_excess = np.sqrt(np.maximum.accumulate(np.r_[0, np.clip(excess[is_shorter], 0, 1e3)]))
    return float(np.exp(np.interp(np.sqrt(tolerance), root_excess, log_constants)))
