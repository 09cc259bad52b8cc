"""Any measure of a filter, over a grid of its hyperparameters and over many signals."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import (
    CPU_BATCH_SIZE,
    get_channel_shape,
    map_batch,
    replace_leaves,
    validate_inputs,
)
from jaxeeg.core.precision import call_in_data_precision
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.samples import Signals, fill_masked_with_nan, pad_trials
from jaxeeg.core.scheduler import (
    MAX_BATCH_SIZE,
    BatchPlan,
    is_prng_key,
    is_traced,
    round_up_to_power_of_two,
    select_devices,
)
from jaxeeg.core.threads import count_cores
from jaxeeg.errors import InputError
from jaxeeg.tuning.grid import broadcast_to_grid, is_static, replace_nested_field
from jaxeeg.tuning.losses import LossName, prediction_loss

Progress = Callable[[str, float], None]

_CPU_SAMPLES = 100_000  # in a call: enough to hide its overhead
_SMALL_ORDER, _SMALL_ORDER_BATCH_SIZE = 11, 32  # so many such covariances fit the CPU's first cache
_ACCELERATOR_SAMPLES = 2**24  # the same on an accelerator, where they bound the memory


class _Row(NamedTuple):
    """One point of the grid, on one channel."""

    varying_leaves: dict[int, Any]  # the filter's leaves that are not shared, by place
    signal: Any
    skip: Any
    inputs: Any
    data: Any


def sweep(
    filter: Filter,
    signals: Signals,
    grid: Mapping[str, Any] | None = None,
    *,
    measure: Callable[..., Any] | None = None,
    loss: LossName | None = None,
    skip: ArrayLike = 0,
    inputs: Signals | None = None,
    data: Pytree = None,
    progress: Progress | None = None,
    **values: Any,
) -> Any:
    """Each channel's loss, or any measure, for every combination of some fields' values.

    The result has an axis for each field in the order given, then the signals' channel axes, then
    the measure's own. The work is done a few runs at a time, on all cores or devices.

    Args:
        filter: Any filter or model. It gives the fields that are not swept.
        signals: (..., time), as for `run`. Realizations are one more channel axis. Trials that
            differ in length go in a list, and are padded with missing samples.
        grid: The same as `values`, for a name like "kalman.process_noise" or like these arguments.
        measure: A JAX function of (filter, signal) for one channel, which returns any pytree of
            arrays. The default is the loss that `tune` would lower. It is compiled anew for each
            sweep, unless you have wrapped it in `jax.jit`.
        loss: For that default, as for `tune`.
        skip: For that default, the samples of start-up to leave out.
        inputs: As for `run`. `measure` then gets them as the keyword `inputs`.
        data: A pytree of arrays that start with the channel axes, such as each signal's truth.
            `measure` gets one channel's as a third argument.
        progress: Called with "Sweeping" and the share that is done.
        values: For each field, its values along a first axis. A value may differ by channel, as the
            field may. A field that sets shapes, such as `order`, is compiled for each value.

    Returns:
        (values of each field…, channels…), or a pytree of such if the measure gives one.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.sweep(je.RLS(2), signal, forgetting=[0.9, 0.95, 0.99])
    """
    if measure is not None and (loss is not None or np.any(skip)):
        raise InputError(f"loss={loss!r} and skip={skip!r} apply only when measure=None")
    if measure is None and data is not None:
        raise InputError("data is for a measure of your own, which gets it as a third argument")
    if measure is not None and not callable(measure):
        raise InputError(f"measure must be a function of (filter, signal), not {measure!r}")
    if duplicates := values.keys() & (grid or {}).keys():
        raise InputError(f"{duplicates.pop()} is given twice: in the grid, and as a keyword")
    if measure is not None and not isinstance(measure, jax.stages.Wrapped):
        measure = partial(measure)  # a new function, as what the old one reads may have changed
    fields = {**(grid or {}), **values}
    for name, field_values in fields.items():
        if (
            not hasattr(field_values, "__len__")
            or getattr(field_values, "ndim", 1) == 0
            or not len(field_values)
        ):
            raise InputError(f"{name} must be a sequence of values to try, not {field_values!r}")
    data = jax.tree.map(fill_masked_with_nan, data)
    run_options: dict[str, Any] = {"measure": measure, "skip": skip, "inputs": inputs, "data": data}
    if static := [name for name in fields if is_static(filter, name)]:
        return _sweep_static_field(
            filter, signals, fields, static[0], run_options | {"loss": loss}, progress
        )
    loss = loss or getattr(filter, "best_loss", "squared")

    def run_sweep() -> Any:
        trials, trial_inputs = pad_trials(filter, signals, inputs)
        options: dict[str, Any] = run_options | {
            "inputs": trial_inputs,
            "loss": loss,
            "progress": progress,
        }
        return sweep_leaves(filter, trials, fields, **options)

    if measure is not None:  # it runs with the caller's settings, on which its random draws depend
        return run_sweep()
    return call_in_data_precision(run_sweep, signals, (filter, fields, skip, inputs, data))


def sweep_leaves(
    filter: Filter,
    signals: Any,
    fields: Mapping[str, Any],
    *,
    measure: Callable[..., Any] | None,
    loss: LossName = "squared",
    skip: ArrayLike = 0,
    inputs: Signals | None = None,
    data: Pytree = None,
    progress: Progress | None = None,
    batch_plan: BatchPlan | None = None,
) -> Any:
    """`sweep` over fields that are pytree leaves. The analyses pass their own `batch_plan`."""
    has_tracers, committed = is_traced((filter, signals, fields, skip, inputs, data)), signals
    array_module: Any = jnp if has_tracers else np
    filter, signals, varying_leaves = broadcast_to_grid(filter, signals, fields, array_module)
    channels, sizes = get_channel_shape(filter, signals), tuple(map(len, fields.values()))
    if not (count := math.prod(shape := sizes + channels)):
        raise InputError(f"signals of shape {signals.shape} have no channel")
    if not has_tracers and np.max(skip) >= max(signals.shape[len(channels)], 1):
        raise InputError(f"skip leaves none of the {signals.shape[len(channels)]} samples")
    by_channel = (
        signals,
        array_module.broadcast_to(skip, channels),
        validate_inputs(filter, signals, inputs),
        _validate_data(data, channels),
    )

    def broadcast_over_grid(array: jax.Array) -> Any:
        return (jnp if is_prng_key(array) else array_module).broadcast_to(
            array, sizes + np.shape(array)
        )

    # Nothing is copied until a call takes its rows.
    all_rows = _Row(varying_leaves, *jax.tree.map(broadcast_over_grid, by_channel))

    def select_rows(row_indices: Any) -> _Row:
        if not shape:
            return jax.tree.map(lambda array: array[None][row_indices], all_rows)
        return jax.tree.map(
            lambda array: array[array_module.unravel_index(row_indices, shape)], all_rows
        )

    shared = replace_leaves(filter, dict.fromkeys(varying_leaves, 0.0))
    static: dict[str, Any] = {"measure": measure, "loss": loss}
    if not (has_tracers or batch_plan) and measure is not None:
        first_row = jax.tree.map(lambda array: array[0], select_rows(np.zeros(1, int)))
        if has_tracers := is_traced(
            jax.make_jaxpr(partial(_evaluate_row, **static))(shared, first_row).consts
        ):
            array_module, all_rows = (
                jnp,
                jax.tree.map(jnp.asarray, all_rows),
            )  # the measure reads a traced value
    if has_tracers:
        flat = map_batch(
            lambda row_indices: _evaluate_row(shared, select_rows(row_indices), **static),
            jnp.arange(count),
        )
    else:
        size = getattr(filter, "size", None)  # of a predictor, its number of coefficients
        is_small = measure is None and isinstance(size, int) and size <= _SMALL_ORDER
        selected_plan = batch_plan or _plan_batches(
            select_devices(committed), count, signals.size // math.prod(channels), is_small
        )
        if isinstance(measure, partial) and not batch_plan:
            selected_plan = selected_plan.use_private_cache()
        flat = selected_plan.collect(
            lambda row_indices: selected_plan.call(
                _evaluate_row, shared, select_rows(row_indices), **static
            ),
            count,
            partial(progress or (lambda *_: None), "Sweeping"),
        )
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), flat)


def _evaluate_row(
    filter: Filter, row: _Row, measure: Callable[..., Any] | None, loss: LossName
) -> Any:
    filter, run_options = (
        replace_leaves(filter, row.varying_leaves),
        {} if row.inputs is None else {"inputs": row.inputs},
    )
    if measure is None:
        return prediction_loss(filter, row.signal, loss=loss, skip=row.skip, **run_options)
    return measure(filter, row.signal, *(() if row.data is None else (row.data,)), **run_options)


def _validate_data(data: Pytree, channels: tuple[int, ...]) -> Any:
    for leaf in jax.tree.leaves(data):
        if np.shape(leaf)[: len(channels)] != channels:
            raise InputError(
                f"each array of data must start with the channel axes {channels}, not {np.shape(leaf)}"
            )
    return data


def _plan_batches(devices: list[Any], count: int, samples: int, is_small: bool) -> BatchPlan:
    """Plan `count` runs of `samples` samples each. `is_small` means a small state and no stored outputs."""
    max_batch_size = min(
        max(round_up_to_power_of_two(_ACCELERATOR_SAMPLES // (samples + 1)) // 2, 1), MAX_BATCH_SIZE
    )
    batch_plan = BatchPlan.from_devices(devices, count, max_batch_size)
    if batch_plan.accelerator or batch_plan.batch_size < CPU_BATCH_SIZE:
        return batch_plan
    group_count = min(_CPU_SAMPLES // (samples + 1), count // count_cores()) // CPU_BATCH_SIZE
    batch_plan = batch_plan._replace(batch_size=CPU_BATCH_SIZE * max(group_count, 1))
    return (
        batch_plan.widen_batches(count, _SMALL_ORDER_BATCH_SIZE)
        if is_small and max_batch_size >= 4 * _SMALL_ORDER_BATCH_SIZE
        else batch_plan
    )


def _sweep_static_field(
    filter: Filter,
    signals: Signals,
    fields: dict[str, Any],
    name: str,
    run_options: dict[str, Any],
    progress: Progress | None,
) -> Any:
    """Sweep the other `fields` for each value of the static field `name`, and stack the results."""
    rest, values = (
        {key: field_values for key, field_values in fields.items() if key != name},
        fields[name],
    )

    def sweep_value(value_index: int, value: Any) -> Any:
        def report_progress(stage: str, fraction: float) -> None:
            if progress:
                progress(stage, (value_index + fraction) / len(values))

        return sweep(
            replace_nested_field(filter, name, value),
            signals,
            rest,
            progress=report_progress,
            **run_options,
        )

    def stack_results(*parts: Any) -> Any:
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"the measure's shape must be the same for each {name}")
        return (jnp if is_traced(parts) else np).stack(parts, list(fields).index(name))

    value_list = values.tolist() if hasattr(values, "tolist") else values
    return jax.tree.map(
        stack_results, *(sweep_value(*field_values) for field_values in enumerate(value_list))
    )
