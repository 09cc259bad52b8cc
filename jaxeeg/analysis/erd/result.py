"""The result of `erd`."""

from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import ALPHA, explain_too_few_trials
from jaxeeg.analysis.spectrum.bands import (
    Bands,
    get_band_edges,
    get_custom_bands,
    select_leading_band,
)
from jaxeeg.analysis.spectrum.model import ModelledSettings, get_automatic_options
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.channels.positions import create_info_with_positions
from jaxeeg.io.mne_raw import get_channel_types
from jaxeeg.options import Span
from jaxeeg.results.result import ComparisonSpec, Details, Profile, Result

_ARTEFACT_TOLERANCE = 5.0  # percentage points of a decrease that may be due to artefacts
_ARTEFACT_LABELS = {
    frozenset({"blink"}): "blinks",
    frozenset({"muscle"}): "muscle",
    frozenset({"blink", "muscle"}): "blinks and muscle",
}


class ERDSettings(ModelledSettings, total=False):
    window: Span
    baseline: Span
    averaged: Span  # the part of the window that the summary and the contrast cover
    conditions: list[str]
    contrast: list[str]  # the two conditions that were compared
    contrast_trials: list[int]  # the trial count of each
    null_distributions: int  # of which the contrast's p is the largest
    events: str | list[str] | None  # if they were given by name


class ERDDetails(Details, total=False):
    map: np.ndarray  # (channels, freqs, times), in percent
    maps: np.ndarray  # the same with an axis of conditions after the channels
    freqs: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    without_artefacts: np.ndarray  # (channels, conditions): the leading band's mean change


class ERD(Result):
    """The percentage change of band power from baseline. Negative is desynchronisation."""

    analysis = "erd"
    settings: ERDSettings
    details: ERDDetails

    def _get_resolved_options(self) -> dict[str, object]:
        intervals = {name: self.settings.get(name) for name in ("window", "baseline", "contrast")}
        model_options = get_automatic_options(self.settings, float(self.details["freqs"][-1]))
        return super()._get_resolved_options() | model_options | intervals

    @property
    def table(self) -> pd.DataFrame:
        """time, channel, band, percent, and its 95% interval low and high, over all trials."""
        return self.tables["erd"]

    @property
    def conditions(self) -> pd.DataFrame:
        """The same for each condition."""
        return self.tables["conditions"]

    @property
    def trials(self) -> pd.DataFrame:
        """By channel and condition, how many trials were used and dropped."""
        return self.tables["trials"]

    @property
    def single_trials(self) -> pd.DataFrame:
        """Each usable trial's power in the baseline and over `averaged`, by channel and band: for mixed models."""
        if "single_trials" not in self.tables:
            raise InputError("this result has no table single_trials; run erd again")
        return self.tables["single_trials"]

    def to_mne(self, condition: str | None = None) -> mne.time_frequency.AverageTFRArray:
        """The map of all trials, or of one condition, as MNE's `mode="percent"` has it: −0.3 is a fall of 30%."""
        names, trials, change = self.settings["conditions"], self.trials, self.details["map"]
        if condition is not None:
            if condition not in names or "maps" not in self.details:
                raise InputError(
                    f"there is no map of {condition!r}; the conditions are {format_list(names)}"
                )
            change = self.details["maps"][:, names.index(condition)]
            trials = trials[trials["condition"] == condition]
        times, count = self.details["times"], int(trials.groupby("channel")["used"].sum().max())
        types = get_channel_types(
            self.channels, self.settings["source"].get("types", {}), self.unit
        )
        info = create_info_with_positions(
            self.channels, 1 / (times[1] - times[0]), types, self.details["positions"]
        )
        info["bads"] = list(self.bad_channels)
        return mne.time_frequency.AverageTFRArray(
            info,
            change.astype(float) / 100,
            times,
            self.details["freqs"],
            nave=count,
            comment=condition,
            method="jaxeeg erd",
        )

    def _compute_profiles(self) -> dict[str, Profile]:
        """Return each condition's time-frequency map in dB, at integer Hz from 2 Hz and every 0.2 s."""
        freqs, times = self.details["freqs"], self.details["times"]
        rows, columns = (freqs >= 2) & (freqs % 1 == 0), np.round(10 * times) % 2 == 0
        maps = self.details.get("maps", np.empty((0, 0, len(freqs), len(times))))[:, :, rows][
            ..., columns
        ]
        levels = 10 * np.log10((1 + np.moveaxis(maps, 0, -1) / 100).clip(1e-6))
        pairs = zip(self.settings["conditions"], levels, strict=False)
        return {name: Profile(level, freqs[rows], times[columns].round(1)) for name, level in pairs}

    @property
    def band_edges(self) -> Bands:
        """Each band's low and high edge in Hz."""
        return get_band_edges(self.settings)

    @property
    def averaged(self) -> Span:
        """The first and last second that the summary and the contrast are of.

        That is the window after both the event and the baseline, where it has such a part.
        """
        first, last = self.settings["averaged"]
        return first, last

    def when(self) -> str:
        """`averaged` in words."""
        first, last = np.round(self.averaged, 1) + 0.0
        if first < 0:
            return f"from {-first:g} to {0 - last:g} s before the event"
        return f"from {first:g} to {last:g} s after the event"

    def with_edges(self, band: str) -> str:
        """A band's name and its edges."""
        return "{} ({:g}–{:g} Hz)".format(band, *self.band_edges[band])

    def untestable(self) -> str | None:
        """Why the contrast could not have found a cluster, if it could not."""
        return explain_too_few_trials(self.settings["contrast_trials"])

    @property
    def contrast(self) -> pd.DataFrame:
        """Each channel of each cluster in which two conditions differ, with the cluster's `p`.

        `difference` is the first condition's change from baseline less the second's, in dB.
        """
        if "contrast" not in self.tables:
            raise InputError(
                f"no conditions were compared; give two as {format_option_name('contrast')}"
            )
        return self.tables["contrast"]

    def summary(self) -> pd.DataFrame:
        """The mean percentage over `averaged`, by channel, condition and band.

        Each band has its 95% interval as `NAME_low` and `NAME_high`.
        """
        return self.tables["summary"].copy()

    def lowest(self) -> pd.DataFrame:
        """The summary's rows from the deepest fall in the leading band on.

        Bad channels are left out, and those with artefacts unless the fall is as deep without them.
        """
        ranked = self._rank_summary()
        return ranked[ranked["reason"] == ""].drop(columns=["reason", "without_artefacts"])

    def passed_over(self) -> pd.DataFrame:
        """The rows that `lowest` leaves out although they are lower than their condition's first.

        Each has its `reason`, and the leading band's change `without_artefacts`, where enough is left.
        """
        ranked = self._rank_summary()
        return ranked[(ranked["reason"] == "").groupby(ranked["condition"]).cumsum() == 0]

    def _rank_summary(self) -> pd.DataFrame:
        """Return the summary sorted by the leading band, with the `reason` why the headline skips a row, or ""."""
        table, band, artefacts = (
            self.summary(),
            select_leading_band(self.band_edges),
            self.artefacts,
        )
        table["without_artefacts"] = np.ravel(
            self.details.get("without_artefacts", np.full(len(table), np.nan))
        )
        is_confirmed = table["without_artefacts"] <= table[band] + _ARTEFACT_TOLERANCE
        kinds = artefacts.groupby("channel")["kind"].agg(
            lambda channel_kinds: _ARTEFACT_LABELS[frozenset(channel_kinds)]
        )
        reasons = table["channel"].map(lambda name: kinds.get(name, "blinks"))
        reasons = reasons.mask(
            is_confirmed | table.index.isin(self.select_headline_rows(table).index), ""
        )
        table["reason"] = reasons.mask(
            table["channel"].isin(list(self.bad_channels)), "a bad channel"
        )
        return table.dropna(subset=band).sort_values(band)

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        bands = get_custom_bands(settings) or ("theta", "alpha", "beta")
        return ComparisonSpec("condition", {name: f"Change in {name} (%)" for name in bands})

    def describe(self) -> str:
        counts, band = (
            self.trials.groupby("channel")[["used", "dropped"]].sum(),
            select_leading_band(self.band_edges),
        )
        lowest = self.lowest().drop_duplicates("condition").sort_values("condition")
        entries = [
            f"{row['condition']} {row[band]:+.0f}% at {row['channel']}"
            for _, row in lowest.iterrows()
        ]
        min_used, (low, high) = counts["used"].min(), self.band_edges[band]
        used = (
            f", of which each channel uses at least {min_used}" if counts["dropped"].any() else ""
        )
        return (
            f"{self.settings['source']['name']}: {format_count(counts.sum(axis=1).max(), 'trial')}{used}.\n"
            f"Lowest mean {band} change ({low:g}–{high:g} Hz), {self.when()}: "
            f"{format_list(entries, 20) or 'no channel is fit to name'}."
            f"{self._format_skipped_rows()}{self._format_contrast()}"
        )

    def _format_skipped_rows(self) -> str:
        band, texts = select_leading_band(self.band_edges), []
        for condition, rows in self.passed_over().groupby("condition"):
            entries = [
                f"{row[band]:+.0f}% at {row['channel']} ({row['reason']})"
                for _, row in rows.iterrows()
            ]
            texts.append(f"{condition} {format_list(entries, 3)}")
        return f"\nLower, but passed over: {'; '.join(texts)}." if texts else ""

    def _format_contrast(self) -> str:
        if "contrast" not in self.tables:
            return ""
        table, text = self.contrast, "\n{} against {}: ".format(*self.settings["contrast"])
        if warning := self.untestable():
            return f"{text}{warning}."
        if not (count := table["cluster"][table["p"] < ALPHA].nunique()):
            return f"{text}no cluster with p < {ALPHA}."
        best = table[table["cluster"] == 1]
        return (
            f"{text}{format_count(count, 'cluster')} with p < {ALPHA}; the largest is in "
            f"{self.with_edges(best['band'].iloc[0])}, on {format_count(len(best), 'channel')}, "
            f"with p = {best['p'].iloc[0]:.3f}."
        )
