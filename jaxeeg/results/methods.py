"""Generates methods.md, a prose description of the analysis, from a result's settings."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxeeg import __version__
from jaxeeg.errors import format_count
from jaxeeg.io.channels.names import normalise_channel_name

Settings = Mapping[str, Any]
# A paragraph cites one as [its key].
_REFERENCES = {
    "Tarvainen et al.": "Tarvainen, Ranta-aho and Karjalainen. Tracking of "
    "nonstationary EEG with Kalman smoother approach.",
    "Patomäki et al.": "Patomäki, Kaipio and Karjalainen. Tracking of nonstationary EEG with the roots of ARMA models.",
    "Enshaeifar et al.": "Enshaeifar, Spyrou, Sanei and Cheong Took. A regularised "
    "EEG informed Kalman filtering algorithm. "
    "Biomedical Signal Processing and Control.",
    "Banerjee et al.": "Banerjee, Basu and Chakraborty. Prediction of EEG signal by digital filtering.",
    "Donoghue et al.": "Donoghue and others (2020). Parameterizing neural power "
    "spectra into periodic and aperiodic components. "
    "Nature Neuroscience 23, 1655–1665.",
    "Baccalá and Sameshima": "Baccalá and Sameshima (2001). Partial directed "
    "coherence: a new concept in neural structure "
    "determination. Biological Cybernetics 84, 463–474.",
    "Baccalá, Sameshima and Takahashi": "Baccalá, Sameshima and Takahashi (2007). Generalized partial "
    "directed coherence. 15th International Conference on Digital Signal Processing, 163–166.",
    "Baccalá et al.": "Baccalá, Sameshima, Ballester, Do Valle and Timo-Iaria (1998). Studying the "
    "interaction between brain structures via directed coherence and Granger causality. "
    "Applied Signal Processing 5, 40–48.",
    "Kamiński and Blinowska": "Kamiński and Blinowska (1991). A new method of the description of the "
    "information flow in the brain structures. Biological Cybernetics 65, 203–210.",
    "Maris and Oostenveld": "Maris and Oostenveld (2007). Nonparametric statistical testing of EEG- and MEG-data. "
    "Journal of Neuroscience Methods 164, 177–190.",
    "Vallat and Walker": "Vallat and Walker (2021). An open-source, high-performance tool for automated "
    "sleep staging. eLife 10, e70092.",
    "Westfall and Young": "Westfall and Young (1993). Resampling-based multiple testing. Wiley.",
}
_METHODS = {
    "smoother": "a Kalman smoother [Tarvainen et al.]",
    "kalman": "a Kalman filter [Tarvainen et al.]",
}
_CONNECTIVITY_MEASURES = {
    "pdc": "partial directed coherence [Baccalá and Sameshima]",
    "gpdc": "generalised partial directed coherence [Baccalá, Sameshima and Takahashi]",
    "dtf": "the directed transfer function [Kamiński and Blinowska]",
    "dc": "directed coherence [Baccalá et al.]",
    "coherence": "the model's coherence",
}
_CLASSIFIER = (
    "a logistic classifier on the Kalman smoother's time-varying spectrum [Tarvainen et al.]"
)
_LIBRARIES = {
    "python": "Python",
    "jax": "JAX",
    "mne": "MNE-Python",
    "scipy": "SciPy",
    "numpy": "NumPy",
}


class Methods(NamedTuple):
    """The sections of methods.md, each in Markdown."""

    paragraphs: list[str]
    exclusions: list[str]
    versions: str

    def format_document(self) -> str:
        """Return the whole document, with a list of the references that it cites."""
        text = "\n\n".join(self.paragraphs)
        cited = [f"- {source}" for key, source in _REFERENCES.items() if f"[{key}]" in text]
        text = re.sub(r"(?<!\\)\[([^\[\]]+)\]", r"(\1)", text)
        parts = ["# Methods", text, self.versions, "## Exclusions"]
        parts.append(
            "\n".join(f"- {exclusion}" for exclusion in self.exclusions) or "Nothing was left out."
        )
        return "\n\n".join(parts + ["## References", "\n".join(cited)] * bool(cited)) + "\n"


def escape_markdown(value: object) -> str:
    """Escape a user's text so that no Markdown renderer interprets it as markup or a link."""
    text = re.sub(
        r"[\\`*\[\]|~$#!]|(?<!\w)_|_(?![^\W_])|(?<=:)/(?=/)|^[-+]",
        r"\\\g<0>",
        " ".join(str(value).split()),
    )
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def format_names(names: Iterable[object] | str) -> str:
    """Return the escaped names as "a, b and c". A string is split at its commas."""
    *leading_names, last = map(
        escape_markdown, (names.split(",") if isinstance(names, str) else list(names)) or [""]
    )
    return f"{', '.join(leading_names)} and {last}" if leading_names else last


def create_methods(settings: Settings) -> Methods:
    """Return the methods of one recording's analysis."""
    source = settings.get("source", {})
    text = [*_describe_reading(settings), *_describe_analysis(settings)]
    if "duration" in source:
        text.insert(
            0,
            f"We analysed {source['duration']:.4g} s of {escape_markdown(source['name'])}, "
            f"from {source['start']:g} s on: "
            f"{_describe_channels(settings.get('channels', []))}, sampled at {source['fs']:.6g} Hz.",
        )
    return Methods(
        [" ".join(text)], list(_describe_exclusions(settings)), _describe_versions(settings)
    )


def create_study_methods(settings_by_name: Mapping[str, Settings]) -> Methods:
    """Return the methods of one analysis of several recordings. A sentence that applies to only some
    states their count.
    """

    def format_range(values: Iterable[float]) -> str:
        ordered = sorted(values)
        return " to ".join(dict.fromkeys(f"{value:.6g}" for value in (ordered[0], ordered[-1])))

    sources = [settings["source"] for settings in settings_by_name.values()]
    counts = [len(settings["channels"]) for settings in settings_by_name.values()]
    names = list(
        {
            normalise_channel_name(name): name
            for recording_settings in settings_by_name.values()
            for name in recording_settings["channels"]
        }.values()
    )
    channels = _describe_channels(names)
    if set(counts) != {len(names)}:
        channels = f"{format_range(counts)} of {channels}"
    text = [
        f"We analysed {format_count(len(settings_by_name), 'recording')} of "
        f"{format_range(round(recording_settings['duration']) for recording_settings in sources)} s, with "
        f"{channels}, "
        f"sampled at {format_range(recording_settings['fs'] for recording_settings in sources)} Hz."
    ]
    for describe in (_describe_reading, _describe_analysis):
        for sentence, count in Counter(
            s
            for recording_settings in settings_by_name.values()
            for s in describe(recording_settings)
        ).items():
            text.append(
                sentence
                if count == len(settings_by_name)
                else f"In {count} of the recordings: {sentence}"
            )
    exclusions = [
        f"{escape_markdown(name)}: {' '.join(sentences)}"
        for name, recording_settings in settings_by_name.items()
        if (sentences := list(_describe_exclusions(recording_settings)))
    ]
    return Methods(
        [" ".join(text)],
        exclusions,
        " ".join(dict.fromkeys(map(_describe_versions, settings_by_name.values()))),
    )


def _describe_channels(names: Sequence[str]) -> str:
    """Return their count and names, without the dots that pad an EDF label."""
    names_text = f" ({format_names([name.rstrip('.') for name in names])})" if names else ""
    return format_count(len(names), "channel") + names_text


def _describe_versions(settings: Settings) -> str:
    versions = settings.get("libraries", {})
    others = [f"{title} {versions[name]}" for name, title in _LIBRARIES.items() if name in versions]
    own_version = f"jaxeeg {settings.get('jaxeeg', __version__)}"
    return f"Computed with {format_names([own_version, *others])}."


def _describe_reading(settings: Settings) -> Iterator[str]:
    read_options = settings.get("source", {}).get("read_with", {})
    if settings.get("interpolated"):
        yield "Bad channels were rebuilt by spherical splines."
    if reference := read_options.get("reference"):
        reference_names = {
            "average": "the average of the good channels",
            "laplacian": "a surface Laplacian",
        }
        yield (
            f"The EEG was re-referenced to "
            f"{reference_names.get(format_names(reference).lower(), format_names(reference))}."
        )
    if eog := read_options.get("eog"):
        yield f"Eye activity was cancelled by adaptive regression on {format_names(eog)}."
    if reject := read_options.get("reject"):
        yield f"Stretches that spanned over {reject:g} {settings['unit']} within a second were rejected."
    if "model_rate" in settings:
        yield (
            f"The signals were analysed at {settings['model_rate']:.4g} Hz, with "
            "flat, clipped and missing stretches treated as missing."
        )
    if settings.get("inputs", {}).get("hypnogram") == "auto":
        yield "Sleep was staged automatically, in epochs of 30 s, by YASA's classifier [Vallat and Walker]."
    if stages := settings.get("stages"):
        yield f"Only the time scored as {format_names(stages)} was used."


def _describe_exclusions(settings: Settings) -> Iterator[str]:
    excluded = settings.get("source", {}).get("left_out", {}) | settings.get("skipped", {})
    excluded = {name: reason for name, reason in excluded.items() if reason != "not asked for"}
    for verb, reasons in (
        ("Left out", excluded),
        ("Found bad", settings.get("bad_channels", {})),
        ("Rebuilt", settings.get("interpolated", {})),
    ):
        for reason in dict.fromkeys(reasons.values()):
            names = [name.rstrip(".") for name in reasons if reasons[name] == reason]
            yield f"{verb} ({escape_markdown(reason)}): {format_names(names)}."
    if bad_percent := settings.get("quality", {}).get("bad_percent"):
        yield f"Bad stretches took {bad_percent:.2g}% of the time."


def _describe_analysis(settings: Settings) -> Iterator[str]:
    options = {
        name: value for name, value in settings.get("options", {}).items() if value is not None
    }
    if describe := _DESCRIBERS.get(settings["analysis"]):
        yield from describe(settings, options)
    else:
        yield f"The analysis was {escape_markdown(settings['analysis'])}."
    if counts := settings.get("review"):
        yield f"The events were then reviewed: {format_names([f'{n} {action}' for action, n in counts.items()])}."
    elif settings.get("edited"):
        yield "The table of events was then edited."
    if bands := settings.get("bands"):
        yield f"The bands were {format_names([f'{name} {low:g}–{high:g} Hz' for name, (low, high) in bands.items()])}."


def _format_interval(span: Iterable[float]) -> str:
    return "{:.3g} to {:.3g} s".format(*span)


def _describe_model(settings: Settings, options: Settings) -> Iterator[str]:
    model, method = settings["model"], options.get("method", "smoother")
    name = (
        _METHODS.get(method, method.upper())
        if isinstance(method, str)
        else "a filter of our own choice"
    )
    kind = (
        "AR({})".format(*model["order"])
        if not model["order"][1]
        else "ARMA({}, {})".format(*model["order"])
    )
    fixed = {*options} - {*settings.get("automatic", ())} & {
        "time_resolution",
        "process_noise",
        "forgetting",
        "step_size",
    }
    rate = (
        "tuned on the data by its prediction error"
        if isinstance(method, str)
        else "as it was given"
    )
    for option in fixed:
        rate = (
            f"set by a {option.replace('_', ' ')} of {options[option]:g}{' s' * ('time' in option)}"
        )
    yield f"A time-varying {kind} model of each channel was estimated by {name}, whose adaptation was {rate}."


def _describe_spectrum(settings: Settings, options: Settings) -> Iterator[str]:
    yield from _describe_model(settings, options)
    if resolution := settings["model"].get("map_resolution"):
        yield (
            "The model guided the sharpening and edge-preserving smoothing of short periodograms, "
            f"which gave spectra 0.25 Hz apart with a time resolution of about {resolution:g} s."
        )


def _describe_erd(settings: Settings, options: Settings) -> Iterator[str]:
    yield from _describe_spectrum(settings, options)
    yield (
        f"Power from {_format_interval(settings['window'])} around each event "
        f"({format_names(settings['conditions'])}) was averaged over trials, and "
        f"expressed as the change from its mean at {_format_interval(settings['baseline'])}, "
        "with 95% bootstrap intervals. "
        "Trials that touched a bad stretch were dropped."
    )
    if "averaged" in settings:
        yield f"The summary is the mean from {_format_interval(settings['averaged'])}."
    if "contrast" in settings:
        yield (
            f"Within the recording, {format_names(settings['contrast'])} were compared "
            "by a cluster permutation test [Maris and Oostenveld]."
        )
    if settings.get("null_distributions", 1) > 1:
        yield (
            "Its statistic was Welch's t. To allow for unequal variances and overlapping trials, p was the "
            "largest of three: from permuted labels, from permuted labels with rescaled residuals, and from "
            "a wild bootstrap."
        )


def _describe_spindles(settings: Settings, options: Settings) -> Iterator[str]:
    detector = {
        "smoother": _CLASSIFIER,
        "pole": "tracking a pole of an adaptive ARMA model [Patomäki et al.]",
        "bandpass": "the RMS of an adaptive band-pass filter",
    }[options.get("method", "smoother")]
    kind = (
        _describe_training(settings)
        if "rhythm" in settings
        else f"with the {options.get('preset', 'human')} preset"
    )
    yield f"Spindles were detected by {detector}, {kind}."
    if "limit" in settings:
        yield f"The threshold was {settings['limit']:.3g}."
    if options.get("coupling"):
        yield (
            "Coupling was the mean vector of the slow oscillation's phase at the "
            "spindles' peaks, tested against random shifts in time."
        )


def _describe_training(settings: Settings) -> str:
    rhythm = settings["rhythm"]
    return "trained on marks of {} at {:g}–{:g} Hz".format(
        escape_markdown(rhythm["name"]), *rhythm["band"]
    )


def _describe_bursts(settings: Settings, options: Settings) -> Iterator[str]:
    yield (
        f"Events were detected by {_CLASSIFIER}, {_describe_training(settings)}, "
        f"at a threshold of {settings['limit']:.3g}."
    )


def _describe_slow_waves(settings: Settings, options: Settings) -> Iterator[str]:
    def describe_range(name: str, text: str, unit: str) -> list[str]:
        return (
            [f"{text} of {options[name][0]:g} to {options[name][1]:g} {unit}"]
            if name in options
            else []
        )

    unit = settings["unit"]
    rules = [
        *describe_range("down", "a negative half", "s"),
        *describe_range("up", "a positive half", "s"),
    ]
    rules += [
        *describe_range("trough", "a depth", unit),
        *describe_range("crest", "a height", unit),
    ]
    sizes = {"threshold": "of at least {:g} " + unit, "largest": "of at most {:g} " + unit}
    sizes["percentile"] = "above percentile {:g} of their channel's"
    rules.append(
        "a size "
        + format_names(
            [text.format(options[name]) for name, text in sizes.items() if name in options]
        )
    )
    yield (
        "Slow waves were cycles of the {:g}–{:g} Hz band with ".format(*options["band"])
        + f"{format_names(rules)}."
    )
    if options.get("coupling"):
        yield (
            f"Spindles were detected by {_CLASSIFIER}. Coupling was the mean vector of the waves' phase at the "
            "peaks of the spindles inside them, tested against random places inside the waves."
        )


def _describe_changes(settings: Settings, options: Settings) -> Iterator[str]:
    model = settings["baseline"] or f"the preceding {options['memory']:g} s"
    yield (
        f"Each channel was predicted by an AR(10) model of {escape_markdown(model)}. "
        "Misfit was the Itakura–Saito divergence "
        "of the errors' spectrum from white, over 2 s and {:g}–{:g} Hz. ".format(*settings["band"])
        + f"Departures held it {options['threshold']:g} robust standard deviations "
        f"above its usual level for {settings.get('min_duration', 3.75):.2g} s, "
        + "a duration set by the recording's own variability, or 2.5 times as far above for 3.75 s, "
        * ("min_duration" in settings)
        + "or began at a change point in a stationary signal. Change points were found by the likelihood "
        "ratio of autoregressive models on either side. "
        f"Suppression was at least 0.5 s within ±{options['suppression']:g} µV."
    )


def _describe_alpha(settings: Settings, options: Settings) -> Iterator[str]:
    limit = settings["limit"]
    rule = f"{limit:g} µV²" if options.get("threshold") else f"{limit:.0%} of the 4–25 Hz power"
    yield (
        "An alpha episode was at least 0.5 s in which 7–13 Hz power, from "
        f"a Kalman smoother [Tarvainen et al.], exceeded {rule}."
    )


def _describe_aperiodic(settings: Settings, options: Settings) -> Iterator[str]:
    yield (
        f"Periodograms of {settings['window_length']:g} s, from {options['fmin']:g} "
        f"to {options['fmax']:g} Hz, were modelled as a power law "
        f"{'with' if options.get('knee') else 'without'} a knee, plus Gaussian "
        "peaks [Donoghue et al.]. Its parameters were followed "
        "through time by a non-linear Kalman smoother, whose smoothness was fitted to each channel."
    )
    if settings.get("models_noise_floor"):
        yield (
            "Periodograms with a blink or a similar transient were left out. A constant white noise floor, "
            "estimated from up to an octave above that range too, and a constant concave curvature were "
            "added to the power law on the channels where they raised the penalised likelihood."
        )


def _describe_connectivity(settings: Settings, options: Settings) -> Iterator[str]:
    evoked = (
        ", after each condition's evoked response had been fitted by least squares and subtracted"
    )
    yield (
        f"A time-varying vector autoregression of order {settings['order']} was "
        "estimated by a Kalman smoother, with each coefficient's "
        "process noise fitted by "
        f"likelihood{evoked * bool(options.get('remove_evoked'))}. "
        f"Connections were measured by {_CONNECTIVITY_MEASURES[options['measure']]}, and a channel's "
        f"outflow by {_CONNECTIVITY_MEASURES['dc']}. "
        "A link had to pass both a Granger test and a test against time reversal, each corrected for all links "
        "by random sign flips of the trials' contributions, or of those of consecutive intervals if the trials "
        "overlapped or the recording was continuous [Westfall and Young]."
    )


def _create_fixed_describer(text: str) -> Callable[[Settings, Settings], Iterator[str]]:
    """Return a describer that yields the fixed sentence `text`, and then the options that were used."""

    def describe(settings: Settings, options: Settings) -> Iterator[str]:
        yield text
        option_texts = [
            f"{name.replace('_', ' ')} {value}"
            for name, value in options.items()
            if isinstance(value, str | int | float) and value is not False
        ]
        if option_texts:
            yield f"The settings were {format_names(option_texts)}."

    return describe


_DESCRIBERS: dict[str, Callable[[Settings, Settings], Iterator[str]]] = {
    "spectrum": _describe_spectrum,
    "tune": _describe_model,
    "erd": _describe_erd,
    "spindles": _describe_spindles,
    "bursts": _describe_bursts,
    "slow waves": _describe_slow_waves,
    "changes": _describe_changes,
    "alpha": _describe_alpha,
    "aperiodic": _describe_aperiodic,
    "connectivity": _describe_connectivity,
    "rhythms": _create_fixed_describer(
        "Each channel was modelled as damped oscillators on a 1/f background, fitted by likelihood. "
        "A Kalman smoother gave their amplitude and phase."
    ),
    "waves": _create_fixed_describer(
        "The dominant wave was the band of an adaptive band-pass filter's centre frequency."
    ),
    "predict": _create_fixed_describer(
        "Adaptive linear predictors [Banerjee et al.] were tuned on the "
        "first part of each channel, and scored on the rest."
    ),
    "track": _create_fixed_describer(
        "The path was estimated by a Kalman filter whose process noise follows the movement [Enshaeifar et al.]."
    ),
    "score": _create_fixed_describer(
        "Detected and marked events were matched one to one, by their intersection over union."
    ),
    "spindle detector": _create_fixed_describer(
        "A spindle detector was fitted to the marked events."
    ),
    "custom detector": _create_fixed_describer(
        "A detector of the marked rhythm was fitted to the marked events."
    ),
    "readiness detector": _create_fixed_describer(
        "A template of the readiness potential was fitted to the marked onsets [Enshaeifar et al.]."
    ),
    "stream": _create_fixed_describer("The signal was analysed causally, as it arrived."),
    "diagnosis": _create_fixed_describer(
        "A state-space model's standardised prediction errors were tested."
    ),
}
