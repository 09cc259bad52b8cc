"""Messages and progress on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_LOG_INTERVAL_SECONDS = 3.0  # minimum idle time before a progress line in a log file
_last_message_time = 0.0


def print_message(text: str) -> None:
    global _last_message_time
    _last_message_time = time.monotonic()
    print(text, file=sys.stderr, flush=True)


def format_single_line(message: object) -> str:
    """Return `message` without line breaks or control characters, which may come from a file's text."""
    return "".join(
        character for character in " ".join(str(message).split()) if character.isprintable()
    )


@contextlib.contextmanager
def display_progress() -> Iterator[Callable[[str, float], None]]:
    """Yield a progress callback that draws a bar on a terminal, and otherwise prints an occasional line."""
    if not sys.stderr.isatty():
        start, last_line = time.monotonic(), ""

        def log_progress(stage: str, fraction: float) -> None:
            nonlocal last_line
            idle_seconds = time.monotonic() - max(start, _last_message_time)
            line = f"{stage}: {fraction:.0%}"
            if idle_seconds > _LOG_INTERVAL_SECONDS and 0 < fraction < 1 and line != last_line:
                last_line = line
                print_message(line)

        yield log_progress
        return

    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    columns = SpinnerColumn(), *Progress.get_default_columns()[:3]
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Reading", total=1)
        yield lambda stage, fraction: bar.update(
            task, description=stage, completed=min(fraction, 0.999)
        )
