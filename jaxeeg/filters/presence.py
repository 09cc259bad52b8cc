"""A two-state hidden Markov model of whether a component is present.

With the odds O of presence, and a probability p of switching in either direction:

    Oₜ = Λₜ ((1 − p) Oₜ₋₁ + p) / (p Oₜ₋₁ + 1 − p)

Λ is the sample's likelihood ratio of presence to absence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.base import Filter, Scalar, fraction
from jaxeeg.core.driver import create_parallel_error, run_channel, select_output_names
from jaxeeg.core.protocol import Names, Outputs, Series


class _PresenceOutputs(NamedTuple):
    log_odds: jax.Array


class Presence(Filter):
    """Filters samples of log Λ into the log odds of presence.

    The component is absent before the first sample and, for the smoother, after the last. So an episode
    needs evidence of about −2 log p at any position.
    """

    switching: Scalar = fraction(0.01)

    def init(self, sample: jax.Array) -> jax.Array:
        return jnp.full_like(sample, -jnp.inf)

    def step(self, state: jax.Array, sample: jax.Array) -> tuple[jax.Array, _PresenceOutputs]:
        switching_log_odds = jnp.log(self.switching) - jnp.log1p(-self.switching)
        log_odds = (
            sample
            + jnp.logaddexp(state, switching_log_odds)
            - jnp.logaddexp(state + switching_log_odds, 0)
        )
        return log_odds, _PresenceOutputs(log_odds)

    def smoothed(
        self, state: jax.Array, series: Series, store: Names, parallel: bool
    ) -> tuple[jax.Array, Outputs]:
        """Add the forward and backward log odds, as the chain is reversible, and subtract the sample that
        both include.
        """
        if parallel:
            raise create_parallel_error(self)
        evidence = jnp.nan_to_num(series[0])
        passes = jax.vmap(
            lambda log_ratios, initial_state: run_channel(self, log_ratios, initial_state, None)
        )(jnp.stack([evidence, evidence[::-1]]), jnp.stack([state, self.init(state)]))
        outputs = {"log_odds": passes.log_odds[0] + passes.log_odds[1, ::-1] - evidence}
        return passes.state[0], {
            name: outputs[name] for name in select_output_names(store, outputs)
        }
