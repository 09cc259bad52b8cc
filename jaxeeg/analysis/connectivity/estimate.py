"""The `connectivity` analysis: time-varying directed connections between channels, and their tests."""

from numbers import Integral
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxeeg.analysis.conditions import MIN_TRIALS, explain_too_few_trials, select_contrast
from jaxeeg.analysis.connectivity import checks
from jaxeeg.analysis.connectivity.evoked import has_evoked_response, remove_evoked
from jaxeeg.analysis.connectivity.fit import NetworkFit, count_tuning_blocks, fit_trials
from jaxeeg.analysis.connectivity.measures import (
    compute_strengths,
    sample_band_freqs,
    validate_measure,
)
from jaxeeg.analysis.connectivity.options import FMAX, ConnectivityKeywords, ConnectivityOptions
from jaxeeg.analysis.connectivity.result import (
    Connectivity,
    ConnectivityDetails,
    ConnectivitySettings,
)
from jaxeeg.analysis.connectivity.significance import (
    Dependence,
    Design,
    compute_contrast_p_values,
    compute_link_p_values,
)
from jaxeeg.analysis.connectivity.sums import find_complete_rows, select_order_by_aic
from jaxeeg.analysis.connectivity.trials import Timing, TrialSet, cut_trials
from jaxeeg.analysis.spectrum.bands import (
    Bands,
    compute_required_fmax,
    is_measurable,
    parse_bands,
    resolve_bands,
)
from jaxeeg.errors import InputError, format_option_name
from jaxeeg.io.channels.names import format_list
from jaxeeg.io.channels.positions import get_channel_positions
from jaxeeg.io.read import Source
from jaxeeg.io.recording import Recording
from jaxeeg.io.source_types import EventSource
from jaxeeg.options import keywords
from jaxeeg.preprocessing.passband import compute_median_passband
from jaxeeg.preprocessing.resampling import PASSBAND
from jaxeeg.results.provenance import repeatable
from jaxeeg.results.settings import merge_options, open_with_options
from jaxeeg.runtime.context import report_progress
from jaxeeg.spectral.spectrum import create_frequency_grid

_MAX_AUTO_ORDER, _MAX_AUTO_COEFFICIENTS, _MIN_AUTO_ROWS = 12, 128, 20  # for order=None
_BLOCKS_PER_TUNING_BLOCK, _MAX_SUM_VALUES = 4, 2**26  # the latter over all blocks
_EVOKED_WARNING_FRACTION = 0.1  # of the power


class PreparedTrials(NamedTuple):
    """The input of the fit and of the tests."""

    options: ConnectivityOptions
    trial_set: TrialSet
    original: np.ndarray  # the trials before the evoked response was removed
    leverages: np.ndarray  # by trial, of that response's fit
    fmax: float
    bands: Bands
    design: Design
    counts: dict[str, int]  # of good trials, by condition
    pair: list[str] | None  # the conditions of the contrast

    def select_trials(self) -> dict[str, np.ndarray]:
        """Return the indices of all trials, under "", and then of each condition of the contrast."""
        indices = np.arange(len(self.trial_set.trials))
        return {"": indices} | {
            name: indices[self.trial_set.labels == name] for name in self.pair or ()
        }

    def get_dependence(self, *selections: np.ndarray) -> Dependence:
        """Return the `Dependence` of the concatenated `selections`, with the largest of their mean leverages."""
        if self.trial_set.timing is None:
            return Dependence()
        leverage = max(float(self.leverages[indices].mean()) for indices in selections)
        return Dependence(self.trial_set.timing.starts[np.concatenate(selections)], leverage)


@keywords
@repeatable(Connectivity)
def connectivity(
    source: Source, events: EventSource | None = None, **given: Unpack[ConnectivityKeywords]
) -> Connectivity:
    """Fit a vector autoregression whose coefficients drift, and test its links.

    Trials share the coefficients at each time from their event, and their evoked response is removed first.
    Bad stretches are missing data.

    Args:
        source: A path, an MNE Raw or Epochs, or an array in µV with `fs=`: (trials, channels, time),
            or (channels, time).
        events: Cut a recording into trials at these: names of its annotations, an event file, a table,
            or onsets in seconds. For Epochs, the names of the conditions to keep.

    Returns:
        A `Connectivity`. Its `measure()` is (to, from, freqs, times), and `links` is a table.

    Example:
        net = je.connectivity("task.edf", "left,right")
        net.measure("pdc"), net.links
    """
    prepared = prepare_trials(source, events, given)
    options, trial_set, _, _, fmax, bands, design, counts, pair = prepared
    fs, channels, length = (
        trial_set.preprocessed.fs,
        trial_set.preprocessed.channels,
        trial_set.trials.shape[-1],
    )
    step = _select_block_size(trial_set, order := design.order, options["time_step"])
    centres = np.arange(0, length, step)
    edges, times = (
        np.r_[0, centres[1:] - step // 2, length],
        (trial_set.start + centres / fs).round(9),
    )
    fits = [
        fit_trials(trial_set.trials[indices], order, edges, f"Fitting {name or 'the links'}")
        for name, indices in prepared.select_trials().items()
    ]
    report_progress("Testing the links", 0.0)
    tables = _build_tables(prepared, fits, edges)
    diagnostics, correlations = checks.diagnose_fit(trial_set.trials, edges, fits[0])
    report_progress("Testing the links", 1.0)
    for warning in checks.create_warnings(diagnostics, order):
        trial_set = trial_set.add_warnings(warning)

    end = trial_set.start + (length - 1) / fs
    settings: ConnectivitySettings = {
        "options": options,
        "order": order,
        "bands": bands,
        "trials": counts,
        "averaged": (times[np.searchsorted(edges[1:], design.start, "right")], end),
        "checks": diagnostics,
        "used": {"order": order, "fmax": fmax, "bands": bands, "time_step": step / fs},
    }
    arrays = {
        "coefficients": fits[0].coefficients,
        "noise": fits[0].noise,
        "samples": fits[0].counts,
        "times": times,
        "freqs": create_frequency_grid(fmax, 2.0 ** np.floor(np.log2(fmax / 60))),
        "channels": np.array(channels),
    }
    if counts:
        settings["used"] |= {"window": (trial_set.start, end), "contrast": pair}
    if pair:
        settings["contrast"] = pair
        arrays["contrast_coefficients"] = np.stack([fit.coefficients for fit in fits[1:]])
        arrays["contrast_noise"] = np.stack([fit.noise for fit in fits[1:]])
        if reason := explain_too_few_trials([counts[name] for name in pair]):
            trial_set = trial_set.add_warnings(f"{pair[0]} and {pair[1]} have {reason}")
    details: ConnectivityDetails = {
        "positions": get_channel_positions(trial_set.preprocessed.recording, channels),
        "error_correlations": correlations,
    }
    return Connectivity.of(trial_set.preprocessed, settings, tables, details, connectivity=arrays)


def prepare_trials(
    source: Source, events: EventSource | None, arguments: ConnectivityKeywords
) -> PreparedTrials:
    """Read and check the input, cut it into trials, and choose the model's order."""
    options = merge_options(ConnectivityOptions, arguments)
    options["measure"] = validate_measure(options["measure"])
    options["bands"] = parse_bands(options["bands"])
    if not isinstance(order := options["order"], Integral | None):
        raise InputError(f"{format_option_name('order')} must be a whole number, not {order!r}")
    recording = open_with_options(source, arguments, trials=True)
    checks.check_size(len(set(recording.channels) - set(recording.marked_bad)), order)
    # Stored settings also contain the default, which is not an explicit request.
    is_removal_requested = bool(arguments.get("remove_evoked") and not arguments.get("settings"))
    if events is None and not recording.trials:
        if is_removal_requested or options["contrast"]:
            name = "remove_evoked" if is_removal_requested else "contrast"
            raise InputError(
                f"{format_option_name(name)} needs trials: Epochs, or {format_option_name('events')}"
            )
        options["remove_evoked"] = None
    rate, fmax = _select_rate(recording, options)
    trial_set = cut_trials(recording, events, options["window"], rate, fmax)
    checks.check_samples(trial_set.trials, order or 1)
    if options["remove_evoked"] and len(trial_set.trials) < MIN_TRIALS:
        if is_removal_requested:
            raise InputError(f"{format_option_name('remove_evoked')} needs {MIN_TRIALS} trials")
        options["remove_evoked"] = None
    original = (trial_set := checks.drop_dependent_channels(trial_set)).trials
    trial_set, leverages = _handle_evoked_response(trial_set, options["remove_evoked"])
    trial_set, bands = _select_measurable_bands(trial_set, resolve_bands(fmax, options["bands"]))
    checks.check_size(len(trial_set.preprocessed.channels), order)
    order = int(order or _select_order(trial_set.trials))
    is_usable = find_complete_rows(trial_set.trials, order).any(axis=1)
    trial_set, counts = _drop_bad_trials(trial_set, is_usable)
    pair = select_contrast(options["contrast"], counts) if counts else None

    fs, length = trial_set.preprocessed.fs, trial_set.trials.shape[-1]
    event_index = round(-trial_set.start * fs)  # the tables cover the time after the event, if any
    start = event_index if 0 < event_index < length - 1 else 0
    design = Design(order, 2 * np.pi * sample_band_freqs(bands) / fs, start)
    prepared = PreparedTrials(
        options,
        trial_set,
        original[is_usable],
        leverages[is_usable],
        fmax,
        bands,
        design,
        counts,
        pair,
    )
    for name, indices in prepared.select_trials().items():
        qualifier = f" of {name}" * bool(name) + " after the event" * bool(start)
        checks.check_samples(
            trial_set.trials[indices, :, max(start - order, 0) :], order, qualifier
        )
    return prepared


def compute_p_values(prepared: PreparedTrials) -> dict[str, dict[str, np.ndarray]]:
    """Return the p columns of `links` and of any `contrast`, each as (bands, to, from)."""
    trial_set, design = prepared.trial_set, prepared.design
    all_indices, *pair = prepared.select_trials().values()
    dependence, trials = prepared.get_dependence(all_indices), trial_set.trials
    # Each condition's mean costs one trial's degrees of freedom, which is wasted without a response.
    if dependence.leverage and dependence.compute_repetition(trials.shape[-1]) == 1:
        assert trial_set.labels is not None
        if not has_evoked_response(prepared.original, trial_set.labels, design.order):
            trials, prepared = (
                prepared.original,
                prepared._replace(leverages=0 * prepared.leverages),
            )
    granger, reversal = compute_link_p_values(trials, design, prepared.get_dependence(all_indices))
    links = {"p": np.maximum(granger, reversal), "p_granger": granger, "p_reversal": reversal}
    if not pair:
        return {"links": links}
    p = compute_contrast_p_values(
        trials[pair[0]], trials[pair[1]], design, prepared.get_dependence(*pair)
    )
    return {"links": links, "contrast": {"p": p}}


def _select_rate(recording: Recording, options: ConnectivityOptions) -> tuple[float, float]:
    """Return the model's sampling rate and highest frequency in Hz. A higher rate would only need more lags."""
    if options["order"] and not options["fmax"]:
        return recording.fs, recording.fs / 2
    default_fmax = min(FMAX, np.floor(4 * PASSBAND * recording.fs) / 4)
    fmax = options["fmax"] or max(default_fmax, compute_required_fmax(options["bands"]))
    return min(fmax / PASSBAND, recording.fs), float(fmax)


def _handle_evoked_response(
    trial_set: TrialSet, should_remove: bool | None
) -> tuple[TrialSet, np.ndarray]:
    """Remove the evoked response, or warn if it is large. Return the trials and each trial's leverage.

    `should_remove` is None if there is no evoked response to fit.
    """
    if should_remove is not None:
        induced = remove_evoked(trial_set)
        if should_remove:
            return trial_set._replace(trials=induced.trials), induced.leverages
        if induced.evoked_fraction >= _EVOKED_WARNING_FRACTION:
            trial_set = trial_set.add_warnings(
                f"the evoked mean holds {induced.evoked_fraction:.0%} of the power, so a channel that "
                f"responds first seems to drive the later ones; {format_option_name('remove_evoked')} leaves it out"
            )
    return trial_set, np.zeros(len(trial_set.trials))


def _select_measurable_bands(trial_set: TrialSet, bands: Bands) -> tuple[TrialSet, Bands]:
    """Drop the bands that an earlier filter has removed, with a warning."""
    passband = compute_median_passband(
        {n: trial_set.preprocessed.passbands[n] for n in trial_set.preprocessed.channels}
    )
    measurable_bands = {name: band for name, band in bands.items() if is_measurable(passband, band)}
    if not measurable_bands:
        raise InputError(
            f"no band lies within the recording's {passband}; choose {format_option_name('bands')}"
        )
    if removed_bands := [name for name in bands if name not in measurable_bands]:
        trial_set = trial_set.add_warnings(
            f"the recording came filtered to {passband}, and so has no links in {format_list(removed_bands)}; a "
            "narrow filter also spreads links over more lags than a model has"
        )
    return trial_set, measurable_bands


def _select_order(trials: np.ndarray) -> int:
    """Return the order with the lowest AIC among those that the data support."""
    max_order = checks.find_max_supported_order(
        trials,
        min(_MAX_AUTO_COEFFICIENTS // trials.shape[1], _MAX_AUTO_ORDER, trials.shape[-1] // 4),
        _MIN_AUTO_ROWS,
    )
    return select_order_by_aic(trials, max_order) if max_order else 1


def _drop_bad_trials(trial_set: TrialSet, is_usable: np.ndarray) -> tuple[TrialSet, dict[str, int]]:
    """Return the trials that have a complete row, and their count by condition."""
    if trial_set.labels is None:
        return trial_set, {}
    counts = {
        str(name): int(is_usable[trial_set.labels == name].sum())
        for name in np.unique(trial_set.labels)
    }
    if not is_usable.all():
        trial_set = trial_set.add_warnings(
            f"{(~is_usable).sum()} of the {len(is_usable)} trials have no time that is good on all channels"
        )
    assert trial_set.labels is not None
    assert trial_set.timing is not None
    timing = Timing(*(field[is_usable] for field in trial_set.timing))
    return trial_set._replace(
        trials=trial_set.trials[is_usable], labels=trial_set.labels[is_usable], timing=timing
    ), counts


def _select_block_size(trial_set: TrialSet, order: int, time_step: float | None) -> int:
    """Return the number of samples over which the coefficients are constant."""
    (_, channels, length), fs = trial_set.trials.shape, trial_set.preprocessed.fs
    min_step = -(-length * (channels * (order + 1)) ** 2 // _MAX_SUM_VALUES)
    if time_step is None:
        return max(
            -(-length // (_BLOCKS_PER_TUNING_BLOCK * count_tuning_blocks(channels, order))),
            min_step,
        )
    if (step := max(round(time_step * fs), 1)) < min_step:
        raise InputError(
            f"{format_option_name('time_step', time_step)} is too fine for {length / fs:g} s of {channels} channels "
            f"at order {order}; {min_step / fs * 1.01:.3g} would work, or a shorter stretch"
        )
    return min(step, length)


def _build_tables(
    prepared: PreparedTrials, fits: list[NetworkFit], edges: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Return the "links" and any "contrast" table. `fits` is that of all trials, then those of any two conditions."""
    channels, bands, design = (
        prepared.trial_set.preprocessed.channels,
        prepared.bands,
        prepared.design,
    )

    def build_table(**columns: np.ndarray) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [channels, channels, bands], names=["source", "target", "band"]
        )
        rows = pd.DataFrame(
            {name: np.ravel(values.T) for name, values in columns.items()}, index, dtype=float
        )
        return rows.reset_index().query("source != target").reset_index(drop=True)

    def estimate_strength(fit: NetworkFit, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, cycles = fit.counts * (edges[1:] > design.start), design.angles / (2 * np.pi)
        mean, half_width = compute_strengths(str(prepared.options["measure"]), fit, weights, cycles)
        # The smoother counts a sample again in each trial that holds it.
        repetition = prepared.get_dependence(indices).compute_repetition(edges[-1] - design.start)
        return mean, half_width * np.sqrt(repetition)

    (mean, half_width), *condition_strengths = map(
        estimate_strength, fits, prepared.select_trials().values()
    )
    p_values = compute_p_values(prepared)
    tables = {
        "links": build_table(
            strength=mean,
            low=np.maximum(mean - half_width, 0),
            high=np.minimum(mean + half_width, 1),
            **p_values["links"],
        )
    }
    if condition_strengths:
        difference, half_width = (
            condition_strengths[0][0] - condition_strengths[1][0],
            np.hypot(condition_strengths[0][1], condition_strengths[1][1]),
        )
        tables["contrast"] = build_table(
            difference=difference,
            low=np.maximum(difference - half_width, -1),
            high=np.minimum(difference + half_width, 1),
            **p_values["contrast"],
        )
    return tables
