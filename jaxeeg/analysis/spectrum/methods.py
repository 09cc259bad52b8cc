"""The five methods of tracking a spectrum, each with one hyperparameter that sets its adaptation rate.

Their input is scaled so that its prediction errors have a variance of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxeeg.errors import InputError, format_option_name
from jaxeeg.filters.kalman import Kalman
from jaxeeg.filters.lms import LMS
from jaxeeg.filters.nlms import NLMS
from jaxeeg.filters.predictor import Order, Predictor
from jaxeeg.filters.rls import RLS
from jaxeeg.results.filters import get_method_name, resolve_filter
from jaxeeg.tuning.losses import STUDENT_DEGREES

FloatOrArray = float | np.ndarray
_NOISE_TIME_CONSTANT = 2.0  # seconds over which σe² is estimated


class Method(NamedTuple):
    """A filter's constructor and its tuned `field`. `value` maps a time constant in samples and a signal
    variance to that field.
    """

    field: str
    build: Callable[[Order, float], Predictor]
    value: Callable[[FloatOrArray, FloatOrArray], np.ndarray]
    smooths: bool = False


def create_robust_kalman(order: Order, fs: float) -> Kalman:
    """Return a Kalman filter with a running estimate of σe² and a Student's t update."""
    return Kalman(
        order,
        initial_covariance=0.1,
        noise_adaptation=min(1 / (_NOISE_TIME_CONSTANT * fs), 0.5),
        degrees_of_freedom=STUDENT_DEGREES,
        noise_form="scalar",
    )


def _compute_process_noise(time_constant: FloatOrArray, variance: FloatOrArray) -> np.ndarray:
    return np.divide(1, time_constant**2 * variance)


METHODS = {
    "smoother": Method("process_noise", create_robust_kalman, _compute_process_noise, smooths=True),
    "kalman": Method("process_noise", create_robust_kalman, _compute_process_noise),
    "rls": Method(
        "forgetting",
        lambda order, _: RLS(order, initial_covariance=0.1),
        lambda time_constant, variance: np.exp(-1 / time_constant) + 0 * variance,
    ),
    "lms": Method(
        "step_size",
        lambda order, _: LMS(order),
        lambda time_constant, variance: np.divide(1, time_constant * variance),
    ),
    "nlms": Method(
        "step_size",
        lambda order, _: NLMS(order, offset=1.0),
        lambda time_constant, variance: np.divide(1, time_constant) + 0 * variance,
    ),
}


def get_method(name: object) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(
            f"{format_option_name('method')} must be one of {', '.join(METHODS)}, not {name!r}"
        )
    return METHODS[name]


def validate_predictor(method: object) -> Predictor:
    """Return `method` as a filter. It must have an `order`, and output ARMA coefficients."""
    filter = resolve_filter(method)
    if not hasattr(filter, "order"):
        raise InputError(
            f"a spectrum needs ARMA coefficients, so a je.Predictor or a filter with an order and the "
            f"outputs coefficients and errors, not a {type(filter).__name__}"
        )
    return filter


def format_method_name(method: object) -> str:
    return method.upper() if isinstance(method, str) else get_method_name(method)


def estimate_error_scale(sample: np.ndarray, order: int) -> tuple[float, float]:
    """Return the error SD of a fixed AR model, and the signal's variance over the error's. Outliers are clipped."""
    is_finite = np.isfinite(sample)
    limit = 6 * np.percentile(np.abs(sample[is_finite]), 68)
    values = np.clip(np.where(is_finite, sample, 0), -limit, limit).astype(float)
    lags = range(min(order, len(values) - 1) + 1)
    autocovariance = (
        np.array([values[lag:] @ values[: len(values) - lag] for lag in lags]) / is_finite.sum()
    )
    autocovariance[0] = autocovariance[0] * (1 + 1e-6) + 1e-300
    coefficients = linalg.solve_toeplitz(autocovariance[:-1], autocovariance[1:])
    variance = autocovariance[0] - coefficients @ autocovariance[1:]
    return float(np.sqrt(variance)), float(autocovariance[0] / variance)
