"""Builds and tunes a filter for each channel from the options of a time-varying spectrum."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from jaxeeg.analysis.spectrum.adaptation import (
    TunedAdaptation,
    compute_time_constant,
    tune_adaptation,
)
from jaxeeg.analysis.spectrum.bands import Bands, compute_required_fmax, parse_bands, resolve_bands
from jaxeeg.analysis.spectrum.methods import (
    METHODS,
    Method,
    estimate_error_scale,
    get_method,
    validate_predictor,
)
from jaxeeg.analysis.spectrum.options import (
    DEFAULT_FMAX,
    LONG_DURATION,
    MAX_ORDER,
    RATE_OPTIONS,
    TOLERANCE,
    TRIAL_RESOLUTION,
    SpectrumOptions,
)
from jaxeeg.core.channels import replace_leaves, split_shared_leaves
from jaxeeg.core.protocol import get_optional_method
from jaxeeg.errors import InputError, format_option_name, warn
from jaxeeg.filters.predictor import Order, Predictor, split_order
from jaxeeg.io.channels.names import format_list, normalise_channel_name
from jaxeeg.io.recording import Recording
from jaxeeg.options import get_declared_options, select_options
from jaxeeg.preprocessing.pipeline import MIN_GOOD_SECONDS, Preprocessed, preprocess
from jaxeeg.preprocessing.resampling import PASSBAND
from jaxeeg.preprocessing.samples import extract_bounded_sample, select_sample_size
from jaxeeg.results.result import Details, StoredSettings
from jaxeeg.results.settings import convert_settings_errors, create_damaged_error, merge_options
from jaxeeg.runtime.context import apply_jax_settings
from jaxeeg.spectral.guided import DEFAULT_TIME_RESOLUTION, WindowSizes

_MIN_DEFAULT_FMAX = 8.0  # Hz; without `fmax`, a sampling rate too low for this is rejected
_MIN_MODEL_RATE = 32.0
_DEFAULT_ORDER_DURATION = 0.2  # seconds that the default order spans
_AUTO_ORDER_DURATIONS = (0.075, 0.125, 0.2, 0.3)  # seconds


class ModelSettings(TypedDict):
    order: Sequence[int]
    rate: float
    field: str  # the filter's field that `values` set; empty for a custom filter
    other_channels: float
    values: dict[str, float]
    time_resolution: dict[str, float]  # of the filter
    optimum: NotRequired[dict[str, float]]
    unconverged: NotRequired[list[str]]
    map_resolution: NotRequired[float]
    tolerance: NotRequired[float]  # used in tuning


class ModelledSettings(StoredSettings):
    """The settings of any result that is derived from a spectrum."""

    options: SpectrumOptions
    model: ModelSettings
    bands: NotRequired[Bands]  # each one's edges in Hz


class TuningDetails(Details, total=False):
    """Loss curves from tuning, with one row per channel."""

    losses: np.ndarray  # by gradient step
    grid: np.ndarray  # time resolutions
    grid_losses: np.ndarray


class _ScaledSamples(NamedTuple):
    """A sample of each row, scaled so that its prediction errors have a variance of about 1."""

    samples: np.ndarray
    scales: np.ndarray
    variances: np.ndarray
    units: np.ndarray  # the field's value for the scaled signal, over that for the original


class RowFilters(NamedTuple):
    """One batched filter, with a hyperparameter value and a signal scale for each row."""

    filter: Predictor
    smooths: bool
    scales: np.ndarray
    resolution: float  # of the spectrogram, in seconds
    trials: bool  # whether the spectra are to be averaged over trials
    settings: ModelSettings
    details: TuningDetails

    def get_spectrogram_scales(self, fs: float, stride: int) -> WindowSizes:
        return WindowSizes.from_resolution(fs, self.resolution, stride, self.trials)

    def repeat_rows(self, count: int) -> "RowFilters":
        """Return the filters with each row repeated `count` times."""
        with apply_jax_settings():
            shared_leaves, row_leaves = split_shared_leaves(
                self.filter.pinned(self.scales.shape), len(self.scales)
            )
        filter = replace_leaves(
            shared_leaves,
            {leaf_index: leaf.repeat(count, 0) for leaf_index, leaf in row_leaves.items()},
        )
        return self._replace(filter=filter, scales=self.scales.repeat(count))


def get_automatic_options(settings: ModelledSettings, fmax: float) -> dict[str, object]:
    """Return the values that were used for the options that have no fixed default."""
    options, model = settings["options"], settings["model"]
    automatic: dict[str, object] = {
        "order": model["order"],
        "fmax": fmax,
        "bands": settings.get("bands"),
    }
    if model["field"] and not any(options.get(name) is not None for name in RATE_OPTIONS):
        automatic["tolerance"] = model.get("tolerance")
    return automatic


def resolve_options(
    stored: ModelledSettings | None, kwargs: Mapping[str, object]
) -> tuple[SpectrumOptions, ModelSettings | None]:
    """Return the merged options, and the stored tuning unless the caller changed an option that it depends on."""
    requested, stored_options = (
        dict(select_options(SpectrumOptions, kwargs)),
        dict(stored["options"] if stored else {}),
    )
    if "order" in requested and not isinstance(requested["order"], str):
        requested["order"] = list(split_order(requested["order"]))
    changed = {name for name in requested if requested[name] != stored_options.get(name)}
    if bands := parse_bands(requested.get("bands")):
        requested["bands"] = bands
        if compute_required_fmax(bands) > DEFAULT_FMAX and not stored_options.get("fmax"):
            changed |= (
                {"fmax"}
                if compute_required_fmax(bands)
                != compute_required_fmax(stored_options.get("bands"))
                else set()
            )
    if changed & {"method", *RATE_OPTIONS}:
        stored_options = {
            name: value for name, value in stored_options.items() if name not in RATE_OPTIONS
        }
    if unknown := stored_options.keys() - get_declared_options(SpectrumOptions).keys():
        raise create_damaged_error(f"it has the unknown option {unknown.pop()}")
    if "method" not in changed:
        with convert_settings_errors():
            _validate_options(merge_options(SpectrumOptions, stored_options))
    tuning = (
        stored.get("model")
        if stored and not changed - {"time_step", "intervals", "bands"}
        else None
    )
    return _validate_options(merge_options(SpectrumOptions, requested, stored_options)), tuning


def _validate_options(options: SpectrumOptions) -> SpectrumOptions:
    rate_options = [name for name in RATE_OPTIONS if options.get(name) is not None]
    if not isinstance(name := options["method"], str) or (
        name not in METHODS and Path(name).is_file()
    ):
        return _validate_custom_filter(options, rate_options)
    field, order = get_method(name).field, options["order"]
    if len(rate_options) > 1:
        raise InputError(f"give only one of {' and '.join(map(format_option_name, rate_options))}")
    if rate_options and rate_options[0] not in ("tolerance", "time_resolution", field):
        raise InputError(
            f"{format_option_name('method', name)} takes {format_option_name(field)}, not "
            f"{format_option_name(rate_options[0])}"
        )
    if order not in (None, "auto") and sum(split_order(order)) > MAX_ORDER:
        raise InputError(
            f"{format_option_name('order')} may have at most {MAX_ORDER} coefficients, not {order}"
        )
    return options


def _validate_custom_filter(options: SpectrumOptions, rate_options: list[str]) -> SpectrumOptions:
    """Return `options` with `method` as a filter. Raise `InputError` for an option that would modify that filter."""
    filter = validate_predictor(options["method"])
    conflicts = [name for name in rate_options if name != "time_resolution"] + ["shared"] * bool(
        options["shared"]
    )
    if options["order"] and list(split_order(filter.order)) != options["order"]:
        conflicts.append("order")
    if conflicts:
        raise InputError(
            f"a filter given as {format_option_name('method')} runs as it is, so without "
            f"{format_option_name(conflicts[0])}"
        )
    return options | SpectrumOptions(method=filter)


def preprocess_for_spectrum(
    recording: Recording, options: SpectrumOptions, min_duration: float = MIN_GOOD_SECONDS
) -> tuple[Preprocessed, float]:
    """Return the recording preprocessed at the model rate for `fmax`, and `fmax` in Hz."""
    default_fmax = min(DEFAULT_FMAX, max(PASSBAND * recording.fs // 0.25 * 0.25, _MIN_DEFAULT_FMAX))
    fmax = options["fmax"] or max(default_fmax, compute_required_fmax(options["bands"]))
    resolve_bands(fmax, options["bands"])  # validate them before any work
    return preprocess(recording, compute_model_rate(fmax), fmax, min_duration), fmax


def compute_default_order(fs: float) -> int:
    return int(np.clip(round(_DEFAULT_ORDER_DURATION * fs), 8, 48))


def compute_model_rate(fmax: float = DEFAULT_FMAX) -> float:
    """Return the sampling rate in Hz at which a spectrum up to `fmax` Hz is modelled."""
    return max(fmax / PASSBAND, _MIN_MODEL_RATE)


def fit_model(
    signals: Sequence[np.ndarray],
    names: Sequence[str],
    fs: float,
    options: SpectrumOptions,
    stored: ModelSettings | None = None,
    trials: bool = False,
) -> RowFilters:
    """Tune on a bounded sample of each signal, unless the options or `stored` give the values."""
    resolution = options["time_resolution"] or (
        TRIAL_RESOLUTION if trials else DEFAULT_TIME_RESOLUTION
    )
    if not isinstance(options["method"], str):
        return _wrap_custom_filter(
            cast(Predictor, options["method"]), names, fs, resolution, trials
        )
    method = get_method(options["method"])
    scaled = _scale_samples(signals, fs, options)
    filter = method.build(_resolve_order(options, stored, scaled, fs), fs)
    tolerance = _resolve_tolerance(options, stored, max(map(len, signals)) / fs)
    tuned, values = None, _get_specified_values(options, scaled, fs)
    if stored:
        values = get_stored_values(stored, names, fs, method, filter) * scaled.units
    elif values is None:
        tuned = tune_adaptation(method, filter, scaled.samples, scaled.variances, tolerance)
        values = tuned.chosen
    median_value = float(np.median(values / scaled.units))
    if options["shared"]:
        values = median_value * scaled.units

    time_constants = [
        compute_time_constant(method, *pair) for pair in zip(values, scaled.variances, strict=True)
    ]
    settings: ModelSettings = {
        "order": split_order(filter.order),
        "rate": fs,
        "field": method.field,
        "other_channels": median_value,
        "values": dict(zip(names, values / scaled.units, strict=True)),
        "time_resolution": dict(zip(names, 2 * np.array(time_constants) / fs, strict=True)),
    }
    details: TuningDetails = {}
    if tuned:
        settings["optimum"] = dict(zip(names, tuned.optimum / scaled.units, strict=True))
        settings["unconverged"] = _warn_if_unconverged(tuned, names)
        details = {
            "losses": tuned.losses,
            "grid": 2 * tuned.grid / fs,
            "grid_losses": tuned.grid_losses,
        }
    settings["map_resolution"], settings["tolerance"] = resolution, tolerance
    filter = filter.replace(**{method.field: values})
    return RowFilters(filter, method.smooths, scaled.scales, resolution, trials, settings, details)


def _resolve_tolerance(
    options: SpectrumOptions, stored: ModelSettings | None, duration: float
) -> float:
    """Return the loss tolerance in nats per sample, for a signal of `duration` seconds.

    The default is 0 for LMS and NLMS. They converge so slowly that their optimal rate is already high,
    and a higher one only flattens peaks.
    """
    if options["tolerance"] is not None:
        return options["tolerance"]
    default_tolerance = TOLERANCE * (options["method"] not in ("lms", "nlms"))
    return (
        stored.get("tolerance", default_tolerance)
        if stored
        else default_tolerance * (duration > LONG_DURATION)
    )


def _wrap_custom_filter(
    filter: Predictor, names: Sequence[str], fs: float, resolution: float, trials: bool
) -> RowFilters:
    """Wrap the caller's filter without tuning or scaling, so that it gets the same signal as from `run`."""
    settings: ModelSettings = {
        "order": split_order(filter.order),
        "rate": fs,
        "field": "",
        "other_channels": np.nan,
        "values": {},
        "time_resolution": dict.fromkeys(names, np.nan),
        "map_resolution": resolution,
    }
    smooths = bool(get_optional_method(filter, "smoothed_block"))
    return RowFilters(filter, smooths, np.ones(len(names)), resolution, trials, settings, {})


def _scale_samples(
    signals: Sequence[np.ndarray], fs: float, options: SpectrumOptions
) -> _ScaledSamples:
    size = select_sample_size(max(map(len, signals)))
    samples = np.stack([extract_bounded_sample(signal, size) for signal in signals])
    scales, variances = np.array(
        [estimate_error_scale(sample, compute_default_order(fs)) for sample in samples]
    ).T
    samples /= scales[:, None]
    # Only LMS's step size depends on the signal's unit.
    units = scales**2 if options["method"] == "lms" else np.ones_like(scales)
    return _ScaledSamples(samples, scales, variances, units)


def _resolve_order(
    options: SpectrumOptions, stored: ModelSettings | None, scaled: _ScaledSamples, fs: float
) -> Order:
    with convert_settings_errors():
        order = tuple(stored["order"]) if stored else options["order"] or compute_default_order(fs)
    if order == "auto":
        return split_order(_select_best_order(get_method(options["method"]), scaled.samples, fs))
    return split_order(order)


def _get_specified_values(
    options: SpectrumOptions, scaled: _ScaledSamples, fs: float
) -> np.ndarray | None:
    """Return the tuned field's value for each row if the options determine it, and else None."""
    method = get_method(options["method"])
    if (value := options.get(method.field)) is not None:
        return cast(float, value) * scaled.units
    if options["time_resolution"]:
        return method.value(options["time_resolution"] * fs / 2, scaled.variances)
    return None


def _warn_if_unconverged(tuned: TunedAdaptation, names: Sequence[str]) -> list[str]:
    """Return the names of the channels whose tuning did not converge, and warn if there are any."""
    unconverged = [
        name
        for name, has_converged in zip(names, tuned.converged, strict=True)
        if not has_converged
    ]
    if unconverged:
        warn(
            f"tuning did not converge for {format_list(unconverged)}; the best value found is used"
        )
    return unconverged


def get_stored_values(
    stored: ModelSettings, names: Sequence[str], fs: float, method: Method, filter: Predictor
) -> np.ndarray:
    """Return the stored value for each channel in `names`, or the stored median for an unknown channel."""
    with convert_settings_errors():
        if abs(stored["rate"] / fs - 1) > 0.05:
            raise InputError(
                f"{format_option_name('settings')} were tuned at a model rate of {stored['rate']:g} Hz, but this "
                f"recording gives {fs:g} Hz; tune on a recording like it"
            )
        values_by_channel = {
            normalise_channel_name(name): value for name, value in stored["values"].items()
        } | stored["values"]
        fallback = stored["other_channels"]
        values = np.array(
            [
                values_by_channel.get(
                    name, values_by_channel.get(normalise_channel_name(name), fallback)
                )
                for name in names
            ],
            float,
        )
    filter.replace(**{method.field: values})  # checks the range
    return values


def _select_best_order(method: Method, samples: np.ndarray, fs: float) -> Order:
    from jaxeeg.tuning.order import select_order  # it loads optax, which nothing else here needs

    orders = sorted({int(np.clip(round(seconds * fs), 2, 64)) for seconds in _AUTO_ORDER_DURATIONS})
    subset = samples[
        :: -(-len(samples) // 4), : np.flatnonzero(np.isfinite(samples).any(axis=0))[-1]
    ]
    with apply_jax_settings():
        return select_order(method.build(orders[0], fs), subset, orders, loss="student").order
