"""The definition of a spindle, by species."""

import importlib.resources
import json
from typing import NamedTuple

from jaxeeg.analysis.detection.classifier import Detector
from jaxeeg.analysis.detection.rhythm import Rhythm
from jaxeeg.errors import InputError, format_option_name


class Preset(NamedTuple):
    """Frequencies are in Hz and times in seconds."""

    rhythm: Rhythm
    min_fast_frequency: float
    pole_rate: float
    pole_median: float
    pole_forgetting: float
    odds: float  # of spindle against background, at any moment
    long_events: bool  # longer than the pole method's memory
    is_scalp: bool  # so that blinks and muscle can be recognised by their shape

    def classify_speed(self, frequency: float) -> str:
        return "fast" if frequency >= self.min_fast_frequency else "slow"


PRESETS = {
    "human": Preset(Rhythm("spindle", (11, 16), 0.5, 4), 13, 50, 0.5, 0.97, 0.05, False, True),
    "rat": Preset(Rhythm("spindle", (6.6, 9.6), 1, 60, 0.6), 8, 100, 0.8, 0.95, 1, True, False),
}


def get_preset(name: str | None) -> Preset:
    if (name or "human") not in PRESETS:
        raise InputError(
            f"{format_option_name('preset')} must be {' or '.join(PRESETS)}, not {name!r}"
        )
    return PRESETS[name or "human"]


def load_default_detector() -> Detector:
    text = (importlib.resources.files(__package__) / "default.json").read_text("utf-8")
    return Detector.from_settings(json.loads(text)["detector"])
