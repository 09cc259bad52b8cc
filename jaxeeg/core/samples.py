"""Conversion of a caller's samples to arrays in which NaN is the only marker of a missing value."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.errors import InputError

Signals = ArrayLike | Sequence[ArrayLike]  # one array, or a list of them that differ in length


def fill_masked_with_nan(values: Any) -> Any:
    """Replace masked entries by NaN, also in nested lists. Other values are returned unchanged."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values if values.dtype.kind in "fc" else values.astype(float), np.nan)
    if type(values) in (list, tuple):
        return type(values)(map(fill_masked_with_nan, values))
    return values


def convert_to_samples(values: Any, name: str = "the signal") -> jax.Array:
    """Convert `values` to one JAX array with NaN for masked entries. `name` is for error messages."""
    if _is_ragged(values):
        raise InputError(
            f"{name} has parts of unequal shapes, {_format_shapes(values)}: give them one at a time, or "
            "pad the shorter ones with NaN"
        )
    try:
        return jnp.asarray(fill_masked_with_nan(values))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be an array of numbers, and this {type(values).__name__} is not one"
        ) from error


def pad_trials(filter: Any, signal: Any, inputs: Any) -> tuple[Any, Any]:
    """Stack a list of trials of unequal length, and their inputs, with NaN padding at the end.

    The padding changes no loss, because later samples do not affect earlier predictions.
    """
    if not _is_ragged(signal):
        return signal, inputs
    trials, sample_axes = (
        [convert_to_samples(trial) for trial in signal],
        getattr(filter, "sample_axes", 0),
    )
    if sample_axes:
        trials = [trial[:, None] if trial.ndim == 1 else trial for trial in trials]
    time_axis = -1 - sample_axes
    stacked = _pad_and_stack(trials, time_axis, "trials")
    if inputs is None:
        return stacked, None
    trial_inputs = (
        [convert_to_samples(part, "inputs") for part in inputs] if _is_ragged(inputs) else []
    )
    trial_inputs = [part[:, None] if part.ndim == 1 else part for part in trial_inputs]
    if [part.shape[-2] for part in trial_inputs] != [trial.shape[time_axis] for trial in trials]:
        raise InputError("with unequal trials, inputs must be a list with each trial's own")
    stacked_inputs = _pad_and_stack(trial_inputs, -2, "inputs")
    missing_axis_count = (
        stacked.ndim - sample_axes + 1 - stacked_inputs.ndim
    )  # channel axes that share a trial's inputs
    return stacked, jnp.expand_dims(stacked_inputs, tuple(range(1, 1 + missing_axis_count)))


def _pad_and_stack(arrays: list[jax.Array], time_axis: int, name: str) -> jax.Array:
    if len({(array.ndim, *np.delete(array.shape, time_axis)) for array in arrays}) > 1:
        raise InputError(
            f"{name} may differ in length alone, but have the shapes {_format_shapes(arrays)}"
        )
    max_length = max(array.shape[time_axis] for array in arrays)
    # NumPy would refuse a tracer, and JAX would compile for each length.
    array_module: Any = jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np

    def pad_array(array: jax.Array) -> Any:
        widths = [(0, 0)] * array.ndim
        widths[time_axis] = (0, max_length - array.shape[time_axis])
        array = array_module.asarray(array, jnp.result_type(array, 1.0))
        return array_module.pad(array, widths, constant_values=np.nan)

    return jnp.asarray(array_module.stack([pad_array(array) for array in arrays]))


def _get_nested_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array, or that of nested lists according to their first elements."""
    if isinstance(value, list | tuple):
        return (len(value), *(_get_nested_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _format_shapes(values: Any) -> str:
    return ", ".join(map(str, list(dict.fromkeys(map(_get_nested_shape, values)))[:6]))


def _is_ragged(values: Any) -> bool:
    """Return whether `values` is a list of arrays with different shapes."""
    shapes = set(map(_get_nested_shape, values)) if isinstance(values, list | tuple) else set()
    return len(shapes) > 1 and () not in shapes
