"""For a GPU's owner: the same work on it and on the CPU. The results must agree, and the ratio is the speed-up."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxeeg as je
from experiments.benchmark.engine import Row, compare, signals
from jaxeeg.runtime.context import override_runtime


def device_rows(quick: bool) -> Iterator[Row]:
    """With no accelerator, its plan runs on the CPU. That checks the plan, and its times mean nothing."""
    kind = jax.default_backend()
    label = jax.devices()[0].device_kind if kind != "cpu" else "no accelerator: its plan on the CPU"
    minute, runs = 10 * signals(64, 9600), signals(160, 1024 if quick else 4096)
    keys = jax.random.split(jax.random.key(0), 2 if quick else 8)
    hour = [np.asarray(je.simulate.sleep_eeg(key, 3600, 100).signal) for key in keys]
    night, noises = np.tile(hour, 1 if quick else 8), np.geomspace(1e-7, 1e-2, 16)
    # Each with the most that it may differ by.
    tasks: dict[str, tuple[Callable[[], Any], float]] = {
        "analyze a minute of 64 ch": (lambda: 10 * np.log10(je.analyze(minute, fs=160).power), 0.1),
        "analyze a night": (lambda: 10 * np.log10(je.analyze(night, fs=100).power), 0.1),
        "spindles in a night": (lambda: je.detect_spindles(night, fs=100).details["score"], 0.02),
        "sweep 16 × 160": (lambda: je.sweep(je.Kalman(8), runs, process_noise=noises), 1e-8),
        "variances in float32": (lambda: _log_variances(runs[:8].astype(np.float32)), 0.01),
    }
    for task, (call, allowed) in tasks.items():
        (ours, took), (expected, usual) = _timed(call, kind, True), _timed(call, "cpu", False)
        np.testing.assert_allclose(
            ours, expected, 0, allowed, err_msg=f"{task} differs from the CPU's"
        )
        most = np.nanmax(np.abs(ours - expected))
        yield compare(f"{task}, {label} (agrees within {most:.1g})", "the CPU", took, usual, "s")


def _log_variances(runs: np.ndarray) -> np.ndarray:
    return np.log(je.posterior_variances(je.Kalman(8), runs))


def _timed(call: Callable[[], Any], kind: str, accelerator: bool) -> tuple[np.ndarray, float]:
    """The second call, as the first compiles."""
    with je.using(device=kind), override_runtime(accelerator=accelerator), jax.default_device(kind):
        call()
        start = time.perf_counter()
        return np.asarray(call()), time.perf_counter() - start
