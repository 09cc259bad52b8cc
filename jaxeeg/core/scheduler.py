"""Runs independent computations in fixed-size batches, over all cores or devices.

One compiled loop uses one core of one device. A CPU is fastest with small batches, which fit its cache.
An accelerator launches kernels at every step of a scan, so it needs the largest batch that fits its
memory.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeeg.core.base import Filter
from jaxeeg.core.channels import (
    CPU_BATCH_SIZE,
    flatten_channels,
    get_channel_shape,
    map_batch,
    map_channels,
    replace_leaves,
)
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.threads import MAX_THREADS, count_cores, map_in_threads

MAX_BATCH_SIZE = 2048  # on an accelerator
_MIN_THREADED_SAMPLES = 100_000  # over all channels
_SAMPLES_PER_CALL = 40_000  # so that one call's intermediate results stay in the CPU cache
_ALIGNMENT = 64  # bytes; XLA then takes a NumPy array without copying it
# These JAX settings are thread-local, so they are copied to worker threads.
_THREAD_LOCAL_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
)


class Program(NamedTuple):
    """A hashable description of `function(shared, row, **static)`, to be mapped over a batch of rows."""

    function: Callable[..., Pytree]
    static: tuple[tuple[str, object], ...]
    is_single_loop: bool = False  # vectorise over the whole batch, without the CPU's grouping


def map_program(program: Program, shared: Pytree, rows: Pytree) -> Pytree:
    """Apply `program` to each element along the leading axis of `rows`."""
    element_function = partial(program.function, shared, **dict(program.static))
    return (
        jax.vmap(element_function)(rows)
        if program.is_single_loop
        else map_batch(element_function, rows)
    )


map_program_compiled = jax.jit(map_program, static_argnums=0)


def call_padded(
    program: Program,
    shared: Pytree,
    rows: Pytree,
    batch_size: int,
    compiled: Callable[..., Pytree] = map_program_compiled,
) -> Pytree:
    """Call `program` on `rows` padded to `batch_size`, and return the unpadded results as NumPy arrays."""
    count = get_batch_size(rows)
    return jax.tree.map(
        lambda array: np.asarray(array)[:count],
        compiled(program, shared, _pad_batch(rows, batch_size)),
    )


class BatchPlan(NamedTuple):
    """The devices and batch size with which a set of independent rows is computed."""

    devices: Sequence[jax.Device]
    batch_size: int  # batch elements per call
    accelerator: bool  # laid out for an accelerator
    is_single_loop: bool = False  # as for a `Program`, also on the CPU
    send: Callable[[Program, Pytree, Pytree, int], Pytree] = call_padded

    @classmethod
    def from_devices(
        cls,
        devices: Sequence[jax.Device],
        count: int,
        max_batch_size: int = MAX_BATCH_SIZE,
        accelerator: bool = False,
    ) -> "BatchPlan":
        """Plan `count` rows. Batch sizes are powers of two up to `max_batch_size`, which limits recompilation."""
        if accelerator or devices[0].platform != "cpu":
            return cls(
                devices,
                min(max_batch_size, round_up_to_power_of_two(-(-count // len(devices)))),
                True,
            )
        return cls(
            devices,
            min(max_batch_size, CPU_BATCH_SIZE if count >= 2 * CPU_BATCH_SIZE else 1),
            False,
        )

    def widen_batches(self, count: int, batch_size: int) -> "BatchPlan":
        """Use one loop over `batch_size` rows, unless that would idle a core. From 32 rows, XLA vectorises fully."""
        would_idle_cores = self.accelerator or count < batch_size * count_cores()
        return (
            self if would_idle_cores else self._replace(batch_size=batch_size, is_single_loop=True)
        )

    def use_private_cache(self) -> "BatchPlan":
        """Return a plan whose compiled programs are freed with it, for a function that is used only once."""
        compile_program = cache(lambda program: jax.jit(partial(map_program, program)))
        return self._replace(
            send=partial(
                call_padded,
                compiled=lambda program, *arguments: compile_program(program)(*arguments),
            )
        )

    def batches(self, count: int) -> list[np.ndarray]:
        """Return the row indices of each call."""
        return [
            np.arange(start, min(start + self.batch_size, count))
            for start in range(0, count, self.batch_size)
        ]

    def map[Item, T](self, function: Callable[[Item], T], items: Iterable[Item]) -> Iterator[T]:
        """Apply `function` to each item on worker threads, cycling over the devices, with the caller's JAX
        settings.
        """
        count = len(self.devices)

        @bind_jax_settings
        def task(indexed_item: tuple[int, Item]) -> T:
            with jax.default_device(self.devices[indexed_item[0] % count]):
                return function(indexed_item[1])

        # While an accelerator works on one call, the host prepares its next.
        thread_count = (
            2 * count if self.accelerator else max(min(count_cores(), MAX_THREADS), count)
        )
        return map_in_threads(task, enumerate(items), thread_count)

    def call(
        self, function: Callable[..., Pytree], shared: Pytree, rows: Pytree, **static: object
    ) -> Pytree:
        """Compute `function(shared, row, **static)` for one batch of rows, and return NumPy arrays."""
        program = Program(function, tuple(static.items()), self.accelerator or self.is_single_loop)
        return self.send(program, shared, rows, self.batch_size)

    def collect[T](
        self,
        function: Callable[[np.ndarray], T],
        count: int,
        progress_callback: Callable[[float], None] = lambda _: None,
    ) -> T:
        """Call `function` on each batch of row indices, and concatenate the resulting pytrees along axis 0.

        Batches are written directly into the preallocated result, which benefits from NumPy's huge pages.
        """
        result, allocation_lock = list[T](), threading.Lock()

        def compute_batch(rows: np.ndarray) -> float:
            batch_result = function(rows)
            with allocation_lock:
                result[:] = result or [
                    jax.tree.map(partial(_allocate_aligned, count), batch_result)
                ]
            for array, batch_array in zip(
                jax.tree.leaves(result), jax.tree.leaves(batch_result), strict=True
            ):
                array[rows[0] : rows[-1] + 1] = batch_array
            return float(rows[-1] + 1) / count

        for fraction in self.map(compute_batch, self.batches(count)):
            progress_callback(fraction)
        return result[0]


def map_channels_compiled(
    function: Callable[..., Pytree],
    filter: Any,
    signal: jax.Array,
    *extra_arguments: Pytree,
    **static: object,
) -> Pytree:
    """Compiled `map_channels`. `function` and the `static` keywords must be hashable.

    Only a call with concrete arrays is distributed over threads or devices. Under the caller's `jit`,
    `grad` or `vmap`, placement is left to the caller.
    """
    job, channels = Program(function, tuple(static.items())), get_channel_shape(filter, signal)
    count, devices = math.prod(channels), jax.local_devices()
    is_sharded = 1 < len(devices) <= count
    is_threaded = devices[0].platform == "cpu" and count_cores() > 1 and count >= 2 * CPU_BATCH_SIZE
    is_parallel = is_sharded or (is_threaded and signal.size >= _MIN_THREADED_SAMPLES)
    if not is_parallel or not _can_choose_placement((filter, signal, extra_arguments), devices):
        return _map_in_one_call(job, filter, signal, *extra_arguments)

    program, rows = (
        Program(_call_on_channel, (("job", job),)),
        flatten_channels(filter, signal, *extra_arguments),
    )
    if is_sharded:
        mesh = Mesh(np.array(devices), "channels")
        padded = _pad_batch(rows, -(-count // len(devices)) * len(devices))
        placed = jax.device_put(padded, NamedSharding(mesh, PartitionSpec("channels")))
        return _unflatten_channels(_map_sharded(program, mesh, filter, placed), channels)

    group_count = (
        min(_SAMPLES_PER_CALL * count // signal.size, count // count_cores()) // CPU_BATCH_SIZE
    )
    batch_plan = BatchPlan(devices[:1], CPU_BATCH_SIZE * max(group_count, 1), False)
    batch_types = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((batch_plan.batch_size, *a.shape[1:]), jax.typeof(a).dtype),
        rows,
    )
    with jax.default_device(devices[0]):  # as in the calls below, which then reuse this trace
        example = map_program_compiled.eval_shape(program, filter, batch_types)
    if any(map(is_prng_key, jax.tree.leaves((rows, example)))):  # NumPy cannot hold those
        return _map_in_one_call(job, filter, signal, *extra_arguments)
    rows = jax.tree.map(np.asarray, rows)

    def compute_rows(batch: np.ndarray) -> Pytree:
        batch_result = jax.tree.map(lambda array: array[batch[0] : batch[-1] + 1], rows)
        return batch_plan.call(_call_on_channel, filter, batch_result, job=job)

    return jax.device_put(
        _unflatten_channels(batch_plan.collect(compute_rows, count), channels), may_alias=True
    )


def get_jax_settings() -> dict[str, Any]:
    """Return the current values of JAX's thread-local settings."""
    return {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_LOCAL_SETTINGS}


def bind_jax_settings[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Return `function` bound to the current JAX settings, for a later call or another thread."""
    values = get_jax_settings()

    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments, **keywords)

    return call


def is_traced(arguments: Pytree) -> bool:
    """Return whether any leaf of `arguments` is a tracer, or a `jit` trace is active."""
    leaves = (*jax.tree.leaves(arguments), jax.device_put(0))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_prng_key(array: jax.Array) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(array), jax.dtypes.prng_key)


def select_devices(signal: object) -> list[jax.Device]:
    """Return the devices of a committed `signal`, or JAX's default device if set, or else all devices."""
    if isinstance(signal, jax.Array) and getattr(signal, "committed", False):
        return sorted(signal.devices(), key=lambda device: device.id)
    device = jax.config.values["jax_default_device"]
    return [device] if hasattr(device, "platform") else jax.local_devices(backend=device)


def get_batch_size(rows: Pytree) -> int:
    return len(jax.tree.leaves(rows)[0])


def round_up_to_power_of_two(minimum: int) -> int:
    return 1 << max(minimum - 1, 0).bit_length()


def concatenate_trees[T](parts: Iterable[T]) -> T:
    """Concatenate pytrees of NumPy arrays along axis 0."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _can_choose_placement(arguments: Pytree, devices: list[jax.Device]) -> bool:
    """Return False under a transformation, a mesh or `jax.default_device`, or for arrays that the caller placed."""
    leaves = jax.tree.leaves(arguments)
    return not (
        is_traced(leaves)
        or not jax.sharding.get_abstract_mesh().empty
        or jax.config.values["jax_default_device"] is not None
        or any(
            getattr(leaf, "committed", False) and len(leaf.devices()) < len(devices)
            for leaf in leaves
        )
    )


@partial(jax.jit, static_argnums=0)
def _map_in_one_call(
    job: Program, filter: Filter, signal: jax.Array, *extra_arguments: Pytree
) -> Pytree:
    return map_channels(partial(job.function, **dict(job.static)), filter, signal, *extra_arguments)


def _call_on_channel(filter: Filter, row: Pytree, job: Program) -> Pytree:
    return job.function(replace_leaves(filter, row[0]), *row[1:], **dict(job.static))


@partial(jax.jit, static_argnums=(0, 1))
def _map_sharded(program: Program, mesh: Mesh, shared: Pytree, rows: Pytree) -> Pytree:
    partition = PartitionSpec("channels")
    return jax.shard_map(
        partial(map_program, program),
        mesh=mesh,
        in_specs=(PartitionSpec(), partition),
        out_specs=partition,
        check_vma=False,
    )(shared, rows)


def _pad_batch(rows: Pytree, batch_size: int) -> Pytree:
    """Pad the leading axis of `rows` to `batch_size` by repeating the last element."""
    indices = np.minimum(np.arange(batch_size), get_batch_size(rows) - 1)
    return (
        rows
        if get_batch_size(rows) == batch_size
        else jax.tree.map(lambda array: array[indices], rows)
    )


def _unflatten_channels(outputs: Pytree, channels: tuple[int, ...]) -> Pytree:
    count = math.prod(channels)
    return jax.tree.map(lambda array: array[:count].reshape(channels + array.shape[1:]), outputs)


def _allocate_aligned(count: int, example: np.ndarray) -> np.ndarray:
    """Allocate `count` rows like those of `example`, aligned so that XLA can use them without a copy."""
    size = count * math.prod(example.shape[1:]) * example.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(example.dtype).reshape(count, *example.shape[1:])
