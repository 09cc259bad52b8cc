"""Derivative-free probes of the loss, which give the minimiser its initial point and its parameter scales.

On a log scale, a filter's loss is flat over decades on one side of the optimum, where the gradient
vanishes, and often infinite on the other. An unbounded parameter has an unknown unit.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.loops import get_array_module, map_leading_axis, while_loop
from jaxeeg.core.protocol import Pytree

Function = Callable[[jax.Array], jax.Array]

_GRID_DECADES = (0.5, 1, 1.5, 2, 3, 4, 6, 9, 12)  # decades
_SEARCH_DECADES = (0.5, *range(1, 25))
_MIN_GRID_GAIN = 0.02
_TARGET_CURVATURE = (
    0.03  # nats a sample: the loss's second difference over one unit of a scaled number
)
_MAX_RESCALINGS = 8
_NO_DIRECTIONS = np.zeros((0, 0))


class SearchPlan(NamedTuple):
    """The directions to probe. Each array has one row per direction and one column per parameter."""

    grid_directions: np.ndarray = (
        _NO_DIRECTIONS  # evaluated over all decades before the first descent
    )
    search_directions: np.ndarray = (
        _NO_DIRECTIONS  # followed for as long as the loss does not rise, after each descent
    )
    scale_groups: np.ndarray = (
        _NO_DIRECTIONS  # of ±1: the numbers in a row share a scale, which is measured
    )
    is_log_likelihood: bool = (
        False  # the loss is a log-likelihood, so its size says nothing about a gain's
    )
    apply_step: Callable[[jax.Array, jax.Array], jax.Array] = (
        operator.add
    )  # of a point and a step, in the coordinate search

    def get_loss_scale(self, loss: jax.Array) -> Any:
        return 1.0 if self.is_log_likelihood else abs(loss)

    def is_clearly_less(self, loss: jax.Array, other: jax.Array) -> Any:
        """Return whether `loss` is below `other` by more than rounding error, which must not move a point
        on a plateau.
        """
        noise = 1e-6 * self.get_loss_scale(other) + estimate_rounding_error(other)
        xp = get_array_module(other)
        return xp.where(xp.isfinite(other), loss < other - noise, xp.isfinite(loss))


def estimate_rounding_error(loss: jax.Array) -> jax.Array:
    return 40 * jnp.finfo(loss.dtype).eps * abs(loss)


class ProbeState(NamedTuple):
    best: jax.Array
    lowest: jax.Array
    first: jax.Array  # the loss at the start
    centre: jax.Array  # of the present direction
    at_centre: jax.Array
    last: jax.Array
    probe_index: jax.Array


def probe_directions(
    function: Function,
    start: jax.Array,
    plan: SearchPlan,
    is_coordinate_search: jax.Array,
    placeholder: jax.Array,
) -> ProbeState:
    """Return the best point along each direction in turn: by coordinate search, or else on the grid.

    `placeholder` is an array of the loss's type.
    """
    xp = get_array_module(start)
    parts = (
        directions_array.reshape(-1, start.size)
        for directions_array in (np.zeros(start.size), plan.grid_directions, plan.search_directions)
    )
    directions = xp.concatenate(list(parts)).astype(start.dtype)
    # Each probe: its direction, its offset in decades, and the probe after its side's last.
    probes: list[tuple[int, float, int]] = [(0, 0, 1)]
    for row in range(1, len(directions)):
        decades = _GRID_DECADES if row <= len(plan.grid_directions) else _SEARCH_DECADES
        for sign in (-1, 1):
            end = len(probes) + len(decades)
            probes += [(row, sign * decade, end) for decade in decades]
    rows, offsets, ends = (xp.asarray(column) for column in zip(*probes, strict=True))
    first_search_probe = 1 + 2 * len(_GRID_DECADES) * len(plan.grid_directions)

    def probe(state: ProbeState) -> ProbeState:
        offset, is_first = offsets[state.probe_index].astype(start.dtype), state.probe_index == 0
        is_new_direction = offset == -0.5
        centre = xp.where(is_new_direction, state.best, state.centre)
        at_centre = xp.where(is_new_direction, state.lowest, state.at_centre)
        step = float(np.log(10)) * offset * directions[rows[state.probe_index]]
        point = xp.where(is_coordinate_search, plan.apply_step(centre, step), centre + step)
        loss = function(point)
        # While other numbers are far off, a small gain must not put this one on a plateau.
        required_gain = xp.where(
            is_coordinate_search | (start.size == 1), 0, _MIN_GRID_GAIN * plan.get_loss_scale(loss)
        )
        is_better = is_first | plan.is_clearly_less(loss + required_gain, state.lowest)
        has_risen = plan.is_clearly_less(
            xp.where(xp.abs(offset) == 0.5, at_centre, state.last), loss
        )
        next_index = xp.where(
            is_first,
            first_search_probe,
            xp.where(has_risen, ends[state.probe_index], state.probe_index + 1),
        )
        return ProbeState(
            xp.where(is_better, point, state.best),
            xp.where(is_better, loss, state.lowest),
            xp.where(is_first, loss, state.first),
            centre,
            at_centre,
            loss,
            xp.where(is_coordinate_search, next_index, state.probe_index + 1).astype(xp.int32),
        )

    return while_loop(
        lambda state: (
            state.probe_index < xp.where(is_coordinate_search, len(probes), first_search_probe)
        ),
        probe,
        ProbeState(start, placeholder, placeholder, start, placeholder, placeholder, xp.int32(0)),
    )


def estimate_scales(function: Function, point: jax.Array, loss: jax.Array, plan: SearchPlan) -> Any:
    """Return, per parameter, a step over which the loss has about the same curvature as for a log variance."""
    xp = get_array_module(point)
    if not len(plan.scale_groups):
        return xp.ones_like(point)

    def is_near_target(curvature: jax.Array) -> jax.Array:
        return (curvature > _TARGET_CURVATURE / 10) & (curvature < _TARGET_CURVATURE * 10)

    def estimate_group_scale(row: jax.Array) -> Any:
        def rescale(carry: Pytree) -> Any:
            count, size, curvature, _ = carry
            change = xp.sqrt(_TARGET_CURVATURE / xp.nan_to_num(curvature, nan=xp.inf))
            size = size * xp.clip(change, 1e-3, 1e3).astype(size.dtype)
            up, down = map_leading_axis(function, point + size * xp.stack([row, -row]))
            return count + 1, size, xp.abs(up + down - 2 * loss), xp.abs(up - down) / 2

        largest = xp.abs(point * row).max()
        first = (
            xp.int32(0),
            xp.where(largest > 0, largest / 10, 0.1),
            xp.full_like(loss, _TARGET_CURVATURE),
            loss,
        )
        _, size, curvature, gradient = while_loop(
            lambda carry: (
                (carry[0] == 0) | (~is_near_target(carry[2]) & (carry[0] < _MAX_RESCALINGS))
            ),
            rescale,
            first,
        )
        # Far from the least of that parabola, steps must be long enough to get there.
        return xp.where(
            is_near_target(curvature),
            size * xp.maximum(gradient / curvature / 10, 1),
            first[1] * 10,
        )

    rows = xp.asarray(plan.scale_groups, point.dtype)
    sizes = (
        (map_leading_axis(estimate_group_scale, rows)[:, None] * xp.abs(rows))
        .sum(axis=0)
        .astype(point.dtype)
    )
    return xp.where(plan.scale_groups.any(axis=0), sizes, 1)
