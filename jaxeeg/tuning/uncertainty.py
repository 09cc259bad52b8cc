"""Standard errors and covariances of tuned fields, from the curvature of the log-likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import get_channel_shape
from jaxeeg.errors import InputError
from jaxeeg.tuning.fields import SelectedFields
from jaxeeg.tuning.losses import LossName, sum_channel_losses
from jaxeeg.tuning.unconstrained import UnconstrainedParameters, constrained, unconstrain_fields

_MIN_CURVATURE = 1e-3  # a log or logit with less curvature than this is unknown to a factor of e³⁰


@jax.tree_util.register_pytree_node_class
class ByField(dict[str, jax.Array]):
    """A value for each field, by key or as an attribute."""

    def __getattr__(self, name: str) -> jax.Array:
        if name not in self:
            raise AttributeError(f"{name!r} was not tuned; these were: {', '.join(self)}")
        return self[name]

    def tree_flatten(self) -> tuple[list[jax.Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "ByField":
        return cls(zip(names, values, strict=True))


def estimate_uncertainty(
    filter: Filter,
    signal: jax.Array,
    inputs: jax.Array | None,
    skip: int,
    selected_fields: SelectedFields,
    loss: LossName,
) -> tuple[ByField, jax.Array]:
    """Return each field's standard errors, and the covariance of all entries in the order of `selected_fields`.

    They come from the inverse Hessian in the unconstrained parameters, by the delta method. A parameter
    on the boundary of its range is treated as fixed, and entries that depend on it get NaN.
    """
    channels = get_channel_shape(filter, signal)
    if loss == "squared" and signal.size > np.prod(signal.shape[: len(channels) + 1]):
        raise InputError(
            "standard errors for several observations need loss='gaussian' or 'student'"
        )
    unconstrained_parameters = unconstrain_fields(filter, channels, selected_fields)
    point, unravel = ravel_pytree(unconstrained_parameters)

    def compute_negative_log_likelihood(point: jax.Array) -> jax.Array:
        total, count = sum_channel_losses(constrained(unravel(point)), signal, loss, skip, inputs)
        # Least squares is the likelihood of errors with one unknown variance.
        return count.sum() / 2 * jnp.log(total.sum()) if loss == "squared" else total.sum()

    def ravel_fields(point: jax.Array) -> jax.Array:
        values = unravel(point).fields()
        return jnp.concatenate([values[name].ravel() for name, _ in selected_fields])

    identity = jnp.eye(point.size, dtype=point.dtype)
    gradients, hessian = jax.lax.map(
        lambda row: jax.jvp(jax.grad(compute_negative_log_likelihood), (point,), (row,)), identity
    )
    curvatures = jnp.diagonal(hessian)
    # Towards an edge the loss is linear in the exponential, so its slope equals its curvature.
    is_on_boundary = get_bounded_mask(unconstrained_parameters) & (
        (curvatures < _MIN_CURVATURE) | (jnp.abs(gradients[0]) > curvatures / 2)
    )
    scale = jnp.where(is_on_boundary, 0, jax.lax.rsqrt(curvatures))
    scaled_hessian = jnp.where(
        is_on_boundary | is_on_boundary[:, None], identity, scale[:, None] * hessian * scale
    )
    jacobian = jax.jacfwd(ravel_fields)(point)
    covariance_root = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(scaled_hessian).astype(jacobian.dtype), (jacobian * scale).T, lower=True
    )
    largest = jnp.abs(covariance_root).max(axis=0)  # a variance's variance may not fit in the type
    errors = largest * jnp.linalg.norm(
        covariance_root / jnp.where(largest == 0, 1, largest), axis=0
    )
    errors = jnp.where(((jacobian != 0) & is_on_boundary).any(axis=1), jnp.nan, errors)
    is_undetermined, shaped = (
        jnp.isnan(errors),
        [value.real for value in unconstrained_parameters.fields().values()],
    )
    covariance = jnp.matmul(covariance_root.conj().T, covariance_root, precision="highest")
    by_name = zip(dict(selected_fields), ravel_pytree(shaped)[1](errors), strict=True)
    return ByField(by_name), jnp.where(
        is_undetermined | is_undetermined[:, None], jnp.nan, covariance
    )


def get_bounded_mask(unconstrained_parameters: UnconstrainedParameters[Any]) -> np.ndarray:
    """Return a mask of the raveled unconstrained parameters that are logs or logits."""
    transforms = unconstrained_parameters.frame.transforms
    return np.concatenate(
        [
            transforms[name].get_bounded_mask(unconstrained_parameters.values[name].shape).ravel()
            for name in sorted(transforms)
        ]
    )
