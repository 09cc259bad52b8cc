"""Apply a one-channel function to every channel, with hyperparameters shared or by channel."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxeeg.core.base import Filter, check_covariance, list_hyperparameters
from jaxeeg.core.protocol import Pytree, get_optional_method
from jaxeeg.core.samples import convert_to_samples, fill_masked_with_nan
from jaxeeg.core.structured import Structured
from jaxeeg.errors import InputError

CPU_BATCH_SIZE = 4  # channels per vectorised loop; a larger batch exceeds the CPU cache
_SHAPE_HINT = "; for a value at each time, je.varying; and declare a model's own vector with axes=1"


def can_broadcast(shape: tuple[int, ...], channels: tuple[int, ...]) -> bool:
    """Return whether `shape` broadcasts to the batch shape `channels`."""
    pairs = zip(shape[::-1], channels[::-1], strict=False)
    return len(shape) <= len(channels) and all(
        size in (1, channel_size) for size, channel_size in pairs
    )


def get_channel_shape(filter: Filter, signal: jax.Array) -> tuple[int, ...]:
    """Return the batch shape of `signal`: its axes before time."""
    return signal.shape[: signal.ndim - 1 - getattr(filter, "sample_axes", 0)]


def validate_filter_and_signal(filter: Any, signal: Any) -> tuple[Any, jax.Array]:
    """Check that the shapes of `filter` and `signal` agree, and cast both to the signal's float type.

    Every leaf becomes an array of that type, so a new hyperparameter value does not recompile.
    """
    if isinstance(filter, type) or not hasattr(filter, "step"):
        raise InputError(f"the first argument must be a filter such as je.Kalman(8), not {filter}")
    for name in {"init", "step"} & getattr(filter, "__dataclass_fields__", {}).keys():
        raise InputError(
            f"{type(filter).__name__} needs a method {name}, so give the field {name!r} another name"
        )
    signal = _use_automatic_mesh_axes(convert_to_samples(signal))
    if any(map(jnp.iscomplexobj, jax.tree.leaves(filter))):
        signal = signal + 0j
    if not jnp.issubdtype(signal.dtype, jnp.inexact) or signal.dtype.itemsize < 4:
        signal = signal.astype(float)
    min_rank = 1 + getattr(filter, "sample_axes", 0)
    if signal.ndim == 1 and min_rank == 2 and isinstance(filter, Structured):
        signal = signal[:, None]
    if signal.ndim < min_rank:
        layout = "(..., time)" if min_rank == 1 else "(..., time, coordinates)"
        raise InputError(f"the signal must have shape {layout}, not {signal.shape}")

    channels = get_channel_shape(filter, signal)
    if channels and isinstance(filter, Structured) and not filter.own_ranks:
        _check_not_stacked(filter, channels)
    leaves = []
    for name, value, value_range, value_rank in list_hyperparameters(filter, channels):
        shape = np.shape(value)
        if not can_broadcast(shape[: len(shape) - value_rank], channels):
            raise InputError(
                f"{name} has shape {shape}, which does not fit channels of shape {channels}; "
                "to try several values on one signal, use jax.vmap"
                + _SHAPE_HINT
                * isinstance(filter, Structured)
            )
        if value_range.covariance and value_rank == 2:
            check_covariance(name, value)
        elif value_range.covariance and len(shape) >= 2:
            value_range.check(name, value.reshape(-1))
        dtype = signal.dtype if jnp.iscomplexobj(value) else jnp.finfo(signal.dtype).dtype
        leaves.append((jnp if isinstance(value, jax.Array) else np).asarray(value, dtype))
    return jax.tree.unflatten(jax.tree.structure(filter), leaves), signal


def _check_not_stacked(filter: Structured, channels: tuple[int, ...]) -> None:
    """Reject a filter stacked by `vmap`, whose per-channel variances could be read as one diagonal."""
    leaves = list(list_hyperparameters(filter, channels))
    shared = [leaf for leaf in leaves if np.ndim(leaf.value) == leaf.get_value_rank]
    is_stacked = all(np.shape(leaf.value)[: len(channels)] == channels for leaf in leaves)
    ambiguous_names = [leaf.name for leaf in shared if leaf.allowed.covariance]
    if is_stacked and ambiguous_names and len(shared) < len(leaves):
        raise InputError(
            f"every field starts with the channels' shape {channels}, so {ambiguous_names[0]} could be one "
            "covariance or a variance for each channel; apply models that jax.vmap made with "
            "jax.vmap, or give each channel a whole matrix"
        )


def _use_automatic_mesh_axes(signal: jax.Array) -> jax.Array:
    """Reshard `signal` from explicit mesh axes, which the driver's reshapes do not support, to automatic ones."""
    sharding = None if isinstance(signal, jax.core.Tracer) else signal.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return signal
    if not jax.sharding.get_abstract_mesh().empty:
        return signal
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
    return jax.device_put(signal, NamedSharding(mesh, sharding.spec))


def validate_inputs(filter: Filter, signal: jax.Array, inputs: Any) -> Any:
    """Return `inputs` broadcast to (*channels, time, k) in the signal's real type, or None."""
    if inputs is None:
        return None
    if len(inspect.signature(filter.step).parameters) < 3:
        raise InputError(f"{type(filter).__name__} takes no inputs")
    inputs = (
        convert_to_samples(inputs, "inputs")
        if isinstance(inputs, list | tuple)
        else fill_masked_with_nan(inputs)
    )
    array_module: Any = jnp if isinstance(inputs, jax.Array) else np
    inputs, channels = array_module.asarray(inputs), get_channel_shape(filter, signal)
    if inputs.dtype.kind not in "fiub":
        raise InputError(f"inputs must be real numbers, not {inputs.dtype}")
    input_shape, length = inputs.shape, signal.shape[len(channels)]
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if (
        inputs.shape[-2:-1] != (length,)
        or not input_shape[-1]
        or not can_broadcast(input_shape[:-2], channels)
    ):
        raise InputError(
            f"inputs must have shape ({length}, k), with time first and one column for each input, "
            f"or that after the signal's channel axes {channels}, not {input_shape}"
        )
    inputs = inputs.astype(jnp.finfo(signal.dtype).dtype)
    return array_module.broadcast_to(inputs, channels + inputs.shape[-2:])


def convert_closures(filter: Any, signal: jax.Array, inputs: jax.Array | None) -> Any:
    """Return `filter` with the tracers that its functions close over converted to pytree leaves."""
    if method := get_optional_method(filter, "convert_closures"):
        sample_types = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[-1:], a.dtype), (signal, inputs)
        )
        return method(*sample_types)
    if not isinstance(filter, Structured):
        return filter
    return filter.map_submodules(lambda submodule: convert_closures(submodule, signal, inputs))


def map_channels(
    function: Callable[..., Any], filter: Filter, signal: jax.Array, *extra_arguments: Any
) -> Any:
    """Apply `function(filter, signal, *extra_arguments)` to each channel. The extra arguments have channel
    axes too.
    """
    channels = get_channel_shape(filter, signal)
    if not channels:
        return function(filter, signal, *extra_arguments)
    outputs = map_batch(
        lambda row: function(replace_leaves(filter, row[0]), *row[1:]),
        flatten_channels(filter, signal, *extra_arguments),
    )
    return jax.tree.map(lambda array: array.reshape(channels + array.shape[1:]), outputs)


def flatten_channels(filter: Filter, signal: jax.Array, *extra_arguments: Any) -> tuple[Any, ...]:
    """Flatten the channel axes to one batch axis.

    Returns the per-channel leaves of `filter` by leaf index, then `signal` and the extra arguments.
    """
    channels = get_channel_shape(filter, signal)
    per_channel_leaves = {
        leaf_index: jnp.broadcast_to(value, channels + value.shape[value.ndim - value_rank :])
        for leaf_index, (_, value, _, value_rank) in enumerate(
            list_hyperparameters(filter, channels)
        )
        if value.ndim > value_rank
    }
    return jax.tree.map(
        lambda array: array.reshape(math.prod(channels), *array.shape[len(channels) :]),
        (per_channel_leaves, signal, *extra_arguments),
    )


def split_shared_leaves(filter: Filter, batch_size: int) -> tuple[Any, dict[int, np.ndarray]]:
    """Return `filter` without its per-channel leaves, and those leaves broadcast to `batch_size`, by leaf index."""
    filter, _ = validate_filter_and_signal(filter, np.empty((batch_size, 0)))
    per_channel_leaves = {
        leaf_index: np.broadcast_to(value, (batch_size, *value.shape[value.ndim - axes :]))
        for leaf_index, (_, value, _, axes) in enumerate(
            list_hyperparameters(filter, (batch_size,))
        )
        if value.ndim > axes
    }
    return replace_leaves(filter, dict.fromkeys(per_channel_leaves, 0.0)), per_channel_leaves


def is_cpu_target() -> bool:
    """Return whether the computation being traced will run on the CPU."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return bool(getattr(device, "platform", device) == "cpu")


def replace_leaves(filter: Filter, per_channel_leaves: dict[int, Any]) -> Any:
    """Return `filter` with the leaves at the given leaf indices replaced."""
    leaves, structure = jax.tree.flatten(filter)
    return jax.tree.unflatten(
        structure,
        [per_channel_leaves.get(leaf_index, leaf) for leaf_index, leaf in enumerate(leaves)],
    )


def map_batch(function: Callable[[Any], Any], batch: Pytree) -> Any:
    """Compute `jax.vmap(function)(batch)`. On the CPU it loops over groups of `CPU_BATCH_SIZE` elements."""
    batch_size = len(jax.tree.leaves(batch)[0])
    if not is_cpu_target() or batch_size < 2 * CPU_BATCH_SIZE:
        return jax.vmap(function)(batch)
    group_count = -(-batch_size // CPU_BATCH_SIZE)

    def pad_and_group(array: jax.Array) -> jax.Array:
        # Padding with the last element avoids compiling a second loop for a smaller last group.
        padding = jnp.repeat(array[-1:], group_count * CPU_BATCH_SIZE - batch_size, axis=0)
        return jnp.concatenate([array, padding]).reshape(
            group_count, CPU_BATCH_SIZE, *array.shape[1:]
        )

    outputs = lax.map(jax.vmap(function), jax.tree.map(pad_and_group, batch))
    return jax.tree.map(
        lambda array: array.reshape(group_count * CPU_BATCH_SIZE, *array.shape[2:])[:batch_size],
        outputs,
    )
