"""Multi-core execution. Threads suffice, because NumPy and XLA release the GIL."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

MAX_THREADS = 16  # more would only wait for the GIL


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads[Item, T](
    function: Callable[[Item], T], items: Iterable[Item], thread_count: int
) -> Iterator[T]:
    """Yield `function(item)` in order, computed on a thread pool. Few results are buffered, which bounds memory."""
    pool, futures = ThreadPoolExecutor(thread_count), deque[Future[T]]()
    try:
        for item in items:
            futures.append(pool.submit(contextvars.copy_context().run, function, item))
            if len(futures) > thread_count + (thread_count > 1):
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
