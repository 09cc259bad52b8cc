"""Control flow that runs eagerly on NumPy arrays, and compiled on JAX arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def get_array_module(*values: Any) -> Any:
    """Return `jax.numpy` if any value is a JAX array, and NumPy otherwise."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def convert_like[T](example: Any, tree: T) -> T:
    """Convert the leaves of `tree` to NumPy arrays, unless `example` is a JAX array."""
    return jax.tree.map(np.asarray, tree) if get_array_module(example) is np else tree


def while_loop[T](condition: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, or for a NumPy `carry` a Python loop, which compiles nothing and can be interrupted."""
    if get_array_module(*jax.tree.leaves(carry)) is jnp:
        return lax.while_loop(condition, step, carry)
    while condition(carry):
        carry = step(carry)
    return carry


def map_leading_axis(function: Callable[[Any], Any], array: Any) -> Any:
    """`lax.map`, or a Python loop for a NumPy `array`."""
    return (
        np.array(list(map(function, array)))
        if get_array_module(array) is np
        else lax.map(function, array)
    )


def select_tree[T](predicate: Any, on_true: T, on_false: T) -> T:
    """Select between two pytrees by a scalar `predicate`."""
    if get_array_module(predicate) is np:
        return on_true if predicate else on_false
    return jax.tree.map(partial(jnp.where, predicate), on_true, on_false)
