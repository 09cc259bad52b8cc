"""Posterior draws of a Kalman predictor's coefficients, by Durbin and Koopman's simulation smoother.

A draw is the smoother's answer when the start, each step of the walk and each sample are perturbed by
their own noise. All draws share the filter's gains, so each costs the order at a step, and not its cube.
With d as a draw's distance from the filter's θ:

    d ← d + w,  ε = v − φ·d,  d ← d + g ε        r ← r + φ ((e + ε) / s − g·r),  θₜ₋₁ = θₜ − w − Q r
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.protocol import Pytree
from jaxeeg.core.segments import (
    Segment,
    checkpoint_segment,
    join_segments,
    scan_segment,
    split_into_segments,
)
from jaxeeg.filters.adjoint import StepRecord
from jaxeeg.filters.algebra import compute_safe_sqrt, factorise_covariance, matmul
from jaxeeg.filters.predictor import PredictorOutputs, dot

_MAX_RANDOM_VALUES = 2**20  # random numbers


class _SharedStep(NamedTuple):
    step: StepRecord
    precision: jax.Array
    noise_std: jax.Array  # of v


def draw_paths(
    kalman: Any,
    output: PredictorOutputs,
    noises: jax.Array,
    key: jax.Array,
    count: int,
    stride: int,
) -> tuple[jax.Array, jax.Array]:
    """Return paths (time, count, order) at every `stride`-th sample, and whether the filter's gains were accurate.

    They are inaccurate if a sample reduces a variance by more than 1 / eps. `output` holds the filter's
    outputs at every sample, but only its last coefficients. `noises` is σe² at each sample.
    """
    assert output.precisions is not None and output.variances is not None
    shared = _SharedStep(
        StepRecord.from_outputs(output), output.precisions, compute_safe_sqrt(noises)
    )
    size, dtype = kalman.size, noises.dtype
    segments = split_into_segments(shared, max(_MAX_RANDOM_VALUES // (count * size), 1), stride)
    keys = jax.random.split(key, len(segments.is_valid) + 1)

    def draw_normal(key: jax.Array, *shape: int) -> jax.Array:
        """Draw standard normal values (*shape, count) in float32, which is precise enough and dominates the cost."""
        return jax.random.normal(key, (*shape, count), jnp.float32).astype(dtype)

    def step_perturbed(deviations: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, jax.Array]:
        (step, precision, noise_std), process_noise, standard_normal = step_inputs
        predicted = deviations + process_noise
        errors = noise_std * standard_normal - dot(step.regressor, predicted)
        return predicted + step.gain[:, None] * errors, step.scaled_error + precision * errors

    def run_segment(deviations: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, Segment]:
        (shared_steps, is_valid), key = step_inputs
        standard_normal = draw_normal(key, len(is_valid), size + 1)
        process_noises = _colour_noise(kalman.process_noise, standard_normal[:, 1:])
        last, scaled = scan_segment(
            step_perturbed,
            deviations,
            Segment((shared_steps, process_noises, standard_normal[:, 0]), is_valid),
        )
        return last, Segment(
            (shared_steps.step._replace(scaled_error=scaled), process_noises), is_valid
        )

    def step_backward(carry: Pytree, step_inputs: Pytree) -> tuple[Pytree, jax.Array]:
        (change, adjoint), (step, process_noise) = carry, step_inputs
        adjoint = adjoint + step.regressor[:, None] * (step.scaled_error - dot(step.gain, adjoint))
        correction = jax.vmap(kalman.multiply_process_noise, 1, 1)(adjoint)
        return (change - process_noise - correction, adjoint), change

    def smooth_segment(carry: Pytree, step_inputs: Pytree) -> tuple[Pytree, jax.Array]:
        (change, adjoint), (start, segment, is_last) = carry, step_inputs
        end, steps = run_segment(start, segment)
        carry = jnp.where(is_last, end, change), adjoint
        carry, changes = scan_segment(step_backward, carry, steps, reverse=True)
        return carry, (output.coefficients[:, None] + changes[::stride]).swapaxes(1, 2)

    # Only each segment's start is kept. Backwards, it runs again with the same random numbers.
    first, segments_and_keys = (
        compute_safe_sqrt(kalman.initial_covariance) * draw_normal(keys[0], size),
        (segments, keys[1:]),
    )
    all_but_last = jax.tree.map(lambda array: array[:-1], segments_and_keys)
    _, ends = lax.scan(
        checkpoint_segment(lambda *arguments: (run_segment(*arguments)[0],) * 2),
        first,
        all_but_last,
    )
    starts, zeros = jnp.concatenate([first[None], ends]), jnp.zeros_like(first)
    segment_inputs = starts, segments_and_keys, jnp.arange(len(starts)) == len(ends)
    _, paths = lax.scan(
        checkpoint_segment(smooth_segment), (zeros, zeros), segment_inputs, reverse=True
    )
    is_accurate = (jnp.finfo(dtype).eps * output.variances < noises) | ~output.usable
    return join_segments(paths, -(-len(noises) // stride)), is_accurate.all()


def _colour_noise(covariance: jax.Array, white: jax.Array) -> jax.Array:
    """Transform `white` noise (time, order, count) to have `covariance` along the order axis."""
    rows, weights = factorise_covariance(covariance, white.shape[1])
    scaled = compute_safe_sqrt(weights)[:, None] * white
    return jax.vmap(matmul, (None, 0))(rows.T, scaled) if covariance.ndim == 2 else scaled
