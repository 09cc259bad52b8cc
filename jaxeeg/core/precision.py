"""Computation in the precision of the caller's data, without changing JAX's process-wide settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import is_prng_key, is_traced


def convert_to_numpy[T](tree: T) -> T:
    """Return `tree` with NumPy leaves. Outside x64 mode, JAX rounds its own float64 arrays at each use."""

    def convert_leaf(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_prng_key(leaf) else leaf

    return jax.tree.map(convert_leaf, tree)


def round_to_default_dtypes[T](tree: T) -> T:
    """Return `tree` with its concrete 64-bit JAX arrays in JAX's default types."""

    def round_leaf(leaf: Any) -> Any:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        is_concrete = is_concrete and not is_prng_key(leaf)
        return jnp.asarray(np.asarray(leaf)) if is_concrete and leaf.dtype.itemsize > 4 else leaf

    rounded = jax.tree.map(round_leaf, tree)
    if isinstance(tree, tuple) and hasattr(tree, "__dict__"):  # a `Tuning` has attributes too
        vars(rounded).update(vars(tree))
    return rounded


def call_in_data_precision[T](
    function: Callable[[], T],
    signal: object,
    arguments: Pytree,
    convert_result: Callable[[T], T] = convert_to_numpy,
) -> T:
    """Return `function()`, computed in float64 if JAX would otherwise round `signal` to float32.

    Under a JAX transformation the types are the caller's, so nothing is changed there.

    Args:
        function: The computation.
        signal: Its data, as the caller gave them.
        arguments: Its other arguments that may be traced.
        convert_result: Applied to a result that was computed in float64.
    """
    is_rounded = jnp.result_type(float) == jnp.float32 and _exceeds_float32(signal)
    if not is_rounded or is_traced(arguments):
        return function()
    with jax.enable_x64(True):
        result = function()
    # A traced result comes from a value that a model or a loss closes over.
    return function() if is_traced(result) else convert_result(result)


def _exceeds_float32(signal: object) -> bool:
    """Whether `signal` is host data whose type has values that float32 cannot represent."""
    if isinstance(signal, list | tuple):
        has_jax_array = any(isinstance(item, jax.Array) for item in signal)
        return bool(signal) and not has_jax_array and _exceeds_float32(signal[0])
    if isinstance(signal, jax.Array):
        return False
    dtype = getattr(signal, "dtype", None)
    return not (isinstance(dtype, np.dtype) and np.can_cast(dtype, np.complex64))
