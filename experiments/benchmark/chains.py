"""Sequential steps, which set an accelerator's time, counted in the programs as they run."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
from jax import lax

import jaxeeg as je
from experiments.benchmark.commands import write_edf
from experiments.benchmark.engine import Row, compare
from experiments.connectivity.scenes import FS, ORDER, network
from jaxeeg.runtime.context import override_runtime


@contextlib.contextmanager
def counting_steps() -> Iterator[list[int]]:
    """The steps of every loop that is traced and run inside. Lanes side by side count once.

    Their sum is over all calls, so no chain among them can be longer.
    """
    steps, scan, while_loop, fori_loop = list[int](), lax.scan, lax.while_loop, lax.fori_loop
    lax_map = lax.map

    def record(count: int) -> None:
        jax.debug.callback(lambda: steps.append(count))

    def counted_scan(step: Any, carry: Any, xs: Any = None, length: Any = None, **more: Any) -> Any:
        record(len(jax.tree.leaves(xs)[0]) if length is None else length)
        return scan(step, carry, xs, length, **more)

    def counted(body: Callable[..., Any]) -> Callable[..., Any]:
        def step(*carry: Any) -> Any:
            record(1)
            return body(*carry)

        return step

    def counted_map(function: Any, xs: Any, batch_size: int | None = None) -> Any:
        record(-(-len(jax.tree.leaves(xs)[0]) // (batch_size or 1)))
        return lax_map(function, xs, batch_size=batch_size)

    loops: dict[str, Any] = {
        "scan": counted_scan,
        "map": counted_map,
        "while_loop": lambda going, body, carry: while_loop(going, counted(body), carry),
        "fori_loop": lambda low, high, body, carry: fori_loop(low, high, counted(body), carry),
    }
    jax.clear_caches()
    try:
        with mock.patch.multiple(lax, **loops):
            yield steps
            jax.effects_barrier()
    finally:
        jax.clear_caches()


def chain_rows(quick: bool) -> Iterator[Row]:
    """All of an accelerator's plan, against the steps of the CPU's, which filters each channel whole."""
    hours, nodes = (1, 6) if quick else (8, 15)
    trials = 10 * network(0, 60, 600 / FS, nodes=nodes, links=nodes).trials
    with tempfile.TemporaryDirectory() as name:
        minute = write_edf(Path(name) / "minute.edf", 64, 60, 160)
        night = write_edf(Path(name) / "night.edf", 1, 3600 * hours, 256)
        tasks: dict[str, Callable[[], object]] = {
            "analyze, 64 ch × 60 s": partial(je.analyze, minute),
            "aperiodic, 64 ch × 60 s": partial(je.aperiodic, minute),
            f"connectivity, {nodes} ch × 60 trials × 600 samples": partial(
                je.connectivity, trials, fs=FS, order=ORDER
            ),
        }
        for method in (je.analyze, je.detect_spindles, je.detect_changes):
            tasks[f"{method.__name__}, 1 ch × {hours} h"] = partial(method, night)
        for task, analysis in tasks.items():
            counts = []
            for wide in (True, False):
                with override_runtime(accelerator=wide), counting_steps() as steps:
                    analysis()
                counts.append(sum(steps))
            yield compare(
                f"{task}, an accelerator's plan", "the CPU's plan", counts[0], counts[1], "steps"
            )
