"""Tune the spectrum's filter on several recordings, for reuse on others."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.spectrum.methods import get_method
from jaxeeg.analysis.spectrum.model import (
    ModelledSettings,
    TuningDetails,
    fit_model,
    get_automatic_options,
    preprocess_for_spectrum,
    resolve_options,
)
from jaxeeg.analysis.spectrum.options import TuneKeywords
from jaxeeg.errors import InputError, format_count, format_option_name
from jaxeeg.io.channels.names import normalise_channel_name
from jaxeeg.io.read import Source
from jaxeeg.options import keywords
from jaxeeg.preprocessing.samples import SAMPLE_SIZES, extract_bounded_sample
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.result import Result
from jaxeeg.results.settings import open_with_options


class TuningSettings(ModelledSettings, total=False):
    recordings: list[str]
    fmax: float


class SpectrumTuning(Result):
    """A value for each channel name, and one for all others. Give it to `analyze` as `settings`."""

    analysis = "tune"
    settings: TuningSettings
    details: TuningDetails

    def _get_resolved_options(self) -> dict[str, object]:
        return {"channels": self.channels} | get_automatic_options(
            self.settings, self.settings["fmax"]
        )

    def summary(self) -> pd.DataFrame:
        """By channel: the value in use, the best predictor's, and the filter's time resolution."""
        model = self.settings["model"]
        columns = {model["field"]: model["values"], "optimum": model["optimum"]}
        table = pd.DataFrame(columns | {"time_resolution": model["time_resolution"]})
        return table.rename_axis("channel").reset_index()

    def describe(self) -> str:
        model = self.settings["model"]
        resolution = np.median(list(model["time_resolution"].values()))
        return (
            f"Tuned {format_count(len(self.channels), 'channel')} on "
            f"{format_count(len(self.settings['recordings']), 'recording')}: "
            f"median {model['field']} {model['other_channels']:.3g}, "
            f"time resolution about {resolution:.2g} s."
        )


@keywords
@repeatable(SpectrumTuning)
def tune_recordings(
    sources: Sequence[Source] | Source, **kwargs: Unpack[TuneKeywords]
) -> SpectrumTuning:
    """Tune each channel on pieces of all the recordings that have it.

    Args:
        sources: A recording, or a list of them.

    Returns:
        A result to give `analyze` as `settings`.

    Example:
        tuned = je.tune_recordings(["rest.edf", "headset.csv"])
        je.analyze("rest.edf", settings=tuned)
    """
    get_method(kwargs.get("method") or "smoother")
    options, _ = resolve_options(None, kwargs)
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("sources is empty; give at least one recording to tune on")
    samples_by_channel: dict[str, list[np.ndarray]] = {}
    spellings: dict[str, str] = {}
    recording_names, rates = [], []
    for source in sources:
        preprocessed, fmax = preprocess_for_spectrum(open_with_options(source, kwargs), options)
        recording_names.append(preprocessed.require_channels().recording.name)
        rates.append(preprocessed.fs)
        if abs(rates[-1] / rates[0] - 1) > 0.05:
            raise InputError(
                f"the model rates of {recording_names[-1]} ({rates[-1]:g} Hz) and {recording_names[0]} "
                f"({rates[0]:g} Hz) differ by more than 5%; give a lower {format_option_name('fmax')}"
            )
        for name, signal in zip(preprocessed.channels, preprocessed.signals, strict=True):
            sample = extract_bounded_sample(signal, SAMPLE_SIZES[1])
            trimmed = sample[: np.flatnonzero(np.isfinite(sample))[-1] + 1]
            samples_by_channel.setdefault(
                spellings.setdefault(normalise_channel_name(name), name), []
            ).append(trimmed)

    concatenated = [np.concatenate(parts) for parts in samples_by_channel.values()]
    model = fit_model(concatenated, list(samples_by_channel), rates[0], options)
    settings: TuningSettings = {
        "recordings": recording_names,
        "channels": list(samples_by_channel),
        "fmax": fmax,
        "options": options,
        "model": model.settings,
    }
    return SpectrumTuning.of(None, settings, {}, model.details)
