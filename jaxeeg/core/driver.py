"""The driver, which runs any filter over any number of channels as a `lax.scan`."""

import dataclasses
import inspect
import operator
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import (
    can_broadcast,
    convert_closures,
    get_channel_shape,
    validate_filter_and_signal,
    validate_inputs,
)
from jaxeeg.core.precision import call_in_data_precision
from jaxeeg.core.protocol import Pytree, Series, get_optional_method
from jaxeeg.core.samples import convert_to_samples
from jaxeeg.core.scheduler import is_traced, map_channels_compiled
from jaxeeg.core.segments import scan_with_checkpoints
from jaxeeg.core.structured import count_missing_values, precompute_filter
from jaxeeg.errors import InputError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Track:
    """A filter's outputs over time, as attributes, and the `state` to carry on from.

    Predictors give `coefficients` (..., time, p + q) and `errors` (..., time). The errors are one
    step ahead, taken before the update, and NaN at missing samples.
    """

    outputs: dict[str, jax.Array]
    state: Any

    def __getattr__(self, name: str) -> jax.Array:
        outputs = self.__dict__.get("outputs", {})
        if name not in outputs:
            raise AttributeError(
                f"{name!r} was not stored; this track has {', '.join(outputs) or 'only its state'}"
            )
        return outputs[name]

    def __repr__(self) -> str:
        # In a tree of axes or of types, the leaves have no shape.
        shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), self.outputs)
        return f"Track({', '.join(f'{name}: {shape}' for name, shape in shapes.items())})"


def run(
    filter: Filter,
    signal: ArrayLike,
    *,
    state: Pytree = None,
    store: Sequence[str] | None = None,
    inputs: ArrayLike | None = None,
    parallel: bool = False,
) -> Track:
    """Run a filter over `signal`, of shape (..., time). NaN is a missing sample.

    Args:
        filter: Such as `Kalman`. A hyperparameter with leading axes has a value for each channel.
        signal: For a model, (..., time, observations). The work is done in its floating-point type.
            NumPy's float64 is computed in float64 even if JAX's x64 mode is off, and the outputs are
            then NumPy arrays.
        state: An earlier track's `state`, to carry on exactly where that ended.
        store: The outputs to keep for every sample. `()` keeps only the state.
        inputs: (time, k) or (..., time, k). A predictor then explains the signal by these and not
            by its own past, and its `errors` are the signal without them.
        parallel: For a linear-Gaussian model, use an associative scan over time.

    Returns:
        A `Track`. Each output has the signal's channel axes, then time, then its own.

    Example:
        signal = je.simulate.drifting_ar2(jax.random.key(0)).signal
        je.run(je.Kalman(order=2, process_noise=1e-3), signal).coefficients  # (1024, 2)
    """
    store = resolve_stored_names(filter, store)
    return apply_to_channels(
        run_channel, filter, signal, state, inputs, store=store, parallel=parallel
    )


def apply_to_channels(
    channel_function: Callable[..., Any],
    filter: Filter,
    signal: Any,
    state: Pytree,
    inputs: Any,
    path: Any = None,
    **static: Any,
) -> Any:
    """Validate the arguments, and call `channel_function(filter, signal, state, inputs=, **static)` per channel.

    A `path` of states (..., time, states) is passed on as the keyword `path`.
    """
    compute = partial(
        _validate_and_apply, channel_function, filter, signal, state, inputs, path, **static
    )
    return call_in_data_precision(compute, signal, (filter, state, inputs, path))


def _validate_and_apply(
    channel_function: Callable[..., Any],
    filter: Filter,
    signal: Any,
    state: Pytree,
    inputs: Any,
    path: Any,
    **static: Any,
) -> Any:
    filter, signal = validate_filter_and_signal(filter, signal)
    filter = method() if (method := get_optional_method(filter, "specialise")) else filter
    check_state(filter, signal, state)
    inputs = validate_inputs(filter, signal, inputs)
    filter = convert_closures(filter, signal, inputs)
    extra_arguments = {} if path is None else {"path": _validate_path(filter, signal, path)}
    result, missing_counts = map_channels_compiled(
        _call_with_keywords,
        filter,
        signal,
        state,
        inputs,
        extra_arguments,
        channel_function=channel_function,
        **static,
    )
    for name, count in missing_counts.items():
        if not isinstance(count, jax.core.Tracer) and (max_missing_count := int(count.max())) > 0:
            raise InputError(
                f"{name} ends {max_missing_count} samples before this chunk does: a series counts from the "
                "first chunk's first sample, so give every chunk the whole of it"
            )
    if static.get("parallel") and isinstance(result, Track):
        _check_parallel_result(result.state.mean)
    if isinstance(result, Track):
        check_run(filter, (signal, inputs), state, result.state)
        if (check := get_optional_method(filter, "check_outputs")) and not is_traced(result):
            check(signal, result.outputs)
    return result


def _call_with_keywords(*arguments: Any, **static: Any) -> tuple[Any, dict[str, jax.Array]]:
    filter, signal, state, inputs, extra_arguments = arguments
    return call_with_length_check(filter, signal, state, inputs, **extra_arguments, **static)


def _validate_path(filter: Filter, signal: jax.Array, path: Any) -> jax.Array:
    path, channels = (
        convert_to_samples(path, "path").astype(signal.dtype),
        get_channel_shape(filter, signal),
    )
    length = signal.shape[len(channels)]
    if path.shape[-2:-1] != (length,) or not can_broadcast(path.shape[:-2], channels):
        raise InputError(
            f"path must have shape ({length}, states), or that after the signal's channel axes "
            f"{channels}, not {path.shape}"
        )
    if not is_traced(path) and not np.isfinite(path).all():
        raise InputError("path must be finite")
    return jnp.broadcast_to(path, channels + path.shape[-2:])


def check_run(filter: Filter, series: Series, state: Pytree, final_state: Pytree) -> None:
    """Call the filter's diagnostics on a concrete run from `state` to `final_state`. They may raise or warn."""
    leaves = jax.tree.leaves(final_state)
    if (
        (method := get_optional_method(filter, "diagnose_run"))
        and series[0].size
        and not is_traced((leaves, series))
    ):
        method(series, state, any(np.isnan(leaf).any() for leaf in leaves))


def _check_parallel_result(mean: jax.Array) -> None:
    if not isinstance(mean, jax.core.Tracer) and not jnp.isfinite(mean).all():
        raise InputError(
            "parallel=True overflowed. It needs some noise in each observation, from observation_noise "
            "or from one step's process_noise; run this model without it"
        )


def call_with_length_check(
    filter: Filter,
    signal: jax.Array,
    state: Pytree,
    inputs: jax.Array | None,
    channel_function: Callable[..., Any],
    **static: Any,
) -> tuple[Any, dict[str, jax.Array]]:
    """Call `channel_function`, and count the values that each time-varying field lacks for this chunk.

    Compiled code cannot raise, so the result is NaN if any count is positive.
    """
    filter = precompute_filter(filter, _create_zero_sample(signal))
    missing_counts = count_missing_values(filter, state, len(signal))
    result = channel_function(
        filter, signal, _promote_state_dtype(state, filter, signal, inputs), inputs=inputs, **static
    )

    def mask_with_nan(array: jax.Array) -> jax.Array:
        is_too_short = jnp.stack(list(missing_counts.values())).max() > 0
        return jnp.where(is_too_short, jnp.nan, array) if array.dtype.kind in "fc" else array

    return jax.tree.map(mask_with_nan, result) if missing_counts else result, missing_counts


def _promote_state_dtype(
    state: Pytree, filter: Filter, signal: jax.Array, inputs: jax.Array | None
) -> Any:
    """Cast a float32 `state` to float64 if `signal` is float64."""
    dtype_names = {jnp.result_type(leaf).name for leaf in jax.tree.leaves(state)}
    if jnp.finfo(signal.dtype).bits < 64 or not dtype_names & {"float32", "complex64"}:
        return state
    # By leaves, as the two trees differ in type if only one had inputs. The filter judges that.
    expected_leaves = jax.tree.leaves(jax.eval_shape(create_initial_state, filter, signal, inputs))
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(
        structure,
        [
            leaf if leaf.dtype == expected.dtype else leaf.astype(expected.dtype)
            for leaf, expected in zip(leaves, expected_leaves, strict=True)
        ],
    )


def run_channel(
    filter: Filter,
    signal: jax.Array,
    state: Pytree,
    store: Sequence[str] | None,
    inputs: jax.Array | None = None,
    parallel: bool = False,
) -> Track:
    """Run `filter` over one channel (time, ...), without validating the arguments."""
    state = create_initial_state(filter, signal, inputs) if state is None else state
    run_optimised = get_optional_method(filter, "whole")
    if run_optimised and (result := run_optimised(state, (signal, inputs), store, parallel)):
        return Track(result[1], result[0])
    if parallel:
        raise create_parallel_error(filter)

    def step(
        filter: Filter, state: Pytree, step_inputs: Pytree
    ) -> tuple[Any, dict[str, jax.Array]]:
        state, outputs = step_filter(filter, state, *step_inputs)
        return state, {name: outputs[name] for name in select_output_names(store, outputs)}

    state, outputs = scan_with_checkpoints(step, filter, state, (signal, inputs))
    return Track(outputs, state)


def step_filter(
    filter: Filter, state: Pytree, sample: jax.Array, inputs: jax.Array | None = None
) -> tuple[Any, dict[str, jax.Array]]:
    """Run one step. At a missing sample the state is unchanged, unless the filter has `bridges_gaps`."""
    step_inputs = pack_step_arguments(sample, inputs)
    if getattr(filter, "bridges_gaps", False):
        state, output = filter.step(state, *step_inputs)
        return state, _convert_outputs_to_dict(output)
    is_observed = reduce(operator.and_, (jnp.isfinite(part).all() for part in step_inputs))
    next_state, output = filter.step(
        state, *(jnp.where(is_observed, part, 0) for part in step_inputs)
    )
    outputs = _convert_outputs_to_dict(output)
    if "errors" in outputs:
        outputs["errors"] = jnp.where(is_observed, outputs["errors"], jnp.nan)
    return jax.tree.map(partial(jnp.where, is_observed), next_state, state), outputs


def pack_step_arguments(sample: jax.Array, inputs: jax.Array | None) -> tuple[jax.Array, ...]:
    """Return the arguments for `init` and `step`, which need not accept `inputs`."""
    return (sample,) if inputs is None else (sample, inputs)


def get_output_names(
    filter: Filter, signal: jax.Array, inputs: jax.Array | None
) -> tuple[str, ...]:
    """Return the names of the outputs of `filter.step`, by abstract evaluation."""

    def run_first_step(filter: Filter) -> dict[str, jax.Array]:
        return step_filter(
            filter,
            create_initial_state(filter, signal, inputs),
            *create_zero_step_inputs((signal, inputs)),
        )[1]

    return tuple(jax.eval_shape(run_first_step, filter))


def create_initial_state(filter: Filter, signal: jax.Array, inputs: jax.Array | None = None) -> Any:
    """Return the state before the first sample of one channel."""
    takes_inputs = len(inspect.signature(filter.init).parameters) > 1
    return filter.init(
        *map(_create_zero_sample, pack_step_arguments(signal, inputs if takes_inputs else None))
    )


def select_output_names(store: Sequence[str] | None, names: Collection[str]) -> tuple[str, ...]:
    """Return `store`, or all of `names` if it is None. Raise `InputError` for a name not in `names`."""
    if unknown := set(store or ()) - set(names):
        raise InputError(f"cannot store {sorted(unknown)}; this filter gives {list(names)}")
    return tuple(names if store is None else store)


def resolve_stored_names(filter: Filter, store: Sequence[str] | None) -> tuple[str, ...] | None:
    """Return `store` as a tuple, or the filter's default outputs if it is None."""
    if store is None:
        return getattr(filter, "stored", None)
    return (store,) if isinstance(store, str) else tuple(store)


def create_parallel_error(filter: Filter) -> InputError:
    return InputError(f"parallel=True needs a linear-Gaussian model, not {type(filter).__name__}")


def check_state(filter: Filter, signal: jax.Array, state: Pytree) -> None:
    """Raise `InputError` if the batch shape of `state` differs from that of `signal`."""
    channels = get_channel_shape(filter, signal)
    if any(jnp.shape(leaf)[: len(channels)] != channels for leaf in jax.tree.leaves(state)):
        raise InputError(f"state comes from other channels than this signal's {channels}")


def create_zero_step_inputs(series: Series) -> Series:
    """Return zeros in the shapes of one sample and of its inputs."""
    return _create_zero_sample(series[0]), None if series[1] is None else _create_zero_sample(
        series[1]
    )


def _create_zero_sample(series: jax.Array) -> jax.Array:
    return jnp.zeros(series.shape[1:], series.dtype)


def _convert_outputs_to_dict(output: Any) -> dict[str, jax.Array]:
    return {name: value for name, value in output._asdict().items() if value is not None}
