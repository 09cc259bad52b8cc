"""The selection of the fields, and of the entries within them, that a fit tunes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxeeg.core.base import Hyperparameter, list_hyperparameters
from jaxeeg.errors import InputError

Fields = Sequence[str] | Mapping[str, ArrayLike | Sequence[Any]] | None


class Mask(NamedTuple):
    """A boolean array in hashable form. It is static, because it sets the number of parameters."""

    shape: tuple[int, ...]
    flags: tuple[bool, ...]


SelectedFields = tuple[tuple[str, Mask | None], ...]  # each field's name; with no mask, all of it


def select_fields(
    filter: Any, channels: tuple[int, ...], fields: Fields, fixed: Fields = None
) -> SelectedFields:
    """Return the fields to tune with their masks, from the arguments `fields` and `fixed` of `tune`."""
    leaves = {leaf.name: leaf for leaf in list_hyperparameters(filter, channels)}
    fixed_masks = {} if fixed is None else _parse_masks(leaves, fixed, "fixed")
    if fields is None:
        fields = [
            name
            for name, leaf in leaves.items()
            if leaf.allowed.tuned and not (leaf.allowed.series and leaf.get_value_rank)
        ] + [name for name, mask in fixed_masks.items() if not mask.all()]
    masks = _parse_masks(leaves, fields, "fields")
    masks = {name: mask & ~fixed_masks.get(name, np.False_) for name, mask in masks.items()}
    if not any(mask.any() for mask in masks.values()):
        raise InputError(
            "the masks leave nothing to tune: in fields True marks what is tuned, and in fixed what is held"
        )
    for name, mask in masks.items():
        _check_structure(leaves[name], mask)
    return tuple(
        (name, None if mask.all() else Mask(mask.shape, tuple(mask.ravel().tolist())))
        for name, mask in masks.items()
        if mask.any()
    )


def _parse_masks(
    leaves: dict[str, Hyperparameter], inputs_array: Any, keyword: str
) -> dict[str, np.ndarray]:
    names = (
        list(inputs_array)
        if isinstance(inputs_array, Iterable) and not isinstance(inputs_array, str)
        else [inputs_array]
    )
    if not all(isinstance(name, str) and name in leaves for name in names) or (
        not names and keyword == "fields"
    ):
        raise InputError(f"{keyword} must name some of {list(leaves)}, not {names}")
    masks = inputs_array if isinstance(inputs_array, Mapping) else dict.fromkeys(names, True)
    return {str(name): _checked(leaves[name], mask, keyword) for name, mask in masks.items()}


def _checked(leaf: Hyperparameter, inputs_array: Any, keyword: str) -> np.ndarray:
    shape = np.shape(leaf.value)[np.ndim(leaf.value) - leaf.get_value_rank :]
    try:
        mask = np.asarray(inputs_array)
    except (TypeError, ValueError):  # traced, or with unequal rows
        mask = np.array(None)
    if mask.dtype != bool or mask.shape not in ((), shape):
        either = f", or a known array of them with the shape {shape}" * bool(shape)
        meaning = (
            "tuned or False to be held" if keyword == "fields" else "held or False to be tuned"
        )
        raise InputError(f"in {keyword}, {leaf.name} needs True to be {meaning}{either}")
    return mask


def _check_structure(leaf: Hyperparameter, mask: np.ndarray) -> None:
    if mask.all() or not mask.any():
        return
    if leaf.allowed.rows:
        raise InputError(
            f"the entries in a row of {leaf.name} depend on each other, so it takes no mask"
        )
    if leaf.allowed.covariance and leaf.get_value_rank == 2 and not _frees_whole_blocks(leaf, mask):
        raise InputError(
            f"a mask for the covariance {leaf.name} may free only variances or whole blocks, whose "
            "covariances with the rest are 0; for any other structure, write a je.Model"
        )


def _frees_whole_blocks(leaf: Hyperparameter, mask: np.ndarray) -> bool:
    """Then any covariances in those blocks leave the matrix one."""
    if not np.array_equal(mask, mask @ mask.T):
        return False
    beside = ~mask & mask.any(axis=1, keepdims=True)
    return isinstance(leaf.value, jax.core.Tracer) or not np.asarray(leaf.value)[..., beside].any()
