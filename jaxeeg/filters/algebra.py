"""Linear algebra for small real matrices, written so that XLA fuses it into a loop. Variances may be 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxeeg.core.channels import is_cpu_target
from jaxeeg.core.protocol import Pytree

_MAX_BROADCAST_PRODUCT_SIZE = (
    1000  # multiplications; XLA computes a larger sum by a slow library call
)
_MAX_MASKED_INDEXING_SIZE = 256  # elements; up to this size, a mask replaces a dynamic slice
_MAX_INLINE_PRODUCT_SIZE = (
    6000  # multiplications; beyond this, a library matmul is faster than fused code
)
_ALWAYS_UNROLLED_PIVOTS, _MAX_UNROLLED_PIVOTS = 2, 20  # pivots: always, and on request


class CovarianceFactor(NamedTuple):
    """The covariance rowsᵀ diag(weights) rows: each row is one independent noise component."""

    rows: jax.Array  # (components, variables)
    weights: jax.Array  # (components,), the components' variances

    def matrix(self) -> jax.Array:
        return symmetrise_matrix(matmul(self.rows.T * self.weights, self.rows))

    def variances(self) -> jax.Array:
        return (self.weights[:, None] * self.rows * self.rows).sum(axis=0)

    def transform(self, matrix: jax.Array) -> "CovarianceFactor":
        """Return the factor of the covariance of `matrix` @ variables."""
        return CovarianceFactor(matmul(self.rows, matrix.T), self.weights)

    def add_factor(self, other: "CovarianceFactor") -> "CovarianceFactor":
        """Return the factor of the sum of both covariances."""
        factor_class = type(other) if type(self) is CovarianceFactor else type(self)
        return factor_class(*(jnp.concatenate(pair) for pair in zip(self, other, strict=True)))

    def get_finite_part(self) -> "CovarianceFactor":
        return self

    def draw(self, key: jax.Array) -> jax.Array:
        normal = jax.random.normal(key, self.weights.shape, self.weights.dtype)
        return matmul(compute_safe_sqrt(self.weights) * normal, self.rows)


class DiffuseFactor(CovarianceFactor):
    """A factor in which a weight of −w stands for w κ, in the limit κ → ∞ (Koopman, 1997).

    Whether a variable has an infinite part selects the update equations, so a part that cancels within
    rounding error is set to exactly 0.
    """

    __slots__ = ()

    def get_finite_part(self) -> CovarianceFactor:
        return CovarianceFactor(self.rows, jnp.where(self.weights < 0, 0, self.weights))

    def get_infinite_part(self) -> CovarianceFactor:
        """Return the factor of the covariance that multiplies κ."""
        return CovarianceFactor(self.rows, jnp.where(self.weights < 0, -self.weights, 0))

    def matrix(self) -> jax.Array:
        infinite_part = self.get_infinite_part().matrix()
        return jnp.where(
            infinite_part > 0,
            jnp.inf,
            jnp.where(infinite_part < 0, -jnp.inf, self.get_finite_part().matrix()),
        )

    def variances(self) -> jax.Array:
        return jnp.where(
            self.get_infinite_part().variances() > 0, jnp.inf, self.get_finite_part().variances()
        )

    def transform(self, matrix: jax.Array) -> "DiffuseFactor":
        """As for a finite factor, with infinite components that cancel within rounding set to 0."""
        rows, terms = matmul(self.rows, matrix.T), matmul(jnp.abs(self.rows), jnp.abs(matrix.T))
        # An entry such as sin π stands for 0 too.
        largest = jnp.abs(self.rows).max(axis=1, keepdims=True) * jnp.abs(matrix).max(axis=1)
        rounding_thresholds = (
            _get_cancellation_tolerance(rows) * terms + 4 * jnp.finfo(rows.dtype).eps * largest
        )
        cancelled = (self.weights[:, None] < 0) & (jnp.abs(rows) < rounding_thresholds)
        return DiffuseFactor(_zero_if(cancelled, rows), self.weights)


def _get_cancellation_tolerance(example: jax.Array) -> float:
    """Return the size, relative to its terms, below which an infinite part counts as rounding error."""
    return float(jnp.finfo(example.dtype).eps) ** (2 / 3)


def compute_magnitude(weights: jax.Array) -> jax.Array:
    """Return `abs(weights)`, with a derivative of 1 at 0, because a variance of 0 can only increase."""
    return jnp.where(weights < 0, -weights, weights)


class Pivots(NamedTuple):
    """The independent variables that Gram–Schmidt produces: each variable's residual given those before it."""

    factor: CovarianceFactor  # their loadings on the old variables, and their variances
    basis: jax.Array  # (new variables, old components): each as a sum of the old components


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return `left @ right` for matrices or vectors, at full precision on every device."""
    if right.ndim == 1:
        return (left * right).sum(axis=-1)
    multiplication_count = left.size * right.shape[1]
    if multiplication_count <= _MAX_BROADCAST_PRODUCT_SIZE:
        return (left[..., None] * right).sum(axis=-2)
    if left.ndim == 2 and multiplication_count <= _MAX_INLINE_PRODUCT_SIZE and len(right) <= 20:
        left, right = materialise_array(left), materialise_array(right)
        return materialise_array(sum(left[:, k, None] * right[k] for k in range(len(right))))
    return jnp.matmul(left, right, precision="highest")


def matmul_transposed(left: jax.Array, right: jax.Array) -> jax.Array:
    """Return `left.T @ right`. A large transpose is materialised first, or XLA would use its thread pool."""
    is_large = left.size * right.shape[1] > _MAX_INLINE_PRODUCT_SIZE
    return matmul(materialise_array(left.T) if is_large else left.T, right)


def materialise_array(array: Any) -> jax.Array:
    """Return `array` unchanged, but force XLA to store it instead of recomputing it for each term of a product.

    Both branches are the identity. The CPU compiler removes an `optimization_barrier` too early to help.
    """
    stored = lax.cond(
        jnp.isnan(array[0, 0]), lambda a: jnp.where(a == a, a, jnp.nan), lambda a: a, array
    )
    return jnp.asarray(stored)


def map_over_matrices(routine: Callable[[jax.Array], jax.Array], matrices: jax.Array) -> jax.Array:
    """Apply a LAPACK `routine` to `matrices` (..., n, n), one at a time on the CPU.

    For a whole stack, jaxlib waits on its own thread pool, and two concurrent calls can deadlock.
    """
    if not is_cpu_target():
        return routine(matrices)
    return lax.map(routine, matrices.reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape)


def symmetrise_matrix(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def transform_covariance(outer: jax.Array, inner: jax.Array) -> jax.Array:
    """Return `outer @ inner @ outer.T`."""
    return matmul(matmul(outer, inner), outer.T)


def get_diagonal(matrix: jax.Array) -> jax.Array:
    """Return the diagonal by a strided slice. `jnp.diagonal` uses a gather, which prevents loop fusion."""
    return lax.slice(jnp.ravel(matrix), (0,), (matrix.size,), (len(matrix) + 1,))


@jax.custom_jvp
def divide_safely(numerator: jax.Array, variance: jax.Array) -> jax.Array:
    """Return `numerator / variance`, or 0 where `variance` is not positive.

    It has its own derivative rule, because JAX's squares the divisor, which underflows float32 for
    signals in volts.
    """
    is_nonzero = variance > jnp.finfo(variance.dtype).tiny / jnp.finfo(variance.dtype).eps
    return jnp.where(is_nonzero, numerator / jnp.where(is_nonzero, variance, 1), 0)


@divide_safely.defjvp
def _divide_safely_jvp(primals: Pytree, tangents: Pytree) -> tuple[jax.Array, jax.Array]:
    result = divide_safely(*primals)
    return result, divide_safely(tangents[0] - result * tangents[1], primals[1])


def compute_safe_sqrt(variance: jax.Array) -> jax.Array:
    """Return the square root, with a value and a derivative of 0 where `variance` is not positive."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def eliminate_rows(
    rows: jax.Array, thresholds: jax.Array | None = None, unrolled: bool = False
) -> tuple[jax.Array, jax.Array]:
    """For `rows` = [S | B] with S = L D Lᵀ and L unit lower triangular, return L⁻¹ [S | B] and diag(D).

    A pivot at or below its entry of `thresholds` counts as 0. `unrolled` runs faster, but compiles more slowly.
    """
    count = len(rows)
    thresholds = jnp.zeros(count, rows.dtype) if thresholds is None else thresholds
    if unrolled and count <= _MAX_UNROLLED_PIVOTS:
        pivot_rows = []
        for index, threshold in enumerate(thresholds):
            pivot_rows.append(
                (rows[0], pivot := _zero_if(rows[0, index] <= threshold, rows[0, index]))
            )
            rows = rows[1:] - divide_safely(rows[1:, index], pivot)[:, None] * rows[0]
        return jnp.stack([row for row, _ in pivot_rows]), jnp.stack(
            [pivot for _, pivot in pivot_rows]
        )

    def step(completed: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, jax.Array]:
        index, row, threshold = step_inputs
        multipliers = _get_slice(completed[0], index, axis=1) * completed[1]
        row = row - matmul(multipliers, completed[0])
        pivot = _get_slice(row, index)
        pivot = _zero_if(pivot <= threshold, pivot)
        return _set_rows(completed, (row, divide_safely(jnp.ones_like(pivot), pivot)), index), pivot

    start = jnp.zeros_like(rows), jnp.zeros(count, rows.dtype)
    (reduced, _), pivots = scan_pivots(step, start, (jnp.arange(count), rows, thresholds))
    return reduced, pivots


def solve_augmented(rows: jax.Array) -> jax.Array:
    """Return S⁻¹ B for `rows` = [S | B], where S need not be symmetric. A zero pivot gives a row of zeros."""
    indices = jnp.arange(len(rows))

    def step(rows: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, None]:
        (index,) = step_inputs
        column = _get_slice(rows, index, axis=1)
        pivot = _get_slice(column, index)
        row = divide_safely(jnp.sign(pivot) * _get_slice(rows, index), jnp.abs(pivot))
        return jnp.where((indices == index)[:, None], row, rows - column[:, None] * row), None

    return scan_pivots(step, rows, (indices,))[0][:, len(rows) :]


def factorise_covariance(covariance: jax.Array, size: int) -> CovarianceFactor:
    """Return the unit upper triangular factor of a (size, size) covariance given as a scalar, diagonal or matrix."""
    identity = jnp.eye(size, dtype=covariance.dtype)
    if covariance.ndim < 2 or size == 1:
        return CovarianceFactor(identity, jnp.broadcast_to(covariance.reshape(-1), size))
    thresholds = size * jnp.finfo(covariance.dtype).eps * get_diagonal(covariance)
    reduced, pivots = eliminate_rows(symmetrise_matrix(covariance), thresholds)
    return CovarianceFactor(jnp.triu(divide_safely(reduced, pivots[:, None]), 1) + identity, pivots)


def orthogonalise_factor(
    factor: CovarianceFactor,
    count: int | None = None,
    thresholds: jax.Array | None = None,
    earlier: Pivots | None = None,
    repetitions: jax.Array | None = None,
    original: CovarianceFactor | None = None,
) -> tuple[Pivots, CovarianceFactor]:
    """Apply modified Gram–Schmidt to the first `count` variables. Also return the others conditioned on them.

    No covariance is formed, so variances may differ by a factor of 1 / eps². A row of weight 0 acts as
    a mean: it ends as the mean given that those variables are 0. For a wider range, each pivot is
    orthogonalised `repetitions` more times against the previous ones, including `earlier`.

    In a `DiffuseFactor`, a pivot with an infinite part is infinite, and only that part enters its inner
    products. Rounding error is judged relative to `original`, the factor before any cancellation.
    """
    original, factor_class = factor if original is None else original, type(factor)
    if isinstance(original, DiffuseFactor):
        repetitions, rounding_thresholds = (
            None,
            _get_cancellation_tolerance(factor.rows) ** 2
            * original.get_infinite_part().variances(),
        )
    count = factor.rows.shape[1] if count is None else count
    indices = jnp.arange(factor.rows.shape[1])
    thresholds = jnp.zeros(count, factor.rows.dtype) if thresholds is None else thresholds

    def remove_projections(column: jax.Array, basis: jax.Array, variances: jax.Array) -> jax.Array:
        return column - matmul(divide_safely(matmul(basis, column * weights), variances), basis)

    def step(carry: Pytree, step_inputs: Pytree) -> tuple[Any, Pivots]:
        (rows, completed), (index, threshold) = carry, step_inputs
        column = _get_slice(rows, index, axis=1)
        if repetitions is not None:
            # A variable in the span of earlier pivots shrinks by eps² per repetition: treat it as 0.
            eps = jnp.finfo(column.dtype).eps
            threshold = jnp.maximum(threshold, eps**3 * matmul(column * weights, column))
            column = refine_value(
                lambda column: remove_projections(column, *completed), column, repetitions
            )
        active_weights = factor.weights
        if isinstance(factor, DiffuseFactor):
            infinite_part = factor.get_infinite_part().weights
            infinite = matmul(column * infinite_part, column) > _get_slice(
                rounding_thresholds, index
            )
            active_weights = jnp.where(infinite, infinite_part, factor.get_finite_part().weights)
            column = jnp.where(infinite | (infinite_part == 0), column, 0)
            threshold = jnp.where(infinite, 0, threshold)
        overlaps = matmul(column * active_weights, rows)
        variance = matmul(column * active_weights, column)
        variance = _zero_if(variance < threshold, variance)
        loadings = jnp.where(indices == index, 1, divide_safely(overlaps, variance))
        if isinstance(factor, DiffuseFactor):
            loadings = _zero_if(infinite & (loadings * overlaps < rounding_thresholds), loadings)
            variance = jnp.where(infinite, -variance, variance)
        if repetitions is not None:
            completed = _set_rows(completed, lax.stop_gradient((column, variance)), index)
        reduced_rows = rows - column[:, None] * loadings
        return (reduced_rows, completed), Pivots(factor_class(loadings, variance), column)

    completed: Any = None
    if repetitions is not None:
        completed = jnp.zeros_like(factor.rows.T[:count]), jnp.zeros_like(thresholds)
        if earlier is not None:
            earlier_pivots = earlier.basis, earlier.factor.weights
            completed = tuple(map(jnp.concatenate, zip(completed, earlier_pivots, strict=True)))
    weights, completed = lax.stop_gradient((factor.weights, completed))
    (rows, _), pivots = scan_pivots(step, (factor.rows, completed), (jnp.arange(count), thresholds))
    return pivots, factor_class(rows[:, count:], factor.weights)


def count_reorthogonalisations(factor: CovarianceFactor) -> jax.Array:
    """Return 2 if the components' variances span more than 1 / eps, so that rounding error matters, and else 0."""
    if isinstance(factor, DiffuseFactor):
        return jnp.int32(0)
    sizes = factor.weights * (factor.rows**2).max(axis=1)
    smallest = jnp.where(sizes > 0, sizes, jnp.inf).min()
    return 2 * (sizes.max() * jnp.finfo(sizes.dtype).eps > smallest).astype(jnp.int32)


def refine_value(
    refine: Callable[[jax.Array], jax.Array], value: jax.Array, repetitions: jax.Array
) -> jax.Array:
    """Apply `refine` to `value` `repetitions` times. It only removes rounding error, so it is not differentiated."""
    constant = lax.stop_gradient(value)
    return lax.fori_loop(0, repetitions, lambda _, value: refine(value), constant) + (
        value - constant
    )


def triangularise_factor(
    factor: CovarianceFactor, original: CovarianceFactor | None = None
) -> CovarianceFactor:
    """Return a factor of the same covariance with as many components as variables."""
    return orthogonalise_factor(factor, original=original)[0].factor


def condition_components(
    components: jax.Array, weights: jax.Array, pivots: Pivots, values: jax.Array
) -> jax.Array:
    """Correct each row of `components` minimally, so that the pivots take the matching row of `values`.

    From zeros this gives the conditional mean, and from a prior draw a conditional draw. Processing the
    pivots last to first compensates for the loss of orthogonality in Gram–Schmidt (Björck).
    """

    def step(components: jax.Array, step_inputs: Pytree) -> tuple[jax.Array, None]:
        (basis, variance, value), active_weights = step_inputs, weights
        if isinstance(pivots.factor, DiffuseFactor):  # infinite components give way at no cost
            active_weights = jnp.where(
                (weights < 0) == (variance < 0), compute_magnitude(weights), 0
            )
            variance = compute_magnitude(variance)
        residual = value - matmul(components, basis)
        return components + residual[:, None] * divide_safely(
            active_weights * basis, variance
        ), None

    series = pivots.basis, pivots.factor.weights, values.T
    return scan_pivots(step, components, series, reverse=True)[0]


def scan_pivots(
    step: Callable[..., Any], carry: Pytree, series: Pytree, *, reverse: bool = False
) -> Any:
    """`lax.scan` over pivots, unrolled if they are few."""
    count = len(series[0])
    return lax.scan(step, carry, series, reverse=reverse, unroll=count <= _ALWAYS_UNROLLED_PIVOTS)


@jax.custom_jvp
def _zero_if(negligible: jax.Array, variance: jax.Array) -> jax.Array:
    """Return 0 where `negligible`, but keep the derivative, because such a variance can still increase."""
    return jnp.where(negligible, 0, variance)


_zero_if.defjvp(lambda primals, tangents: (_zero_if(*primals), tangents[1]))


def _get_slice(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """Index `array` along `axis`. Small arrays use a mask, as a batched dynamic slice would prevent loop fusion."""
    if array.size > _MAX_MASKED_INDEXING_SIZE:
        return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return jnp.where(_create_index_mask(array, index, axis), array, 0).sum(axis)


def _set_rows(arrays: Pytree, entries: Pytree, index: jax.Array) -> Any:
    """Set row `index` of each leaf of `arrays` to the matching leaf of `entries`."""

    def set_row(array: jax.Array, entry: jax.Array) -> jax.Array:
        if array.size > _MAX_MASKED_INDEXING_SIZE:
            return lax.dynamic_update_index_in_dim(array, entry, index, 0)
        return jnp.where(_create_index_mask(array, index, 0), entry, array)

    return jax.tree.map(set_row, arrays, entries)


def _create_index_mask(array: jax.Array, index: jax.Array, axis: int) -> jax.Array:
    return lax.broadcasted_iota(index.dtype, array.shape, axis) == index
