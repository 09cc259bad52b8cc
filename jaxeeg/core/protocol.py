"""The optional methods of a filter, beyond `init` and `step`. Callers test for a method, not for a type.

None is defined on `Filter`, so a user's filter can use these names for its fields.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxeeg.errors import InputError

Pytree = Any  # any nesting of arrays, such as a state
Outputs = dict[str, jax.Array]
Series = tuple[jax.Array, jax.Array | None]  # one channel's samples, and any inputs
Names = Sequence[str] | None  # of the outputs to keep; None for all


class OptionalMethods(Protocol):
    """The signatures of the optional methods. Each handles one channel, unless it says otherwise."""

    def precompute(self, sample: jax.Array) -> Any:
        """Return an equivalent filter with the computations that all steps share done in advance."""

    def specialise(self) -> Any:
        """Return an equivalent filter whose class records structure that only concrete values show."""

    def convert_closures(self, sample: jax.Array, inputs: jax.Array | None) -> Any:
        """Return an equivalent filter with the tracers that its functions close over as pytree leaves."""

    def diagnose_run(self, series: Series, state: Pytree, failed: bool) -> None:
        """Raise or warn after a concrete run of all channels from `state`. `failed` means that it ended in NaN."""

    def check_outputs(self, signal: jax.Array, outputs: Outputs) -> None:
        """After `run` or `smooth` of all channels, outside any transformation: warn of divergence."""

    def whole(
        self, state: Pytree, series: Series, store: Names, parallel: bool
    ) -> tuple[Pytree, Outputs]:
        """Return the last state and the outputs, computed faster than by a scan over `step`."""

    def smoothed(
        self, state: Pytree, series: Series, store: Names, parallel: bool
    ) -> tuple[Pytree, Outputs]:
        """Return the last filtered state, and the outputs conditioned on all samples."""

    def iterated(
        self, state: Pytree, series: Series, store: Names, iterations: int, path: jax.Array | None
    ) -> tuple[Pytree, Outputs]:
        """Like `smoothed`, linearised about `path` if given, and then `iterations` times about its own result."""

    def smoothed_block(
        self, state: Pytree, series: Series, message: jax.Array | None
    ) -> tuple[Pytree, Outputs, jax.Array]:
        """Smooth one block given the backward message of the later blocks, and also return this block's message."""

    def lagged_step(
        self, state: Pytree, *step_inputs: jax.Array | None
    ) -> tuple[Pytree, Any, Pytree]:
        """Run `step`, and also return the record of that step which `lagged` needs."""

    def lagged(self, state: Pytree, output: Any, recent: Pytree) -> NamedTuple:
        """Return the smoothed outputs for the time before the `recent` steps, which are stacked newest first."""

    def as_model(self, series: Series) -> tuple[Any, Pytree, Series]:
        """Return a linear-Gaussian model with the same posterior, its initial state, and its series."""

    def drawn(
        self, series: Series, key: jax.Array, count: int, stride: int
    ) -> tuple[jax.Array, jax.Array]:
        """Return posterior paths (time, count, states) faster than through `as_model`, and whether they
        are accurate.
        """

    def get_diffuse_mask(self, series: Series) -> Any:
        """Return a mask of the states with a diffuse prior. Each costs one degree of freedom."""

    def ahead(self, state: Pytree, horizon: int) -> jax.Array:
        """Return the forecast of the sample `horizon` steps after the last."""

    def scored(self, observed: jax.Array, inputs: jax.Array | None) -> jax.Array:
        """Return a mask of the observed samples whose errors count in a loss."""

    def rescale_fields(self, gain: jax.Array, input_gain: jax.Array) -> dict[str, jax.Array]:
        """Return the fields that have a unit, rescaled for these factors on the power of the signal and inputs."""

    def forgetting_rate(self, weakest: float, power: float) -> float:
        """Return the fraction of an old error that decays per sample, in the slowest direction.

        The regressors' covariance has `weakest` as its least eigenvalue, and `power` on its diagonal.
        """


def get_optional_method(filter: object, name: str) -> Callable[..., Any] | None:
    """Return the method `name` of `OptionalMethods` if `filter` has it, and None otherwise."""
    assert name in vars(OptionalMethods)
    return method if callable(method := getattr(filter, name, None)) else None


def get_required_method(filter: object, name: str) -> Callable[..., Any]:
    """Return the method `name` of `OptionalMethods`, or raise `InputError` if `filter` lacks it."""
    if (method := get_optional_method(filter, name)) is None:
        raise InputError(
            f"only a Kalman filter or a linear-Gaussian model can do this, not {type(filter).__name__}"
            f", which has no method {name}"
        )
    return method


def compute_scored_mask(filter: object, observed: jax.Array, inputs: jax.Array | None) -> jax.Array:
    """Return the mask of samples that count in a loss: by default, those observed with finite inputs."""
    if method := get_optional_method(filter, "scored"):
        return method(observed, inputs)
    if inputs is None:
        return observed
    return observed & jnp.isfinite(inputs).all(axis=1).reshape(-1, *(1,) * (observed.ndim - 1))
