"""Selects the devices and the batch size for an analysis's rows."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from jaxeeg.core.scheduler import MAX_BATCH_SIZE, BatchPlan, call_padded
from jaxeeg.runtime import cache
from jaxeeg.runtime.context import (
    apply_jax_settings,
    get_devices,
    get_runtime,
    get_small_batch_devices,
    report_progress,
)
from jaxeeg.runtime.request_batching import RequestBatcher

# One scan step takes tens of microseconds on an accelerator. A CPU steps about this many rows in that time.
MIN_ACCELERATOR_ROWS = 256

_request_batcher = RequestBatcher()


def plan_batches(
    row_count: int,
    max_batch_size: int = MAX_BATCH_SIZE,
    min_accelerator_rows: int = MIN_ACCELERATOR_ROWS,
) -> BatchPlan:
    """Return the plan for `row_count` rows. Unless a device was requested, fewer than
    `min_accelerator_rows` use the CPU.
    """
    runtime = get_runtime()
    selected_devices = (
        get_devices()
        if row_count * runtime.concurrent_task_count >= min_accelerator_rows
        else get_small_batch_devices()
    )
    batch_plan = BatchPlan.from_devices(
        selected_devices, row_count, max_batch_size, runtime.accelerator
    )
    if cache.trace_cache and not batch_plan.accelerator:
        return batch_plan._replace(send=partial(call_padded, compiled=cache.trace_cache))
    return (
        batch_plan._replace(send=partial(_request_batcher, max_batch_size=max_batch_size))
        if batch_plan.accelerator and runtime.concurrent_task_count > 1
        else batch_plan
    )


def map_over_devices[Item, T](
    batch_plan: BatchPlan, function: Callable[[Item], T], items: Iterable[Item]
) -> Iterator[T]:
    """Return `batch_plan.map(function, items)`, run in the precision of the current runtime."""
    with apply_jax_settings():
        return batch_plan.map(function, items)


def map_row_batches[T](
    stage: str,
    function: Callable[[BatchPlan, np.ndarray], T],
    row_count: int,
    max_batch_size: int = MAX_BATCH_SIZE,
) -> T:
    """Call `function(batch_plan, row_indices)` for each batch, and concatenate the resulting pytrees along
    the rows.
    """
    batch_plan = plan_batches(row_count, max_batch_size)
    report_progress(stage, 0.0)
    with apply_jax_settings():
        return batch_plan.collect(
            partial(function, batch_plan), row_count, partial(report_progress, stage)
        )
