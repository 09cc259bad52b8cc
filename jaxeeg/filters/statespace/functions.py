"""The fields of a non-linear model that replace matrices: a user's function, or an observation family."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.base import Parameters, Range, declare_field, positive, static
from jaxeeg.core.scheduler import is_prng_key
from jaxeeg.errors import InputError


class _ConstantArray(Parameters):
    """An array that is shared by all channels and never tuned."""

    value: Any = declare_field(None, Range(tuned=False))

    def __post_init__(self) -> None:
        """Any value will do."""

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        return np.ndim(self.value)


class Function(Parameters):
    """A user's function of the state, and of one sample's inputs if it has a second argument."""

    call: Callable[..., Any] = static()
    name: str = static("")
    takes_inputs: bool = static(False)
    closure_hash: int = static(0)  # a hash, so that new values of its globals are compiled anew
    inputs: _ConstantArray | None = None
    captured: tuple[_ConstantArray, ...] = ()

    @classmethod
    def from_callable(cls, function: Any, name: str) -> "Function":
        if isinstance(function, Function):
            return function.replace_unchecked(name=name)
        if not callable(function):
            raise InputError(
                f"{name} must be a function of the state, not {type(function).__name__}; for matrices, "
                "use je.StateSpace"
            )
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except ValueError:
            arguments = []
        required_count = sum(
            value.default is value.empty and value.kind <= value.POSITIONAL_OR_KEYWORD
            for value in arguments
        )
        if required_count > 2:
            raise InputError(
                f"{name} must take (state) or (state, inputs), not {required_count} arguments"
            )
        return cls(
            function, name, required_count == 2, hash(tuple(_list_closure_values(function, set())))
        )

    def __repr__(self) -> str:
        return getattr(self.call, "__name__", repr(self.call))

    def __call__(self, state: jax.Array, inputs: jax.Array | None = None) -> jax.Array:
        step_inputs = self.inputs.value if self.inputs else inputs
        try:
            value = self.call(
                state, *[step_inputs] * self.takes_inputs, *(c.value for c in self.captured)
            )
            array = jnp.asarray(value)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"{self.name} cannot be traced: write it with jax.numpy, and with jnp.where in place of if"
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{self.name} fails on a state of shape {state.shape}: {error}"
            ) from error
        if jnp.iscomplexobj(array):
            raise InputError(
                f"{self.name} gives complex numbers; give each part an entry of its own"
            )
        return array.astype(state.dtype)

    def bind_inputs(self, inputs: jax.Array) -> "Function":
        return self.replace_unchecked(inputs=_ConstantArray(inputs))

    def convert_closures(self, state: jax.Array, inputs: jax.Array | None) -> "Function":
        """Return a copy with the tracers that it closes over as pytree leaves, so that `grad` and `vmap`
        reach them.
        """
        if self.captured or (self.takes_inputs and inputs is None):
            return self
        arguments = (state, inputs)[: 1 + self.takes_inputs]
        closed_jaxpr = jax.make_jaxpr(self.__call__)(*arguments)
        tracer_indices = [
            n for n, value in enumerate(closed_jaxpr.consts) if isinstance(value, jax.core.Tracer)
        ]
        if not tracer_indices:
            return self

        jaxpr, concrete_constants = (
            closed_jaxpr.jaxpr,
            [None if n in tracer_indices else c for n, c in enumerate(closed_jaxpr.consts)],
        )
        traced_types = {index: closed_jaxpr.consts[index].dtype for index in tracer_indices}

        def call(*values: jax.Array) -> jax.Array:
            constants = list(concrete_constants)
            for index, value in zip(tracer_indices, values[len(arguments) :], strict=True):
                constants[index] = value.astype(traced_types[index])
            result: jax.Array = jax.core.eval_jaxpr(jaxpr, constants, *values[: len(arguments)])[0]
            return result

        return self.replace_unchecked(
            call=call,
            captured=tuple(_ConstantArray(closed_jaxpr.consts[n]) for n in tracer_indices),
        )


def _list_closure_values(function: Any, visited: set[int]) -> Iterator[bytes]:
    """Yield the bytes of the concrete numbers in the closure and globals of `function` and its module's callees."""
    if not inspect.isfunction(function) or id(function) in visited:
        return
    visited.add(id(function))
    with contextlib.suppress(ValueError):  # a name that is not bound yet
        closure_variables = inspect.getclosurevars(function)
        for value in (*closure_variables.nonlocals.values(), *closure_variables.globals.values()):
            if getattr(value, "__module__", None) == function.__module__:
                yield from _list_closure_values(value, visited)
            for leaf in jax.tree.leaves(value) if type(value) in (dict, list, tuple) else [value]:
                is_concrete_array = (
                    isinstance(leaf, jax.Array)
                    and not isinstance(leaf, jax.core.Tracer)
                    and not is_prng_key(leaf)
                )
                if is_concrete_array or isinstance(leaf, Number | np.ndarray):
                    yield np.asarray(leaf).tobytes()


class ObservationFamily(Parameters):
    """A distribution of observations whose variance is a function of their mean."""

    name: str = static("poisson")
    shape: Any = positive(
        1.0, tuned=False, axes=1
    )  # of a gamma: how many periodograms were averaged

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name not in ("poisson", "gamma"):
            raise InputError(
                "observation_noise must be numbers, a function, 'poisson', 'gamma' or ('gamma', shape), "
                f"not {self.name!r}"
            )

    def __repr__(self) -> str:
        return repr(self.name if self.name == "poisson" else (self.name, self.shape))

    def variances(self, means: jax.Array) -> jax.Array:
        """Return the variances for these `means`. A negative mean gives a negative variance."""
        return means if self.name == "poisson" else means * jnp.abs(means) / self.shape

    def draw(self, key: jax.Array, means: jax.Array) -> jax.Array:
        if self.name == "poisson":
            return jax.random.poisson(key, means).astype(means.dtype)
        return means / self.shape * jax.random.gamma(key, self.shape, means.shape, means.dtype)
