"""Thread-parallel maps on the host, with progress reports. It does not import JAX."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxeeg.core.threads import MAX_THREADS, count_cores, map_in_threads
from jaxeeg.runtime.context import report_progress


def map_in_parallel[Item, T](
    stage: str, function: Callable[[Item], T], items: Sequence[Item]
) -> list[T]:
    """Return `function(item)` for each item in order, computed in a thread pool, and report progress as `stage`."""
    return list(
        iterate_with_progress(
            stage, map_in_threads(function, items, min(count_cores(), MAX_THREADS)), len(items)
        )
    )


def iterate_with_progress[T](stage: str, results: Iterable[T], count: int) -> Iterator[T]:
    """Yield `results`, and report the completed fraction of `count` as the progress of `stage`."""
    report_progress(stage, 0.0)
    for done_count, result in enumerate(results, 1):
        report_progress(stage, done_count / count)
        yield result
