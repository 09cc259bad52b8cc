"""The result of `aperiodic`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.aperiodic.options import AperiodicOptions
from jaxeeg.analysis.spectrum.bands import Bands, select_leading_band
from jaxeeg.errors import InputError, format_count, format_duration, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.result import ComparisonSpec, Details, Result, StoredSettings


class AperiodicSettings(StoredSettings, total=False):
    options: AperiodicOptions
    bands: Bands
    models_noise_floor: bool  # for methods.md
    window_length: float  # of a periodogram, in seconds
    used: dict[str, object]  # the resolved values of the options


class AperiodicDetails(Details, total=False):
    times: np.ndarray
    freqs: np.ndarray
    above: np.ndarray  # (channels, freqs, pooled times): periodograms over aperiodic density
    observed: np.ndarray  # (channels, freqs): the mean periodogram
    background: np.ndarray  # (channels, freqs): the mean aperiodic density
    whole: np.ndarray  # (channels, freqs): the mean model density, including the peaks
    positions: np.ndarray


class Aperiodic(Result):
    """The background and its peaks. The arrays are (channels, times), and NaN where bad."""

    analysis = "aperiodic"
    settings: AperiodicSettings
    details: AperiodicDetails

    def _get_resolved_options(self) -> dict[str, object]:
        return super()._get_resolved_options() | self.settings["used"]

    @property
    def times(self) -> np.ndarray:
        """Seconds from the start of the file."""
        return self.details["times"]

    @property
    def exponent(self) -> np.ndarray:
        """The background's power falls as f^−exponent."""
        return self._get_time_series("exponent")

    @property
    def offset(self) -> np.ndarray:
        """log₁₀ of the power law's numerator. Only without a knee is that its density at 1 Hz, in µV²/Hz."""
        return self._get_time_series("offset")

    @property
    def knee(self) -> np.ndarray:
        """In Hz. The background is 10^offset / (knee^exponent + f^exponent)."""
        return self._get_time_series("knee")

    def interval(self, name: str = "exponent") -> tuple[np.ndarray, np.ndarray]:
        """The low and the high end of the 90% credible interval of "exponent", "offset" or "knee"."""
        if name not in ("exponent", "offset", "knee"):
            raise InputError(f"exponent, offset and knee have intervals, but not {name!r}")
        return self._get_time_series(f"{name}_low"), self._get_time_series(f"{name}_high")

    def band_power(self, band: str, *, decibels: bool = False) -> np.ndarray:
        """What the peaks add to the background in a named band.

        In µV², or as the dB by which they raise it on average, which no change of the background moves.
        """
        if band not in self.band_edges:
            raise InputError(f"there is no band {band!r}, but {format_list(list(self.band_edges))}")
        return self._get_time_series(band + "_db" * decibels)

    @property
    def band_edges(self) -> Bands:
        """Each band's low and high edge in Hz."""
        return {name: (low, high) for name, (low, high) in self.settings["bands"].items()}

    @property
    def course(self) -> pd.DataFrame:
        """All of those arrays as a table, with a row for each channel and time."""
        return self.tables["course"]

    @property
    def peaks(self) -> pd.DataFrame:
        """channel, onset and duration in s, frequency and bandwidth in Hz, height, and evidence in nats.

        The bandwidth is twice the Gaussian's SD, and the height is in log₁₀ power, as in specparam.
        """
        return self.tables["peaks"]

    @property
    def conditions(self) -> pd.DataFrame:
        """Around events: condition, channel, measure, time, trials, mean, and the change with low and high."""
        if "conditions" not in self.tables:
            raise InputError(f"there were no trials; give {format_option_name('events')}")
        return self.tables["conditions"]

    def _get_time_series(self, column: str) -> np.ndarray:
        """Return a column of the "course" table as (channels, times)."""
        if column not in self.course:
            raise InputError(f"no knee was fitted; give {format_option_name('knee')}")
        return self.course[column].to_numpy(float).reshape(len(self.channels), -1)

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        band = select_leading_band(settings["bands"])
        band_measure = {f"{band}_db": f"{band} above the background (dB)"}
        return ComparisonSpec("stage", {"exponent": "Exponent", "offset": "Offset"} | band_measure)

    def describe(self) -> str:
        source, summary = self.settings["source"], self.summary()
        headline_rows = self.select_headline_rows(summary)
        low, high = headline_rows["exponent"].min(), headline_rows["exponent"].max()
        range_text = f", from {low:.2f} to {high:.2f} over the channels" * (len(headline_rows) > 1)
        knee = (
            f", with a knee at {headline_rows['knee'].median():.2g} Hz"
            if "knee" in headline_rows
            else ""
        )
        lines = [
            f"{source['name']}: {format_count(len(self.channels), 'channel')}, {format_duration(source['duration'])}, "
            f"fitted at {headline_rows['fmin'].median():.3g}–{headline_rows['fmax'].median():.3g} Hz.",
            f"The exponent is {headline_rows['exponent'].mean():.2f}{range_text}{knee}.",
        ]
        stage_rows = summary[
            summary["channel"].isin(headline_rows["channel"]) & (summary["stage"] != ALL)
        ]
        if len(stage_rows):
            means = stage_rows.groupby("stage", sort=False)["exponent"].mean()
            lines.append(f"By stage: {', '.join(f'{k} {v:.2f}' for k, v in means.items())}.")
        if (top_peak := self.find_most_prominent()) is None:
            return "\n".join([*lines, "No peak stands out of the background."])
        lines.append(
            f"{format_count(len(self.peaks), 'peak')}. The clearest is on {top_peak['channel']}: "
            f"{top_peak['frequency']:.1f} Hz, {10 * top_peak['height']:.0f} dB high, for "
            f"{format_duration(top_peak['duration'])} from {top_peak['onset']:.1f} s."
        )
        return "\n".join(lines)

    def find_most_prominent(self) -> pd.Series | None:
        """Return the peak with the most evidence, preferring good channels, or None without peaks."""
        peaks = self.select_headline_rows(self.peaks.drop(columns="stage", errors="ignore"))
        peaks = peaks if len(peaks) else self.peaks
        return peaks.loc[peaks["evidence"].idxmax()] if len(peaks) else None
