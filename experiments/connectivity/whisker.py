"""Rats whose whisker was touched (Quairiaux and others, 2011; the benchmark of Plomp and others, 2014).

From 5 to 25 ms after the touch, at 40 to 90 Hz, the opposite S1 should drive the rest. It is also the
loudest channel, so each channel is scaled to the same size first. The evoked response is kept, as the benchmark
is about its spread.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import jaxeeg as je
from experiments.connectivity import peers
from experiments.harness import Run
from jaxeeg.analysis.connectivity.result import average_over_targets

FS, ORDER, TOUCH = 2000, 4, 0.1
S1, ITS_TARGETS = 11, {9, 13}
BAND, EARLY = (40.0, 90.0), (0.005, 0.025)


def trials_of(path: Path) -> np.ndarray:
    trials = scipy.io.loadmat(path)["data"].transpose(2, 1, 0)
    return 50 * trials / trials.std(axis=(0, 2), keepdims=True)


def verdict(values: np.ndarray, times: np.ndarray) -> dict[str, Any]:
    """`values` is (to, from, times)."""
    early = values[..., np.abs(times - TOUCH - np.mean(EARLY)) <= np.ptp(EARLY) / 2 + 1e-9].mean(-1)
    outflow, targets = (
        average_over_targets(early),
        [n for n in np.argsort(-early[:, S1]) if n != S1],
    )
    return {
        "S1's outflow over the next largest": outflow[S1] / np.delete(outflow, S1).max(),
        "known targets among its first three": len(ITS_TARGETS & set(targets[:3])),
    }


def experiment(run: Run) -> dict[str, Any]:
    paths = (
        sorted((run.data / "whisker").glob("*.mat"))[: 1 if run.quick else None] if run.data else []
    )
    if not paths:
        return {}
    axes = run.figure(
        "outflow", "Outflow at 40–90 Hz, by directed coherence", len(paths), sharex=True
    )
    results = {}
    for path, panel in zip(paths, axes, strict=True):
        with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
            net = je.connectivity(
                trials := trials_of(path), fs=FS, order=ORDER, remove_evoked=False
            )
        own = {name: verdict(net.band(BAND, name), net.times) for name in ("dc", "gpdc", "pdc")}
        stok = np.asarray(je.pdc(peers.stok(trials, ORDER), np.linspace(*BAND, 11), FS)).mean(
            axis=1
        )
        own["STOK's pdc"] = verdict(stok.transpose(1, 2, 0), np.arange(len(stok)) / FS)
        results[path.stem] = own | {"checks": net.checks}

        outflow, times = net.outflow(BAND), 1e3 * (net.times - TOUCH)
        panel.axvspan(*1e3 * np.array(EARLY), color="0.92")
        panel.plot(times, outflow.T, color="0.6", lw=0.6)
        panel.plot(times, outflow[S1], color="C3", label="S1")
        panel.set(title=path.stem, xlim=(-40, 80), ylabel="Outflow")
    axes[-1].set_xlabel("Time from the touch (ms)")
    return results
