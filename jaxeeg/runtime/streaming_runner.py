"""Runs a filter on blocks of any length as they arrive, without recompiling."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import map_channels, validate_filter_and_signal
from jaxeeg.core.driver import create_initial_state, step_filter
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.segments import Segment, scan_segment


class StreamingRunner:
    """Runs a filter over channels on successive blocks of any length. It compiles only on construction.

    Blocks are split into chunks of the first or last of `chunk_sizes`. Padding does not advance the state.
    """

    def __init__(
        self, filter: Filter, channel_count: int, names: Sequence[str], chunk_sizes: Sequence[int]
    ) -> None:
        self.channel_count, self.output_names, self.chunk_sizes = (
            channel_count,
            tuple(names),
            chunk_sizes,
        )
        self.set_filter(filter)
        self.state = _create_initial_state(self.filter, np.zeros((channel_count, 0)))
        for size in chunk_sizes:
            _step_chunk(
                self.filter, np.zeros((channel_count, size)), self.state, 0, self.output_names
            )

    def set_filter(self, filter: Filter) -> None:
        """Replace the filter's hyperparameter values, and keep the state."""
        self.filter = jax.device_put(
            validate_filter_and_signal(filter, np.empty((self.channel_count, 0)))[0]
        )

    def push(self, block: np.ndarray) -> list[np.ndarray]:
        """Filter a non-empty `block` (channels, samples), and return each output as (channels, samples, ...)."""
        return self.start(block)()

    def start(self, block: np.ndarray) -> Callable[[], list[np.ndarray]]:
        """Dispatch `push` asynchronously, and return a function that waits for its outputs."""
        chunk_outputs, size = (
            [],
            self.chunk_sizes[0 if block.shape[1] <= 4 * self.chunk_sizes[0] else -1],
        )
        for start in range(0, block.shape[1], size):
            chunk = block[:, start : start + size]
            padded = np.zeros((len(block), size))
            padded[:, : chunk.shape[1]] = chunk
            self.state, outputs = _step_chunk(
                self.filter, padded, self.state, chunk.shape[1], self.output_names
            )
            chunk_outputs.append(outputs)
        return lambda: [
            np.concatenate([np.asarray(part) for part in output_chunks], axis=1)[
                :, : block.shape[1]
            ]
            for output_chunks in zip(*chunk_outputs, strict=True)
        ]


@jax.jit
def _create_initial_state(filter: Filter, empty_signal: jax.Array) -> Any:
    state = map_channels(create_initial_state, filter, empty_signal)
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)  # weak types would recompile


@partial(jax.jit, static_argnames="names")
def _step_chunk(
    filter: Filter, chunk: jax.Array, state: Pytree, valid_count: int, names: tuple[str, ...]
) -> Any:
    """Filter the first `valid_count` samples of `chunk` (channels, samples). Return the state and the
    named outputs.
    """

    def scan_channel(filter: Filter, samples: jax.Array, state: Pytree) -> Any:
        def step(state: Pytree, sample: jax.Array) -> Any:
            next_state, outputs = step_filter(filter, state, sample)
            return next_state, [outputs[name] for name in names]

        return scan_segment(step, state, Segment(samples, jnp.arange(len(samples)) < valid_count))

    return map_channels(scan_channel, filter, chunk, state)
