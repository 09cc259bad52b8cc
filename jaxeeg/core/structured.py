"""Filters whose fields are vectors, matrices or time series, and whose samples are vectors."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxeeg.core.base import Filter, Parameters, get_field_range, list_hyperparameters
from jaxeeg.core.protocol import Names, Outputs, Pytree, Series, get_optional_method
from jaxeeg.errors import InputError


class Structured(Filter):
    """A filter whose field shapes alone do not distinguish a vector from per-channel scalars.

    One channel's value has the rank that the field declares as `axes`, or else the rank of its default.
    A covariance has rank up to 2, and a time series 1. Per-channel tuning records the ranks in
    `own_ranks`.
    """

    own_ranks: tuple[tuple[str, int], ...] = dataclasses.field(
        default=(), kw_only=True, repr=False, metadata={"static": True}
    )

    bridges_gaps: ClassVar[bool] = True
    partly_missing: ClassVar[bool] = True  # a sample counts though some of its entries are NaN
    tunes_undeclared: ClassVar[bool] = False
    best_loss: ClassVar[str] = "squared"  # what `tune` minimises unless told

    def get_value_rank(self, name: str, channels: tuple[int, ...] = ()) -> int:
        axes, value_range = np.ndim(getattr(self, name)), get_field_range(self, name)
        field = self.__dataclass_fields__[name]
        default = (
            field.default
            if field.default_factory is dataclasses.MISSING
            else field.default_factory()
        )
        candidate_ranks = (
            dict(self.own_ranks).get(name),
            value_range.axes,
            2 if value_range.covariance else None,
            1 if value_range.series else None,
            np.ndim(default)
            if field.metadata and default is not None and default is not dataclasses.MISSING
            else None,
        )
        return min(axes, next((rank for rank in candidate_ranks if rank is not None), axes))

    def get_value_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one channel's value of field `name`."""
        shape = np.shape(getattr(self, name))
        return shape[len(shape) - self.get_value_rank(name) :]

    def pinned(self, channels: tuple[int, ...]) -> Self:
        ranks = [
            (leaf.name, leaf.get_value_rank)
            for leaf in list_hyperparameters(self)
            if "." not in leaf.name
        ]
        return super().pinned(channels).replace_unchecked(own_ranks=tuple(ranks))

    def replace(self, **changes: Any) -> Self:
        def has_new_shape(name: str) -> bool:
            new = changes.get(name, old := getattr(self, name))
            return isinstance(new, Parameters) or np.shape(new) != np.shape(old)

        ranks = tuple(rank for rank in self.own_ranks if not has_new_shape(rank[0]))
        return super().replace(**{"own_ranks": ranks} | changes)

    def precompute(self, sample: jax.Array) -> Any:
        """Return an equivalent one-channel filter with the computations that all steps share done in advance."""
        return self.map_submodules(lambda submodule: precompute_filter(submodule, sample))

    def whole(
        self, state: Pytree, series: Series, store: Names, parallel: bool
    ) -> tuple[Pytree, Outputs] | None:
        """Return the last state and the named outputs, or None to have the driver scan over `step`."""
        return None


def precompute_filter(filter: Any, sample: jax.Array) -> Any:
    return method(sample) if (method := get_optional_method(filter, "precompute")) else filter


def index_time(values: jax.Array, time_index: jax.Array) -> jax.Array:
    """Return `values[time_index]`, or a scalar `values` itself. The driver rejects an index past the end."""
    if not values.ndim:
        return values
    return jax.lax.dynamic_index_in_dim(
        values, time_index, keepdims=False, allow_negative_indices=False
    )


def count_missing_values(
    filter: Filter, state: Pytree, length: int, channels: tuple[int, ...] = ()
) -> dict[str, jax.Array]:
    """Return, per time-varying field, how many values it lacks for `length` more samples from `state`."""
    sizes = {
        leaf.name.removesuffix(".values"): np.shape(leaf.value)[-leaf.get_value_rank]
        for leaf in list_hyperparameters(filter, channels)
        if leaf.allowed.series and leaf.get_value_rank
    }
    for name, size in sizes.items():
        if size < length:
            raise InputError(f"{name} has {size} values for {length} samples")
    time_indices = [
        leaf
        for path, leaf in jax.tree.leaves_with_path(state)
        if path and getattr(path[-1], "name", "") == "time_index"
    ]
    return {name: time_indices[0] + length - size for name, size in sizes.items() if time_indices}
