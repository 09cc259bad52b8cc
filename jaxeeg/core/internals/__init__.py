"""All use of JAX's internal APIs. They serve only speed.

With JAXEEG_PLAIN=1, or if a module fails to import, implementations on JAX's public API replace
them. The results are the same, but the fast numerical forms and derivative rules are not used.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax

Scan = Callable[..., tuple[Any, Any]]


def _plain_scan_with(step: Scan, reverse: bool) -> Scan:
    return lambda constants, carry, series: lax.scan(
        partial(step, constants), carry, series, reverse=reverse
    )


def _plain_products(product: Scan, function: Callable[..., Any], *arguments: jax.Array) -> Any:
    return function(*arguments)


with_products: Callable[..., Any] = _plain_products  # with each matrix product by the one given
scan_with: Callable[[Scan, bool], Scan] = _plain_scan_with  # with its lanes last under vmap
aligned: Callable[[Any, Any], Any] | None = None  # without it, no function has a rule of its own

if os.environ.get("JAXEEG_PLAIN", "0") in ("", "0"):
    try:
        from jaxeeg.core.internals import batch_last, layout, products
    except (ImportError, AttributeError, TypeError):
        pass
    else:
        scan_with, aligned = batch_last.create_batch_last_scan, layout.align_batch_axes
        with_products = products.call_with_custom_matmul
