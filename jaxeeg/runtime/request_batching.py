"""Merges the calls of concurrent analyses, so that short recordings fill an accelerator's batch together."""

import dataclasses
import threading
from collections import defaultdict
from collections.abc import Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import (
    Program,
    call_padded,
    concatenate_trees,
    get_batch_size,
    round_up_to_power_of_two,
)

_MAX_CALL_BYTES = 2**27  # of a merged call's arguments


@dataclasses.dataclass(eq=False)
class _Request:
    rows: Any
    future: Future[Any] = dataclasses.field(default_factory=Future)


class RequestBatcher:
    """A `BatchPlan.send` for one device. Calls that arrive while it is busy are merged into its next call.

    A merged call has at most `max_batch_size` rows.
    """

    def __init__(self) -> None:
        self.waiting: defaultdict[Hashable, list[_Request]] = defaultdict(list)
        self.queue_lock, self.device_lock = threading.Lock(), threading.Lock()

    def __call__(
        self, program: Program, shared: Pytree, rows: Pytree, batch_size: int, max_batch_size: int
    ) -> Any:
        batch_key, request = _compute_batch_key(program, shared, rows), _Request(rows)
        with self.queue_lock:
            self.waiting[batch_key].append(request)
        with self.device_lock:
            if not request.future.done():
                self._run_requests(
                    program,
                    shared,
                    self._take_requests(batch_key, request, max_batch_size),
                    batch_size,
                    max_batch_size,
                )
        return request.future.result()

    def _take_requests(
        self, batch_key: Hashable, own_request: _Request, max_batch_size: int
    ) -> list[_Request]:
        """Dequeue `own_request`, and the other requests for `batch_key` that fit in the same call."""
        bytes_per_row = sum(
            leaf.nbytes for leaf in jax.tree.leaves(own_request.rows)
        ) // get_batch_size(own_request.rows)
        free_rows, taken = (
            min(max_batch_size, _MAX_CALL_BYTES // bytes_per_row)
            - get_batch_size(own_request.rows),
            [own_request],
        )
        with self.queue_lock:
            for request in self.waiting.pop(batch_key):
                if request is own_request:
                    continue
                if get_batch_size(request.rows) <= free_rows:
                    free_rows -= get_batch_size(request.rows)
                    taken.append(request)
                else:
                    self.waiting[batch_key].append(request)
        return taken

    def _run_requests(
        self,
        program: Program,
        shared: Pytree,
        requests: list[_Request],
        batch_size: int,
        max_batch_size: int,
    ) -> None:
        """Run `requests` as one call, and set each one's future to its rows of the result, or to the exception."""
        try:
            rows, offset = concatenate_trees(request.rows for request in requests), 0
            results = call_padded(
                program,
                shared,
                rows,
                max(
                    batch_size, min(round_up_to_power_of_two(get_batch_size(rows)), max_batch_size)
                ),
            )
        except BaseException as error:
            for request in requests:
                request.future.set_exception(error)
            return
        for request in requests:
            row_slice = slice(offset, offset := offset + get_batch_size(request.rows))
            request.future.set_result(
                jax.tree.map(lambda array, row_slice=row_slice: array[row_slice], results)
            )


def _compute_batch_key(program: Program, shared: Pytree, rows: Pytree) -> Hashable:
    """Return a key that is equal for calls that differ only in the values and number of their rows."""
    values = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(shared))
    shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(rows))
    return program, jax.tree.structure((shared, rows)), values, shapes, jax.numpy.result_type(float)
