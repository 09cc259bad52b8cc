"""The streaming readiness score. It equals the offline score, which is also causal."""

from typing import Any

import numpy as np

from jaxeeg.analysis.readiness.detect import (
    RATE,
    TEMPLATE_LENGTH,
    SlowPotentials,
    find_template_rows,
    load_template,
)
from jaxeeg.options import Settings
from jaxeeg.streaming.branch import Record, Stateful


class LiveReadiness:
    def __init__(self, fs: float, channels: list[str], settings: Settings) -> None:
        self.template, template_channels = load_template(settings)
        self.fs = fs
        self.rows = find_template_rows(template_channels, channels, "the stream")
        self.slow_potentials = SlowPotentials(fs, len(template_channels), (8, 256))
        self.state: Any = {
            "recent": np.zeros((len(template_channels), TEMPLATE_LENGTH - 1)),
            "count": 0,
        }

    def push(self, block: np.ndarray) -> list[Record]:
        """Return one record for each frame that `block` (channels, samples) completes."""
        recent, count = (
            np.hstack([self.state["recent"], self.slow_potentials.push(block[self.rows])]),
            self.state["count"],
        )
        scores = self.template.score(recent).tolist() if recent.shape[1] >= TEMPLATE_LENGTH else []
        self.state = {"recent": recent[:, 1 - TEMPLATE_LENGTH :], "count": count + len(scores)}
        return [
            {
                "type": "readiness",
                "time": frame / RATE,
                "score": score,
                "ready": score > self.template.threshold,
                "known": self.slow_potentials.picker.count_required_inputs(frame) / self.fs,
            }
            for frame, score in enumerate(scores, count)
        ]

    def get_stateful_parts(self) -> dict[str, Stateful]:
        return {
            "cleaner": self.slow_potentials.cleaner,
            "picker": self.slow_potentials.picker,
            "window": self,
        }
