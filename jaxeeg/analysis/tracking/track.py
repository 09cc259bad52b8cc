"""Track a noisy path that alternates between rest and movement."""

from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from jaxeeg.analysis.readiness.result import ReadinessDetector
from jaxeeg.analysis.tracking import trackers
from jaxeeg.analysis.tracking.cue import load_cue
from jaxeeg.analysis.tracking.options import TrackKeywords, TrackOptions
from jaxeeg.analysis.tracking.result import Tracking, TrackingDetails, TrackingSettings
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.motion import Series, read_motion
from jaxeeg.io.read import Source
from jaxeeg.options import keywords
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options
from jaxeeg.runtime.context import apply_jax_settings, report_progress

_MIN_FRAMES = 50
_DETECTOR_KEYS = ("analysis", "options", "inputs", "channels", "template")


@keywords
@repeatable(Tracking, ReadinessDetector)
def track(motion: Source, **kwargs: Unpack[TrackKeywords]) -> Tracking:
    """Filter a path, fast while a cue or the EEG announces movement and smoothly at rest.

    It is causal, unless `smooth` is given.

    Args:
        motion: A file, table or array of time (seconds), x, y and z. NaN is an occluded frame.

    Returns:
        A `Tracking`. Its `table` has the path in the motion's unit, and α.

    Example:
        detector = je.train_readiness("task.edf", "left,right")
        je.track("motion.csv", eeg="task.edf", settings=detector).table
    """
    options, stored = (
        merge_options(TrackOptions, kwargs),
        cast(dict[str, Any], kwargs.get("settings") or {}),
    )
    if stored.get("analysis") == Tracking.analysis:
        kwargs["settings"] = stored.get("detector") if kwargs.get("eeg") is not None else None
    method = _validate_method(options, kwargs)
    path = read_motion(motion, options["columns"], options["frame_rate"])
    observed, noise = _mask_frozen_frames(path)
    cue, step = load_cue(path, kwargs), np.median(np.diff(np.unique(path.time)))
    origin = observed[np.isfinite(observed).all(axis=1)][0]
    intervals = np.diff(path.time, prepend=path.time[0] - step) / step
    frames = trackers.Motion(
        (observed - origin) / noise, intervals, cue.scaled, 1 / step, bool(options["smooth"])
    )
    with apply_jax_settings():
        baseline = trackers.fit_constant(frames)
        if method == "switching":
            filtered = trackers.fit_switching(frames, baseline)
        else:
            filtered = trackers.fit_informed(frames, baseline, options["update"] or "joseph")
        report_progress("Tuning", 1.0)

    def tabulate_path(filtered_path: trackers.FilteredPath) -> pd.DataFrame:
        columns = ["time", *"xyz"[: observed.shape[1]]]
        return pd.DataFrame(
            np.c_[path.time, origin + noise * filtered_path.positions], columns=columns
        )

    settings: TrackingSettings = {
        "motion": path.name,
        "cued_by": cue.name,
        "options": options,
        "inferred": cue.inferred,
        "occluded": int(np.isnan(observed).any(axis=1).sum()),
        "noise": noise,
        "scale": {"length": noise, "seconds": step},
        "tuned": filtered.tuned | baseline.tuned,
        "prediction_rms": {
            name: noise * np.sqrt(np.nanmean(filtered_path.errors[trackers.SKIP :] ** 2))
            for name, filtered_path in ((method, filtered), ("constant", baseline))
        },
    }
    if kwargs.get("eeg") is not None:
        detector = cast(dict[str, Any], kwargs["settings"])
        settings["detector"] = {name: detector[name] for name in _DETECTOR_KEYS}
    paths = {
        "track": tabulate_path(filtered).assign(alpha=filtered.alpha.astype(float)),
        "constant": tabulate_path(baseline),
    }
    details = TrackingDetails(observed=observed, score=cue.score, losses=filtered.losses)
    return Tracking.of(None, settings, paths, details)


def _validate_method(options: TrackOptions, kwargs: TrackKeywords) -> str:
    method, has_cue = options["method"], [kwargs.get(name) is not None for name in ("cue", "eeg")]
    if method not in ("informed", "switching"):
        raise InputError(
            f"{format_option_name('method')} must be informed or switching, not {method!r}"
        )
    if method == "switching" and options["update"]:
        raise InputError(
            f"{format_option_name('update')} is for the informed method alone, not "
            f"{format_option_name('method', method)}"
        )
    if all(has_cue) or not (
        any(has_cue) or (method == "switching" and kwargs.get("settings") is None)
    ):
        raise InputError(
            f"give either {format_option_name('cue')}, or {format_option_name('eeg')} with a trained detector as "
            f"{format_option_name('settings')}; only the switching method works with neither"
        )
    return method


def _mask_frozen_frames(path: Series) -> tuple[np.ndarray, float]:
    """Return the positions with NaN in occluded frames, and the sensor noise's standard deviation.

    A motion capture system that loses a marker repeats its last position or writes zeros.
    """
    values = np.where(np.isfinite(path.values).all(axis=1, keepdims=True), path.values, np.nan)
    is_frozen = (np.diff(values, axis=0, prepend=np.nan) == 0).all(axis=1) | (values == 0).all(
        axis=1
    )
    if values.shape[1] > 1 and is_frozen.mean() < 0.3:  # more than that is a clean signal at rest
        values[is_frozen] = np.nan
    second_differences = np.abs(np.diff(values, 2, axis=0))
    if np.isfinite(second_differences).all(axis=1).sum() < _MIN_FRAMES or not np.nanmax(
        second_differences
    ):
        raise InputError(
            f"{path.name} needs at least {_MIN_FRAMES} frames in which the marker is seen, and some movement"
        )
    return values, float(
        max(1.4826 * np.nanmedian(second_differences) / np.sqrt(6), 1e-5 * np.nanstd(values))
    )
