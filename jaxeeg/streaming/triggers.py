"""Phase triggers: one per cycle, issued in the last block before the target phase."""

from typing import Any

import numpy as np

from jaxeeg.analysis.phase.band import Band
from jaxeeg.streaming.options import PhaseOptions

_MAX_LEAD_BLOCKS = 1.5  # a later target is left to the next block, which estimates it better
_REARM_DISTANCE = (
    2 * np.pi / 3
)  # radians from the target that the phase must reach between triggers


def compute_default_refractory(band: Band) -> float:
    """Return three quarters of the band's centre period, in seconds."""
    return 0.75 / band.centre


class Triggers:
    def __init__(self, band: Band, channel_count: int, options: PhaseOptions) -> None:
        self.band, self.target, self.min_amplitude = (
            band,
            options["target_phase"] or 0.0,
            options["min_amplitude"] or 0.0,
        )
        refractory = options["refractory"]
        self.refractory = max(
            compute_default_refractory(band) if refractory is None else refractory, 0.5 / band.high
        )
        self.state: Any = {
            "last": np.full(channel_count, -np.inf),
            "armed": np.ones(channel_count, bool),
        }

    def update_triggers(
        self,
        current_time: float,
        block_seconds: float,
        analytic: np.ndarray,
        target_times: np.ndarray,
    ) -> np.ndarray:
        """Return the mask of channels that fire after a block of `block_seconds`, and update the state.

        `analytic` is each channel's analytic signal, and `target_times` its next target time in
        seconds, or NaN.
        """
        last_times = self.state["last"]
        is_far_from_target = (
            np.abs(np.angle(analytic * np.exp(-1j * self.target))) > _REARM_DISTANCE
        )
        # With long blocks, the phase can cross the re-arming range between two updates.
        is_armed = self.state["armed"] | (
            (is_far_from_target | (block_seconds * self.band.high > 0.25))
            & (current_time > last_times)
        )
        should_fire = (
            is_armed
            & (target_times - current_time <= _MAX_LEAD_BLOCKS * block_seconds)
            & (target_times - last_times >= self.refractory)
        )
        should_fire &= np.abs(analytic) >= self.min_amplitude
        self.state = {
            "last": np.where(should_fire, target_times, last_times),
            "armed": is_armed & ~should_fire,
        }
        return should_fire
