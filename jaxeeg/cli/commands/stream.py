"""`jaxeeg stream`."""

import contextlib
import json
import math
import os
import sys
from pathlib import Path
from typing import Annotated, Any

from jaxeeg.cli.flags import Job, declare_argument, declare_flag
from jaxeeg.errors import InputError, format_flag
from jaxeeg.io.options import Reading
from jaxeeg.options import MAX_DURATION_SECONDS, select_options
from jaxeeg.streaming.options import StreamOptions

_REPLAY_ONLY_OPTIONS = ("start", "stop", "variable", "eog", "reject", "interpolate", "passband")


def stream(
    job: Job,
    source: Annotated[
        str | None, declare_argument("`-` for text rows on standard input.", "[-]")
    ] = None,
    lsl: Annotated[
        str | None, declare_flag("Read the Lab Streaming Layer stream of this name.", "NAME")
    ] = None,
    replay: Annotated[Path | None, declare_flag("Play a recording.", "FILE")] = None,
    speed: Annotated[
        float | None,
        declare_flag(
            "For --replay: times real time; 0 is flat out. Default: 1 on a terminal, else 0.", "X"
        ),
    ] = None,
    timeout: Annotated[
        float, declare_flag("For --lsl: give up after this long a silence. Default: 5.", "SECONDS")
    ] = 5.0,
    settings: Annotated[
        list[Path] | None,
        declare_flag(
            "Saved settings, a trained detector, or an earlier stream's result. May be repeated.",
            "FILE",
        ),
    ] = None,
    as_json: Annotated[
        bool, declare_flag("Write JSON lines on a terminal too.", "", "--json")
    ] = False,
) -> None:
    """Live band power, alpha, spindles and phase, as JSON lines. With --out: events.tsv at the end."""
    if [source, lsl, replay].count(None) != 2 or source not in (None, "-"):
        raise InputError("give one source: `-` for standard input, --lsl NAME, or --replay FILE")
    if not (0 < timeout <= MAX_DURATION_SECONDS and (not speed or 1e-3 <= speed < math.inf)):
        raise InputError(
            f"--timeout must lie in (0, {MAX_DURATION_SECONDS:g}], and --speed must be 0 or a finite number from "
            f"0.001 up; got --timeout {timeout:g}"
            + ("" if speed is None else f" and --speed {speed:g}")
        )
    from jaxeeg.cli.live_view import display_live_view
    from jaxeeg.results.overwrite_policy import Destination
    from jaxeeg.results.storage import check_destination, list_input_files
    from jaxeeg.runtime.cache import enable_compilation_cache
    from jaxeeg.runtime.context import using
    from jaxeeg.streaming import sources
    from jaxeeg.streaming.provenance import StreamRun
    from jaxeeg.streaming.session import run_stream
    from jaxeeg.streaming.stream import Stream

    out, overwrite = job.output.get("out"), bool(job.output.get("overwrite"))
    inputs = list_input_files([replay, settings])
    run = StreamRun.from_options(job.options, settings or [], replay)
    options: dict[str, Any] = dict(select_options(StreamOptions, run.values))
    reading = select_options(Reading, run.values)
    if out:
        check_destination(
            Destination(out, overwrite, inputs), ["events.tsv", "summary.tsv", "phase.tsv"]
        )
    is_terminal = sys.stdout.isatty()
    if replay:
        stream_source = sources.replay_file(
            replay, float(is_terminal) if speed is None else speed, "phase" in options, **reading
        )
    elif replay_only_names := [name for name in _REPLAY_ONLY_OPTIONS if dict(reading).get(name)]:
        raise InputError(
            f"{', '.join(map(format_flag, replay_only_names))} can be used with --replay only"
        )
    else:
        stream_source = (
            sources.open_lsl_source(lsl, timeout, **reading)
            if lsl
            else sources.open_text_source(sys.stdin.fileno(), **reading)
        )

    enable_compilation_cache()
    with using(precision=run.precision), using(**job.computing):
        engine = Stream(stream_source.fs, stream_source.channels, settings=run.trained, **options)
        with (
            display_live_view(
                stream_source.name, stream_source.channels, list(engine.bands), "phase" in options
            )
            if is_terminal and not as_json
            else contextlib.nullcontext(_write_json_lines) as emit
        ):
            with contextlib.suppress(BrokenPipeError):
                emit(
                    [
                        {
                            "type": "start",
                            "fs": engine.fs,
                            "channels": engine.channels,
                            "delay": engine.delay,
                        }
                    ]
                )
            result = run_stream(stream_source, engine, emit, keep_records=bool(out))
            run.store_settings(result, engine)
    if out:
        result.save(out, overwrite=overwrite, protect=inputs)
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _write_json_lines(records: list[dict[str, Any]]) -> None:
    """Write each record as a JSON line to standard output. Floats other than times and `fs` keep 5
    significant digits.
    """
    for record in records:
        unrounded_keys = ("time", "onset", "duration", "target_time", "known", "fs")
        rounded = {
            key: float(f"{value:.5g}")
            if isinstance(value, float) and key not in unrounded_keys
            else value
            for key, value in record.items()
        }
        sys.stdout.write(json.dumps(rounded) + "\n")
    sys.stdout.flush()
