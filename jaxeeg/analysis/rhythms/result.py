"""The result of `rhythms`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.rhythms.options import RhythmOptions
from jaxeeg.errors import format_count, format_duration
from jaxeeg.results.result import (
    ComparisonSpec,
    Details,
    Result,
    StoredSettings,
    format_squared_unit,
)

PLOT_FREQUENCY_STEP = 0.125  # Hz


class RhythmSettings(StoredSettings, total=False):
    options: RhythmOptions


class RhythmDetails(Details, total=False):
    freqs: np.ndarray
    observed: np.ndarray  # (channels, freqs)
    background: np.ndarray  # likewise
    densities: np.ndarray  # (rhythms, freqs)
    waves: np.ndarray  # (rhythms, samples): each rhythm's component of the signal, in an excerpt
    excerpts: np.ndarray  # (channels, samples)
    excerpt_starts: np.ndarray  # seconds


class Rhythms(Result):
    """The rhythms of each channel. The arrays have a row for each row of `table`, and NaN where bad."""

    analysis = "rhythms"
    settings: RhythmSettings
    details: RhythmDetails

    def _get_resolved_options(self) -> dict[str, object]:
        step = float(self.times[1] - self.times[0]) if len(self.times) > 1 else None
        fmax = float(self.details["freqs"][-1]) + PLOT_FREQUENCY_STEP
        return super()._get_resolved_options() | {
            "fmax": fmax,
            "time_step": step and round(step, 6),
        }

    @property
    def table(self) -> pd.DataFrame:
        """channel, frequency and bandwidth in Hz, power in µV², each with its `_error`, band and prominence.

        The bandwidth is the peak's at half height, and the prominence is the dB by which the fitted
        spectrum stands over the background there.
        """
        return self.tables["rhythms"]

    @property
    def background(self) -> pd.DataFrame:
        """channel, and the exponent and offset of the power law nearest to its background, from 1 Hz up."""
        return self.tables["background"]

    @property
    def times(self) -> np.ndarray:
        """Seconds from the start of the file."""
        return self.arrays["rhythms"]["times"]

    @property
    def amplitude(self) -> np.ndarray:
        """(rhythms, times), in µV: the posterior median."""
        return self.arrays["rhythms"]["amplitude"]

    @property
    def amplitude_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of the amplitude's 90% credible interval."""
        return self.arrays["rhythms"]["amplitude_low"], self.arrays["rhythms"]["amplitude_high"]

    @property
    def phase(self) -> np.ndarray:
        """(rhythms, times), in radians: 0 at a peak."""
        return self.arrays["rhythms"]["phase"]

    @property
    def uncertainty(self) -> np.ndarray:
        """The half-width of the phase's 90% credible interval, in radians."""
        return self.arrays["rhythms"]["uncertainty"]

    def summary(self) -> pd.DataFrame:
        """The table, with an empty row for a channel that has no rhythm, and each one's `background`."""
        table = pd.DataFrame({"channel": self.channels}).merge(self.table, how="left")
        return table.fillna({"band": "none"}).merge(self.background, how="left")

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        labels = {"frequency": "Frequency (Hz)", "bandwidth": "Bandwidth (Hz)"}
        return ComparisonSpec(
            "band", labels | {"power": f"Power ({format_squared_unit(settings['unit'])})"}
        )

    def find_most_prominent(self) -> pd.Series | None:
        """Return the most prominent rhythm, excluding artefact channels, or None if there is none."""
        candidates = self.select_headline_rows(self.table)
        return candidates.loc[candidates["prominence"].idxmax()] if len(candidates) else None

    def describe(self) -> str:
        source = self.settings["source"]
        text = f"{source['name']}: {format_count(len(self.channels), 'channel')}, "
        text += f"{format_duration(source['duration'])}.\n"
        if np.isfinite(exponent := self.select_headline_rows(self.background)["exponent"].mean()):
            mean = " on average" * (len(self.channels) > 1)
            text += f"The background's exponent is {exponent:.2f}{mean}.\n"
        if not len(self.table):
            return f"{text}No rhythm stands out of the background."
        text += f"{format_count(len(self.table), 'rhythm')} "
        text += f"on {format_count(self.table['channel'].nunique(), 'channel')}."
        if (rhythm := self.find_most_prominent()) is None:
            return text
        return (
            f"{text} The clearest is on {rhythm['channel']}: {rhythm['frequency']:.2f} ± "
            f"{rhythm['frequency_error']:.2f} Hz, {rhythm['bandwidth']:.2g} Hz wide, "
            f"{rhythm['power']:.4g} {self.squared_unit}."
        )
