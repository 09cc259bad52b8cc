"""The stream: the time that a block takes, and memory over a night."""

import resource
import time
from collections.abc import Iterator

import numpy as np

import jaxeeg as je
from experiments.benchmark.engine import Row, compare, signals


def block_rows(quick: bool) -> Iterator[Row]:
    data, stream, times = 10 * signals(64, 256 * (20 if quick else 120)), je.Stream(256, 64), []
    for block in np.split(data, data.shape[1] // 8, axis=1):
        start = time.perf_counter()
        stream.push(block)
        times.append(1e3 * (time.perf_counter() - start))
    for name, percentile in (
        ("median", 50),
        ("99th percentile", 99),
        ("longest (self-tuning)", 100),
    ):
        yield compare(
            f"a block of 64 ch × 8, {name}",
            "its duration",
            float(np.percentile(times, percentile)),
            31.25,
            "ms",
        )


def phase_rows(quick: bool) -> Iterator[Row]:
    data = 10 * signals(8, 256 * (40 if quick else 120))
    for name, alone in (("phase alone", True), ("phase and all else", False)):
        stream, times = je.Stream(256, 8, phase=(8, 12), target_phase=0, only_phase=alone), []
        for block in np.split(data, data.shape[1] // 8, axis=1):
            start = time.perf_counter()
            stream.push(block)
            times.append(1e3 * (time.perf_counter() - start))
        for label, percentile in (("median", 50), ("99th percentile", 99), ("longest", 100)):
            took = float(np.percentile(times, percentile))
            yield compare(f"8 ch × 8, {name}, {label}", "its duration", took, 31.25, "ms")


def memory_rows(quick: bool) -> Iterator[Row]:
    stream, block, sizes = je.Stream(256, 4), 10 * signals(4, 256 * 20), []
    for _ in range(3 * (10 if quick else 480)):
        stream.push(block)
        sizes.append(_resident())
    yield compare(
        f"stream memory after {stream.time / 3600:.2g} h",
        "after a tenth",
        sizes[-1],
        sizes[len(sizes) // 10],
        "MiB",
    )


def _resident() -> float:
    """MiB now, on Linux."""
    try:
        with open("/proc/self/statm") as file:  # noqa: PTH123
            return int(file.read().split()[1]) * resource.getpagesize() / 2**20
    except OSError:
        return np.nan
