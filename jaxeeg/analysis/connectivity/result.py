"""The result of `connectivity`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxeeg.analysis.conditions import ALPHA, explain_too_few_trials
from jaxeeg.analysis.connectivity.checks import Checks
from jaxeeg.analysis.connectivity.measures import (
    compute_band_means,
    iterate_measure,
    sample_band_freqs,
    validate_measure,
)
from jaxeeg.analysis.connectivity.options import MEASURES, ConnectivityOptions
from jaxeeg.analysis.spectrum.bands import Bands, get_band_edges, get_custom_bands
from jaxeeg.errors import InputError, format_count, format_install_hint, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.options import Span
from jaxeeg.results.result import ComparisonSpec, Details, Result, StoredSettings
from jaxeeg.spectral.spectrum import check_below_nyquist

_MAX_VALUES = 2**29  # in the array that `measure` returns


class ConnectivitySettings(StoredSettings, total=False):
    options: ConnectivityOptions
    order: int
    bands: Bands
    trials: dict[str, int]  # by condition; empty for a continuous recording
    averaged: Span  # the interval that the tables cover
    contrast: list[str]
    checks: Checks
    used: dict[str, object]  # the resolved options


class ConnectivityDetails(Details, total=False):
    positions: np.ndarray
    error_correlations: np.ndarray  # (channels, lags)


class Connectivity(Result):
    """A vector autoregression over time, from which each measure is worked out when it is asked for."""

    analysis = "connectivity"
    settings: ConnectivitySettings
    details: ConnectivityDetails

    def _get_resolved_options(self) -> dict[str, object]:
        return super()._get_resolved_options() | self.settings["used"]

    @property
    def times(self) -> np.ndarray:
        """In seconds from the event, or from the start of a continuous recording."""
        return self.arrays["connectivity"]["times"]

    @property
    def freqs(self) -> np.ndarray:
        """In Hz."""
        return self.arrays["connectivity"]["freqs"]

    @property
    def fs(self) -> float:
        """The model's rate in Hz."""
        return self.settings["model_rate"]

    @property
    def order(self) -> int:
        """The number of lags, at `fs`."""
        return self.settings["order"]

    @property
    def coefficients(self) -> np.ndarray:
        """(times, order, to, from), as `je.pdc` takes them."""
        return self.arrays["connectivity"]["coefficients"]

    @property
    def noise(self) -> np.ndarray:
        """The errors' covariance, (times, channels, channels)."""
        return self.arrays["connectivity"]["noise"]

    @property
    def samples(self) -> np.ndarray:
        """How many good samples each time has, over all trials. With none, the smoother bridges the gap."""
        return self.arrays["connectivity"]["samples"]

    @property
    def checks(self) -> Checks:
        """whiteness_p and error_correlation of the errors; the share of time `unstable`, and largest_root."""
        return self.settings["checks"]

    @property
    def band_edges(self) -> Bands:
        """Each band's low and high edge in Hz."""
        return get_band_edges(self.settings)

    @property
    def links(self) -> pd.DataFrame:
        """source, target, band, the mean `strength` with its 95% interval low and high, and `p`.

        `p` is the larger of `p_granger` and `p_reversal`. Each is corrected for all links and bands.
        """
        return self.tables["links"]

    @property
    def contrast(self) -> pd.DataFrame:
        """The same with `difference`, the first condition's strength less the second's."""
        if "contrast" not in self.tables:
            raise InputError(
                f"no conditions were compared; give two as {format_option_name('contrast')}"
            )
        return self.tables["contrast"]

    def measure(
        self,
        name: str | None = None,
        *,
        freqs: ArrayLike | None = None,
        condition: str | None = None,
    ) -> np.ndarray:
        """Magnitudes from 0 to 1, as (to, from, freqs, times).

        Args:
            name: "gpdc", "pdc", "dc", "dtf" or "coherence". By default, that of the tables.
            freqs: In Hz, in place of `.freqs`.
            condition: One of the two that were compared, in place of all trials.
        """
        name, (coefficients, noise) = self._resolve_measure(name), self._get_model(condition)
        requested_freqs = self.freqs if freqs is None else np.asarray(freqs, float).ravel()
        if not len(requested_freqs) or not (requested_freqs >= 0).all():
            raise InputError("freqs must be some frequencies in Hz, from 0 up")
        check_below_nyquist(requested_freqs, self.fs)
        if (size := noise.size * len(requested_freqs)) > _MAX_VALUES:
            raise InputError(
                f"that map would take {size / 2**28:.1f} GiB; give fewer freqs=, or take .band()"
            )
        values = np.empty((*noise.shape[1:], len(requested_freqs), len(noise)), np.float32)
        for times, chunk in iterate_measure(name, coefficients, noise, requested_freqs / self.fs):
            values[..., times] = chunk.transpose(2, 3, 1, 0)
        return values

    def band(
        self, band: str | Span, name: str | None = None, *, condition: str | None = None
    ) -> np.ndarray:
        """A measure's mean over a named band, or one as (low, high) in Hz: (to, from, times)."""
        if isinstance(band, str) and band not in self.band_edges:
            raise InputError(f"there is no band {band!r}, but {format_list(list(self.band_edges))}")
        low, high = self.band_edges[band] if isinstance(band, str) else band
        if not 0 <= low <= high <= self.fs / 2:
            raise InputError(
                f"a band must rise within 0 to {self.fs / 2:g} Hz, not {low:g}:{high:g}"
            )
        cycles = sample_band_freqs({"": (low, high)}) / self.fs
        return compute_band_means(self._resolve_measure(name), *self._get_model(condition), cycles)[
            :, 0
        ].transpose(1, 2, 0)

    def outflow(
        self, band: str | Span, name: str = "dc", *, condition: str | None = None
    ) -> np.ndarray:
        """`band`'s mean over each source's targets: (channels, times). Directed coherence counts every path."""
        return average_over_targets(self.band(band, name, condition=condition))

    def to_mne(self, name: str | None = None, *, condition: str | None = None) -> Any:
        """mne-connectivity's SpectroTemporalConnectivity. Its dense layout is (from, to, freqs, times)."""
        try:
            from mne_connectivity import SpectroTemporalConnectivity
        except ImportError:
            raise InputError(
                f"this needs mne-connectivity; {format_install_hint('connectivity')}"
            ) from None
        values, trials = self.measure(name, condition=condition), self.settings["trials"]
        return SpectroTemporalConnectivity(
            values.swapaxes(0, 1).reshape(-1, *values.shape[2:]),
            self.freqs,
            self.times,
            len(values),
            names=self.channels,
            method=self._resolve_measure(name),
            n_epochs_used=trials[condition] if condition else sum(trials.values()) or 1,
        )

    def _resolve_measure(self, name: str | None) -> str:
        return validate_measure(self.settings["options"]["measure"] if name is None else name)

    def _get_model(self, condition: str | None) -> tuple[np.ndarray, np.ndarray]:
        if condition is None:
            return self.coefficients, self.noise
        if condition not in (pair := self.settings.get("contrast", [])):
            fitted = f"only {' and '.join(pair)} were" if pair else "none was"
            raise InputError(
                f"{condition!r} was not fitted alone, as {fitted} in {format_option_name('contrast')}"
            )
        arrays, index = self.arrays["connectivity"], pair.index(condition)
        return arrays["contrast_coefficients"][index], arrays["contrast_noise"][index]

    def summary(self) -> pd.DataFrame:
        """Each channel's mean `outflow` by band, and how many real links it sends and gets."""
        if "summary" in self.tables:
            return self.tables["summary"].copy()
        weights = self.samples * (self.times >= self.settings["averaged"][0] - 1e-6)
        means = {band: np.average(self.outflow(band), 1, weights) for band in self.band_edges}
        table = pd.DataFrame({"channel": self.channels, **means})
        significant = select_strongest_links(self.links, "strength")
        for name, end in (("links_out", "source"), ("links_in", "target")):
            table[name] = (
                significant[end].value_counts().reindex(self.channels, fill_value=0).to_numpy()
            )
        return table

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        bands = get_custom_bands(settings) or ("theta", "alpha", "beta")
        return ComparisonSpec("channel", {name: f"Outflow in {name}" for name in bands})

    def untestable(self) -> str | None:
        """Why the contrast could not have found a difference, if it could not."""
        return explain_too_few_trials(
            [self.settings["trials"][name] for name in self.settings["contrast"]]
        )

    def describe(self) -> str:
        count, trials = len(self.channels), sum(self.settings["trials"].values())
        significant = select_strongest_links(self.links, "strength")
        granger_count = (
            self.links.query(f"p_granger < {ALPHA}").groupby(["source", "target"]).ngroups
        )
        trial_text = f"{format_count(trials, 'trial')}, " * bool(trials)
        lines = [
            f"{self.settings['source']['name']}: {count} channels, {trial_text}"
            f"order {self.order} at {self.fs:.4g} Hz.",
            f"{len(significant)} of {count * (count - 1)} links are real at a corrected p < {ALPHA}"
            + f"; {granger_count - len(significant)} more could be mixing, or run both ways alike"
            * (granger_count > len(significant))
            + ".",
        ]
        if link_text := self._format_links(significant, "strength", ".2f"):
            lines.append(f"Strongest by {MEASURES[self._resolve_measure(None)]}: {link_text}.")
        if "contrast" in self.tables:
            differing = select_strongest_links(self.contrast, "difference")
            count, largest = len(differing), self._format_links(differing, "difference", "+.2f")
            verdict = (
                f"{format_count(count, 'link')} differ{'s' * (count == 1)}"
                if count
                else "no link differs"
            )
            verdict += f" at p < {ALPHA}" + f": {largest}" * bool(largest)
            pair = " against ".join(self.settings["contrast"])
            lines.append(f"{pair}: {self.untestable() or verdict}.")
        return "\n".join(lines)

    def _format_links(self, rows: pd.DataFrame, column: str, format_spec: str) -> str:
        """Format the first three links that involve no bad channel."""
        valid_rows = rows[~rows[["source", "target"]].isin(list(self.bad_channels)).any(axis=1)]
        return ", ".join(
            f"{row['source']} → {row['target']} ({row['band']} {row[column]:{format_spec}})"
            for _, row in valid_rows.head(3).iterrows()
        )


def average_over_targets(values: np.ndarray) -> np.ndarray:
    """Return each source's mean over the other channels: (to, from, ...) becomes (from, ...)."""
    diagonal = np.arange(len(values))
    return (values.sum(axis=0) - values[diagonal, diagonal]) / (len(values) - 1)


def select_strongest_links(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return each significant link in the band where `column` has the largest magnitude, in descending order."""
    significant = table[table["p"] < ALPHA].sort_values(column, key=np.abs, ascending=False)
    return significant.drop_duplicates(["source", "target"])
