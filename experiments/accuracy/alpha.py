"""The share of time in alpha episodes: eyes open, eyes closed, and noise."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxeeg as je
from experiments.recordings import motor_path, people


def share(source: Any, **reading: Any) -> float:
    return float(je.detect_alpha(source, **reading).summary()["percent"].mean() / 100)


def on_noise(runs: int = 8) -> dict[str, float]:
    keys = jax.random.split(jax.random.key(0), runs)
    return {
        name: share(
            20 * np.array([je.simulate.coloured_noise(key, 48_000, 160, slope) for key in keys]),
            fs=160,
        )
        for name, slope in {"white": 0, "1/f": 1, "1/f²": 2}.items()
    }


def on_people(data: Path) -> dict[str, dict[str, float]]:
    return {
        person: {
            eyes: share(motor_path(data, person, run), channels="O2")
            for eyes, run in (("open", 1), ("closed", 2))
        }
        for person in people(data, 2)
    }


def measure(data: Path) -> dict[str, Any]:
    return {"noise": on_noise(), "people": on_people(data)}
