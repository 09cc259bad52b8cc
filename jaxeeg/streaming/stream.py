"""`Stream`, which runs the live analyses on blocks of samples, and saves and restores their state."""

import json
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, Unpack, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeeg.analysis.alpha.detect import Alpha
from jaxeeg.analysis.detection.classifier import Detector
from jaxeeg.analysis.phase.band import Band
from jaxeeg.analysis.readiness.result import ReadinessDetector
from jaxeeg.analysis.spectrum.bands import Bands, parse_bands
from jaxeeg.analysis.spectrum.methods import validate_predictor
from jaxeeg.analysis.spectrum.result import Spectrum
from jaxeeg.analysis.spectrum.tuning import SpectrumTuning
from jaxeeg.analysis.spindles.presets import get_preset, load_default_detector
from jaxeeg.analysis.spindles.result import SpindleDetector, Spindles, get_rhythm
from jaxeeg.core.base import Filter
from jaxeeg.core.samples import fill_masked_with_nan
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import make_names_unique
from jaxeeg.io.recording import check_rate, check_size
from jaxeeg.options import Settings, get_declared_options
from jaxeeg.preprocessing.causal import Cleaner, create_cleaner, design_live_filter
from jaxeeg.results.filters import serialise_filter
from jaxeeg.results.migrations import migrate_stream_arguments, migrate_stream_state
from jaxeeg.results.result import RESULT_TYPES, Result
from jaxeeg.results.settings import load_settings, merge_options
from jaxeeg.results.storage import (
    check_version,
    convert_to_jsonable,
    relativize_settings,
    write_arrays,
)
from jaxeeg.runtime.context import apply_jax_settings, get_precision, using
from jaxeeg.streaming.branch import Record, Stateful
from jaxeeg.streaming.changes import LiveChanges
from jaxeeg.streaming.options import PhaseOptions, StreamOptions
from jaxeeg.streaming.phase import LivePhase
from jaxeeg.streaming.readiness import LiveReadiness
from jaxeeg.streaming.spectrum import LiveSpectrum
from jaxeeg.streaming.spindles import LiveSpindles

_SETTINGS_KEYS: dict[type[Result], str] = {
    Spectrum: "spectrum",
    SpectrumTuning: "spectrum",
    Alpha: "alpha",
    Spindles: "spindles",
    SpindleDetector: "spindles",
    ReadinessDetector: "readiness",
}
_MIN_SAMPLING_RATE = 1.0  # Hz; even the phase of the lowest band needs a higher rate


def _resolve_channel_names(channels: Sequence[str] | int) -> list[str]:
    if not isinstance(channels, Iterable | int | np.integer):
        raise InputError(f"channels must be their names or a whole number, not {channels!r}")
    names = list(channels) if isinstance(channels, Iterable) else None
    count = int(cast(int, channels)) if names is None else len(names)
    if count < 1:
        raise InputError(f"the number of channels must be 1 or more, not {count}")
    check_size("the stream", count, 0)
    return make_names_unique(names or [f"row{n}" for n in range(count)])


def _resolve_phase_options(options: PhaseOptions) -> PhaseOptions:
    """Check that each phase option has the options that it requires, and fill in the defaults."""
    if unknown := options.keys() - get_declared_options(PhaseOptions).keys():
        raise TypeError(f"Stream() got an unexpected argument {unknown.pop()}")
    set_names = [
        name for name, value in options.items() if value is not None and value is not False
    ]
    if set_names and "phase" not in set_names:
        raise InputError(
            f"{format_option_name(set_names[0])} needs a band, as {format_option_name('phase')}"
        )
    for name, required_name in (
        ("triggers", "target_phase"),
        ("refractory", "triggers"),
        ("min_amplitude", "triggers"),
    ):
        if name in set_names and required_name not in set_names:
            raise InputError(
                f"{format_option_name(name)} needs {format_option_name(required_name)}"
            )
    return merge_options(PhaseOptions, options)


class Stream:
    """Causal analysis of samples as they come. Any split into blocks gives the same records.

    `push` returns dicts whose "type" is "bands", "alpha", "spindle" and so on; docs/live.md lists them with
    their fields. A value is None while the signal is bad. Everything is compiled here, so
    making a stream takes some seconds.

    Args:
        fs: The sampling rate in Hz.
        channels: Their names, or their number.
        lag: Report band power this many seconds late, and so more accurately.
        settings: One or several results, or their settings.json: from `analyze` or `tune` (else the
            stream tunes itself on its first 10 s), `alpha`, `spindles` and `train`.
        bands: Your own, as {"sigma": (11, 16)}, in place of those of `settings` or the usual ones.
        mains: The hum to notch out in Hz, or 0 for none. By default both 50 and 60.
        method: Any predictor, in place of the self-tuned Kalman filter. It runs as it is, on µV at the
            model's rate. With a `lag` it smooths, if it can.
        changes: Add the records "misfit", "change" and "departure".
        baseline: For those, so many seconds of the start are what is usual, and not the moving past.
        phase_options: `phase=(8, 12)` adds a "phase" record for each channel and block. With it go
            `calibration`, `ahead`, `target_phase`, `max_uncertainty`, `triggers`, `refractory`,
            `min_amplitude` and `only_phase`.

    Example:
        eeg = je.simulate.resting_eeg(jax.random.key(0)).signal
        stream = je.Stream(fs=160, channels=["O1", "O2"], lag=0.5)
        records = stream.push([eeg[:800], eeg[800:1600]])
    """

    def __init__(
        self,
        fs: float,
        channels: Sequence[str] | int = 1,
        *,
        lag: float = 0.0,
        settings: Settings | Sequence[Settings] = None,
        bands: Mapping[str, Sequence[float]] | str | None = None,
        mains: float | None = None,
        method: Filter | str | None = None,
        changes: bool = False,
        baseline: float | None = None,
        **phase_options: Unpack[PhaseOptions],
    ) -> None:
        self.fs = check_rate(fs)
        if self.fs < _MIN_SAMPLING_RATE:
            raise InputError(
                f"{format_option_name('fs', fs)} is too low for a stream; the minimum is {_MIN_SAMPLING_RATE:g} Hz"
            )
        self.channels = _resolve_channel_names(channels)
        merge_options(StreamOptions, {"lag": lag, "mains": mains, "baseline": baseline})
        options = _resolve_phase_options(phase_options)
        if baseline and not changes:
            raise InputError(
                f"{format_option_name('baseline')} needs {format_option_name('changes')}"
            )
        if changes and options["only_phase"]:
            raise InputError(
                f"give only one of {format_option_name('changes')} and {format_option_name('only_phase')}"
            )
        settings_list = (
            settings if isinstance(settings, list | tuple) else [cast(Settings, settings)]
        )
        opened_settings = [load_settings(content, *_SETTINGS_KEYS) for content in settings_list]
        stored_settings = {
            _SETTINGS_KEYS[RESULT_TYPES[content["analysis"]]]: content
            for content in opened_settings
            if content
        }
        predictor = None if method is None else validate_predictor(method)
        self._arguments = {
            "fs": fs,
            "channels": self.channels,
            "lag": lag,
            "settings": list(stored_settings.values()),
            "bands": parse_bands(bands),
            "mains": mains,
            "method": predictor and serialise_filter(predictor),
            "changes": changes,
            "baseline": baseline,
            **options,
        }
        self._precision = get_precision()

        band = options["phase"] and Band.from_edges(options["phase"], self.fs, "phase")
        sections = design_live_filter(self.fs, mains, band[:2] if band else ())
        self._spectrum: LiveSpectrum | None = None
        self._readiness: LiveReadiness | None = None
        self._analyses: dict[str, LiveSpectrum | LiveSpindles | LiveChanges] = {}
        with apply_jax_settings():
            self._cleaner = create_cleaner(sections, self.fs, len(self.channels), (8, 256))
            self._phase = LivePhase(band, sections, self.channels, options) if band else None
            if not options["only_phase"]:
                self._start_analyses(stored_settings, lag, bands, predictor)
            if changes:
                self._analyses["changes"] = LiveChanges(self.fs, self.channels, baseline)

    def _start_analyses(
        self, stored_settings: dict[str, Any], lag: float, bands: object, method: object
    ) -> None:
        """Create the spectrum analysis, and the spindle and readiness analyses if the rate and settings
        allow them.
        """
        spindles = stored_settings.get("spindles", {"options": {}})
        if spindles["options"].get("method") not in (None, "smoother"):
            raise InputError(
                f"a stream detects spindles only with the method 'smoother', but "
                f"{format_option_name('settings')} are for "
                f"another method, {spindles['options']['method']!r}"
            )
        detector = (
            Detector.from_settings(spindles["detector"])
            if "detector" in spindles
            else load_default_detector()
        )
        detector = detector._replace(threshold=spindles.get("limit", detector.threshold))
        species = spindles["options"].get("preset")
        preset = get_preset(species)._replace(rhythm=get_rhythm(spindles, species))
        self._analyses["spectrum"] = self._spectrum = LiveSpectrum(
            self.fs,
            self.channels,
            lag,
            stored_settings.get("spectrum", {}),
            stored_settings.get("alpha", {}),
            bands,
            method,
        )
        if self.fs >= 0.96 * preset.rhythm.fs:
            self._analyses["spindles"] = LiveSpindles(self.fs, self.channels, detector, preset)
        if "readiness" in stored_settings:
            self._readiness = LiveReadiness(self.fs, self.channels, stored_settings["readiness"])

    @property
    def delay(self) -> float:
        """Seconds from a sample's arrival to the "bands" record of its time."""
        spectrum = self._spectrum
        return spectrum.branch.delay + spectrum.lag / spectrum.branch.fs if spectrum else 0.0

    @property
    def bands(self) -> Bands:
        """The edges in Hz of each band in a "bands" record."""
        return self._spectrum.bands if self._spectrum else {}

    @property
    def types(self) -> list[str]:
        """The types of record that this stream can give."""
        parts = {
            "bands": self._spectrum,
            "alpha": self._spectrum,
            "spindle": self._analyses.get("spindles"),
            "readiness": self._readiness,
            **dict.fromkeys(("misfit", "change", "departure"), self._analyses.get("changes")),
            "phase": self._phase,
            "trigger": self._phase and self._phase.triggers,
        }
        return [name for name, part in parts.items() if part]

    @property
    def time(self) -> float:
        """Seconds of signal so far."""
        if self._phase:
            return int(self._phase.estimator.state["count"]) / self.fs
        assert self._spectrum
        return int(self._spectrum.branch.resampler.state["seen"]) / self.fs

    def push(self, block: ArrayLike) -> list[Record]:
        """Take (channels, samples) in µV, with NaN for missing ones. Give what is now known."""
        block = np.atleast_2d(np.asarray(fill_masked_with_nan(block), float))
        if block.ndim != 2 or len(block) != len(self.channels):
            raise InputError(
                f"a block must have shape ({len(self.channels)}, samples), not {block.shape}"
            )
        records: list[Record] = []
        phases: list[Record] = []
        max_chunk_length = max(round(self.fs), 256)
        with using(precision=self._precision), apply_jax_settings():
            for start in range(0, block.shape[1], max_chunk_length):  # chunks limit memory use
                chunk = block[:, start : start + max_chunk_length]
                cleaned = self._cleaner.push(chunk)
                is_last_chunk = start + max_chunk_length >= block.shape[1]
                phases = (
                    self._phase.push(block.shape[1] * is_last_chunk, *cleaned)
                    if self._phase
                    else []
                )
                # Dispatch all filters before waiting for any result.
                for analysis_records in [
                    analysis.push(*cleaned) for analysis in self._analyses.values()
                ]:
                    records += analysis_records
                records += self._readiness.push(chunk) if self._readiness else []
        # Sorting by "known" makes the order independent of the block boundaries.
        return sorted(records, key=lambda record: record["known"]) + phases

    def finish(self) -> list[Record]:
        """The events that are still going on, as far as they have come."""
        return [
            record | {"known": self.time}
            for analysis in self._analyses.values()
            for record in analysis.finish()
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `Stream.resume` needs, as one .npz file."""
        arguments = relativize_settings(convert_to_jsonable(self._arguments), Path(path).parent)
        arguments_json = json.dumps(arguments | {"precision": self._precision})
        write_arrays(Path(path), self._flatten_state() | {"made_with": arguments_json})

    def _flatten_state(self) -> dict[str, Any]:
        states = {name: part.state for name, part in self._get_stateful_parts().items()}
        return {
            _format_key_path(keys): np.asarray(leaf)
            for keys, leaf in jax.tree.leaves_with_path(states)
        }

    @classmethod
    def resume(cls, path: str | os.PathLike[str]) -> Self:
        """A stream that carries on exactly where the saved one was."""
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            check_version(int(arrays["format_version"]), Path(path))
            arguments = json.loads(str(arrays["made_with"]))
            with using(precision=arguments.pop("precision")), apply_jax_settings():
                stream = cls(**migrate_stream_arguments(arguments))

                def restore_leaf(keys: jax.tree_util.KeyPath, template: Any) -> Any:
                    value = arrays[_format_key_path(keys)].reshape(np.shape(template))
                    return (
                        jax.device_put(value)
                        if isinstance(template, jax.Array)
                        else value
                        if value.ndim
                        else value.item()
                    )

                parts = stream._get_stateful_parts()
                first_sections = {
                    name: filter.sections[0]
                    for name, part in parts.items()
                    if isinstance(filter := getattr(part, "filter", None), Cleaner)
                }
                migrate_stream_state(arrays, stream._flatten_state(), first_sections)
                states = {name: part.state for name, part in parts.items()}
                for name, state in jax.tree.map_with_path(restore_leaf, states).items():
                    parts[name].state = state
                if stream._spectrum:
                    stream._spectrum.apply_process_noise()
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is missing, damaged or not a saved stream: {error}"
            ) from error
        return stream

    def _get_stateful_parts(self) -> dict[str, Stateful]:
        """Return each component whose state is saved, by its key in the saved file."""
        owners = self._analyses | {"readiness": self._readiness, "phase": self._phase}
        return {"cleaner": self._cleaner} | {
            f"{owner}.{name}": part
            for owner, analysis in owners.items()
            if analysis
            for name, part in analysis.get_stateful_parts().items()
        }


def _format_key_path(keys: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator=".")
