"""The precision of a fit: its deferred computations, and whether float32 was enough."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.precision import round_to_default_dtypes
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import bind_jax_settings

FLOAT32_HINT = (
    "float32 is too coarse for a signal so much larger than its prediction errors. Give tune the data "
    "as NumPy's float64, outside jit"
)
_MAX_RELATIVE_ROUNDING = 3e-5  # of a prediction error: the rounding that a fit bears


def create_deferred_wrapper() -> Callable[[Callable[[], Pytree]], Callable[[], Pytree]]:
    """Return a wrapper that binds a function to the fit's precision, and rounds its result to the caller's."""
    round_result = bind_jax_settings(round_to_default_dtypes)

    def defer(function: Callable[[], Pytree]) -> Callable[[], Pytree]:
        bound_function = bind_jax_settings(function)
        return lambda: round_result(bound_function())

    return defer


def is_float32_too_coarse(filter: Any, signal: jax.Array, loss: jax.Array) -> bool:
    """Return whether float32 rounding of `signal` is significant beside the errors that this Gaussian
    `loss` implies.
    """
    if signal.dtype != jnp.float32 or getattr(filter, "best_loss", None) != "gaussian":
        return False
    samples = np.asarray(signal)
    is_observed = np.isfinite(samples)
    if not is_observed.any():
        return False
    entropy = (
        np.min(loss) * is_observed.any(axis=-1).sum() / is_observed.sum()
    )  # of one observation's error
    error = np.exp(entropy - 0.5) / np.sqrt(2 * np.pi)
    # That is a geometric mean over observations, which may differ in unit. So the size is one too.
    size = np.exp(np.log(np.abs(samples[is_observed]) + 1e-30).mean())
    return bool(np.finfo(np.float32).eps * size > _MAX_RELATIVE_ROUNDING * error)
