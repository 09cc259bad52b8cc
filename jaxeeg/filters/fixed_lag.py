"""The fixed-lag smoother: the smoother's accuracy for a stated delay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.base import static
from jaxeeg.core.driver import pack_step_arguments
from jaxeeg.core.protocol import (
    Pytree,
    Series,
    compute_scored_mask,
    get_optional_method,
    get_required_method,
)
from jaxeeg.core.structured import Structured
from jaxeeg.errors import InputError

MAX_LAG = 100_000


class FixedLagSmoother(Structured):
    """At sample t, its `coefficients` are θ for t − `lag`, given all samples up to t.

    For a model they are `states`, and `covariances` if stored. Until `lag` samples have passed,
    they are for the time before the first sample. It runs the smoother's backward pass over the
    last `lag` samples, so its cost grows with `lag`.

    Attributes:
        kalman: A `Kalman` predictor, or a model.
        lag: In samples.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.FixedLagSmoother(je.Kalman(2), lag=10), signal).coefficients
    """

    kalman: Any  # a `Kalman` predictor or a model
    lag: int = static(40)

    def __post_init__(self) -> None:
        get_required_method(self.kalman, "lagged")
        if not 0 <= self.lag <= MAX_LAG:
            raise InputError(f"lag must lie in [0, {MAX_LAG}] samples, not {self.lag}")

    @property
    def sample_axes(self) -> int:  # type: ignore[override]
        return self.kalman.sample_axes

    @property
    def stored(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return getattr(self.kalman, "stored_lagged", None)

    def init(self, sample: jax.Array, inputs: jax.Array | None = None) -> Pytree:
        state = self.kalman.init(*pack_step_arguments(sample, inputs))
        record = jax.eval_shape(self.kalman.lagged_step, state, sample, inputs)[2]
        return state, jax.tree.map(
            lambda leaf: jnp.zeros((self.lag, *leaf.shape), leaf.dtype), record
        )

    def step(
        self, state: Pytree, sample: jax.Array, inputs: jax.Array | None = None
    ) -> tuple[Pytree, NamedTuple]:
        filtered, output, record = self.kalman.lagged_step(state[0], sample, inputs)
        recent = jax.tree.map(
            lambda latest, past: jnp.concatenate([latest[None], past])[: self.lag], record, state[1]
        )
        return (filtered, recent), self.kalman.lagged(filtered, output, recent)

    def diagnose_run(self, series: Series, state: Pytree, failed: bool) -> None:
        if method := get_optional_method(self.kalman, "diagnose_run"):
            method(series, state and state[0], failed)

    def scored(self, observed: jax.Array, inputs: jax.Array | None) -> jax.Array:
        """Return a mask of the samples whose errors count in a loss. With inputs, it is the inner filter's."""
        return observed if inputs is None else compute_scored_mask(self.kalman, observed, inputs)
