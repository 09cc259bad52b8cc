"""Gharieb and Cichocki's test for a signal that is only white noise."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxeeg.core.base import Scalar
from jaxeeg.core.driver import run
from jaxeeg.filters.nlms import NLMS


def whiteness(signal: ArrayLike, *, order: int = 2, step_size: Scalar = 0.01) -> jax.Array:
    """G(n), the RMS of an NLMS predictor's weights, for a signal (..., time).

    White noise cannot be predicted, so its G stays near 0: about 0.15 with these defaults.

    Args:
        signal: (..., time).
        order: The predictor's.
        step_size: The predictor's. A larger one follows a change sooner, and raises white noise's
            G.

    Returns:
        In the shape of `signal`, with no unit.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.whiteness(signal)
    """
    return compute_weight_rms(
        run(create_whiteness_predictor(order, step_size), signal).coefficients
    )


def create_whiteness_predictor(order: int = 2, step_size: Scalar = 0.01) -> NLMS:
    """Return the paper's predictor. It divides the step by the regressor's sum of squares, and `NLMS` by the mean."""
    return NLMS(order, step_size / order, offset=0.0)


def compute_weight_rms(coefficients: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.mean(coefficients**2, axis=-1) + jnp.finfo(coefficients.dtype).tiny)
