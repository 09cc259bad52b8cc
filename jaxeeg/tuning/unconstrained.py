"""A filter's chosen fields as free real numbers, for any optimiser or sampler."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Hyperparameter, Parameters, list_hyperparameters
from jaxeeg.errors import InputError
from jaxeeg.tuning.fields import Fields, SelectedFields, select_fields
from jaxeeg.tuning.transforms import Masked, Transform, create_masked_transform, select_transform


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """All that stays fixed. Two are equal if their filters differ in the chosen fields' values alone."""

    filter: Any
    channels: tuple[int, ...]
    transforms: dict[str, Transform]

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        def get_leaf_key(leaf: Hyperparameter) -> Any:
            if isinstance(leaf.value, jax.core.Tracer):
                return id(leaf.value)
            value, transform = np.asarray(leaf.value), self.transforms.get(leaf.name)
            if isinstance(transform, Masked):
                return (
                    value.shape,
                    value.dtype,
                    transform.mask.tobytes(),
                    value[..., ~transform.mask].tobytes(),
                )
            return value.shape, value.dtype, transform is not None or value.tobytes()

        leaves = map(get_leaf_key, list_hyperparameters(self.filter, self.channels))
        return jax.tree.structure(self.filter), self.channels, tuple(self.transforms), *leaves

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnconstrainedParameters[F]:
    """A pytree whose only leaves are `values`: the unconstrained parameters of each selected field, by name."""

    values: dict[str, jax.Array]
    frame: Frame = dataclasses.field(repr=False, metadata={"static": True})

    def fields(self) -> dict[str, jax.Array]:
        """Return the selected fields' constrained values."""
        return {
            name: transform.constrain(self.values[name])
            for name, transform in self.frame.transforms.items()
        }

    def log_jacobian(self) -> jax.Array:
        """Add this to a log density over the fields, to have one over the free numbers."""
        transforms = self.frame.transforms.items()
        return jnp.asarray(
            sum(transform.log_jacobian(self.values[name]) for name, transform in transforms)
        )


def unconstrained[F](filter: F, fields: Fields = None) -> UnconstrainedParameters[F]:
    """The fields that `tune` would fit, or those named, on its log, logit or Cholesky scales.

    Any values of the result's leaves make a valid filter. The other fields are not among them,
    so the result may go into `jit` or `vmap`, but one that is made there may not be returned.
    `fields` may hold masks, as for `tune`. A value on the edge of its range, such as a variance of 0,
    moves just inside.

    Args:
        filter: Any filter or model.
        fields: Names, or masks by name.

    Returns:
        A pytree whose leaves are the free numbers, for any optimiser.

    Example:
        free = je.unconstrained(je.RLS(2, 0.9))
        je.constrained(jax.tree.map(lambda leaf: leaf + 1, free))
    """
    return unconstrain_fields(filter, (), select_fields(filter, (), fields))


def constrained[F](free: UnconstrainedParameters[F]) -> F:
    """The filter that these free numbers stand for. It is differentiable in them.

    Args:
        free: From `unconstrained`, with any values in its leaves.

    Returns:
        A filter of the kind that `unconstrained` was given.

    Example:
        je.constrained(je.unconstrained(je.RLS(2, 0.9))).forgetting
    """
    if not isinstance(free, UnconstrainedParameters):
        raise InputError(
            f"constrained takes what je.unconstrained gives, not {type(free).__name__}"
        )
    filter: F = replace_values(free.frame.filter, free.frame.channels, free.fields())
    return filter


def unconstrain_fields[F](
    filter: F, channels: tuple[int, ...], selected_fields: SelectedFields
) -> UnconstrainedParameters[F]:
    """Return the unconstrained parameters of `selected_fields`, for a signal with batch shape `channels`."""
    leaves = {leaf.name: leaf for leaf in list_hyperparameters(filter, channels)}
    transforms = {
        name: create_masked_transform(leaves[name], np.reshape(mask.flags, mask.shape))
        if mask
        else select_transform(leaves[name])
        for name, mask in selected_fields
    }
    values = {
        name: transform.unconstrain(1.0 * jnp.asarray(leaves[name].value))
        for name, transform in transforms.items()
    }
    # A weak type would turn strong at an optimiser's first step, and compile its loop again.
    values = {name: value.astype(value.dtype) for name, value in values.items()}
    return UnconstrainedParameters(values, Frame(filter, channels, transforms))


def replace_values(filter: Any, channels: tuple[int, ...], values: dict[str, Any]) -> Any:
    """Return `filter` with the named leaves replaced, projected onto any constraints between fields."""
    leaves = [values.get(leaf.name, leaf.value) for leaf in list_hyperparameters(filter, channels)]
    changed = jax.tree.unflatten(jax.tree.structure(filter), leaves)
    return changed.projected() if isinstance(changed, Parameters) else changed
