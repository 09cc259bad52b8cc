"""Where to linearise an observation of counts or periodograms that is far from its prediction.

Their mean is usually exponential in the state. A tangent at the prediction then turns a count of
100, where 5 was expected, into an estimate of 10⁷. So such a step is linearised at the mode of its
posterior, which a few damped Fisher scoring iterations find.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.segments import reduce_all_over_batch
from jaxeeg.filters.algebra import divide_safely, matmul, solve_augmented, symmetrise_matrix
from jaxeeg.filters.statespace.functions import ObservationFamily
from jaxeeg.filters.statespace.linearise import linearise_by_jacobian
from jaxeeg.filters.statespace.system import Moments

_ITERATION_COUNT = 5
# The linearisation point moves from the prediction to the mode while the update's largest change in
# the log of an observation's mean grows over this interval. That keeps the likelihood continuous.
_BLEND_START, _BLEND_END = 0.5, 1.0
_MAX_RELATIVE_DECREASE = 0.65  # of a mean in one iteration, so that it stays positive


def find_linearisation_point(
    observe: Callable[[jax.Array], jax.Array],
    family: ObservationFamily,
    prior: Moments,
    sample: jax.Array,
) -> Moments:
    """Return `prior`, the posterior's mode and covariance, or a blend of the two.

    Args:
        observe: The observations' mean as a function of the state.
        family: Their variance as a function of that mean.
        prior: The predicted mean (states,) and covariance (states, states).
        sample: (observations,), with NaN for a missing one.
    """
    prior_mean, prior_covariance = prior

    def iterate(point: jax.Array) -> tuple[Moments, jax.Array]:
        """Return the next point with its covariance, and the largest change in a mean's logarithm."""
        line = linearise_by_jacobian(observe, point)
        is_used = jnp.isfinite(sample) & (line.value > 0) & jnp.isfinite(line.value)
        means = jnp.where(is_used, line.value, 1)
        jacobian = jnp.where(is_used[:, None], line.jacobian, 0)
        errors = jnp.where(is_used, sample, 1) - means - matmul(jacobian, prior_mean - point)
        weighted = matmul(prior_covariance, divide_safely(jacobian.T, family.variances(means)))
        # (I + P Hᵀ R⁻¹ H)⁻¹ applied to P Hᵀ R⁻¹ e and to P.
        system = jnp.eye(len(point), dtype=point.dtype) + matmul(weighted, jacobian)
        solution = solve_augmented(
            jnp.column_stack([system, matmul(weighted, errors), prior_covariance])
        )
        step = prior_mean + solution[:, 0] - point
        relative_changes = matmul(jacobian, step) / means
        increase = jnp.maximum(relative_changes.max(), 1e-3)
        decrease = jnp.clip(-relative_changes.min(), 1e-3, 0.999)
        # For an exponential mean, the first factor gives exactly the change that the tangent predicts.
        damping = jnp.minimum(jnp.log1p(increase) / increase, _MAX_RELATIVE_DECREASE / decrease)
        log_change = jnp.maximum(jnp.log1p(increase), -jnp.log1p(-decrease))
        return (point + damping * step, symmetrise_matrix(solution[:, 1:])), log_change

    first, log_change = iterate(prior_mean)
    weight = jnp.clip((log_change - _BLEND_START) / (_BLEND_END - _BLEND_START), 0, 1)

    def blend_with_mode() -> Moments:
        mode = lax.fori_loop(1, _ITERATION_COUNT, lambda _, last: iterate(last[0])[0], first)
        is_valid = (weight > 0) & jnp.isfinite(mode[0]).all() & jnp.isfinite(mode[1]).all()
        return jax.tree.map(
            lambda start, end: jnp.where(is_valid, start + weight * (end - start), start),
            prior,
            mode,
        )

    return lax.cond(reduce_all_over_batch(~(weight > 0)), lambda: prior, blend_with_mode)
