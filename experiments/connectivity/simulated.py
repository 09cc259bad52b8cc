"""Known networks. The method's constants were chosen on seeds from 100 up, and these are from 0."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxeeg as je
from experiments.connectivity import peers, scenes
from experiments.connectivity.scenes import FS, ORDER
from experiments.harness import Run
from experiments.recordings import motor_path, people
from jaxeeg.analysis.connectivity.fit import fit_trials
from jaxeeg.analysis.connectivity.measures import sample_band_freqs
from jaxeeg.analysis.connectivity.significance import (
    Design,
    compute_contrast_p_values,
    compute_link_p_values,
)
from jaxeeg.analysis.connectivity.trials import cut_trials
from jaxeeg.analysis.spectrum.bands import BANDS
from jaxeeg.preprocessing.loading import open_any

FREQS = np.arange(2.0, 61, 2)
KINDS: dict[str, dict[str, Any]] = {
    "30 trials": {},
    "one minute": {"trials": 1, "seconds": 60},
    "dense": {"links": 15},
    "drifting": {"drifting": True},
    "sensor noise": {"sensor_noise": 0.7},
}
_WIDTHS = 0.03, 0.045, 0.065, 0.08, 0.1, 0.13, 0.2  # a window's SD, as a share of the length
_DESIGN = Design(ORDER, 2 * np.pi * sample_band_freqs(BANDS) / FS, 0)


def fitted(trials: np.ndarray) -> je.Connectivity:
    """At the size of EEG in µV, and on the same trials as the peers, with their mean."""
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        return je.connectivity(10 * np.squeeze(trials), fs=FS, order=ORDER, remove_evoked=False)


def pdc_error(coefficients: np.ndarray, truth: np.ndarray) -> float:
    """The RMS over times, 2 to 60 Hz and all pairs of different channels."""
    errors = np.asarray(je.pdc(coefficients, FREQS, FS) - je.pdc(truth, FREQS, FS))
    return float(np.sqrt(np.square(errors[..., ~np.eye(truth.shape[-1], dtype=bool)]).mean()))


def scores(scene: scenes.Scene) -> dict[str, Any]:
    net, (trials, _, length) = fitted(scene.trials), scene.trials.shape
    at = np.round(net.times * FS).astype(int)
    truth, every = scene.coefficients[at], max(length // 1000, 1)
    windows = (
        peers.sliding_window(scene.trials, ORDER, share * length, every) for share in _WIDTHS
    )
    links, place = net.links, net.channels.index
    pairs = links["target"].map(place).to_numpy(), links["source"].map(place).to_numpy()
    real = np.zeros_like(scene.linked)
    np.logical_or.at(real, pairs, links["p"].to_numpy() < 0.05)
    freqs, noise = sample_band_freqs(net.band_edges), np.eye(len(real))
    true = np.asarray(je.gpdc(truth, freqs.ravel(), FS, noise)).mean(axis=0)
    true = true.reshape(*freqs.shape, *real.shape).mean(axis=1)
    true = true[(links["band"].map(list(net.band_edges).index).to_numpy(), *pairs)]
    inside = ((links["low"] <= true) & (true <= links["high"])).to_numpy()
    return {
        "jaxeeg": pdc_error(net.coefficients, truth),
        "untuned": pdc_error(
            fit_trials(scene.trials, ORDER, np.r_[at, length], "", 0).coefficients, truth
        ),
        "window": [pdc_error(each[at], truth) for each in windows],
        "STOK": pdc_error(peers.stok(scene.trials, ORDER)[at], truth) if trials > 1 else np.nan,
        "constant": pdc_error(peers.sliding_window(scene.trials, ORDER, length, length)[at], truth),
        "links found": real[scene.linked].mean(),
        "false links": real[~scene.linked].sum(),
        "true links in their interval": inside[scene.linked[pairs]].mean(),
    }


def false_share(make: Callable[[int], np.ndarray], runs: range) -> dict[str, float]:
    """Of data with no link, the share in which any is called real. The tests need no fit."""
    found = np.array([compute_link_p_values(make(seed), _DESIGN) for seed in runs]) < 0.05
    return {
        "Granger alone": found[:, 0].any(axis=(1, 2, 3)).mean(),
        "real": (found[:, 0] & found[:, 1]).any(axis=(1, 2, 3)).mean(),
    }


def mixed_people(data: Path) -> Callable[[int], np.ndarray]:
    """30 s of real EEG from unrelated recordings, mixed at random, and conditioned as the analysis does.

    That removes their mains hum, which they share with a lag, and which would be a true link.
    """
    paths = [motor_path(data, person, run) for run in (1, 2, 3) for person in people(data, run)]
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        recordings = [je.read(path).get_data()[:, : 55 * 160] for path in paths]

    def make(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        chosen = (recordings[n] for n in rng.choice(len(recordings), 6, replace=False))
        sources = np.array([rng.choice(each)[rng.integers(4000) :][:4800] for each in chosen])
        mixture = 1e6 * rng.standard_normal((6, 6)) @ sources
        return cut_trials(open_any(mixture, fs=160), None, None, 103, 45).trials

    return make


def contrasts(runs: range) -> dict[str, float]:
    """15 trials against 15: of the same network, and of one that lacks a link."""
    false, found = [], []
    for seed in runs:
        one, other = scenes.network(seed), scenes.network(seed, links=6)
        false.append(
            compute_contrast_p_values(one.trials[:15], one.trials[15:], _DESIGN).min() < 0.05
        )
        differing = (
            compute_contrast_p_values(one.trials[:15], other.trials[15:], _DESIGN).min(axis=0)
            < 0.05
        )
        found.append(differing[one.linked & ~other.linked].all())
    return {"any false difference": float(np.mean(false)), "found": float(np.mean(found))}


def draw(run: Run) -> None:
    scene = scenes.network(0)
    estimates = {
        "truth": scene.coefficients,
        "jaxeeg": fitted(scene.trials).coefficients,
        "sliding window": peers.sliding_window(scene.trials, ORDER, 32),
        "STOK": peers.stok(scene.trials, ORDER),
    }
    pairs = [*np.argwhere(scene.linked)[:5], np.argwhere(scene.linked)[0, ::-1]]
    axes = run.figure(
        "links", "PDC from 2 to 60 Hz: five links, and one that is absent", 2, 3, sharey=True
    )
    for (name, weights), colour in zip(estimates.items(), ("k", "C0", "C1", "0.7"), strict=True):
        means = np.asarray(je.pdc(weights, FREQS, FS)).mean(axis=1)
        for panel, (target, source) in zip(axes, pairs, strict=True):
            label = name if panel is axes[-1] else None
            panel.plot(
                np.arange(len(means)) / FS,
                means[:, target, source],
                colour,
                label=label,
                zorder=1 + (name != "STOK"),
            )
            panel.set(title=f"{source} → {target}", xlabel="Time (s)")


def experiment(run: Run) -> dict[str, Any]:
    count, runs, results = (2, 20, {}) if run.quick else (10, 200, dict[str, Any]())
    for kind, options in KINDS.items():
        each = [scores(scenes.network(seed, **options)) for seed in run.seeds(count)]
        means = {name: np.mean([own[name] for own in each], axis=0).min() for name in each[0]}
        results[kind] = means | {
            f"over {peer}": means["jaxeeg"] / means[peer] for peer in ("window", "STOK")
        }
    nulls: dict[str, Callable[[int], np.ndarray]] = {
        "no link": lambda seed: scenes.network(seed, links=0).trials,
        "no link, one minute": lambda seed: scenes.network(seed, 1, 60, links=0).trials,
        "one source": scenes.mixed,
        "one source that responds": lambda seed: scenes.mixed(seed, evoked=True),
    }
    if run.data:
        nulls["unrelated people, mixed"] = mixed_people(run.data)
    draw(run)
    with warnings.catch_warnings(action="ignore", category=je.JaxeegWarning):
        results["any link"] = {
            name: false_share(make, run.seeds(runs)) for name, make in nulls.items()
        }
    return results | {"contrast": contrasts(run.seeds(runs))}
