"""Bijections between a hyperparameter's range and unconstrained real parameters, with one class per kind of range."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Hyperparameter

_BOUNDARY_MARGIN = 1e-6  # a start on the edge of a bounded range moves this far inside
_ZERO_START = 1e-8  # and a variance of zero starts here, or this far below its largest neighbour


class Transform:
    """The identity, for an unbounded real value."""

    scales = False  # whether moving the bounded numbers alike multiplies the value

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return value

    def constrain(self, parameters: jax.Array) -> jax.Array:
        """Return the value for these `parameters`. It is in the range for any input."""
        return parameters

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        """Return the log determinant of the Jacobian of `constrain`."""
        return jnp.zeros((), parameters.dtype)

    def apply_step(self, parameters: jax.Array, step: jax.Array) -> jax.Array:
        """Return `parameters` after a coordinate-search `step` in the bounded ones."""
        return parameters + step

    def get_bounded_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a mask of the parameters that are logs or logits, in which the loss flattens towards a bound."""
        return np.zeros(shape, bool)


class _Complex(Transform):
    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.stack([value.real, value.imag], axis=-1)

    def constrain(self, parameters: jax.Array) -> jax.Array:
        return jax.lax.complex(parameters[..., 0], parameters[..., 1])


class _Bounded(Transform):
    def get_bounded_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.ones(shape, bool)


class _Log(_Bounded):
    """The log of the distance from a lower `bound`, or from an upper one if `sign` is −1."""

    scales = True

    def __init__(self, bound: float, sign: int) -> None:
        self.bound, self.sign = bound, sign

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.log(_replace_nonpositive(self.sign * (value.real - self.bound)))

    def constrain(self, parameters: jax.Array) -> jax.Array:
        minimum = (
            2 * jnp.finfo(parameters.dtype).eps * abs(self.bound)
        )  # rounding must not reach it
        return self.bound + self.sign * jnp.maximum(jnp.exp(_clip_logs(parameters)), minimum)

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        return parameters.sum()


class _Logit(_Bounded):
    def __init__(self, low: float, high: float) -> None:
        self.low, self.width = low, high - low

    def unconstrain(self, value: jax.Array) -> jax.Array:
        fraction = (value - self.low) / self.width
        is_inside = (fraction > 0) & (fraction < 1)
        return jax.scipy.special.logit(
            jnp.where(
                is_inside, fraction, jnp.clip(fraction, _BOUNDARY_MARGIN, 1 - _BOUNDARY_MARGIN)
            )
        )

    def constrain(self, parameters: jax.Array) -> jax.Array:
        limits = jnp.finfo(parameters.dtype)
        minimum = 0 if self.low == 0 else 2 * limits.eps  # rounding must not reach a bound
        fraction = jnp.clip(jax.nn.sigmoid(_clip_logs(parameters)), minimum, 1 - 2 * limits.eps)
        return self.low + self.width * fraction

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        return (
            math.log(self.width) + jax.nn.log_sigmoid(parameters) + jax.nn.log_sigmoid(-parameters)
        ).sum()


class _Cholesky(Transform):
    """For D L Lᴴ D with L unit lower triangular: log D², then L's entries below its diagonal."""

    scales = True

    def __init__(self, size: int, entries: Transform) -> None:
        self.size, self.entries, self.below = size, entries, np.tril_indices(size, -1)
        self.parts = 1 + isinstance(entries, _Complex)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        identity = jnp.eye(self.size, dtype=value.dtype)
        diagonal = _replace_nonpositive(jnp.diagonal(value, axis1=-2, axis2=-1).real)
        exact, regularised = (
            jnp.linalg.cholesky(value * (1 - identity) + inflation * diagonal[..., None] * identity)
            for inflation in (1, 1 + _BOUNDARY_MARGIN)
        )
        definite = jnp.diagonal(exact, axis1=-2, axis2=-1).real ** 2 > _BOUNDARY_MARGIN * diagonal
        factor = jnp.where(definite.all(axis=-1)[..., None, None], exact, regularised)
        scales = jnp.diagonal(factor, axis1=-2, axis2=-1).real
        below = self.entries.unconstrain((factor / scales[..., None])[..., *self.below])
        flat = below.reshape(*scales.shape[:-1], self.parts * len(self.below[0]))
        return jnp.concatenate([2 * jnp.log(scales), flat], axis=-1)

    def constrain(self, parameters: jax.Array) -> jax.Array:
        channels, logs, below = (
            parameters.shape[:-1],
            parameters[..., : self.size],
            parameters[..., self.size :],
        )
        pairs = (*channels, len(self.below[0]), 2)
        below = self.entries.constrain(below.reshape(pairs) if self.parts == 2 else below)
        unit = jnp.tile(jnp.eye(self.size, dtype=below.dtype), (*channels, 1, 1))
        factor = jnp.exp(_clip_logs(logs) / 2)[..., None] * unit.at[..., *self.below].set(below)
        product = jnp.matmul(factor, factor.conj().mT, precision="highest")
        return (product + product.conj().mT) / 2

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        return (1 + self.parts * (self.size - 1) / 2) * parameters[..., : self.size].sum()

    def apply_step(self, parameters: jax.Array, step: jax.Array) -> jax.Array:
        """Upwards it adds independent noise: scaling a row would leave a singular matrix so."""
        logs, rise = parameters[..., : self.size], jnp.maximum(step[..., : self.size], 0)
        added = jnp.exp(_clip_logs(logs + rise)) - jnp.exp(_clip_logs(logs))
        widened = self.constrain(parameters) + added[..., None] * jnp.eye(
            self.size, dtype=parameters.dtype
        )
        return jnp.where(
            rise.any(axis=-1, keepdims=True), self.unconstrain(widened), parameters + step
        )

    def get_bounded_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(shape[-1]) < self.size, shape)


class _Odds(Transform):
    """For a square matrix of log odds: the other entries of each row, against the diagonal's."""

    def __init__(self, size: int) -> None:
        self.size, self.others = size, np.nonzero(~np.eye(size, dtype=bool))

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return (value - jnp.diagonal(value, axis1=-2, axis2=-1)[..., None])[..., *self.others]

    def constrain(self, parameters: jax.Array) -> jax.Array:
        odds = jnp.zeros((*parameters.shape[:-1], self.size, self.size), parameters.dtype)
        return odds.at[..., *self.others].set(parameters)


class _Probabilities(_Bounded):
    """For a square matrix whose rows sum to 1."""

    def __init__(self, size: int) -> None:
        self.odds = _Odds(size)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.odds.unconstrain(jnp.log(jnp.where(value > 0, value, _BOUNDARY_MARGIN)))

    def constrain(self, parameters: jax.Array) -> jax.Array:
        return jax.nn.softmax(self.odds.constrain(_clip_logs(parameters)))

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        return jax.nn.log_softmax(self.odds.constrain(parameters)).sum()


class Masked(Transform):
    """Transforms only the entries in `mask`. The others keep their `fixed_values`."""

    def __init__(self, entries: Transform, fixed_values: jax.Array, mask: np.ndarray) -> None:
        self.entries, self.fixed_values, self.free_indices = (
            entries,
            fixed_values,
            (..., *np.nonzero(mask)),
        )
        self.mask, self.scales = mask, entries.scales

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.entries.unconstrain(value[self.free_indices])

    def constrain(self, parameters: jax.Array) -> jax.Array:
        free_values = self.entries.constrain(parameters)
        return self.fixed_values.astype(free_values.dtype).at[self.free_indices].set(free_values)

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        return self.entries.log_jacobian(parameters)

    def get_bounded_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.entries.get_bounded_mask(shape)


class _Blocks(Masked):
    """For a covariance of which whole blocks are free. Its Cholesky factor has the same blocks."""

    def __init__(self, fixed_values: jax.Array, mask: np.ndarray) -> None:
        super().__init__(full_transform := _Cholesky(len(mask), Transform()), fixed_values, mask)
        self.parameter_mask = np.concatenate([np.diagonal(mask), mask[full_transform.below]])

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return self.entries.unconstrain(value)[..., self.parameter_mask]

    def constrain(self, parameters: jax.Array) -> jax.Array:
        all_parameters = (
            jnp.zeros((*parameters.shape[:-1], len(self.parameter_mask)), parameters.dtype)
            .at[..., self.parameter_mask]
            .set(parameters)
        )
        return jnp.where(
            self.mask,
            self.entries.constrain(all_parameters),
            self.fixed_values.astype(parameters.dtype),
        )

    def log_jacobian(self, parameters: jax.Array) -> jax.Array:
        sizes = self.mask.sum(axis=1)[np.diagonal(self.mask)]
        return ((sizes + 1) / 2 * parameters[..., : len(sizes)]).sum().astype(parameters.dtype)

    def get_bounded_mask(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(shape[-1]) < np.trace(self.mask), shape)


def create_masked_transform(leaf: Hyperparameter, mask: np.ndarray) -> Masked:
    if leaf.allowed.covariance and leaf.get_value_rank == 2 and np.triu(mask, 1).any():
        return _Blocks(1.0 * jnp.asarray(leaf.value), mask)
    entries = select_transform(
        leaf._replace(get_value_rank=1)
    )  # of a covariance, only variances are free
    return Masked(entries, 1.0 * jnp.asarray(leaf.value), mask)


def select_transform(leaf: Hyperparameter) -> Transform:
    value_range = leaf.allowed
    entries = _Complex() if jnp.iscomplexobj(leaf.value) else Transform()
    if value_range.covariance and leaf.get_value_rank == 2:
        return _Cholesky(np.shape(leaf.value)[-1], entries)
    if value_range.rows:
        return (_Odds if value_range.rows == "odds" else _Probabilities)(np.shape(leaf.value)[-1])
    if math.isinf(value_range.low):
        return entries if math.isinf(value_range.high) else _Log(value_range.high, -1)
    return (
        _Log(value_range.low, 1)
        if math.isinf(value_range.high)
        else _Logit(value_range.low, value_range.high)
    )


def _clip_logs(logs: jax.Array) -> jax.Array:
    limit = 0.8 * math.log(jnp.finfo(logs.dtype).max)
    return jnp.clip(logs, -limit, limit)


def _replace_nonpositive(value: jax.Array) -> jax.Array:
    largest = value.max()
    return jnp.where(value > 0, value, _ZERO_START * jnp.where(largest > 0, largest, 1))
