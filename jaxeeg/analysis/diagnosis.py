"""Residual diagnostics. A correct model's residuals are white and normal, with a constant variance of 1."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy import signal as dsp
from scipy import stats

from jaxeeg.core.base import Range, list_hyperparameters
from jaxeeg.core.channels import (
    flatten_channels,
    get_channel_shape,
    replace_leaves,
    validate_filter_and_signal,
    validate_inputs,
)
from jaxeeg.core.driver import get_output_names, run
from jaxeeg.core.precision import call_in_data_precision
from jaxeeg.core.samples import Signals, pad_trials
from jaxeeg.errors import InputError, format_count
from jaxeeg.results.result import Result, StoredSettings
from jaxeeg.tuning.fields import Fields, select_fields
from jaxeeg.tuning.fit import Tuning, compute_information_criteria, count_samples_and_parameters

SIGNIFICANCE_LEVEL = 0.05  # the probability that any test rejects a correct model
FAILURE_MESSAGES = {
    "whiteness": "correlated in time, so the model misses some dynamics",
    "normality": "not normal: look for outliers",
    "changing variance": "of another size at the end than at the start",
    "scale": "not of the size that the model expects: tune its noises",
}
_MIN_RESIDUALS = 12


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """What `diagnose` gives. `print` it, or `plot` it."""

    analysis: ClassVar[str] = "diagnosis"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series and test: series, test, statistic, p_value, passed."""
        return self.tables["tests"]

    @property
    def residuals(self) -> np.ndarray:
        """(series, time), with a series for each observation of each channel or trial. NaN where there is none."""
        return self.arrays["residuals"]["residuals"]

    @property
    def log_likelihood(self) -> float:
        """Of all series together."""
        return self.documents["criteria"]["log_likelihood"]

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Less is better."""
        return self.documents["criteria"]["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Less is better."""
        return self.documents["criteria"]["bic"]

    def summary(self) -> pd.DataFrame:
        return self.table

    def describe(self) -> str:
        statistics, series_count = self.documents["criteria"], self.table["series"].nunique()
        lines = [
            f"Log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, from "
            f"{format_count(statistics['samples'], 'sample')} and "
            f"{format_count(statistics['degrees_of_freedom'], 'degree')} of freedom."
        ]
        for test, failed in self.table[~self.table["passed"]].groupby("test", sort=False):
            scope = f" of {len(failed)} of {series_count} series" * (series_count > 1)
            p_value = max(failed["p_value"].min(), 1e-16)
            lines.append(
                f"The residuals{scope} are {FAILURE_MESSAGES[str(test)]} "
                f"(p {'=' if p_value > 1e-16 else '<'} {p_value:.1g})."
            )
        passed = "The residuals pass as white, normal, and of the size that the model expects throughout."
        return "\n".join(lines + [passed] * (len(lines) == 1))

    def __str__(self) -> str:
        return f"{self.describe()}\n\n{self.table.to_string(index=False, float_format='{:.3g}'.format, max_rows=40)}"


def diagnose(
    model: Any,
    signal: Signals,
    *,
    inputs: Signals | None = None,
    lags: int | None = None,
    skip: int = 0,
    fields: Fields = None,
) -> Diagnosis:
    """Test a model's one-step residuals, and give its AIC and BIC.

    The tests are Ljung and Box's, Jarque and Bera's, the last third's variance against the first's, and
    the whole variance against 1. A test has not `passed` if its p-value is under 0.05 / the number of tests.

    Args:
        model: A model, what `tune` gave for one, or any filter that predicts its errors' variances.
        signal: As for `tune`.
        inputs: As for `run`.
        lags: Of the autocorrelation that whiteness looks at. By default 20, or a fifth of a short signal.
        skip: Samples of start-up to leave out. A diffuse start needs none.
        fields: What was tuned, for AIC and BIC. By default what the fit tuned, or what `tune` would.

    Returns:
        A `Diagnosis`, with a table of tests and a figure.

    Example:
        model = je.StateSpace([[1.0]], [[1.0]], 0.1, 1.0)
        je.diagnose(model, np.sin(np.arange(100.0) / 9)[:, None]).summary()
    """
    Range(0, brackets="[)").check("skip", skip)
    Range(1, brackets="[)").check("lags", lags)
    fit, model = (model, model.filter) if isinstance(model, Tuning) else (None, model)

    def evaluate_model(model: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...], int, int]:
        trials, model_inputs = pad_trials(model, signal, inputs)
        model, samples = validate_filter_and_signal(model, trials)
        channels, model_inputs = (
            get_channel_shape(model, samples),
            validate_inputs(model, samples, model_inputs),
        )
        has_tuned_fields = fields is not None or any(
            leaf.allowed.tuned for leaf in list_hyperparameters(model, channels)
        )
        selected_fields = select_fields(model, channels, fields) if has_tuned_fields else ()
        sample_count, degrees_of_freedom = map(
            int,
            count_samples_and_parameters(
                model, samples, model_inputs, skip, selected_fields=selected_fields
            ),
        )
        return (
            *_compute_residuals(model, samples, model_inputs),
            channels,
            sample_count,
            degrees_of_freedom,
        )

    residuals, likelihoods, channels, sample_count, degrees_of_freedom = call_in_data_precision(
        lambda: evaluate_model(model), signal, model
    )
    if fit is not None and fields is None:
        degrees_of_freedom = int(np.sum(fit.degrees_of_freedom))
    residuals = np.moveaxis(
        residuals.reshape(*channels, residuals.shape[len(channels)], -1), -1, -2
    )
    noun = "trial" if isinstance(signal, list | tuple) and len(channels) == 1 else "channel"
    labels = [
        _format_series_label(index, residuals.shape[-2], noun)
        for index in np.ndindex(residuals.shape[:-1])
    ]
    series = np.where(np.arange(residuals.shape[-1]) < skip, np.nan, residuals).reshape(
        len(labels), -1
    )
    is_long_enough = np.isfinite(series).sum(axis=1) >= _MIN_RESIDUALS
    if not is_long_enough.any():
        raise InputError(
            f"diagnose needs {_MIN_RESIDUALS} residuals in a series, and found {np.isfinite(series).sum(axis=1).max()}"
        )
    min_length = int(np.isfinite(series[is_long_enough]).sum(axis=1).min())
    if (lags := lags or min(20, min_length // 5)) >= min_length:
        raise InputError(f"lags must be fewer than the {min_length} residuals, not {lags}")
    rows = [
        (labels[series_index], *row)
        for series_index in np.flatnonzero(is_long_enough)
        for row in _run_tests(series[series_index], lags)
    ]
    table = pd.DataFrame(rows, columns=["series", "test", "statistic", "p_value"])
    table["passed"] = table["p_value"] >= SIGNIFICANCE_LEVEL / len(table)
    log_likelihood = float(likelihoods[..., skip:].sum())
    aic, bic = compute_information_criteria(log_likelihood, sample_count, degrees_of_freedom)
    statistics = {
        "log_likelihood": log_likelihood,
        "aic": aic,
        "bic": float(bic),
        "samples": sample_count,
        "degrees_of_freedom": degrees_of_freedom,
    }
    settings = cast(StoredSettings, {"model": type(model).__name__, "lags": lags, "series": labels})
    return Diagnosis(
        settings, {"tests": table}, {"residuals": {"residuals": series}}, {"criteria": statistics}
    )


def _compute_residuals(
    model: Any, samples: Any, inputs: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised one-step residuals, and each sample's log-likelihood."""
    first = (0,) * len(channels := get_channel_shape(model, samples))
    first_model = replace_leaves(
        model,
        {leaf_index: value[0] for leaf_index, value in flatten_channels(model, samples)[0].items()},
    )
    available_names = get_output_names(
        first_model, samples[first], None if inputs is None else np.asarray(inputs)[first]
    )
    stored_names = [
        name
        for name in ("residuals", "errors", "variances", "log_likelihoods")
        if name in available_names
    ]
    if not {"errors", "variances"} <= set(stored_names) or np.iscomplexobj(samples):
        raise InputError(
            f"{type(model).__name__} predicts no variance of real errors, so it has no residuals to test"
        )
    track = run(model, samples, inputs=inputs, store=stored_names).outputs
    errors, variances = (np.asarray(track[name], float) for name in ("errors", "variances"))
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = np.asarray(track.get("residuals", errors / np.sqrt(variances)), float)
        densities = stats.norm.logpdf(errors, scale=np.sqrt(variances))
    gaussian_log_likelihoods = np.nansum(
        densities.reshape(*densities.shape[: len(channels) + 1], -1), axis=-1
    )
    return residuals, np.asarray(track.get("log_likelihoods", gaussian_log_likelihoods), float)


def _format_series_label(index: tuple[int, ...], observations: int, noun: str) -> str:
    channel = f"{noun} {', '.join(map(str, index[:-1]))}" * (len(index) > 1)
    return ", ".join(
        filter(None, (channel, f"observation {index[-1]}" * (observations > 1 or not channel)))
    )


def compute_autocorrelation(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelation at lags 1 to `lags`, and its variance for white noise. Pairs with a NaN
    are omitted.
    """
    is_finite, sample_count = np.isfinite(residuals), np.isfinite(residuals).sum()
    centred = np.where(is_finite, residuals - residuals[is_finite].mean(), 0)
    sums, pairs = (
        dsp.correlate(array, array)[len(is_finite) - 1 :][: lags + 1]
        for array in (centred, 1.0 * is_finite)
    )
    return sums[1:] / (sums[0] or np.nan), pairs[1:].round() / (sample_count * (sample_count + 2.0))


def _run_tests(residuals: np.ndarray, lags: int) -> Iterator[tuple[Any, ...]]:
    """Yield the name, statistic and p-value of each test on one series."""

    def compute_two_sided_test(distribution: Any, statistic: float) -> tuple[float, float]:
        return statistic, 2 * min(distribution.cdf(statistic), distribution.sf(statistic))

    values, (correlations, variances) = (
        residuals[np.isfinite(residuals)],
        compute_autocorrelation(residuals, lags),
    )
    portmanteau = (correlations[variances > 0] ** 2 / variances[variances > 0]).sum()
    yield "whiteness", portmanteau, stats.chi2.sf(portmanteau, max((variances > 0).sum(), 1))
    yield "normality", *(stats.jarque_bera(values) if np.ptp(values) else (np.nan, np.nan))
    squares, third = values**2, round(len(values) / 3)
    variance_ratio = squares[-third:].sum() / (squares[:third].sum() or np.nan)
    yield "changing variance", *compute_two_sided_test(stats.f(third, third), variance_ratio)
    yield (
        "scale",
        *compute_two_sided_test(stats.chi2(len(values), scale=1 / len(values)), squares.mean()),
    )
