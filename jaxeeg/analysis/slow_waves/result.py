"""The result of `detect_slow_waves`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxeeg.analysis.detection.result import Detected, Tables
from jaxeeg.analysis.detection.tables import (
    compute_coverage_percent,
    group_events,
    summarise_events,
)
from jaxeeg.analysis.slow_waves.cycles import measure_wave
from jaxeeg.analysis.slow_waves.options import DEFAULT_AMPLITUDES, SlowWaveOptions
from jaxeeg.analysis.spindles.coupling import (
    compute_coupling_tables,
    describe_coupling,
    select_coupling_row,
)
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.preprocessing.pipeline import Preprocessed
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.events import EventSettings
from jaxeeg.results.result import ComparisonSpec

LABEL = "slow wave"


class SlowWaveSettings(EventSettings, total=False):
    options: SlowWaveOptions
    limits: dict[str, float]  # by channel, the amplitude threshold


class SlowWaves(Detected):
    """Slow waves, each with the times of its `trough` and `crest`, its `amplitude` from one to the other,
    the trough's `depth`, and the `slope` from there up to zero, in µV/s.
    """

    analysis = "slow waves"
    settings: SlowWaveSettings
    _RANKING = "amplitude"

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        unit = settings.get("unit", "µV")
        means = {"mean_amplitude": f"Amplitude ({unit})", "mean_slope": f"Slope ({unit}/s)"}
        return ComparisonSpec("stage", {"density": "Slow waves a minute"} | means)

    @classmethod
    def _derive_tables(cls, settings: Any, tables: Tables, preprocessed: Preprocessed) -> Tables:
        waves = tables["events"]
        summary = summarise_events(
            waves, preprocessed, ("amplitude", "depth", "slope", "frequency")
        )
        summary["percent"] = [
            compute_coverage_percent(group, waves, preprocessed)
            for group in group_events(waves, preprocessed)
        ]
        if "spindles" not in tables:
            return {"summary": summary}
        spindles = tables["spindles"].assign(wave=_find_enclosing_waves(tables["spindles"], waves))
        coupled_masks = [
            group.events["wave"].notna() for group in group_events(spindles, preprocessed)
        ]
        summary["spindles"] = [len(is_coupled) for is_coupled in coupled_masks]
        summary["coupled_percent"] = [100 * is_coupled.mean() for is_coupled in coupled_masks]
        return compute_coupling_tables(
            summary, spindles.dropna(subset="wave"), preprocessed, waves
        ) | {"spindles": spindles}

    @property
    def spindles(self) -> pd.DataFrame:
        """With `coupling`: each spindle, its `slow_phase`, and as `wave` the trough of the one that it peaks on."""
        if "spindles" not in self.tables:
            raise InputError(
                f"these slow waves were found without {format_option_name('coupling')}"
            )
        self._refresh_derived_tables()
        return self.tables["spindles"]

    @property
    def _label(self) -> str:
        return LABEL

    def _measure_event(
        self, preprocessed: Preprocessed, row: int, start: int, stop: int
    ) -> Mapping[str, object]:
        band = self.settings["options"]["band"]
        assert band
        measures = measure_wave(preprocessed.signals[row], start, stop, preprocessed.fs, band)
        return measures | {
            name: measures[name] + preprocessed.seconds(0) for name in ("trough", "crest")
        }

    def _get_resolved_options(self) -> dict[str, object]:
        return super()._get_resolved_options() | (
            DEFAULT_AMPLITUDES if self.settings["options"]["percentile"] is None else {}
        )

    def describe_findings(self) -> str:
        if not len(self):
            hint = f"; {format_option_name('percentile', 75)} sets sizes from the recording"
            return f"No slow wave: none met the criteria{hint * (self.settings['options']['percentile'] is None)}."
        text = self._format_headline(LABEL, "{amplitude:.3g} {unit} over {duration:.2f} s")
        if "coupling" not in self.tables:
            return text
        row = select_coupling_row(self)
        totals = self.summary().set_index(["channel", "stage"]).loc[(row["channel"], ALL)]
        if not totals["spindles"]:
            return f"{text}\nThere is no spindle to couple."
        return (
            f"{text}\nOf {format_count(totals['spindles'], 'spindle')} on {row['channel']}, "
            f"{totals['coupled_percent']:.0f}% "
            f"peak on a wave; waves fill {totals['percent']:.0f}% of its time. "
            f"{describe_coupling(row, 'their wave')}"
        )


def _find_enclosing_waves(spindles: pd.DataFrame, waves: pd.DataFrame) -> np.ndarray:
    """Return, for each spindle, the trough time of the wave in which it peaks, or NaN."""
    troughs = np.full(len(spindles), np.nan)
    for name, channel_waves in waves.groupby("channel"):
        rows = np.flatnonzero(spindles["channel"] == name)
        peaks = spindles["peak"].to_numpy()[rows]
        preceding = channel_waves.iloc[
            np.maximum(np.searchsorted(channel_waves["onset"], peaks, "right") - 1, 0)
        ]
        inside = (peaks >= preceding["onset"]) & (
            peaks < preceding["onset"] + preceding["duration"]
        )
        troughs[rows] = np.where(inside, preceding["trough"], np.nan)
    return troughs
