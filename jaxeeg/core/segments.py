"""A long scan as a scan over segments, so that reverse mode stores one state per segment."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.derivatives import differentiate_as
from jaxeeg.core.internals import scan_with
from jaxeeg.core.protocol import Pytree, Series

Step = Callable[[Any, Any], tuple[Any, Any]]
_MIN_CHECKPOINTED_LENGTH = 4096  # samples
_SEQUENTIAL_JOIN_LENGTH = 16


class Segment(NamedTuple):
    """Equal-length segments of a series. `is_valid` is False in the padding at the end of the last one."""

    series: Any
    is_valid: jax.Array


def get_length(series: Series) -> int:
    return len(jax.tree.leaves(series)[0])


def split_into_segments(series: Pytree, max_length: int, multiple: int = 1) -> Segment:
    """Reshape time to (segments, samples), with the fewest segments of at most `max_length` samples.

    The segment length is then rounded up to a multiple of `multiple`.
    """
    length = get_length(series)
    segment_count = max(-(-length // max_length), 1)
    segment_length = multiple * -(-length // (segment_count * multiple))
    segment_count = -(-length // segment_length) if segment_length else 1

    def pad_and_reshape(array: jax.Array) -> jax.Array:
        padding = jnp.repeat(array[-1:], segment_count * segment_length - length, axis=0)
        return jnp.concatenate([array, padding]).reshape(
            segment_count, segment_length, *array.shape[1:]
        )

    return Segment(
        jax.tree.map(pad_and_reshape, series),
        jnp.arange(segment_count * segment_length).reshape(segment_count, segment_length) < length,
    )


def join_segments(outputs: Any, length: int) -> Any:
    """Merge the leading (segments, samples) axes of `outputs`, and drop the padding beyond `length`."""

    def join(array: jax.Array) -> jax.Array:
        return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])[:length]

    return jax.tree.map(join, outputs)


def scan_segment(step: Step, carry: Pytree, segment: Segment, *, reverse: bool = False) -> Any:
    """`lax.scan` over one segment, leaving the carry unchanged in the padding."""

    def masked_step(carry: Pytree, step_inputs: Segment) -> tuple[Any, Any]:
        next_carry, output = step(carry, step_inputs.series)
        return jax.tree.map(partial(jnp.where, step_inputs.is_valid), next_carry, carry), output

    return lax.scan(masked_step, carry, segment, reverse=reverse)


def scan_with_checkpoints(
    step: Callable[[Any, Any, Any], tuple[Any, Any]],
    constants: Pytree,
    carry: Pytree,
    series: Series,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` of `step(constants, carry, sample)`, whose gradient uses O(√length) memory.

    Reverse mode recomputes each segment. `step` must not close over tracers.
    """
    length = get_length(series)

    def scan_directly(constants: Pytree, carry: Pytree, series: Series) -> Any:
        return lax.scan(partial(step, constants), carry, series, reverse=reverse)

    def scan_by_segment(constants: Pytree, carry: Pytree, series: Series) -> Any:
        scan_one_segment = partial(scan_segment, partial(step, constants), reverse=reverse)
        segments = split_into_segments(series, math.isqrt(length))
        carry, outputs = lax.scan(
            checkpoint_segment(scan_one_segment), carry, segments, reverse=reverse
        )
        return carry, join_segments(outputs, length)

    differentiable_scan = scan_by_segment if length > _MIN_CHECKPOINTED_LENGTH else scan_directly
    return differentiate_as(scan_with(step, reverse), differentiable_scan)(constants, carry, series)


def compute_prefixes(
    join: Callable[[Any, Any], Any], elements: Any, *, reverse: bool = False
) -> Any:
    """`lax.associative_scan` for a `join` of single elements, which is compiled only three times.

    Short segments are scanned sequentially, and their totals are combined by recursive doubling.
    """
    if reverse:
        reverse_time = partial(jax.tree.map, lambda array: array[::-1])
        return reverse_time(compute_prefixes(join, reverse_time(elements)))
    segments, join_batch = split_into_segments(elements, _SEQUENTIAL_JOIN_LENGTH), jax.vmap(join)
    segment_indices = jnp.arange(len(segments.is_valid))

    def join_unless(skipped: jax.Array, earlier: Any, later: Any) -> Any:
        select = jax.vmap(lambda flag, *pair: jax.tree.map(partial(jnp.where, flag), *pair))
        return select(
            jnp.broadcast_to(skipped, segment_indices.shape), later, join_batch(earlier, later)
        )

    def shift_back(rows: Pytree, distance: Any) -> Any:
        return jax.tree.map(lambda array: array[jnp.maximum(segment_indices - distance, 0)], rows)

    def join_sequentially(total: Any, step_inputs: Pytree) -> Any:
        return (join_unless(step_inputs[0] == 0, total, step_inputs[1]),) * 2

    def join_at_distance(totals: Pytree, distance: jax.Array) -> Any:
        return join_unless(segment_indices < distance, shift_back(totals, distance), totals), None

    columns = jax.tree.map(lambda array: array.swapaxes(0, 1), segments.series)
    first = jax.tree.map(lambda array: array[0], columns)
    totals, segment_prefixes = lax.scan(
        join_sequentially, first, (jnp.arange(get_length(columns)), columns)
    )
    totals, _ = lax.scan(
        join_at_distance, totals, 2 ** jnp.arange((len(segment_indices) - 1).bit_length())
    )
    prefixes = jax.vmap(
        partial(join_unless, segment_indices == 0, shift_back(totals, 1)), out_axes=1
    )(segment_prefixes)
    return join_segments(prefixes, get_length(elements))


def checkpoint_segment(segment_step: Step) -> Step:
    """Return the body of a scan over segments, recomputed in reverse mode instead of stored."""
    return jax.checkpoint(segment_step, prevent_cse=False)


def add_stable_fallback(
    fast_function: Callable[..., tuple[Any, jax.Array]], stable_function: Callable[..., Any]
) -> Any:
    """Return a function that calls `fast_function`, and `stable_function` if the result is flagged inaccurate.

    `fast_function` returns (result, is_accurate). Derivatives always come from `stable_function`,
    because an inaccurate result may contain NaN.
    """

    def try_fast_function(*arguments: Any) -> Any:
        result, is_accurate = fast_function(*arguments)
        return lax.cond(
            reduce_all_over_batch(is_accurate), lambda: result, lambda: stable_function(*arguments)
        )

    return differentiate_as(try_fast_function, stable_function)


@jax.custom_batching.custom_vmap
def reduce_all_over_batch(flag: jax.Array) -> jax.Array:
    """Reduce `flag` with "all" over every enclosing `vmap`, so that a `lax.cond` on it runs only one branch."""
    return flag


reduce_all_over_batch.def_vmap(
    lambda segment_length, batched, flags: (reduce_all_over_batch(flags.all()), False)
)
