"""Replaces the matrix products in a user's function, because `@` prevents XLA from fusing a loop."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxeeg.core.protocol import Pytree

Product = Callable[[jax.Array, jax.Array], jax.Array]


def call_with_custom_matmul(
    matmul: Product, function: Callable[..., Pytree], *arguments: jax.Array
) -> Pytree:
    """Return `function(*arguments)`, with `matmul` for each product of two matrices.

    A function that contains control flow or custom derivative rules is called unchanged.
    """
    closed_jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    equations = list(_list_equations(closed_jaxpr))
    if not any(map(_is_matmul, equations)) or any(map(_has_subjaxpr, equations)):
        return function(*arguments)
    return jax.tree.unflatten(
        jax.tree.structure(result), _evaluate_jaxpr(closed_jaxpr, arguments, matmul)
    )


def _list_equations(closed_jaxpr: Any) -> Iterator[Any]:
    for equation in closed_jaxpr.jaxpr.eqns:
        is_jit = equation.primitive.name == "jit"
        yield from _list_equations(equation.params["jaxpr"]) if is_jit else [equation]


def _has_subjaxpr(equation: Any) -> bool:
    return any("jaxpr" in name or name == "branches" for name in equation.params)


def _is_matmul(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    return len(contracted) == 1 and not batched and all(v.aval.ndim == 2 for v in equation.invars)


def _evaluate_jaxpr(closed_jaxpr: Any, arguments: Any, matmul: Product) -> list[jax.Array]:
    jaxpr = closed_jaxpr.jaxpr
    environment = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*closed_jaxpr.consts, *arguments), strict=True)
    )

    def read_variables(names: Any) -> list[Any]:
        return [name.val if isinstance(name, Literal) else environment[name] for name in names]

    for equation in jaxpr.eqns:
        inputs, primitive = read_variables(equation.invars), equation.primitive
        if primitive.name == "jit":
            outputs = _evaluate_jaxpr(equation.params["jaxpr"], inputs, matmul)
        elif _is_matmul(equation):
            ((left,), (right,)), _ = equation.params["dimension_numbers"]
            factors = jnp.moveaxis(inputs[0], left, 1), jnp.moveaxis(inputs[1], right, 0)
            value = matmul(*factors)
            outputs = [value.astype(equation.outvars[0].aval.dtype)]
        else:
            outputs = primitive.bind(*inputs, **equation.params)
            outputs = outputs if primitive.multiple_results else [outputs]
        environment.update(zip(equation.outvars, outputs, strict=True))
    return read_variables(jaxpr.outvars)
