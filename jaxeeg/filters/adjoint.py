"""The Rauch–Tung–Striebel smoother of a random walk seen through regressors, in its adjoint form.

It needs no inverse and stores no covariance (Durbin and Koopman's fast state smoother). Backwards from
the end, with u = e / s:

    r ← r + φₜ (uₜ − gₜ·r)        θₜ₋₁|T = θₜ|T − Q r

The adjoint r sums up all that later samples say: θₜ|T = θₜ|ₜ + Pₜ|ₜ r. So a long signal can be
smoothed exactly a block at a time, last block first, by handing r from block to block.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxeeg.core.driver import pack_step_arguments
from jaxeeg.core.protocol import Outputs, Pytree, Series
from jaxeeg.core.segments import scan_with_checkpoints
from jaxeeg.filters.predictor import PredictorOutputs, PredictorState, dot, split_order


class StepRecord(NamedTuple):
    """The quantities of one forward step that the backward pass needs. All are zero at a missing sample."""

    regressor: Pytree  # φ, or a list of the entries shifted out of it, from which it is rebuilt
    gain: jax.Array
    scaled_error: jax.Array  # u

    @classmethod
    def from_outputs(cls, output: PredictorOutputs) -> "StepRecord":
        assert output.gains is not None and output.precisions is not None
        scaled_error = jnp.where(output.usable, output.errors, 0) * output.precisions
        return cls(output.regressors, output.gains, scaled_error)

    def propagate_adjoint(self, adjoint: jax.Array) -> jax.Array:
        """Return the adjoint before this sample, given the `adjoint` after it."""
        return adjoint + self.regressor * (self.scaled_error - dot(self.gain, adjoint))


def smooth_block(
    kalman: Any,
    state: PredictorState,
    series: Series,
    adjoint: jax.Array | None,
    variances: bool = False,
) -> tuple[PredictorState, Outputs, jax.Array]:
    """Smooth one block of one channel, given the `adjoint` of the later blocks, or None for the last block.

    Returns the last filtered state, the outputs, and the adjoint before this block.
    """
    p, q = split_order(kalman.order)

    def step_forward(
        kalman: Any, state: PredictorState, step_inputs: Series
    ) -> tuple[PredictorState, Pytree]:
        oldest = [state.regressor[end - 1] for end, size in ((p, p), (p + q, q)) if size]
        state, output = kalman.step(state, *pack_step_arguments(*step_inputs))
        step = (
            StepRecord.from_outputs(output)
            if step_inputs[1] is not None
            else StepRecord.from_outputs(output)._replace(regressor=oldest)
        )
        return state, (output.errors, output.variances if variances else None, step)

    state, (errors, error_variances, steps) = scan_with_checkpoints(
        step_forward, kalman, state, series
    )
    last_coefficients = state.coefficients
    if adjoint is None:
        adjoint = jnp.zeros_like(last_coefficients)
    else:
        last_coefficients = last_coefficients + dot(adjoint, state.memory.covariance)

    def rebuild_regressor(later_regressor: jax.Array, oldest: list[jax.Array]) -> jax.Array:
        shifted_parts = [
            part[1:] for part in (later_regressor[:p], later_regressor[p:]) if len(part)
        ]
        return jnp.concatenate(
            [
                piece
                for part, old in zip(shifted_parts, oldest, strict=True)
                for piece in (part, old[None])
            ]
        )

    def step_backward(
        constants: Pytree, carry: Pytree, step: StepRecord
    ) -> tuple[Pytree, jax.Array]:
        # Summing the change apart from θ keeps steps that are smaller than θ's rounding error.
        (last_coefficients, kalman), (change, adjoint, later_regressor) = constants, carry
        if isinstance(step.regressor, list):
            step = step._replace(regressor=rebuild_regressor(later_regressor, step.regressor))
        adjoint = step.propagate_adjoint(adjoint)
        return (
            change - kalman.multiply_process_noise(adjoint),
            adjoint,
            step.regressor,
        ), last_coefficients + change

    carry = jnp.zeros_like(last_coefficients), adjoint, state.regressor
    (_, first_adjoint, _), coefficients = scan_with_checkpoints(
        step_backward, (last_coefficients, kalman), carry, steps, reverse=True
    )
    return (
        state,
        {"coefficients": coefficients, "errors": errors, "variances": error_variances},
        first_adjoint,
    )


def sum_adjoints(recent: StepRecord) -> jax.Array:
    """Return Σ r over the `recent` steps, stacked newest first. Q times this sum is the change in θ over them."""

    def step_backward(sums: tuple[jax.Array, jax.Array], step: StepRecord) -> tuple[Pytree, None]:
        adjoint = step.propagate_adjoint(sums[0])
        return (adjoint, sums[1] + adjoint), None

    zeros = jnp.zeros(recent.gain.shape[1:], recent.gain.dtype)
    return jax.lax.scan(step_backward, (zeros, zeros), recent)[0][1]
