"""Runs a filter on a signal of any length in fixed-size blocks, with the same result as a single pass."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import replace_leaves, split_shared_leaves
from jaxeeg.core.driver import create_initial_state, run_channel, step_filter
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import BatchPlan
from jaxeeg.runtime.batches import map_row_batches
from jaxeeg.runtime.context import apply_jax_settings

BLOCK_SAMPLES, _SHORT_BLOCK_SAMPLES = 2560, 768
_DIVERGENCE_RATIO = 100  # of the errors' energy to the signal's, in any block


def get_block_size(stride: int, length: int) -> int:
    """Return the block length in samples, a multiple of `stride`: one for all recordings, and a smaller
    one for epochs.
    """
    return stride * max(
        (_SHORT_BLOCK_SAMPLES if length <= _SHORT_BLOCK_SAMPLES else BLOCK_SAMPLES) // stride, 1
    )


def extract_padded_block(
    signals: Sequence[np.ndarray], start: int | np.ndarray, size: int
) -> np.ndarray:
    """Return (channels, size) samples from `start`, a scalar or one index per channel.

    Positions outside a signal are NaN, which does not affect the results inside it.
    """
    block = np.full((len(signals), size, *signals[0].shape[1:]), np.nan)
    for row, signal, offset in zip(block, signals, np.broadcast_to(start, len(block)), strict=True):
        overlap = signal[max(offset, 0) : max(offset + size, 0)]
        row[max(-offset, 0) :][: len(overlap)] = overlap
    return block


def compute_valid_frames(signal: np.ndarray, stride: int) -> np.ndarray:
    """Return a mask (frames,) of whether most of the `stride` samples around each frame are finite."""
    frame_count, half_stride = -(-len(signal) // stride), stride // 2
    votes = np.zeros(frame_count * stride + half_stride, np.int8)
    votes[half_stride:][: len(signal)] = np.isfinite(signal).astype(np.int8) * 2 - 1
    return (
        votes[: frame_count * stride].reshape(frame_count, stride).sum(axis=1, dtype=np.int32) > 0
    )


class RowBatch(NamedTuple):
    """The per-row data of one batch: filter leaves, signals and inputs."""

    row_leaves: dict[int, np.ndarray]  # the filter's per-row leaves, by leaf index
    signals: Sequence[np.ndarray]
    scales: np.ndarray  # by which the signals are divided
    first_samples: np.ndarray | int = 0  # the index at which each signal starts
    inputs: Sequence[np.ndarray] | None = None  # each (time, k)

    def extract_block(self, start: int, size: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the scaled signals (rows, size) from `start`, and the matching inputs or None."""
        block = (
            extract_padded_block(self.signals, self.first_samples + start, size)
            / self.scales[:, None]
        )
        return block, extract_padded_block(
            self.inputs, self.first_samples + start, size
        ) if self.inputs else None


class OutputRequest(NamedTuple):
    """The outputs that a run stores, in single precision, at every `stride`-th sample."""

    names: tuple[str, ...]
    stride: int = 1
    smooths: bool = False
    after_gap: bool = False  # start as after a gap, so that the initial zeros are not samples


def filter_blocks(
    batch_plan: BatchPlan, filter: Filter, rows: RowBatch, starts: range, request: OutputRequest
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the outputs (rows, frames, ...) of the blocks at `starts`, and whether each row's filter diverged.

    A smoother first runs forwards to get each block's initial state, and then smooths the blocks in
    reverse order.
    """
    row_count, frames_per_block = len(rows.signals), starts.step // request.stride
    first_filter = replace_leaves(
        filter, {leaf_index: values[0] for leaf_index, values in rows.row_leaves.items()}
    )
    shapes = _create_initial_state.eval_shape(
        first_filter, *jax.tree.map(lambda array: array[0], rows.extract_block(0, 1))
    )
    # The first block gets a placeholder state of zeros, so that all blocks share one compiled program.
    states = [jax.tree.map(lambda leaf: np.zeros((row_count, *leaf.shape), leaf.dtype), shapes)]
    results, diverged = list[np.ndarray](), np.zeros(row_count, bool)

    def run_block(start: int, request: OutputRequest, message: np.ndarray | None = None) -> Pytree:
        is_first = np.full(row_count, start == starts[0])
        row = rows.row_leaves, rows.extract_block(start, starts.step), states[-1], is_first, message
        carry, outputs, has_diverged = batch_plan.call(_filter_block, filter, row, request=request)
        results[:] = results or [
            np.empty((row_count, len(starts) * frames_per_block, *array.shape[2:]), array.dtype)
            for array in outputs
        ]
        for result, block_output in zip(results, outputs, strict=False):
            result[:, starts.index(start) * frames_per_block :][:, :frames_per_block] = block_output
        diverged[has_diverged] = True
        return carry

    if request.smooths:
        for start in starts[:-1]:
            states.append(run_block(start, OutputRequest((), after_gap=request.after_gap)))
        message = np.zeros_like(states[0].coefficients)
        for start in reversed(starts):
            message = run_block(start, request, message)
            states.pop()
    else:
        for start in starts:
            states[0] = run_block(start, request)
    return results, diverged


def run_in_blocks(
    stage: str,
    filter: Filter,
    signals: Sequence[np.ndarray],
    names: tuple[str, ...],
    stride: int = 1,
    delay: int = 0,
    scaled: bool = True,
    inputs: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Return the named outputs (channels, frames) of any filter, in single precision, at every `stride`-th sample.

    The outputs are advanced by `delay` samples. If `scaled`, each signal is first divided by its mean
    absolute value.
    """
    if not len(signals):
        return [np.empty((0, 0))] * len(names)
    size, length = get_block_size(stride, len(signals[0])), len(signals[0])
    lead_samples = -(-delay // size) * size  # the first block ends where the outputs begin
    with apply_jax_settings():
        shared_filter, row_leaves = split_shared_leaves(filter, len(signals))

    def run_batch(batch_plan: BatchPlan, row_indices: np.ndarray) -> list[np.ndarray]:
        batch_signals = [signals[row] for row in row_indices]
        scales = np.array([np.nanmean(np.abs(signal)) if scaled else 1 for signal in batch_signals])
        leaves = {leaf_index: values[row_indices] for leaf_index, values in row_leaves.items()}
        rows = RowBatch(
            leaves, batch_signals, scales, 0, inputs and [inputs[row] for row in row_indices]
        )
        starts = range(delay - lead_samples, length + delay, size)
        results, _ = filter_blocks(
            batch_plan, shared_filter, rows, starts, OutputRequest(names, stride)
        )
        return [array[:, lead_samples // stride :][:, : -(-length // stride)] for array in results]

    return map_row_batches(stage, run_batch, len(signals))


_create_initial_state = jax.jit(create_initial_state)


def _filter_block(
    filter: Filter, row: Pytree, request: OutputRequest
) -> tuple[Pytree, list[jax.Array], jax.Array]:
    """Filter one row's block. Return the carry, the outputs, and whether the filter diverged.

    The carry is the next state, or for a smoother the backward message for the previous block.
    """
    row_leaves, (block, inputs), state, is_first, message = row
    filter = replace_leaves(filter, row_leaves)
    start_state = create_initial_state(filter, block, inputs)
    if request.after_gap:
        gap = jax.tree.map(lambda array: jnp.full_like(array[0], jnp.nan), (block, inputs))
        start_state = step_filter(filter, start_state, *gap)[0]
    state = jax.tree.map(partial(jnp.where, is_first), start_state, state)
    monitored_names = ("errors",) * ("coefficients" in request.names)
    if request.smooths:
        _, outputs, carry = filter.smoothed_block(state, (block, inputs), message)
    else:
        track = run_channel(filter, block, state, request.names + monitored_names, inputs)
        outputs, carry = track.outputs, track.state
    selected_outputs = [outputs[name][:: request.stride] for name in request.names]
    selected_outputs = [
        array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
        for array in selected_outputs
    ]
    if not monitored_names:
        return carry, selected_outputs, jnp.array(False)
    has_large_errors = jnp.nansum(outputs["errors"] ** 2) > _DIVERGENCE_RATIO * (
        jnp.nansum(block**2) + 1
    )
    return (
        carry,
        selected_outputs,
        has_large_errors
        | ~jnp.isfinite(selected_outputs[request.names.index("coefficients")]).all(),
    )
