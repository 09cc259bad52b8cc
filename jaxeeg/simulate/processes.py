"""Time-varying ARMA processes whose coefficients are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxeeg.filters.predictor import Order, dot, shift_regressor
from jaxeeg.spectral.poles import coefficients_from_poles
from jaxeeg.spectral.spectrum import split_coefficients


class Simulation(NamedTuple):
    """A signal and the coefficients that made it."""

    signal: Float[Array, "time"]
    coefficients: Float[Array, "time order"]


def arma(
    key: jax.Array, coefficients: ArrayLike, *, order: Order | None = None, noise: float = 1.0
) -> Simulation:
    """zₜ = θₜ·φₜ + eₜ for `coefficients` (time, p + q), with e of standard deviation `noise`.

    Args:
        key: A JAX random key.
        coefficients: (time, p + q).
        order: (p, q); by default all are AR weights.
        noise: In the signal's unit.

    Returns:
        The `signal` (time,) and the `coefficients`.

    Example:
        je.simulate.arma(jax.random.key(0), np.tile([1.2, -0.7], (1024, 1))).signal
    """
    ar, ma = split_coefficients(coefficients, order)
    weights = jnp.concatenate([ar, ma], axis=-1)

    def step(
        regressor: jax.Array, step_inputs: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        sample = dot(step_inputs[0], regressor) + step_inputs[1]
        return shift_regressor(
            regressor, sample, step_inputs[1], (ar.shape[-1], ma.shape[-1])
        ), sample

    errors = noise * jax.random.normal(key, weights.shape[:1], weights.dtype)
    _, signal = lax.scan(step, jnp.zeros(weights.shape[1], weights.dtype), (weights, errors))
    return Simulation(signal, weights)


def drifting_ar2(key: jax.Array, length: int = 1024) -> Simulation:
    """An AR(2) whose root swings in modulus and angle, after Tarvainen's first simulation.

    Args:
        key: A JAX random key.
        length: In samples.

    Returns:
        The `signal` (length,) and its `coefficients` (length, 2).

    Example:
        signal, truth = je.simulate.drifting_ar2(jax.random.key(0))
    """
    phase = jnp.pi * jnp.arange(length) / length
    angle = jnp.pi * (0.4 + 0.2 * jnp.sin(4 * phase))
    root = (0.85 + 0.1 * jnp.sin(3 * phase)) * jnp.exp(1j * angle)
    return arma(key, coefficients_from_poles(jnp.stack([root, root.conj()], axis=-1)))


def alpha_transition(key: jax.Array, length: int = 1024, width: float = 10.0) -> Simulation:
    """An AR(5) whose alpha root sharpens halfway, after Tarvainen's second simulation.

    The change is a logistic curve with a scale of `width` samples. The root goes from modulus 0.75
    at 0.33π to 0.96 at 0.38π. The paper prints only the last angle; the other values are ours.

    Args:
        key: A JAX random key.
        length: In samples.
        width: In samples.

    Returns:
        The `signal` (length,) and its `coefficients` (length, 5).

    Example:
        signal, truth = je.simulate.alpha_transition(jax.random.key(0))
    """
    transition = jax.nn.sigmoid((jnp.arange(length) - length / 2) / width)
    alpha = (0.75 + 0.21 * transition) * jnp.exp(1j * jnp.pi * (0.33 + 0.05 * transition))
    beta = jnp.full_like(alpha, 0.6 * jnp.exp(0.72j * jnp.pi))
    roots = [alpha, alpha.conj(), beta, beta.conj(), jnp.full_like(alpha, 0.8)]
    return arma(key, coefficients_from_poles(jnp.stack(roots, axis=-1)))


def random_walk_ar(
    key: jax.Array, start: ArrayLike, length: int, process_noise: float
) -> Simulation:
    """An AR process with random-walk coefficients, as `Kalman` assumes. It is unstable unless `length` ·
    `process_noise` is small.

    Args:
        key: A JAX random key.
        start: The first coefficients, (p,).
        length: In samples.
        process_noise: The variance of each one's step.

    Returns:
        The `signal` (length,) and its `coefficients` (length, p).

    Example:
        je.simulate.random_walk_ar(jax.random.key(0), np.array([1.2, -0.7]), 1024, 1e-6)
    """
    walk_key, noise_key = jax.random.split(key)
    start = jnp.asarray(start)
    steps = jax.random.normal(walk_key, (length, len(start)), start.dtype)
    return arma(noise_key, start + jnp.sqrt(process_noise) * jnp.cumsum(steps, axis=0))
