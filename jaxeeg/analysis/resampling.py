"""t statistics of many columns at once, and their null distributions.

Values are (rows, columns), NaN where missing. A row is a subject or a trial.

A permutation test is exact only if all rows have one distribution, so it rejects too often if the variance
depends on the group or the variable. Such designs therefore have three null distributions, and a result's p is
the largest of the three:

- Permuted labels. This is exact for any distribution, however skewed, that all rows share.
- Permuted labels, with each residual rescaled to the SD at its new label. This allows for an SD that differs
  between groups or changes linearly with the variable, and keeps the skew.
- A wild bootstrap: random signs on the residuals of the fitted effect, corrected for leverage. This keeps each
  row's own variance and its own correlations between columns.

Trials that overlap are correlated. That does no harm if their conditions are in random order. If not, as in
blocks or in turns, the wild bootstrap's factors are correlated in time too (Shao, 2010).
"""

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from jaxeeg.analysis.conditions import compute_min_p

DesignKind = Literal["paired", "groups", "slope"]
_CHUNK_SIZE = 2**17  # resamples × columns
_RANDOM_ORDER_P = 0.01
# As in the reported standard errors: Welch's is HC2, and a slope's HC3.
_LEVERAGE_POWERS = {"groups": 0.5, "slope": 1.0}
_MIN_SD_RATIO = 0.1  # of a fitted SD to the mean SD, as a fitted line can cross zero


class Estimate(NamedTuple):
    """An effect, its standard error and its degrees of freedom, each as (resamples, columns)."""

    effect: np.ndarray
    error: np.ndarray
    degrees: np.ndarray

    @property
    def t(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.effect / self.error)


class Resamples(NamedTuple):
    """Row i of resample r is signs[r, i] · values[i] · (sd[0] + sd[1] · labels[r, i])."""

    values: np.ndarray
    labels: np.ndarray  # (resamples or 1, rows)
    signs: np.ndarray  # likewise
    sd: np.ndarray | None = None  # (2, columns)


class Design(NamedTuple):
    kind: DesignKind
    # For each row: 1 for a difference; 1 in the first group and 0 in the second; or the variable.
    labels: np.ndarray
    onsets: np.ndarray | None = None  # of trials in two groups, in units of a trial's length

    def compute_min_p(self) -> float:
        """Return the smallest possible p: the fraction of permutations that give the observed t for any data."""
        count = len(self.labels)
        if self.kind == "paired":
            return 2.0 ** (1 - count)
        if self.kind == "groups":
            return compute_min_p(first := int(self.labels.sum()), count - first)
        repeats = math.prod(map(math.factorial, np.unique(self.labels, return_counts=True)[1]))
        centred = np.sort(self.labels - self.labels.mean())
        return (1 + int(np.allclose(centred, -centred[::-1]))) * repeats / math.factorial(count)

    def estimate_effect(self, values: np.ndarray) -> Estimate:
        """Return the paired t-test, Welch's, or the ordinary one of a slope, each field as (columns,)."""
        if self.kind != "paired":
            values = _centre_columns(values)
        observed = Resamples(values, self._get_regressor()[None], np.ones((1, len(values))))
        return Estimate(*(field[0] for field in next(self._estimate_resamples(observed))))

    def draw_null_distributions(self, values: np.ndarray, count: int) -> list[Iterator[Estimate]]:
        """Return each null distribution as chunks of at most `count` resamples in all.

        Permutations are exhaustive if `count` allows, and else a seeded sample with the observed one first.
        """
        rng, labels = np.random.default_rng(0), self._get_regressor()
        no_flips = np.ones((1, len(labels)))
        if self.kind == "paired":
            flips = Resamples(values, labels[None], _draw_signs(rng, len(labels), count))
            return [self._estimate_resamples(flips)]
        values, permuted = _centre_columns(values), self._draw_permutations(rng, count)
        sd = _fit_sd(values, labels)
        with np.errstate(divide="ignore", invalid="ignore"):
            standardised = values / (sd[0] + sd[1] * labels[:, None])
            fit = fit_line(values, labels)
            residuals = fit.residuals / (1 - fit.leverages) ** _LEVERAGE_POWERS[self.kind]
        schemes = (
            Resamples(values, permuted, no_flips),
            Resamples(standardised, permuted, no_flips, sd),
            Resamples(residuals, labels[None], self._draw_multipliers(rng, count)),
        )
        return list(map(self._estimate_resamples, schemes))

    def _get_regressor(self) -> np.ndarray:
        """Return the labels as floats. A continuous variable is centred, to avoid cancellation in its power sums."""
        return self.labels - self.labels.mean() if self.kind == "slope" else 1.0 * self.labels

    def _draw_permutations(self, rng: np.random.Generator, count: int) -> np.ndarray:
        labels = self._get_regressor()
        size, first_size = len(labels), int(labels.sum())
        if self.kind == "groups" and math.comb(size, first_size) <= count:
            return np.eye(size)[list(itertools.combinations(range(size), first_size))].sum(axis=1)
        if math.factorial(size) <= count:
            return np.array(list(itertools.permutations(labels)))
        return np.vstack([labels, rng.permuted(np.tile(labels, (count - 1, 1)), axis=1)])

    def _draw_multipliers(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return the wild bootstrap's factors, as (resamples, rows)."""
        if self.onsets is None or _is_order_random(self.labels, self.onsets):
            return _draw_signs(rng, len(self.labels), count)
        kernel = np.exp(-0.5 * np.subtract.outer(self.onsets, self.onsets) ** 2)
        multipliers = rng.multivariate_normal(
            np.zeros(len(kernel)), kernel, count, "ignore", method="eigh"
        )
        # A group's residuals sum to 0, so only the variation within it counts, and is scaled to 1.
        groups = self.labels == 1, self.labels == 0
        for is_member in groups:
            multipliers[:, is_member] -= multipliers[:, is_member].mean(axis=1, keepdims=True)
        variances = [np.square(multipliers[:, is_member]).mean() for is_member in groups]
        variance = np.average(variances, weights=[1 / is_member.sum() for is_member in groups])
        # A short recording holds few independent trials, which widens the null distribution as in a t-test.
        degrees = len(kernel) ** 2 / np.square(kernel).sum()
        widening = special.stdtrit(degrees, 0.975) / special.ndtri(0.975)
        return np.asarray(widening * multipliers / np.sqrt(variance + 1e-30))

    def _estimate_resamples(self, resamples: Resamples) -> Iterator[Estimate]:
        is_finite = np.isfinite(resamples.values)
        values = np.where(is_finite, resamples.values, 0).astype(float)
        mask = is_finite[:, : 1 if is_finite.all() else None].astype(float)
        squares, count = values**2, max(len(resamples.labels), len(resamples.signs))
        step = max(_CHUNK_SIZE // values.shape[1], 1)
        for start in range(0, count, step):
            x, signs = (
                array[start : start + step] if len(array) > 1 else array
                for array in (resamples.labels, resamples.signs)
            )
            # Sums over rows of a power of x times 1, y and y².
            powers = [np.ones_like(x[:1]), x, x * x, x * x * x]
            counts = [power @ mask for power in powers[:3]]
            has_sd = resamples.sd is not None
            sums = [(signs * power) @ values for power in powers[: 2 + has_sd]]
            energies = [power @ squares for power in powers[: 2 + 2 * has_sd]]
            if resamples.sd is not None:
                sums = _multiply_by_sd(sums, resamples.sd)
                energies = _multiply_by_sd(_multiply_by_sd(energies, resamples.sd), resamples.sd)
            with np.errstate(divide="ignore", invalid="ignore"):
                estimate = _ESTIMATORS[self.kind](counts, sums, energies)
            yield Estimate(*np.broadcast_arrays(*estimate))


class LineFit(NamedTuple):
    """Least squares on each column's finite rows. The arrays of rows are NaN at the others."""

    slopes: np.ndarray  # (columns,)
    weights: np.ndarray  # (rows, columns): a slope is the sum of the weighted values
    residuals: np.ndarray
    leverages: np.ndarray


def fit_line(values: np.ndarray, labels: np.ndarray) -> LineFit:
    x = _centre_columns(np.where(np.isfinite(values), labels[:, None], np.nan))
    values = _centre_columns(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = x / np.nansum(x**2, axis=0)
        leverages = 1 / np.isfinite(values).sum(axis=0) + weights * x
    slopes = np.nansum(weights * values, axis=0)
    return LineFit(slopes, weights, values - slopes * x, np.minimum(leverages, 1 - 1e-9))


def _centre_columns(values: np.ndarray) -> np.ndarray:
    """Subtract each column's mean. Subtracting one of its values first keeps a constant column exactly 0."""
    is_finite = np.isfinite(values)
    values = np.where(is_finite, values, np.nan).astype(float)
    values -= values[is_finite.argmax(axis=0), np.arange(values.shape[1])]
    return np.asarray(values - np.nansum(values, axis=0) / np.maximum(is_finite.sum(axis=0), 1))


def _fit_sd(centred: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the intercept and slope, (2, columns), of a positive line through the absolute values."""
    sizes, counts = np.abs(centred), np.maximum(np.isfinite(centred).sum(axis=0), 1)
    mean_size, mean_label = np.nansum(sizes, 0) / counts, labels @ np.isfinite(centred) / counts
    ends = np.array([[labels.min()], [labels.max()]])
    low, high = np.maximum(
        mean_size + fit_line(sizes, labels).slopes * (ends - mean_label), _MIN_SD_RATIO * mean_size
    )
    slopes = (high - low) / (np.ptp(labels) or 1)
    return np.stack([low - slopes * labels.min(), slopes])


def _draw_signs(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Return up to `count` sign patterns, (patterns, `size`), of which the first is all ones.

    Flipping all signs changes no |t|, so mirrored patterns are not enumerated.
    """
    if 2 ** (size - 1) <= count:
        return np.array([(1, *signs) for signs in itertools.product((1, -1), repeat=size - 1)])
    return np.vstack([np.ones(size), rng.choice([-1, 1], (count - 1, size))])


def _is_order_random(labels: np.ndarray, onsets: np.ndarray) -> bool:
    """Whether the labels of trials that overlap are uncorrelated, by the test of Ljung and Box."""
    order, count = np.argsort(onsets), len(labels)
    onsets, centred = onsets[order], labels[order] - labels.mean()
    overlap_counts = np.searchsorted(onsets, onsets + 1 - 1e-6) - np.arange(count) - 1
    lags = np.arange(1, min(overlap_counts.max(), count // 2) + 1)
    correlations = np.correlate(centred, centred, "full")[count - 1 + lags] / (centred @ centred)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - lags))
    return not len(lags) or bool(special.chdtrc(len(lags), statistic) > _RANDOM_ORDER_P)


Moments = list[np.ndarray]  # by the power of x


def _multiply_by_sd(moments: Moments, sd: np.ndarray) -> Moments:
    return [sd[0] * lower + sd[1] * higher for lower, higher in itertools.pairwise(moments)]


def _estimate_mean(counts: Moments, sums: Moments, energies: Moments) -> Estimate:
    count = np.where(counts[0] > 1, counts[0], np.nan)
    variance = np.maximum(energies[0] - sums[0] ** 2 / count, 0) / (count - 1)
    return Estimate(sums[0] / counts[0], np.sqrt(variance / count), count - 1)


def _estimate_difference(counts: Moments, sums: Moments, energies: Moments) -> Estimate:
    first = _estimate_mean(counts[1:], sums[1:], energies[1:])
    second = _estimate_mean(*([moments[0] - moments[1]] for moments in (counts, sums, energies)))
    first_variance, second_variance = first.error**2, second.error**2
    degrees = (variance := first_variance + second_variance) ** 2 / (
        first_variance**2 / first.degrees + second_variance**2 / second.degrees
    )
    degrees = np.where(variance == 0, counts[0] - 2, degrees)
    return Estimate(first.effect - second.effect, np.sqrt(variance), degrees)


def _estimate_slope(counts: Moments, sums: Moments, energies: Moments) -> Estimate:
    count = counts[0]
    xx, xy = counts[2] - counts[1] ** 2 / count, sums[1] - counts[1] * sums[0] / count
    xx = np.where((count > 2) & (xx > 1e-9 * counts[2]), xx, np.nan)
    residual = np.maximum(energies[0] - sums[0] ** 2 / count - xy**2 / xx, 0)
    return Estimate(xy / xx, np.sqrt(residual / (count - 2) / xx), count - 2 + 0 * xx)


_ESTIMATORS = {"paired": _estimate_mean, "groups": _estimate_difference, "slope": _estimate_slope}


def compute_corrected_p(observed: np.ndarray, maxima: list[np.ndarray]) -> np.ndarray:
    """Return the largest fraction, over the null distributions, of `maxima` that reach each observed value."""
    # A resample that repeats the data must count as equal to them, in spite of rounding.
    threshold = observed * (1 - 1e-7)
    fractions = [
        (len(distribution) - np.sort(distribution).searchsorted(threshold)) / len(distribution)
        for distribution in maxima
    ]
    return np.asarray(np.maximum(np.max(fractions, axis=0), 1 / len(maxima[0])))
