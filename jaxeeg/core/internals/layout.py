"""Gives a function's outputs a fixed batch layout under `vmap`.

JAX assumes that a `custom_jvp` function and its rule batch the same outputs along the same axes. Two
implementations of one computation often do not, and the gradient is then wrong.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxeeg.core.protocol import Pytree


def align_batch_axes(outputs: Any, inputs: jax.Array | None) -> Any:
    """Return `outputs` unchanged. Under `vmap`, if any of `inputs` is batched, all are batched along axis 0."""
    witness = _witness_p.bind(*jax.tree.leaves(inputs))
    return jax.tree.map(
        lambda value: (
            value if jnp.result_type(value) == jax.dtypes.float0 else _first_p.bind(value, witness)
        ),
        outputs,
    )


def _get_batch_size(values: Any, axes: Pytree) -> int:
    return next(
        value.shape[axis] for value, axis in zip(values, axes, strict=True) if axis is not None
    )


def _batch_with_axis_first(values: Any, axes: Pytree) -> tuple[Any, int]:
    value = batching.bdim_at_front(values[0], axes[0], _get_batch_size(values, axes))
    return _first_p.bind(value, values[1]), 0


# A flag that means nothing, but is mapped if any of its arguments is.
_witness_p = Primitive("jaxeeg_witness")
_witness_p.def_impl(lambda *_: jnp.array(True))
_witness_p.def_abstract_eval(lambda *_: jax.core.ShapedArray((), bool))
ad.primitive_jvps[_witness_p] = lambda values, _: (
    flag := _witness_p.bind(*values),
    ad.Zero(jax.typeof(flag).to_tangent_aval()),
)
batching.primitive_batchers[_witness_p] = lambda values, axes: (
    jnp.broadcast_to(_witness_p.bind(*values), _get_batch_size(values, axes)),
    0,
)
mlir.register_lowering(_witness_p, mlir.lower_fun(lambda *_: jnp.array(True), False))

_first_p = Primitive("jaxeeg_first")
_first_p.def_impl(lambda value, _: value)
_first_p.def_abstract_eval(lambda value, _: value)
ad.defjvp(_first_p, lambda tangent, _, witness: _first_p.bind(tangent, witness), None)
ad.primitive_transposes[_first_p] = lambda cotangent, *_: (cotangent, None)
batching.primitive_batchers[_first_p] = _batch_with_axis_first
mlir.register_lowering(_first_p, lambda _, value, witness: [value])
