"""Run a source through a stream until it ends, fails or is interrupted."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator

import numpy as np

from jaxeeg.analysis.stream import EVENTS, StreamEvents
from jaxeeg.errors import InputError, warn
from jaxeeg.streaming.branch import Record
from jaxeeg.streaming.phase_log import PhaseLog
from jaxeeg.streaming.sources import Source
from jaxeeg.streaming.stream import Stream


def run_stream(
    source: Source, stream: Stream, emit: Callable[[list[Record]], None], keep_records: bool
) -> StreamEvents:
    """Push the source's blocks through `stream`, and pass the records to `emit`.

    Ctrl-C, SIGTERM and a closed pipe end the run normally. The result contains the events and phases
    only if `keep_records` is set.
    """
    events: list[Record] = []
    phases = PhaseLog(stream.channels)

    def deliver_records(records: list[Record]) -> None:
        records = (
            [_shift_times(record, source.start) for record in records] if source.start else records
        )
        if keep_records:
            events.extend(record for record in records if record["type"] in EVENTS)
            phases.add_records(records)
        emit(records)

    with (
        contextlib.suppress(KeyboardInterrupt, BrokenPipeError),
        _defer_interrupts() as defer_interrupt,
    ):
        for block in _read_until_failure(source):
            with defer_interrupt():
                deliver_records(stream.push(block))
    with contextlib.suppress(BrokenPipeError):
        deliver_records(stream.finish())
        deliver_records([{"type": "end", "time": stream.time}])
    return StreamEvents.from_records(
        source.name,
        stream.fs,
        stream.channels,
        stream.time,
        events,
        source.start,
        stream.types,
        phases.build_table() if "phase" in stream.types else None,
    )


def _shift_times(record: Record, seconds: float) -> Record:
    """Add `seconds` to the record's times, to put them in the file's time base as offline analyses do."""
    time_keys = (
        name for name in ("time", "onset", "known", "target_time") if record.get(name) is not None
    )
    return record | {name: round(record[name] + seconds, 6) for name in time_keys}


def _read_until_failure(source: Source) -> Iterator[np.ndarray]:
    """Yield the source's blocks. If it fails, warn and stop."""
    try:
        yield from source.blocks
    except (InputError, OSError, RuntimeError) as error:
        warn(f"{source.name} was lost: {error}")


@contextlib.contextmanager
def _defer_interrupts() -> Iterator[Callable[[], contextlib.AbstractContextManager[None]]]:
    """Yield a context manager that defers the first SIGINT or SIGTERM until it exits, so no output line is
    truncated.
    """
    state = {"busy": False, "asked": False}

    def handle_signal(*_: object) -> None:
        is_repeated, state["asked"] = state["asked"], True
        if is_repeated or not state["busy"]:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def defer_interrupt() -> Iterator[None]:
        state["busy"] = True
        yield
        state["busy"] = False
        if state["asked"]:
            raise KeyboardInterrupt

    signal_numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    previous_handlers = {
        signal_number: signal.signal(signal_number, handle_signal)
        for signal_number in signal_numbers
    }
    try:
        yield defer_interrupt
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
