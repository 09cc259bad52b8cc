"""The base class of the time-varying ARMA predictors: the regressor, the error and missing samples."""

import operator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxeeg.core.base import Filter, static
from jaxeeg.core.protocol import Pytree
from jaxeeg.errors import InputError

Order = int | tuple[int, int]
MAX_ORDER = 1000


def split_order(order: Any) -> tuple[int, int]:
    """(p, q) from a pair, or from an int, which is a pure AR order."""
    try:
        p, q = map(operator.index, order if isinstance(order, tuple | list) else (order, 0))
    except (TypeError, ValueError):
        raise InputError(f"order must be a whole number p or a pair (p, q), not {order}") from None
    if min(p, q) < 0 or not 1 <= p + q <= MAX_ORDER:
        raise InputError(f"order must have p, q ≥ 0 and p + q in [1, {MAX_ORDER}], not {order}")
    return p, q


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` for a vector on the left. At these sizes XLA runs this form faster."""
    return (left.reshape(-1, *(1,) * (right.ndim - 1)) * right).sum(0)


class _AdaptationFields(NamedTuple):
    gain: Float[Array, "order"]
    memory: Pytree = ()
    variance: Float[Array, ""] | None = None
    precision: Float[Array, ""] | None = None


class Adaptation(_AdaptationFields):
    """A predictor's answer to one error e: the coefficients move by `gain` · e, or by `step`.

    Attributes:
        gain: One number for each coefficient.
        memory: What the next step gets, like that of `init_memory`.
        variance: Of e, if the filter predicts one. A likelihood needs it.
        precision: 1 / the variance that the gain was made with.
        step: In place of `gain`: the whole move, where that is no multiple of e.

    Example:
        je.Adaptation(gain=np.array([0.1, 0.2]))
    """

    step: jax.Array | None = None

    def __new__(
        cls,
        gain: jax.Array | None = None,
        memory: Pytree = (),
        variance: jax.Array | None = None,
        precision: jax.Array | None = None,
        *,
        step: jax.Array | None = None,
    ) -> Self:
        if (gain is None) == (step is None):
            raise InputError("an Adaptation has either a gain or a step")
        self = super().__new__(cls, gain, memory, variance, precision)  # type: ignore[arg-type]
        self.step = step
        return self


class PredictorState(NamedTuple):
    coefficients: Float[Array, "order"]
    regressor: Float[Array, "order"]
    wait: Int[Array, ""]  # samples until the last gap has left the regressor
    peak: Float[Array, ""]  # the largest sample so far
    memory: Any


class CancellerState(PredictorState):
    """A predictor's state whose regressor holds reference inputs instead of past samples."""


class PredictorOutputs(NamedTuple):
    coefficients: Float[Array, "order"]
    errors: Float[Array, ""]
    usable: Bool[Array, ""]  # neither the sample nor its regressor touches a gap
    regressors: Float[Array, "order"]
    gains: Float[Array, "order"] | None  # None if it gives whole steps
    variances: Float[Array, ""] | None
    precisions: Float[Array, ""] | None


class Predictor(Filter):
    """Predicts zₜ as θ·φₜ, with φₜ = (zₜ₋₁ … zₜ₋ₚ, eₜ₋₁ … eₜ₋q) and θ₀ = 0.

    A subclass gives `adapt`, and `init_memory` if it remembers more than θ. While a gap touches
    the sample or the regressor, `adapt` gets zeros for both, and θ stays as it is.

    With k `inputs` u, the p samples give way to (uₜ, uₜ₋₁ …): p / k taps of each, newest first.

    Attributes:
        order: p for an AR model, or (p, q) for an ARMA model.

    Example:
        class SignLMS(je.Predictor):
            step_size: float = je.positive(1e-3)

            def adapt(self, memory, regressor, error, usable):
                return je.Adaptation(gain=self.step_size * jax.numpy.sign(regressor))
    """

    order: Order = static()

    bridges_gaps: ClassVar[bool] = True
    stored: ClassVar[tuple[str, ...] | None] = ("coefficients", "errors")

    def __post_init__(self) -> None:
        super().__post_init__()
        p, q = split_order(self.order)
        self.__dict__["order"] = (p, q) if isinstance(self.order, tuple | list) else p

    @property
    def size(self) -> int:
        """The number of coefficients, p + q."""
        return sum(split_order(self.order))

    def init_memory(self, dtype: DTypeLike) -> Any:
        """What `adapt` remembers at first: any pytree of arrays of this type."""
        return ()

    def adapt(
        self, memory: Pytree, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        """The gain for this sample, and the next memory.

        `error` is the sample less θ·`regressor`. `usable` is false while a gap touches either.
        """
        raise NotImplementedError

    def rescale_fields(self, signal: jax.Array, regressor: jax.Array) -> dict[str, Any]:
        """The fields that have a unit, for a signal and a regressor of so many times the power."""
        return {}

    def init(self, sample: jax.Array, inputs: jax.Array | None = None) -> PredictorState:
        if jnp.iscomplexobj(sample):
            raise InputError(f"{type(self).__name__} needs a real signal, not a complex one")
        zeros = jnp.zeros(self.size, sample.dtype)
        kind = PredictorState if inputs is None else CancellerState
        return kind(zeros, zeros, jnp.int32(0), zeros[0], self.init_memory(sample.dtype))

    def step(
        self, state: PredictorState, sample: jax.Array, inputs: jax.Array | None = None
    ) -> tuple[PredictorState, PredictorOutputs]:
        self._check_state(state, inputs)
        p, q = split_order(self.order)
        observed = jnp.isfinite(sample)
        if inputs is not None:
            filled_sample = jnp.isfinite(inputs)
            wait = jnp.where(
                filled_sample.all(), jnp.maximum(state.wait - 1, 0), count_taps(self.order, inputs)
            )
            parts = (
                jnp.where(filled_sample, inputs, 0),
                state.regressor[: p - len(inputs)],
                state.regressor[p:],
            )
            state = state._replace(regressor=jnp.concatenate(parts), wait=wait)
            observed &= wait == 0
        usable = observed & (state.wait == 0)
        predicted = dot(state.coefficients, state.regressor)
        filled_sample = jnp.where(observed, sample, 0)
        error = filled_sample - predicted
        # The prediction stands in for a missing sample. An unstable model must not run away.
        imputed = jax.lax.stop_gradient(jnp.clip(predicted, -state.peak, state.peak))
        sample = jnp.where(observed, filled_sample, imputed)

        innovation = jnp.where(usable, error, 0)
        regressor = jnp.where(usable, state.regressor, 0)
        adaptation = self.adapt(state.memory, regressor, innovation, usable)
        memory_structure: Any = jax.tree.structure(state.memory)
        if not isinstance(adaptation, Adaptation) or memory_structure != jax.tree.structure(
            adaptation.memory
        ):
            raise InputError(
                f"{type(self).__name__}.adapt must return je.Adaptation(gain, memory), "
                "with a memory like that of init_memory, if it has one"
            )
        gain, memory, variance, precision = adaptation
        update = (
            gain * innovation if adaptation.step is None else jnp.where(usable, adaptation.step, 0)
        )
        coefficients = state.coefficients + update

        next_regressor, wait = (
            shift_regressor(state.regressor, sample, innovation, self.order),
            state.wait,
        )
        if inputs is None:
            wait = jnp.where(observed, jnp.maximum(wait - 1, 0), max(p, q))
        else:
            next_regressor = jnp.concatenate([state.regressor[:p], next_regressor[p:]])
        peak = jnp.maximum(state.peak, jnp.abs(jax.lax.stop_gradient(filled_sample)))
        next_state = type(state)(coefficients, next_regressor, wait, peak, memory)
        error = jnp.where(observed, error, jnp.nan)
        return next_state, PredictorOutputs(
            coefficients, error, usable, regressor, gain, variance, precision
        )

    def ahead(self, state: PredictorState, horizon: int) -> jax.Array:
        """The forecast of the sample that comes `horizon` after the last, with future errors of zero."""

        def predict_one_step(_: int, regressor: jax.Array) -> jax.Array:
            value = dot(state.coefficients, regressor)
            return shift_regressor(regressor, value, jnp.zeros_like(value), self.order)

        last = jax.lax.fori_loop(1, horizon, predict_one_step, state.regressor, unroll=horizon <= 8)
        # A model that is unstable for an instant must not run away.
        return jnp.clip(dot(state.coefficients, last), -2 * state.peak, 2 * state.peak)

    def scored(self, observed: jax.Array, inputs: jax.Array | None) -> jax.Array:
        """Return the output `usable` for a whole channel, without running the filter."""
        if inputs is None:
            return _is_true_over_window(observed, max(split_order(self.order)) + 1)
        return observed & _is_true_over_window(
            jnp.isfinite(inputs).all(axis=-1), count_taps(self.order, inputs)
        )

    def _check_state(self, state: PredictorState, inputs: jax.Array | None) -> None:
        if (size := len(state.regressor)) != self.size:
            raise InputError(
                f"state has {size} coefficients, so it is not from a filter of order {self.order}"
            )
        if inputs is None and isinstance(state, CancellerState):
            raise InputError("state is from a run with inputs, so this chunk needs its inputs too")


def shift_regressor(
    regressor: jax.Array, sample: jax.Array, error: jax.Array, order: Order
) -> jax.Array:
    """Return the next regressor, with `sample` and `error` shifted in and the oldest entries dropped."""
    p, q = split_order(order)
    samples = [sample[None], regressor[: p - 1]] if p else []
    errors = [error[None], regressor[p:-1]] if q else []
    return jnp.concatenate(samples + errors)


def count_taps(order: Order, inputs: jax.Array) -> int:
    """Return the number of samples of each input that the regressor holds."""
    p, count = split_order(order)[0], inputs.shape[-1]
    if not p or p % count:
        raise InputError(
            f"order counts the weights of all inputs together, so with {count} inputs it must be "
            f"{count} times the taps of each, not {p}"
        )
    return p // count


def _is_true_over_window(flags: jax.Array, window_length: int) -> jax.Array:
    """Return, for each sample, whether `flags` is true there and in the `window_length` − 1 samples before."""
    return jax.lax.reduce_window(
        flags, True, jax.lax.bitwise_and, (window_length,), (1,), [(window_length - 1, 0)]
    )
