"""The fast form for regressions with random-walk coefficients, as in a time-varying VAR.

If F = I, H is block diagonal with equal blocks, and Q and R are diagonal, then each observation is an
independent Kalman predictor with inputs. A step then costs the square of the block size instead of the
cube of the state size. The structure is probed during tracing, and verified at every sample at run
time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeeg.core.base import Scalar, list_hyperparameters
from jaxeeg.core.channels import map_batch
from jaxeeg.core.driver import run_channel
from jaxeeg.core.protocol import Outputs, Series
from jaxeeg.core.segments import reduce_all_over_batch
from jaxeeg.errors import InputError
from jaxeeg.filters import adjoint
from jaxeeg.filters.algebra import (
    CovarianceFactor,
    DiffuseFactor,
    factorise_covariance,
    get_diagonal,
)
from jaxeeg.filters.covariance import downdate_covariance, multiply_covariance, predict_random_walk
from jaxeeg.filters.predictor import (
    MAX_ORDER,
    Adaptation,
    Predictor,
    PredictorOutputs,
    PredictorState,
    dot,
)
from jaxeeg.filters.statespace.protocol import ModelLike
from jaxeeg.filters.statespace.system import Filtered, GaussianState, System, compute_scores

Pass = Callable[[ModelLike, GaussianState, Series], tuple[GaussianState, Outputs]]
_SUPPORTED_OUTPUTS = set(Filtered._fields) - {"covariances"}
_PREDICTOR_OUTPUTS = ("coefficients", "errors", "variances")
_MIN_STATES, _MIN_SAMPLES = 6, 512  # below these, compiling a second form costs more than it saves
_SYSTEM_BATCH_SIZE = 256  # samples whose matrices are held together


class _Regressions(NamedTuple):
    """The independent regressions of one step, with one row per observation."""

    regressors: jax.Array
    process_noise: jax.Array  # a diagonal
    observation_noise: jax.Array
    offset: jax.Array


def run_or_fall_back(
    general_form: Pass,
    model: ModelLike,
    initial_state: GaussianState,
    series: Series,
    names: tuple[str, ...],
    should_smooth: bool,
) -> tuple[GaussianState, Outputs]:
    """Return the last state and the named outputs, by this form if it applies and otherwise by `general_form`."""
    (length, observations), size = series[0].shape, len(initial_state.mean)
    is_large_enough = (
        size >= _MIN_STATES
        and length >= _MIN_SAMPLES
        and names
        and set(names) <= _SUPPORTED_OUTPUTS
    )
    first = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), series)
    if not (
        is_large_enough
        and size % observations == 0
        and size <= observations * MAX_ORDER
        and not isinstance(initial_state.factor, DiffuseFactor)
        and model.may_be_regression(*first)
    ):
        return general_form(model, initial_state, series)

    time_indices = initial_state.time_index + jnp.arange(
        length, dtype=initial_state.time_index.dtype
    )
    first_regressions = _split_system(
        model.get_system(time_indices[0], jax.tree.map(lambda array: array[0], series))[0]
    )

    def extract_regressions(step_inputs: tuple[jax.Array, Series]) -> tuple[jax.Array, ...]:
        system, sample = model.get_system(*step_inputs)
        regressions = _split_system(system)
        has_constant_noise = (regressions.process_noise == first_regressions.process_noise).all()
        has_constant_noise &= (
            regressions.observation_noise == first_regressions.observation_noise
        ).all()
        return (
            regressions.regressors,
            sample - regressions.offset,
            regressions.offset,
            _is_regression(system) & has_constant_noise,
        )

    regressors, samples, offsets, has_structure = lax.map(
        extract_regressions, (time_indices, series), batch_size=_SYSTEM_BATCH_SIZE
    )
    covariances = jax.vmap(CovarianceFactor.matrix)(
        _split_factor(initial_state.factor, observations)
    )
    # The covariance form loses as many digits as a first sample shrinks a variance by.
    predicted_variances = (
        regressors**2 * (jax.vmap(get_diagonal)(covariances) + first_regressions.process_noise)
    ).sum(axis=-1)
    is_accurate = (
        predicted_variances
        < first_regressions.observation_noise * jnp.finfo(predicted_variances.dtype).eps ** -0.5
    )
    is_applicable = (
        has_structure.all()
        & is_accurate.all()
        & _is_block_diagonal(initial_state.factor.rows, observations)
    )

    def run_regressions() -> tuple[GaussianState, Outputs]:
        rows = (
            initial_state.mean.reshape(observations, -1),
            covariances,
            samples.T,
            regressors.swapaxes(0, 1),
        )
        means, factors, predictor_outputs = map_batch(
            lambda row: _run_regression(should_smooth, *row), (*rows, *first_regressions[1:3])
        )
        coefficients, errors, variances = (
            predictor_outputs[name].swapaxes(0, 1) for name in _PREDICTOR_OUTPUTS
        )
        observed = jnp.isfinite(samples)
        residuals, likelihoods = jax.vmap(compute_scores)(
            jnp.where(observed, errors, 0), variances * observed
        )
        outputs = {
            "states": coefficients.reshape(length, size),
            "estimates": (regressors * coefficients).sum(axis=-1) + offsets,
            "errors": errors,
            "variances": variances,
            "residuals": residuals,
            "log_likelihoods": likelihoods,
        }
        factor = CovarianceFactor(
            jax.scipy.linalg.block_diag(*factors.rows), factors.weights.ravel()
        )
        last = GaussianState(means.ravel(), factor, initial_state.time_index + length)
        return last, {name: outputs[name] for name in names}

    return lax.cond(
        reduce_all_over_batch(lax.stop_gradient(is_applicable)),
        run_regressions,
        lambda: general_form(model, initial_state, series),
    )


def _run_regression(
    should_smooth: bool,
    mean: jax.Array,
    covariance: jax.Array,
    samples: jax.Array,
    regressors: jax.Array,
    process_noise: jax.Array,
    observation_noise: jax.Array,
) -> tuple[jax.Array, CovarianceFactor, Outputs]:
    kalman = _Regression(len(mean), process_noise, observation_noise)
    start = kalman.init(samples[0], regressors[0])._replace(coefficients=mean, memory=covariance)
    if should_smooth:
        last, outputs, _ = adjoint.smooth_block(kalman, start, (samples, regressors), None, True)
    else:
        track = run_channel(kalman, samples, start, _PREDICTOR_OUTPUTS, regressors)
        last, outputs = track.state, track.outputs
    return last.coefficients, factorise_covariance(last.memory, len(mean)), outputs


class _Regression(Predictor):
    """The Kalman filter of one regression. Its memory is the coefficients' covariance."""

    process_noise: Scalar = 0.0
    observation_noise: Scalar = 1.0

    def multiply_process_noise(self, vector: jax.Array) -> jax.Array:
        return multiply_covariance(self.process_noise, vector)

    def adapt(
        self, memory: jax.Array, regressor: jax.Array, error: jax.Array, usable: jax.Array
    ) -> Adaptation:
        prior, cross, prediction_variance = predict_random_walk(
            memory, self.process_noise, regressor
        )
        precision = 1 / (variance := prediction_variance + self.observation_noise)
        return Adaptation(
            cross * precision, downdate_covariance(prior, cross, precision), variance, precision
        )

    def step(
        self, state: PredictorState, sample: jax.Array, inputs: jax.Array | None = None
    ) -> tuple[PredictorState, PredictorOutputs]:
        """Also give the variance of a missing sample, which a model's forecast needs."""
        next_state, output = super().step(state, sample, inputs)
        assert output.variances is not None
        regressor = next_state.regressor
        predicted_variance = (
            dot(regressor, dot(regressor, next_state.memory)) + self.observation_noise
        )
        return next_state, output._replace(
            variances=jnp.where(output.usable, output.variances, predicted_variance)
        )


def probe_structure(model: ModelLike, sample: jax.Array, inputs: jax.Array | None) -> bool:
    """Return whether the matrices have the regression structure for random parameters and inputs."""
    rng = np.random.default_rng(0)

    def draw_uniform(example: jax.Array) -> np.ndarray:
        return rng.uniform(0.3, 0.7, np.shape(example)).astype(sample.dtype)

    leaves = [
        np.clip(draw_uniform(leaf.value), leaf.allowed.low, leaf.allowed.high)
        * (
            np.eye(np.shape(leaf.value)[0])
            if leaf.allowed.covariance and leaf.get_value_rank == 2
            else 1
        )
        for leaf in list_hyperparameters(model)
    ]
    try:
        with jax.ensure_compile_time_eval():
            probe_model = jax.tree.unflatten(
                jax.tree.structure(model), list(map(jnp.asarray, leaves))
            )
            step_inputs = jax.tree.map(
                lambda example: jnp.asarray(draw_uniform(example)), (sample, inputs)
            )
            return bool(_is_regression(probe_model.get_system(jnp.int32(0), step_inputs)[0]))
    except (
        InputError,
        jax.errors.JAXTypeError,
    ):  # it refuses such values, or closes over a traced one
        return False


def _is_regression(system: System) -> jax.Array:
    observations, size = system.observation.shape
    if size % observations:
        return jnp.array(False)
    noises = (system.process_noise.matrix, system.observation_noise.matrix)
    checks = [
        _is_block_diagonal(system.observation, observations),
        *(_is_block_diagonal(item, len(item)) for item in noises),
    ]
    checks += [(system.transition == jnp.eye(size)).all(), (system.state_offset == 0).all()]
    return jnp.stack(checks).all()


def _is_block_diagonal(matrix: jax.Array, count: int) -> jax.Array:
    """Return whether `matrix` is zero outside `count` equal blocks on its diagonal."""
    rows, columns = (np.arange(size) // (size // count) for size in matrix.shape)
    return (jnp.where(rows[:, None] == columns, 0, matrix) == 0).all()


def _get_diagonal_blocks(matrix: jax.Array, count: int) -> jax.Array:
    rows, columns = (size // count for size in matrix.shape)
    return jnp.stack([matrix[n * rows :][:rows, n * columns :][:, :columns] for n in range(count)])


def _split_factor(factor: CovarianceFactor, count: int) -> CovarianceFactor:
    return CovarianceFactor(
        _get_diagonal_blocks(factor.rows, count), factor.weights.reshape(count, -1)
    )


def _split_system(system: System) -> _Regressions:
    observations = len(system.observation)
    return _Regressions(
        _get_diagonal_blocks(system.observation, observations)[:, 0],
        get_diagonal(system.process_noise.matrix).reshape(observations, -1),
        get_diagonal(system.observation_noise.matrix),
        system.observation_offset,
    )
