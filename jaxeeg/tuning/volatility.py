"""Process noise variances that are fitted per time step, so that a state can be smooth and also jump.

A state's variance at a step is its `base` plus its weight times that step's jump. States that share
jumps pool their evidence of when they change. All three are updated by MacKay's (1992) fixed-point
iteration.
"""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from jaxeeg.filters.algebra import divide_safely
from jaxeeg.filters.pooled import update_variance


class Volatility(NamedTuple):
    base: jax.Array  # (states,)
    weights: jax.Array  # (states,), which sum to 1
    jumps: jax.Array  # (time,)

    def compute_variances(self) -> jax.Array:
        """Return the process variances, as (time, states)."""
        return self.base + self.jumps[:, None] * self.weights

    def reestimate(
        self,
        disturbances: jax.Array,
        disturbance_variances: jax.Array,
        mask: jax.Array,
        penalty: ArrayLike,
    ) -> "Volatility":
        """Return the next iterate, from a smoother's process disturbances (time, states).

        Args:
            disturbances: The disturbances' means.
            disturbance_variances: Their variances.
            mask: Where the smoother used `compute_variances()`.
            penalty: A jump shrinks towards 0 unless its squared disturbances are this multiple of those expected.
        """
        variances = self.compute_variances()
        observed_squares = mask * divide_safely(disturbances, variances) ** 2
        expected_squares = mask * divide_safely(
            1 - divide_safely(disturbance_variances, variances), variances
        )
        weights = (
            update_variance(
                self.weights, self.jumps @ observed_squares, self.jumps @ expected_squares
            )
            ** 0.5
        )
        weights *= self.weights**0.5
        return Volatility(
            update_variance(self.base, observed_squares.sum(axis=0), expected_squares.sum(axis=0)),
            weights / weights.sum(),
            update_variance(
                self.jumps,
                observed_squares @ self.weights,
                penalty * expected_squares @ self.weights,
            ),
        )
