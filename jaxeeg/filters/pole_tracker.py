"""Follow one pole of a time-varying model with one Newton step a sample (Patomäki et al.)."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxeeg.core.base import Filter, Range, Scalar, declare_field, fraction, positive, static
from jaxeeg.errors import InputError
from jaxeeg.filters.predictor import Order, split_order

_RESTART_PERIOD = 16  # samples between re-seedings
_CONVERGED_STEP = 0.02  # a Newton step shorter than this has found a root
_MIN_IMAGINARY_PART = 1e-3  # from the real axis Newton's method could never leave


class PoleState(NamedTuple):
    iterates: Complex[Array, "2"]  # the pole, and a candidate that restarts from the seed
    age: Int[Array, ""]


class PoleOutputs(NamedTuple):
    poles: Complex[Array, ""]
    steps: Float[Array, ""]  # the length of Newton's step: about the distance left to a root


class PoleTracker(Filter):
    """z ← z − A(z) / A′(z), run over coefficients (..., time, p + q). It gives `poles`.

    A lone iterate can stick to the real axis or jump to another root. So it is kept in the upper
    half-plane, and its step is limited. A second iterate restarts from the seed every 16 samples, and
    replaces it on finding a root nearer to the seed.

    Attributes:
        order: That of the coefficients.
        frequency: The seed's, in cycles a sample.
        modulus: The seed's.
        max_step: The longest move in one sample.

    Example:
        truth = je.simulate.drifting_ar2(jax.random.key(0)).coefficients
        je.run(je.PoleTracker(2, frequency=0.2), truth).poles
    """

    order: Order = static()
    frequency: Scalar = declare_field(0.1, Range(0, 0.5, tuned=False))
    modulus: Scalar = fraction(0.95, tuned=False)
    max_step: Scalar = positive(0.15, tuned=False)

    sample_axes: ClassVar[int] = 1

    def compute_seed(self) -> jax.Array:
        return self.modulus * jnp.exp(2j * jnp.pi * self.frequency)

    def init(self, sample: jax.Array) -> PoleState:
        p, q = split_order(self.order)
        if sample.shape != (p + q,) or p < 2:
            raise InputError(
                f"order {self.order} needs p ≥ 2, and coefficients (..., time, {p + q})"
            )
        return PoleState(jnp.full(2, self.compute_seed()), jnp.int32(0))

    def step(self, state: PoleState, sample: jax.Array) -> tuple[PoleState, PoleOutputs]:
        z = state.iterates
        value, derivative = jnp.ones_like(z), jnp.zeros_like(z)
        for weight in sample[: split_order(self.order)[0]]:
            value, derivative = value * z - weight, derivative * z + value
        tiny = jnp.finfo(sample.dtype).eps ** 2
        newton_step = value * derivative.conj() / (_compute_squared_modulus(derivative) + tiny)
        length = jnp.sqrt(_compute_squared_modulus(newton_step) + tiny)
        z = z - newton_step * jnp.minimum(1, self.max_step / length)
        z = jax.lax.complex(z.real, jnp.maximum(jnp.abs(z.imag), _MIN_IMAGINARY_PART))

        is_restart_due = state.age == _RESTART_PERIOD - 1
        distance = _compute_squared_modulus(z - self.compute_seed())
        is_candidate_closer = (
            is_restart_due
            & (length[1] < _CONVERGED_STEP)
            & (distance[1] < distance[0] - _CONVERGED_STEP**2)
        )
        pole = jnp.where(is_candidate_closer, z[1], z[0])
        iterates = jnp.stack([pole, jnp.where(is_restart_due, self.compute_seed(), z[1])])
        return PoleState(iterates, jnp.where(is_restart_due, 0, state.age + 1)), PoleOutputs(
            pole, length[0]
        )


def _compute_squared_modulus(z: jax.Array) -> jax.Array:
    return z.real**2 + z.imag**2
