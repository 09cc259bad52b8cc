"""The linear-Gaussian model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import (
    Range,
    declare_field,
)
from jaxeeg.errors import InputError
from jaxeeg.filters.algebra import matmul
from jaxeeg.filters.statespace import square_root
from jaxeeg.filters.statespace.base import INITIAL, NOISE, VECTOR, Equations, Varying, get_value_at
from jaxeeg.filters.statespace.initialization import Start, parse_initial_covariance
from jaxeeg.filters.statespace.system import GaussianLike, Noise, System

_MATRIX = Range(tuned=False, axes=2)


class StateSpace(Equations):
    """xₜ = F xₜ₋₁ + c + wₜ and yₜ = H xₜ + d + vₜ, with w ~ N(0, Q) and v ~ N(0, R).

    Run it on (..., time, observations), where a NaN is one missing observation. F, H, Q, R, c and d may each
    be `varying`. A covariance is a scalar, a diagonal or a matrix, and may be singular. Axes
    before those of a matrix or vector are channels.

    Attributes:
        transition: F (states, states).
        observation: H (observations, states).
        process_noise: Q.
        observation_noise: R.
        initial_state: The mean of the state before the first transition.
        initial_covariance: Its covariance. Or "diffuse" for a state that is wholly unknown at the first
            sample, "stationary" for one that has long been running, or a list of those words and of
            variances, with one for each state.
        state_offset: c. A known control B uₜ is `varying(u @ B.T)`.
        observation_offset: d.

    Example:
        model = je.StateSpace([[1.0]], [[1.0]], 0.1, 1.0)
        je.smooth(model, np.sin(np.arange(100.0) / 9)[:, None]).states
    """

    transition: Any = declare_field(dataclasses.MISSING, _MATRIX)
    observation: Any = declare_field(dataclasses.MISSING, _MATRIX)
    process_noise: Any = declare_field(1.0, NOISE)
    observation_noise: Any = declare_field(1.0, NOISE)
    initial_state: Any = declare_field(0.0, VECTOR)
    initial_covariance: Any = declare_field(1e6, INITIAL)
    state_offset: Any = declare_field(0.0, VECTOR)
    observation_offset: Any = declare_field(0.0, VECTOR)

    def __post_init__(self) -> None:
        self.__dict__["initial_covariance"] = start = parse_initial_covariance(
            self.initial_covariance
        )
        super().__post_init__()
        f, h = self.get_value_shape("transition"), self.get_value_shape("observation")
        if len(f) != 2 or len(h) != 2 or not f[0] == f[1] == h[1] or 0 in h:
            raise InputError(
                f"transition must be (states, states) and observation (observations, states), not {f} and {h}"
            )
        for field in dataclasses.fields(StateSpace):
            if field.metadata.get("range", _MATRIX) is not _MATRIX:
                self.check_field(field.name, h[0] if "observation" in field.name else f[0])
        if isinstance(start, Start) and len(start.kinds) not in (1, f[0]):
            raise InputError(f"initial_covariance has {len(start.kinds)} entries for {f[0]} states")
        if isinstance(start, Start) and not isinstance(self.transition, Varying):
            start.check(self.transition)

    def matrices(self) -> "StateSpace":
        return self

    def count_states(self) -> int:
        return self.get_value_shape("transition")[0]

    def count_observations(self) -> int:
        return self.get_value_shape("observation")[0]

    def check_sample_shape(self, sample: jax.Array) -> None:
        if sample.shape != (count := self.count_observations(),):
            raise InputError(
                f"the signal must have shape (..., time, {count}), with an entry for each row "
                f"of observation, but its last axis has {sample.shape[0]}"
            )

    def is_constant(self) -> bool:
        return not (self.takes_inputs() or any(isinstance(x, Varying) for x in vars(self).values()))

    def specialise(self) -> "StateSpace":
        """Record in the class whether the transition is the identity, which cannot be tested under `jit`."""
        if type(self) is not StateSpace or not isinstance(self.observation, Varying):
            return self
        is_concrete = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self))
        is_identity = is_concrete and np.array_equal(
            self.transition, np.eye(self.get_value_shape("transition")[0])
        )
        return _mark_random_walk(self) if is_identity else self

    def factorise_noises(self, is_random_walk: bool = False) -> "StateSpace":
        """Return a copy with the constant noise covariances factorised in advance."""
        observations, size = self.get_value_shape("observation")
        noises = {"process_noise": size, "observation_noise": observations}
        return (_mark_random_walk(self) if is_random_walk else self).replace_unchecked(
            **{
                name: Noise.from_covariance(getattr(self, name), count)
                for name, count in noises.items()
                if not isinstance(getattr(self, name), Varying)
            }
        )

    def build_system(self, time_index: jax.Array) -> System:
        system = System(
            *(get_value_at(getattr(self, name), time_index) for name in System._fields[:6])
        )
        (observations, size), start = system.observation.shape, self.initial_covariance
        if isinstance(start, Start) and "diffuse" in start.kinds:
            system = system._replace(
                diffuse=(time_index == 0) & start.get_state_mask("diffuse", size)
            )
        return system._replace(
            process_noise=Noise.from_covariance(system.process_noise, size),
            observation_noise=Noise.from_covariance(system.observation_noise, observations),
            state_offset=jnp.broadcast_to(system.state_offset, size),
            observation_offset=jnp.broadcast_to(system.observation_offset, observations),
        )

    def linearise_at(self, state: GaussianLike, sample: jax.Array) -> System:
        return self.build_system(state.time_index)

    def moments(
        self, name: str, time_index: jax.Array, state: jax.Array
    ) -> tuple[jax.Array, Noise]:
        system = self.build_system(time_index)
        if name == "observation":
            return square_root.apply_observation(system, state), system.observation_noise
        return matmul(system.transition, state) + system.state_offset, system.process_noise


class _RandomWalkModel(StateSpace):
    """A `StateSpace` whose transition is known to be the identity."""

    def may_be_regression(self, sample: jax.Array, inputs: jax.Array | None) -> bool:
        return True


def _mark_random_walk(model: StateSpace) -> _RandomWalkModel:
    marked = object.__new__(_RandomWalkModel)
    marked.__dict__.update(vars(model))
    return marked
