"""Custom derivative rules that are cheaper or more stable than differentiating a function's own code.

The functions must not close over tracers, because JAX may trace a rule after the enclosing trace has ended.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxeeg.core import internals
from jaxeeg.core.protocol import Pytree

MAX_FORWARD_MODE_SIZE = 5

Leaves = dict[int, jax.Array]  # by index among the arguments' leaves


def differentiate_as(
    function: Callable[..., Any], surrogate: Callable[..., Any]
) -> Callable[..., Any]:
    """Return `function` with the derivatives of `surrogate`. Both must compute the same values."""

    def compute_jvp(primals: Pytree, tangents: Pytree) -> Any:
        partial_function, values, leaf_tangents = _select_varying_leaves(
            surrogate, primals, tangents
        )
        return jax.jvp(partial_function, (values,), (leaf_tangents,))

    return _add_jvp_rule(function, compute_jvp) or surrogate


def prefer_forward_mode(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Return the scalar `function`, differentiated in forward mode if at most `MAX_FORWARD_MODE_SIZE` inputs vary.

    Forward mode stores no residuals per sample, but costs one pass per input.
    """

    def compute_jvp(primals: Pytree, tangents: Pytree) -> tuple[jax.Array, jax.Array]:
        partial_function, values, leaf_tangents = _select_varying_leaves(
            function, primals, tangents
        )
        (point, unravel), (tangent, _) = ravel_pytree(values), ravel_pytree(leaf_tangents)
        if point.size > MAX_FORWARD_MODE_SIZE or point.dtype.kind == "c":
            return jax.jvp(partial_function, (values,), (leaf_tangents,))
        gradient, value = jax.jacfwd(
            lambda parameters: (partial_function(unravel(parameters)),) * 2, has_aux=True
        )(point)
        return value, (gradient * tangent).sum().astype(value.dtype)

    return _add_jvp_rule(function, compute_jvp) or function


def _add_jvp_rule(
    function: Callable[..., Any], compute_jvp: Callable[..., Any]
) -> Callable[..., Any] | None:
    """Return `function` with a custom JVP, or None if the JAX internals that this needs are unavailable."""
    if (align_batch_axes := internals.aligned) is None:
        return None
    wrapped = jax.custom_jvp(lambda *arguments: align_batch_axes(function(*arguments), arguments))
    wrapped.defjvp(
        lambda primals, leaf_tangents: align_batch_axes(
            compute_jvp(primals, leaf_tangents), primals
        ),
        symbolic_zeros=True,
    )
    return wrapped


def _select_varying_leaves(
    function: Callable[..., Any], primals: Pytree, tangents: Pytree
) -> tuple[Callable[[Leaves], Any], Leaves, Leaves]:
    """Return `function` restricted to the leaves with non-zero tangents, with their values and tangents."""
    leaves, structure = jax.tree.flatten(primals)
    leaf_tangents = {
        leaf_index: tangent
        for leaf_index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def partial_function(values: Leaves) -> Any:
        merged = [values.get(leaf_index, leaf) for leaf_index, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return (
        partial_function,
        {leaf_index: leaves[leaf_index] for leaf_index in leaf_tangents},
        leaf_tangents,
    )
