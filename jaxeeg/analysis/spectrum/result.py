"""The result of `analyze`."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxeeg.analysis.spectrum.bands import (
    BANDS,
    Bands,
    find_peak_frequencies,
    get_band_edges,
    get_custom_bands,
    integrate_band_power,
    is_measurable,
    mask_filtered_bands,
    select_leading_band,
)
from jaxeeg.analysis.spectrum.model import ModelledSettings, TuningDetails, get_automatic_options
from jaxeeg.errors import InputError, format_count, format_duration, warn
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.channels.positions import create_info_with_positions
from jaxeeg.io.mne_raw import get_channel_types
from jaxeeg.io.recording import CSD
from jaxeeg.preprocessing.intervals import compute_nanmean
from jaxeeg.preprocessing.passband import compute_median_passband
from jaxeeg.preprocessing.sleep import ALL
from jaxeeg.results.filters import get_method_name
from jaxeeg.results.result import ComparisonSpec, Profile, Result, format_squared_unit

# A mean spectrum's peak must stand out by this many dB, and by more in a short recording: noise
# exceeds the second value / √seconds in about one channel of fifty.
_MIN_PROMINENCE, _NOISE_PROMINENCE = 2.0, 12.0


class SpectrumSettings(ModelledSettings, total=False):
    event_id: dict[str, int]  # of Epochs


class SpectrumDetails(TuningDetails, total=False):
    steady: np.ndarray  # (channels, freqs): the fraction of the power that comes from long means
    welch: np.ndarray  # (channels, freqs)
    positions: np.ndarray  # (channels, 3)
    # With a hypnogram and pooled frames, in the order of `Sleep.compute_intervals`:
    stage_spectra: np.ndarray  # (channels, stages, freqs)
    stage_good: np.ndarray  # (channels, stages): the fraction of the stage that is good
    stage_shares: np.ndarray  # (stages,): fractions of the recording


class Spectrum(Result):
    """Power over frequency and time for each channel."""

    analysis = "spectrum"
    settings: SpectrumSettings
    details: SpectrumDetails

    def _get_resolved_options(self) -> dict[str, object]:
        step = float(np.round(self.times[1] - self.times[0], 6)) if len(self.times) > 2 else None
        automatic = get_automatic_options(self.settings, float(self.freqs[-1]))
        return super()._get_resolved_options() | automatic | {"time_step": step}

    @property
    def power(self) -> np.ndarray:
        """(channels, freqs, times), one-sided, in µV²/Hz, NaN where bad. Epochs add a first axis."""
        return self.arrays["spectrum"]["power"]

    @property
    def freqs(self) -> np.ndarray:
        """In Hz."""
        return self.arrays["spectrum"]["freqs"]

    @property
    def times(self) -> np.ndarray:
        """Seconds from the start of the file, or for epochs from the event."""
        return self.arrays["spectrum"]["times"]

    @property
    def bands(self) -> pd.DataFrame:
        """Each band's power in µV², and the alpha peak in Hz, by time and channel."""
        return self.tables["bands"]

    def band_power(self, low: float, high: float) -> np.ndarray:
        """The power between two frequencies in µV², as (channels, times)."""
        return integrate_band_power(self.power, self.freqs, (low, high))

    @property
    def band_edges(self) -> Bands:
        """Each band's low and high edge in Hz."""
        return get_band_edges(self.settings)

    def mean_spectrum(self, stage: str = ALL) -> np.ndarray:
        """(channels, freqs), averaged over any trials, and the good times of one stage or of all."""
        if stage not in (masks := self.sleep.compute_masks(self.times)):
            raise InputError(f"stage must be one of {format_list(list(masks))}, not {stage!r}")
        if "stage_spectra" in self.details:
            return self.details["stage_spectra"][:, list(masks).index(stage)].copy()
        times = slice(None) if masks[stage].all() else masks[stage]
        # A few frequencies at a time, as the mean takes several copies.
        parts = np.array_split(self.power, min(self.power.size // 2**21 + 1, len(self.freqs)), -2)
        axes = (*range(self.power.ndim - 3), -1)
        return np.hstack([compute_nanmean(part[..., times], axes) for part in parts])

    def _compute_profiles(self) -> dict[str, Profile]:
        """Return each stage's mean spectrum in dB from 1 Hz up, with NaN outside each channel's passband."""
        is_selected = (self.freqs >= 1) & (self.freqs % 0.5 == 0)
        freqs, (low, high) = self.freqs[is_selected], np.transpose(list(self.passbands.values()))
        is_in_passband, profiles = (low <= freqs[:, None]) & (freqs[:, None] <= high), {}
        for stage, *_ in self._iterate_stages():
            power = np.where(is_in_passband, self.mean_spectrum(stage).T[is_selected], np.nan)
            profiles[stage] = Profile(10 * np.log10(power.clip(1e-30)), freqs, None)
        return profiles

    def summary(self) -> pd.DataFrame:
        """A row for each channel: mean band power, alpha peak, the filter's time resolution, bad share.

        With a hypnogram there is a row for each `stage` too, with its good `minutes`. The alpha peak
        is NaN unless one stands out of the mean spectrum within the alpha band.
        """
        table = self.create_tidy_summary()
        return table if "hypnogram" in self.tables else table.drop(columns=["stage", "minutes"])

    def create_tidy_summary(self) -> pd.DataFrame:
        if "summary" in self.tables:
            return self.tables["summary"].copy()
        tables = [self._summarise_stage(*stage_entry) for stage_entry in self._iterate_stages()]
        return pd.concat(tables).sort_index(kind="stable", ignore_index=True)

    def _iterate_stages(self) -> Iterator[tuple[str, float, np.ndarray]]:
        """Yield each stage that occurs: its name, its fraction of the recording, and each channel's bad
        fraction of it.
        """
        for stage_index, (stage, mask) in enumerate(self.sleep.compute_masks(self.times).items()):
            if "stage_shares" in self.details:
                if fraction := self.details["stage_shares"][stage_index]:
                    yield stage, fraction, 1 - self.details["stage_good"][:, stage_index]
            elif mask.any():
                is_missing = np.isnan(np.moveaxis(self.power[..., 0, mask], -2, 0))
                yield stage, mask.mean(), is_missing.reshape(len(is_missing), -1).mean(axis=1)

    def _summarise_stage(
        self, stage: str, fraction: float, bad_fraction: np.ndarray
    ) -> pd.DataFrame:
        mean, bands = self.mean_spectrum(stage), self.band_edges
        seconds = np.prod(self.power.shape[:-3]) * self.settings["source"]["duration"]
        seconds = seconds * fraction * (1 - bad_fraction)
        table = pd.DataFrame({"channel": self.channels, "stage": stage})
        for name, band in bands.items():
            table[name] = integrate_band_power(mean[..., None], self.freqs, band)[:, 0].astype(
                float
            )
        if "alpha" in bands:
            min_prominences = np.ceil(
                np.maximum(_NOISE_PROMINENCE / np.sqrt(np.maximum(seconds, 1)), _MIN_PROMINENCE)
            )
            for prominence in np.unique(min_prominences):
                rows = min_prominences == prominence
                peaks = find_peak_frequencies(
                    mean[rows], self.freqs, bands["alpha"], float(prominence)
                )
                table.loc[rows, "alpha_peak"] = peaks
        mask_filtered_bands(table, bands, self.passbands)
        table["time_resolution"] = (
            table["channel"].map(self.settings["model"]["time_resolution"]).astype(float)
        )
        return table.assign(bad_percent=100 * bad_fraction, minutes=seconds / 60)

    def find_strongest_channel(self) -> pd.Series:
        """Return the summary row of the channel with the most power in the leading band, excluding
        artefact channels.
        """
        table = self.select_headline_rows(self.summary())
        return table.iloc[int(table[self.leading_band()].fillna(0).argmax())]

    def leading_band(self) -> str:
        """The band that the headline is about: alpha, unless a filter has removed it."""
        passband = compute_median_passband(self.passbands)
        measurable_bands = {
            name: band for name, band in self.band_edges.items() if is_measurable(passband, band)
        }
        return select_leading_band(measurable_bands or self.band_edges)

    @classmethod
    def get_comparison_spec(cls, settings: Any) -> ComparisonSpec:
        bands = get_custom_bands(settings) or list(BANDS)[:4]
        labels = {name: f"{name} ({format_squared_unit(settings['unit'])})" for name in bands}
        return ComparisonSpec("stage", labels, log=True)

    def describe(self) -> str:
        source, model, top_row = (
            self.settings["source"],
            self.settings["model"],
            self.find_strongest_channel(),
        )
        resolution = model.get("map_resolution") or np.median(
            list(model["time_resolution"].values())
        )
        low, high = self.band_edges[band := self.leading_band()]
        peak = top_row.get("alpha_peak", np.nan)
        heading = (
            f"{source['name']}: {format_count(len(self.channels), 'channel')}, {format_duration(source['duration'])}, "
            f"up to {self.freqs[-1]:g} Hz, time resolution about {resolution:.2g} s.\n"
        )
        if np.isnan(top_row[band]):
            return f"{heading}No band lies within the recording's passband."
        table = self.summary()
        stronger_channels = table[(table[band] > top_row[band]) & (table.get("stage", ALL) == ALL)][
            "channel"
        ]
        contaminated_channels = [
            name for name in dict.fromkeys(stronger_channels) if name not in self.bad_channels
        ]
        return (
            f"{heading}Most {low:g}–{high:g} Hz power: {top_row['channel']}, {top_row[band]:.4g} {self.squared_unit}"
            + (f", peak at {peak:.1f} Hz." if np.isfinite(peak) else ".")
            + f" There is more at {format_list(contaminated_channels, 4)}, but with blinks or muscle."
            * bool(contaminated_channels)
        )

    def to_mne(self) -> "mne.time_frequency.BaseTFR":
        """MNE's RawTFRArray, or EpochsTFRArray for epochs, in V²/Hz.

        Bad stretches stay NaN, with a warning. `plot_topomap` passes over them, but MNE's other means
        and baselines spread them.
        """
        from jaxeeg.analysis.spectrum.tfr import RawTFRArray  # it loads all of MNE's plotting

        if bad_fraction := np.isnan(self.power[..., 0, :]).mean():
            warn(
                f"{bad_fraction:.1%} of the spectrum is NaN, at bad stretches; keep MNE's baselines and means off those"
            )
        step = self.times[1] - self.times[0] if len(self.times) > 1 else 1.0
        types = get_channel_types(
            self.channels, self.settings["source"].get("types", {}), self.unit
        )
        info = create_info_with_positions(self.channels, 1 / step, types, self.details["positions"])
        scale = 1e-6 if self.unit == CSD else 1e-12
        arguments = info, self.power.astype(float) * scale, self.times, self.freqs
        method = f"jaxeeg {get_method_name(self.settings['options']['method'])}"
        if self.power.ndim == 3:
            return RawTFRArray(*arguments, method=method)
        events = {
            "events": self.arrays["spectrum"]["events"],
            "event_id": self.settings["event_id"],
        }
        return mne.time_frequency.EpochsTFRArray(*arguments, method=method, **events)
