"""A predictor's coefficients over whole recordings, smoothed or not, in bounded memory."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxeeg.core.channels import replace_leaves, split_shared_leaves
from jaxeeg.core.scheduler import MAX_BATCH_SIZE, BatchPlan
from jaxeeg.filters.predictor import Predictor, split_order
from jaxeeg.runtime import time_chunks
from jaxeeg.runtime.batches import map_over_devices, plan_batches
from jaxeeg.runtime.blocks import (
    OutputRequest,
    RowBatch,
    filter_blocks,
    get_block_size,
)
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.runtime.time_chunks import Chunk, Coefficients, Partition

_LONG_SIGNAL_SAMPLES = 2**19
_LONG_BLOCK_FACTOR = 8  # on a CPU, the blocks of a long signal are this many times longer
_MAX_CPU_VALUES, _MAX_ACCELERATOR_VALUES = 2**22, 2**26  # coefficient values per batch of rows
_MAX_BATCH_TIMES_ORDER = 2**15  # this product sets a block's memory use


class _Job(NamedTuple):
    filter: Predictor  # with the leaves that all rows share
    row_leaves: dict[int, np.ndarray]
    signals: Sequence[np.ndarray]
    scales: np.ndarray
    stride: int
    smooths: bool


def compute_coefficients(
    filter: Predictor, signals: Sequence[np.ndarray], scales: np.ndarray, stride: int, smooths: bool
) -> Iterator[Coefficients]:
    """Yield the coefficients (frames, order) at every `stride`-th sample, for each row of `signals` / `scales`.

    On a CPU each row is filtered whole. On an accelerator, long rows are split into overlapping chunks.
    """
    with apply_jax_settings():
        job = _Job(*split_shared_leaves(filter, len(signals)), signals, scales, stride, smooths)
    length, order = len(signals[0]), sum(split_order(filter.order))
    max_batch_size, values_per_row = (
        min(MAX_BATCH_SIZE, max(_MAX_BATCH_TIMES_ORDER // order, 1)),
        -(-length // stride) * order,
    )
    if plan_batches(len(signals) * max(length // time_chunks.CHUNK_LENGTH, 1)).accelerator:
        rows_per_group = max(_MAX_ACCELERATOR_VALUES // values_per_row, 1)
        for first_row in range(0, len(signals), rows_per_group):
            partitions = [
                _partition_row(job, row)
                for row in range(first_row, min(first_row + rows_per_group, len(signals)))
            ]
            yield from time_chunks.filter_in_chunks(
                partitions,
                filter.order,
                lambda chunks: list(
                    _filter_chunks(job, chunks, plan_batches(len(chunks), max_batch_size))
                ),
            )
    else:
        whole_rows = [Chunk(row, 0, 0, length, length) for row in range(len(signals))]
        yield from _filter_chunks(
            job,
            whole_rows,
            plan_batches(len(whole_rows), max(_MAX_CPU_VALUES // values_per_row, 1)),
        )


def _partition_row(job: _Job, row: int) -> Partition:
    """Return one row's partition into chunks, with an overlap set by its filter's time constant."""
    signal, filter = (
        job.signals[row],
        replace_leaves(job.filter, {index: leaf[row] for index, leaf in job.row_leaves.items()}),
    )
    is_short = len(signal) < 2 * time_chunks.CHUNK_LENGTH
    time_constant = (
        np.inf if is_short else time_chunks.estimate_time_constant(filter, signal / job.scales[row])
    )
    return Partition(row, signal, time_constant, job.stride, job.smooths)


def _filter_chunks(job: _Job, chunks: list[Chunk], batch_plan: BatchPlan) -> Iterator[Coefficients]:
    """Yield the coefficients of each chunk, in order, computed in the batches of `batch_plan`."""
    batches = ([chunks[index] for index in batch] for batch in batch_plan.batches(len(chunks)))
    return itertools.chain.from_iterable(
        map_over_devices(batch_plan, partial(_filter_batch, job, batch_plan), batches)
    )


def _filter_batch(job: _Job, batch_plan: BatchPlan, chunks: list[Chunk]) -> list[Coefficients]:
    """Filter one batch of chunks, and return each chunk's coefficients without its overlap."""
    row_indices, first_samples = (
        np.array(values) for values in list(zip(*chunks, strict=True))[:2]
    )
    row_leaves, signals = (
        {index: leaf[row_indices] for index, leaf in job.row_leaves.items()},
        [job.signals[row] for row in row_indices],
    )
    size, stride = get_block_size(job.stride, len(signals[0])), job.stride
    size *= (
        _LONG_BLOCK_FACTOR
        if len(signals[0]) > _LONG_SIGNAL_SAMPLES and not batch_plan.accelerator
        else 1
    )
    starts = range(0, max(chunk.last - chunk.first for chunk in chunks), size)
    rows, request = (
        RowBatch(row_leaves, signals, job.scales[row_indices], first_samples),
        OutputRequest(("coefficients",), stride, job.smooths, True),
    )
    (outputs,), diverged = filter_blocks(batch_plan, job.filter, rows, starts, request)
    return [
        Coefficients(
            values[
                (chunk.start - chunk.first) // stride : -(-(chunk.stop - chunk.first) // stride)
            ],
            bool(has_diverged),
        )
        for values, chunk, has_diverged in zip(outputs, chunks, diverged, strict=True)
    ]
