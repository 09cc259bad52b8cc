"""Progress display for a long fit."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Progress = Callable[[int, float], None]  # of a step's number and its loss
_INITIAL_DELAY, _UPDATE_INTERVAL = 3.0, 0.25  # seconds before the first line, and between lines


def ignore_progress(*_: object) -> None:
    """A progress callback that does nothing."""


@contextlib.contextmanager
def display_progress(progress: Progress | bool | None) -> Iterator[Progress]:
    """Yield the caller's callback, or one that updates a line on standard error, which is erased at the end."""
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if callable(progress) or not progress:
        yield progress or ignore_progress
        return
    next_update_time, width = time.monotonic() + _INITIAL_DELAY, 0

    def print_progress(step: int, loss: float) -> None:
        nonlocal next_update_time, width
        if (current_time := time.monotonic()) >= next_update_time:
            line = f"Tuning: step {step}, loss {loss:.7g}".ljust(width)
            next_update_time, width = current_time + _UPDATE_INTERVAL, len(line)
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield print_progress
    finally:
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
