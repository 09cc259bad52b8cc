"""A filter's fields at every point of a grid. Names are dotted, as "models.1.process_noise"."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jaxeeg.core.base import Filter, Parameters, convert_to_array, list_hyperparameters
from jaxeeg.core.channels import get_channel_shape, validate_filter_and_signal
from jaxeeg.core.protocol import Pytree
from jaxeeg.errors import InputError


def replace_nested_field(node: Any, name: str, value: Any) -> Any:
    """Return `node` with the field at the dotted `name` replaced, validated by each enclosing class."""
    first, _, rest = name.partition(".")
    value = replace_nested_field(_get_child(node, first), rest, value) if rest else value
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return dataclasses.replace(node, **{first: value})
    if hasattr(node, "_replace"):
        return node._replace(**{first: value})
    return type(node)(
        value if leaf_index == int(first) else item for leaf_index, item in enumerate(node)
    )


def is_static(filter: Filter, name: str) -> bool:
    """Return whether the field at the dotted `name` is static. Raise `InputError` if it does not exist."""
    *path, last = name.split(".")
    try:
        owner = filter
        for key in path:
            owner = _get_child(owner, key)
        field = getattr(owner, "__dataclass_fields__", {}).get(last)
        if field or last in getattr(owner, "_fields", ()):
            return bool(field and field.metadata.get("static"))
    except (AttributeError, LookupError):
        pass
    field_names = ", ".join(leaf.name for leaf in list_hyperparameters(filter))
    raise InputError(f"{type(filter).__name__} has no field {name}; it has {field_names}")


def broadcast_to_grid(
    filter: Filter, signals: jax.Array, fields: Mapping[str, Any], array_module: Pytree
) -> tuple[Any, Any, dict[int, Any]]:
    """Return the filter at the first grid point, the signals, and the varying leaves (*grid, *channels,
    ...) by index.

    `array_module` is NumPy, whose broadcasting copies nothing, or `jax.numpy` under a transformation.
    """
    by_name = {name: convert_to_array(item) for name, item in fields.items()}
    for name, values in by_name.items():
        for value in values[::-1]:
            filter = replace_nested_field(filter, name, value)
            if value.ndim > 1:  # whether it must be a covariance is known only beside the signals
                validate_filter_and_signal(filter, signals)
    filter, signals = validate_filter_and_signal(filter, signals)
    channels, sizes = get_channel_shape(filter, signals), tuple(map(len, by_name.values()))
    leaves, varying_leaves = list(list_hyperparameters(filter, channels)), {}
    if unknown_names := by_name.keys() - {leaf.name for leaf in leaves}:
        raise InputError(f"{unknown_names.pop()} is not an array, so name the fields inside it")
    for leaf_index, (name, value, _, axes) in enumerate(leaves):
        if name in by_name or value.ndim > axes:
            shape = channels + value.shape[value.ndim - axes :]
            grid_shape = [
                size if item == name else 1 for item, size in zip(by_name, sizes, strict=True)
            ]
            values = array_module.asarray(by_name.get(name, value), value.dtype)
            values = values.reshape(*grid_shape, *(1,) * (len(shape) - value.ndim), *value.shape)
            varying_leaves[leaf_index] = array_module.broadcast_to(values, sizes + shape)
    return (
        filter.pinned(channels) if isinstance(filter, Parameters) else filter,
        signals,
        varying_leaves,
    )


def _get_child(node: Any, key: str) -> Any:
    return node[int(key)] if key.isdigit() else getattr(node, key)
