"""Exact initialisation: diffuse and stationary priors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeeg.core.base import Parameters, Range, convert_to_array, declare_field, static
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import (
    CovarianceFactor,
    DiffuseFactor,
    factorise_covariance,
    matmul,
    symmetrise_matrix,
    transform_covariance,
)
from jaxeeg.filters.statespace.system import System

_KINDS = ("diffuse", "stationary")
UNSTABLE_MESSAGE = (
    "a 'stationary' start needs a stable transition, with every eigenvalue inside the unit circle, and "
    "no 'diffuse' or given state may drive a stationary one. Start trends and random walks as 'diffuse', "
    "as in initial_covariance=['diffuse', 'stationary']"
)


class Start(Parameters):
    """An `initial_covariance` that contains the keywords "diffuse" or "stationary"."""

    kinds: tuple[str, ...] = static(("diffuse",))  # for all states or for each; "" for a number
    variances: Any = declare_field(0.0, Range(0, brackets="[)", tuned=False, axes=1))

    def __repr__(self) -> str:
        entries = [kind or self.variances[..., index] for index, kind in enumerate(self.kinds)]
        return repr(entries[0] if len(entries) == 1 else entries)

    def get_state_mask(self, kind: str, size: int) -> np.ndarray:
        """Return a mask (size,) of the states whose prior is of this `kind`."""
        return np.broadcast_to(np.array(self.kinds) == kind, size)

    def moments(self, system: System, mean: jax.Array) -> tuple[jax.Array, CovarianceFactor]:
        """Return the mean and the factor before the first transition, or NaN if no stationary distribution exists."""
        size = len(mean)
        covariance = jnp.diag(jnp.broadcast_to(self.variances, size))
        if (is_stationary := self.get_state_mask("stationary", size)).any():
            block_mask = is_stationary[:, None] & is_stationary
            stationary_mean, stationary_covariance = compute_stationary_moments(
                jnp.where(block_mask, system.transition, 0),
                jnp.where(is_stationary, system.state_offset, 0),
                jnp.where(block_mask, system.process_noise.matrix, 0),
            )
            is_driven = (
                jnp.where(is_stationary[:, None] & ~is_stationary, system.transition, 0) != 0
            ).any()
            covariance += jnp.where(is_driven, jnp.nan, stationary_covariance)
            mean = jnp.where(is_stationary & (mean == 0), stationary_mean, mean)
            mean = jnp.where(jnp.isnan(covariance).any(), jnp.nan, mean)
        factor = factorise_covariance(covariance, size)
        return mean, DiffuseFactor(*factor) if "diffuse" in self.kinds else factor

    def check(self, transition: Any) -> None:
        """Raise `InputError` if a concrete `transition` (..., n, n) has no stationary distribution for
        these states.
        """
        is_stationary = self.get_state_mask("stationary", np.shape(transition)[-1])
        if isinstance(transition, jax.core.Tracer) or not is_stationary.any():
            return
        rows = np.asarray(transition)[..., is_stationary, :]
        radius = np.abs(np.linalg.eigvals(rows[..., is_stationary])).max()
        if radius > 1 - 1e-12:
            raise InputError(
                f"the transition has an eigenvalue of size {radius:.4g}, but {UNSTABLE_MESSAGE}"
            )
        if rows[..., ~is_stationary].any():
            raise InputError(UNSTABLE_MESSAGE)


def parse_initial_covariance(value: Any) -> Any:
    """Return a `Start` for a keyword or a list that contains one, and any other `value` unchanged."""
    entries = list(value) if isinstance(value, list | tuple) else [value]
    keywords = [entry for entry in entries if isinstance(entry, str)]
    if not keywords:
        return value
    numbers = [0.0 if isinstance(entry, str) else entry for entry in entries]
    if set(keywords) - set(_KINDS) or any(map(np.ndim, numbers)):
        raise InputError(
            "initial_covariance must be numbers, 'diffuse', 'stationary', or a list with one of those "
            f"for each state, not {value!r}"
        )
    return Start(
        tuple(entry if isinstance(entry, str) else "" for entry in entries),
        convert_to_array(numbers),
    )


def compute_stationary_moments(
    transition: jax.Array, offset: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the stationary mean and covariance by the doubling algorithm (Smith, 1968). The latter is NaN
    if unstable.
    """

    def double_steps(carry: Any, _: None) -> Any:
        power, mean, covariance = carry
        next_covariance = symmetrise_matrix(covariance + transform_covariance(power, covariance))
        return (matmul(power, power), mean + matmul(power, mean), next_covariance), None

    # With more, rounding alone would let a unit root die away.
    doublings = jnp.finfo(noise.dtype).nmant - 3
    (remaining_power, mean, covariance), _ = lax.scan(
        double_steps, (transition, offset, noise), length=doublings
    )
    return mean, jnp.where(jnp.abs(remaining_power).max() < 1e-4, covariance, jnp.nan)
