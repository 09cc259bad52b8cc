"""How often 90% intervals hold the truth."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxeeg as je
from experiments.accuracy import scenes
from jaxeeg.analysis.spectrum.bands import BANDS, resolve_bands

ALPHA = BANDS["alpha"]


def model_coverage(runs: int = 600) -> dict[str, float]:
    """The share of times that 90% intervals hold the truth, on the Kalman filter's own model."""
    freqs, kalman = np.arange(0, 40.1, 0.25), je.Kalman(2, 2e-6, initial_covariance=1.0)

    def measures(coefficients: jax.Array) -> dict[str, jax.Array]:
        density = je.spectrum(coefficients, freqs, 80)
        return {
            "coefficient": coefficients[..., 0],
            "band power": je.band_power(density, freqs, ALPHA),
            "peak": je.peak_frequency(density, freqs, (1, 39)),
        }

    def covered(key: jax.Array) -> dict[str, jax.Array]:
        keys = jax.random.split(key)
        signal, truth = je.simulate.random_walk_ar(keys[0], jnp.array([1.15, -0.7]), 1000, 2e-6)
        draws, true = (
            measures(je.posterior_draws(keys[1], kalman, signal, 200, stride=50)),
            measures(truth[::50]),
        )
        shares = {name: (draws[name] < true[name]).mean(axis=0) for name in true}
        return {name: ((share > 0.05) & (share < 0.95)).mean() for name, share in shares.items()}

    with jax.enable_x64(True):
        return {
            name: float(values.mean())
            for name, values in jax.lax.map(
                covered, jax.random.split(jax.random.key(0), runs)
            ).items()
        }


def autoregressive_coverage(channels: int = 8) -> dict[str, dict[str, float]]:
    """The same for `analyze --intervals`, on an AR(5) whose alpha is steady, or waxes and wanes."""
    fs, found = 80, {}
    time, freqs = np.arange(120 * fs) / fs, np.arange(0, 40.1, 0.25)
    for name, swing in (("steady", 0.0), ("changing every 10 s", 1.0)):
        wave = swing * np.sin(2 * np.pi * time / 20)
        alpha = (0.92 + 0.05 * wave) * np.exp(2j * np.pi * (10 + 0.5 * wave) / fs)
        others = (
            np.full_like(alpha, 0.6 * np.exp(2.2j)),
            np.full_like(alpha, 0.6 * np.exp(-2.2j)),
            np.full_like(alpha, 0.6),
        )
        truth = je.coefficients_from_poles(np.stack([alpha, alpha.conj(), *others], axis=-1))
        keys = jax.random.split(jax.random.key(0), channels)
        signals = 5 * np.asarray(jax.vmap(je.simulate.arma, (0, None))(keys, truth).signal)
        bands, density = (
            je.analyze(signals, fs=fs, intervals=True).bands,
            je.spectrum(truth[::8], freqs, fs, variance=25),
        )
        found[name] = _coverage(bands, np.asarray(density)[None].repeat(channels, axis=0), freqs)
    return found


def scene_coverage(kind: scenes.Kind, runs: int = 8, **options: Any) -> dict[str, float]:
    """The same on scenes that are not autoregressive. `options` are `analyze`'s."""
    made = [kind(np.random.default_rng(seed)) for seed in range(runs)]
    signals = np.array([scene.signal for scene in made])
    result = je.analyze(signals, fs=made[0].fs, unit="uV", intervals=True, **options)
    truths = np.array([scene.truth.T for scene in made])
    pooled = truths.reshape(runs, len(result.times), -1, len(scenes.FREQS)).mean(axis=2)
    return _coverage(result.bands, pooled, scenes.FREQS)


def _coverage(table: pd.DataFrame, truths: np.ndarray, freqs: np.ndarray) -> dict[str, float]:
    """`truths` is (channels, frames, freqs). The peak counts where the truth has one."""
    true = {name: je.band_power(truths, freqs, band) for name, band in resolve_bands(35).items()}
    true["alpha_peak"] = je.peak_frequency(truths, freqs, ALPHA, prominence=1)
    shares = {}
    for name, values in true.items():
        flat = pd.Series(np.ravel(values))
        inside = flat.between(table[f"{name}_low"], table[f"{name}_high"])
        shares[name] = float(inside[flat.notna()].mean())
    return shares


def measure(data: Path) -> dict[str, Any]:
    kinds = *scenes.CHOSEN_ON, *scenes.HELD_OUT
    others: list[dict[str, Any]] = [
        {"time_step": 2},
        {"time_step": 10},
        {"time_resolution": 0.5},
        {"time_resolution": 3},
        {"method": "rls"},
    ]
    return {
        "model": model_coverage(),
        "autoregressive": autoregressive_coverage(),
        "scenes": {kind.__name__: scene_coverage(kind) for kind in kinds},
        "options": {str(each): scene_coverage(scenes.switching, **each) for each in others},
    }
