"""A scan that, under `vmap` on the CPU, keeps the batch axis last in every array.

JAX puts it first, so each sum over a state vector compiles to scalar additions. With the batch axis
last, every operation is vectorised. `vmap` with `in_axes=-1` is not enough, because most batching rules
move the axis back. So the step's jaxpr is evaluated here, if it uses only the supported primitives.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxeeg.core.channels import CPU_BATCH_SIZE, is_cpu_target
from jaxeeg.core.protocol import Pytree, Series

Step = Callable[[Any, Any, Any], tuple[Any, Any]]
_MAX_ROWS_PER_SUM = 4
LIBRARY_SIZE = 4096  # from this element count XLA computes a reduction by a library call
BatchedValues = list[tuple[Any, bool]]  # values, and whether each has the batch axis

_ELEMENTWISE_PRIMITIVES = frozenset(
    """abs add and convert_element_type cos div eq exp ge gt integer_pow is_finite le log lt max min mul ne
    neg not or select_n sign sin sqrt square stop_gradient sub tanh""".split()  # noqa: SIM905
)
_AXIS_PRIMITIVES = frozenset(
    ["concatenate", "reduce_and", "reduce_max", "reduce_or", "reduce_sum", "rev", "squeeze"]
)
_SUPPORTED_PRIMITIVES = (
    _ELEMENTWISE_PRIMITIVES
    | _AXIS_PRIMITIVES
    | {"broadcast_in_dim", "iota", "jit", "reshape", "slice", "transpose"}
)


def create_batch_last_scan(step: Step, reverse: bool) -> Callable[[Any, Any, Any], tuple[Any, Any]]:
    """Return a scan of (constants, carry, series). It does not support reverse-mode differentiation."""
    step = jax.jit(step, inline=True)  # traced once for both uses

    def scan_unbatched(constants: Pytree, carry: Pytree, series: Series) -> Any:
        return lax.scan(partial(step, constants), carry, series, reverse=reverse)

    def scan_batched(
        batch_size: int, is_batched_tree: Any, constants: Pytree, carry: Pytree, series: Series
    ) -> Any:
        arguments, is_batched_tree = (constants, carry, series), tuple(is_batched_tree)
        shapes = jax.tree.map(_drop_batch_axis, arguments, is_batched_tree)
        sample = jax.tree.map(lambda leaf: _drop_batch_axis(leaf, True), shapes[2])
        closed_jaxpr, result = jax.make_jaxpr(step, return_shape=True)(*shapes[:2], sample)
        is_batched_leaves = jax.tree.leaves(
            (is_batched_tree[0], jax.tree.map(lambda _: True, carry), is_batched_tree[2])
        )
        if (
            batch_size < CPU_BATCH_SIZE
            or not is_cpu_target()
            or not _is_applicable(closed_jaxpr, shapes[1], result[0], is_batched_leaves, batch_size)
        ):
            scan_result = jax.vmap(
                scan_unbatched,
                jax.tree.map(lambda is_batched: 0 if is_batched else None, is_batched_tree),
            )(*arguments)
            return scan_result, jax.tree.map(lambda _: True, scan_result)

        constants, carry, series = jax.tree.map(
            lambda value, is_batched: jnp.moveaxis(value, 0, -1) if is_batched else value,
            arguments,
            is_batched_tree,
        )
        carry = jax.tree.map(
            lambda value, is_batched: _broadcast_batch_axis(value, is_batched, batch_size),
            carry,
            is_batched_tree[1],
        )

        def batched_step(carry: Pytree, step_inputs: Pytree) -> Any:
            arguments = list(
                zip(
                    jax.tree.leaves((constants, carry, step_inputs)), is_batched_leaves, strict=True
                )
            )
            outputs = [
                _broadcast_batch_axis(value, is_batched, batch_size)
                for value, is_batched in _evaluate_jaxpr(closed_jaxpr, arguments, batch_size)
            ]
            return jax.tree.unflatten(jax.tree.structure(result), outputs)

        scan_result = lax.scan(batched_step, carry, series, reverse=reverse)
        scan_result = jax.tree.map(lambda value: jnp.moveaxis(value, -1, 0), scan_result)
        return scan_result, jax.tree.map(lambda _: True, scan_result)

    loop = jax.custom_batching.custom_vmap(scan_unbatched)
    loop.def_vmap(scan_batched)
    return loop


def _drop_batch_axis(value: Any, is_batched: bool) -> jax.ShapeDtypeStruct:
    value_type = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return jax.ShapeDtypeStruct(
        value_type.shape[is_batched:], value_type.dtype, weak_type=value_type.weak_type
    )


def _is_applicable(
    closed_jaxpr: Pytree,
    carry: Pytree,
    next_carry: Any,
    is_batched_leaves: list[bool],
    batch_size: int,
) -> bool:
    """Return False if a primitive is unsupported, the carry needs type promotion, or abstract evaluation fails."""

    def evaluate_abstractly(*values: jax.Array) -> list[jax.Array]:
        outputs = _evaluate_jaxpr(
            closed_jaxpr, list(zip(values, is_batched_leaves, strict=True)), batch_size
        )
        return [_broadcast_batch_axis(*value, batch_size) for value in outputs]

    def add_batch_axis(example: Any, is_batched: bool = True) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(example.shape + (batch_size,) * is_batched, example.dtype)

    types = [[leaf.dtype for leaf in jax.tree.leaves(value)] for value in (carry, next_carry)]
    try:
        if types[0] != types[1] or not _SUPPORTED_PRIMITIVES.issuperset(
            _list_primitive_names(closed_jaxpr)
        ):
            return False
        scan_result = jax.eval_shape(
            evaluate_abstractly, *map(add_batch_axis, closed_jaxpr.in_avals, is_batched_leaves)
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    return [value.shape for value in scan_result] == [
        add_batch_axis(value).shape for value in closed_jaxpr.out_avals
    ]


def _list_primitive_names(closed_jaxpr: Pytree) -> Iterator[str]:
    for equation in closed_jaxpr.jaxpr.eqns:
        yield (
            ""
            if equation.primitive.name == "reshape" and equation.params["dimensions"]
            else equation.primitive.name
        )
        if equation.primitive.name == "jit":
            yield from _list_primitive_names(equation.params["jaxpr"])


def _evaluate_jaxpr(
    closed_jaxpr: Pytree, arguments: BatchedValues, batch_size: int
) -> BatchedValues:
    jaxpr = closed_jaxpr.jaxpr
    environment = dict(
        zip(jaxpr.constvars, ((value, False) for value in closed_jaxpr.consts), strict=True)
    )
    environment |= dict(zip(jaxpr.invars, arguments, strict=True))

    def read_variables(names: Any) -> BatchedValues:
        return [
            (name.val, False) if isinstance(name, Literal) else environment[name] for name in names
        ]

    for equation in jaxpr.eqns:
        inputs = read_variables(equation.invars)
        if equation.primitive.name == "jit":
            outputs = _evaluate_jaxpr(equation.params["jaxpr"], inputs, batch_size)
        elif any(is_batched for _, is_batched in inputs):
            outputs = [
                (
                    _apply_batched_primitive(
                        equation,
                        [
                            _broadcast_batch_axis(*value_and_flag, batch_size)
                            for value_and_flag in inputs
                        ],
                    ),
                    True,
                )
            ]
        else:
            outputs = [
                (
                    equation.primitive.bind(
                        *(value_and_flag[0] for value_and_flag in inputs), **equation.params
                    ),
                    False,
                )
            ]
        environment.update(zip(equation.outvars, outputs, strict=True))
    return read_variables(jaxpr.outvars)


def _broadcast_batch_axis(value: Any, is_batched: bool, batch_size: int) -> jax.Array:
    axes = range(jnp.ndim(value))
    return (
        value if is_batched else lax.broadcast_in_dim(value, (*jnp.shape(value), batch_size), axes)
    )


def _apply_batched_primitive(equation: Any, values: list[jax.Array]) -> jax.Array:
    first, parameters = values[0], equation.params
    shape, last = (*equation.outvars[0].aval.shape, first.shape[-1]), first.ndim - 1
    match equation.primitive.name:
        case "broadcast_in_dim":
            return lax.broadcast_in_dim(
                first, shape, (*parameters["broadcast_dimensions"], len(shape) - 1)
            )
        case "reshape":
            return lax.reshape(first, shape)
        case "transpose":
            return lax.transpose(first, (*parameters["permutation"], last))
        case "slice":
            ends = (*parameters["start_indices"], 0), (*parameters["limit_indices"], shape[-1])
            return lax.slice(first, *ends, parameters["strides"] and (*parameters["strides"], 1))
        case "reduce_sum" if tuple(parameters["axes"]) == (0,):
            return _sum_rows(first)
        case name if name in _ELEMENTWISE_PRIMITIVES:
            values = [jnp.broadcast_to(value, shape) for value in values]
    return equation.primitive.bind(*values, **parameters)


def _sum_rows(rows: jax.Array) -> jax.Array:
    """Compute `rows.sum(0)` in parts that are small enough for XLA to fuse into the loop."""
    rows_per_sum = min((LIBRARY_SIZE - 1) * len(rows) // max(rows.size, 1), _MAX_ROWS_PER_SUM)
    if rows.size < LIBRARY_SIZE or not rows_per_sum:
        return rows.sum(0, rows.dtype)
    parts = [
        rows[start : start + rows_per_sum].sum(0, rows.dtype)
        for start in range(0, len(rows), rows_per_sum)
    ]
    return sum(parts[1:], parts[0])
