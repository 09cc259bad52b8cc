"""The filter protocol: a frozen dataclass whose pytree leaves are its hyperparameters."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxeeg.core.protocol import Pytree
from jaxeeg.core.samples import fill_masked_with_nan
from jaxeeg.errors import InputError

Scalar = Any  # a Python number or an array; leading axes give one value a channel


@dataclasses.dataclass(frozen=True)
class Range:
    """The valid values of a hyperparameter, and whether `tune` fits it by default."""

    low: float = -math.inf
    high: float = math.inf
    brackets: str = "()"
    tuned: bool = True
    covariance: bool = False
    rows: Literal["probabilities", "odds"] | None = None  # of a square matrix; odds are logs
    series: bool = False  # it may have a value for each sample, on its first own axis
    axes: int | None = None  # of one channel's value, if declared

    def check(self, name: str, value: Any) -> None:
        """Raise `InputError` if a concrete `value` lies outside the range. Tracers are not checked."""
        if value is None or isinstance(value, jax.core.Tracer | Parameters):
            return
        value = np.asarray(value)
        if value.dtype.kind not in "fiuc":
            raise InputError(f"{name} must be a number or an array of numbers, not {value!r}")
        if (self.low, self.high) == (-math.inf, math.inf) or (self.covariance and value.ndim >= 2):
            is_inside = np.isfinite(value) | self.series
        else:
            is_above_low = value >= self.low if self.brackets[0] == "[" else value > self.low
            is_below_high = value <= self.high if self.brackets[1] == "]" else value < self.high
            is_inside = is_above_low & is_below_high
        if not is_inside.all():
            raise InputError(f"{name} must lie in {self}, but is {value[~is_inside].flat[0]:g}")

    def __str__(self) -> str:
        return f"{self.brackets[0]}{self.low:g}, {self.high:g}{self.brackets[1]}"


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that sets shapes or structure. Changing it recompiles.

    Args:
        default: The value if none is given.

    Returns:
        A dataclass field, for the body of a filter or a model.

    Example:
        class Mine(je.Model):
            lags: int = je.static(5)
    """
    return dataclasses.field(default=default, metadata={"static": True})


def declare_field(default: Any, value_range: Range) -> Any:
    """Return a dataclass field for a hyperparameter whose valid values are `value_range`."""
    if isinstance(default, Hashable):
        return dataclasses.field(default=default, metadata={"range": value_range})
    return dataclasses.field(
        default_factory=lambda: np.array(default), metadata={"range": value_range}
    )


def positive(
    default: Any = dataclasses.MISSING, *, tuned: bool = True, axes: int | None = None
) -> Any:
    """Declare a hyperparameter above 0. It is tuned on a log scale.

    `axes` is 1 for a vector and 2 for a matrix. Any axes before those are channels.

    Args:
        default: The value if none is given.
        tuned: Whether `tune` fits it unless told which fields to fit.
        axes: 1 for a vector and 2 for a matrix.

    Returns:
        A dataclass field, for the body of a filter or a model.

    Example:
        class Mine(je.Model):
            variance: float = je.positive(1.0)
    """
    return declare_field(default, Range(0, math.inf, "()", tuned, axes=axes))


def fraction(
    default: Any = dataclasses.MISSING, *, tuned: bool = True, axes: int | None = None
) -> Any:
    """Declare a hyperparameter in (0, 1]. It is tuned on a logit scale.

    Args:
        default: The value if none is given.
        tuned: Whether `tune` fits it unless told which fields to fit.
        axes: 1 for a vector and 2 for a matrix.

    Returns:
        A dataclass field, for the body of a filter or a model.

    Example:
        class Mine(je.Model):
            damping: float = je.fraction(0.9)
    """
    return declare_field(default, Range(0, 1, "(]", tuned, axes=axes))


def real(
    default: Any = dataclasses.MISSING,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    tuned: bool = True,
    axes: int | None = None,
) -> Any:
    """Declare a hyperparameter of any sign, or one strictly between `low` and `high`.

    Args:
        default: The field's value unless one is given.
        low: The bound below.
        high: The bound above.
        tuned: Whether `tune` fits it unasked.
        axes: How many axes one channel's value has. Any more are channels.

    Returns:
        A dataclass field, for the body of a filter or a model.

    Example:
        class Mine(je.Model):
            frequency: float = je.real(10.0, low=8, high=12)
    """
    if not low < high:
        raise InputError(f"low must be less than high, not {low} and {high}")
    return declare_field(default, Range(low, high, "()", tuned, axes=axes))


def covariance(default: Any = dataclasses.MISSING, *, tuned: bool = True) -> Any:
    """Declare a variance, a vector of variances or a covariance matrix. It is tuned in that form.

    Args:
        default: The value if none is given.
        tuned: Whether `tune` fits it unless told which fields to fit.

    Returns:
        A dataclass field, for the body of a filter or a model.

    Example:
        class Mine(je.Model):
            noise: jax.Array = je.covariance(1.0)
    """
    return declare_field(default, Range(0, math.inf, "[)", tuned, covariance=True))


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Parameters:
    """Base class that makes a subclass a frozen dataclass and a pytree, with range checks.

    Unflattening skips the checks, because a gradient has the same class but any sign.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))
        for field in fields:
            if any(inspect.isfunction(vars(base).get(field.name)) for base in cls.__mro__[1:]):
                raise InputError(
                    f"{cls.__name__} has a method {field.name}, so give the field {field.name!r} another name"
                )
        static_names = [field.name for field in fields if field.metadata.get("static")]
        leaf_names = [field.name for field in fields if field.name not in static_names]

        def flatten(self: Parameters) -> tuple[list[Any], tuple[Any, ...]]:
            values = self.__dict__
            return [values[name] for name in leaf_names], tuple(
                [getattr(self, name) for name in static_names]
            )

        def flatten_with_keys(self: Parameters) -> tuple[list[Any], tuple[Any, ...]]:
            values, static_values = flatten(self)
            return list(
                zip(map(jax.tree_util.GetAttrKey, leaf_names), values, strict=True)
            ), static_values

        def unflatten(static_values: Any, values: Any) -> Parameters:
            self = object.__new__(cls)
            self.__dict__.update(
                zip(static_names + leaf_names, (*static_values, *values), strict=True)
            )
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if "range" in field.metadata:
                if isinstance(getattr(self, field.name), list | tuple | np.ma.MaskedArray):
                    self.__dict__[field.name] = convert_to_array(getattr(self, field.name))
                field.metadata["range"].check(field.name, getattr(self, field.name))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def replace_unchecked(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, without running the range checks."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__ | changes)
        return copy

    def projected(self) -> Self:
        """Return the nearest copy that satisfies the constraints between fields. `tune` applies it."""
        return self.map_submodules(lambda submodule: submodule.projected())

    def get_value_rank(self, name: str, channels: tuple[int, ...]) -> int:
        """Return the number of trailing axes of field `name` that form one channel's value."""
        return min(get_field_range(self, name).axes or 0, np.ndim(getattr(self, name)))

    def pinned(self, channels: tuple[int, ...]) -> Self:
        """Return a copy whose fields keep their value ranks when channel axes are added to them."""
        return self.map_submodules(lambda submodule: submodule.pinned(channels))

    def map_submodules(self, transform: Callable[["Parameters"], Any]) -> Self:
        """Return a copy with `transform` applied to each filter or model among the fields."""

        def is_submodule(node: Any) -> bool:
            return node is not self and isinstance(node, Parameters)

        return jax.tree.map(
            lambda node: transform(node) if is_submodule(node) else node, self, is_leaf=is_submodule
        )


class Filter(Parameters):
    """A recursion over one channel's samples. `run` does the rest.

    Give it `init(sample)`, which returns the state for samples of that shape and dtype, and
    `step(state, sample)`, which returns the next state and a named tuple of outputs.
    At a missing sample the state is held and the output `errors` is NaN, unless `bridges_gaps`
    is true: then `step` gets the NaN itself.

    Example:
        class Change(je.Filter):
            def init(self, sample):
                return 0 * sample

            def step(self, last, sample):
                return sample, collections.namedtuple("Outputs", "errors")(sample - last)
    """

    bridges_gaps: ClassVar[bool] = False
    sample_axes: ClassVar[int] = 0
    stored: ClassVar[tuple[str, ...] | None] = None  # the outputs kept by default; None for all

    def init(self, sample: jax.Array) -> Any:
        """The state before the first sample. `sample` gives only the shape and dtype."""
        raise NotImplementedError

    def step(self, state: Pytree, sample: jax.Array) -> tuple[Any, Any]:
        """The next state, and a named tuple of outputs."""
        raise NotImplementedError


class Hyperparameter(NamedTuple):
    """One pytree leaf of a filter, with its declaration."""

    name: str  # dotted, for a filter inside a filter
    value: Any
    allowed: Range
    get_value_rank: int


def list_hyperparameters(filter: Any, channels: tuple[int, ...] = ()) -> Iterator[Hyperparameter]:
    """Yield the leaves of a pytree of dataclasses in pytree order, for a signal with batch shape `channels`."""
    for path, value in jax.tree.leaves_with_path(filter):
        owner = filter
        for key in path[:-1]:
            if isinstance(owner, tuple | list) and hasattr(key, "idx"):
                owner = owner[key.idx]
            else:
                owner = getattr(owner, getattr(key, "name", ""), None)
        name = getattr(path[-1], "name", "") if path else ""
        yield Hyperparameter(
            jax.tree_util.keystr(path, simple=True, separator="."),
            value,
            get_field_range(owner, name),
            owner.get_value_rank(name, channels)
            if isinstance(owner, Parameters)
            else np.ndim(value),
        )


def get_field_range(owner: Any, name: str) -> Range:
    """Return the declared range of field `name`, or an unbounded one if it has none."""
    field = getattr(owner, "__dataclass_fields__", {}).get(name)
    if field and "range" in field.metadata:
        return field.metadata["range"]
    return Range(tuned=getattr(owner, "tunes_undeclared", True))


def convert_to_array(nested_values: Any) -> Any:
    """Convert nested lists to a float array: NumPy's, or JAX's if they contain tracers."""
    nested_values = fill_masked_with_nan(nested_values)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(nested_values))
    try:
        array = jnp.asarray(nested_values) if is_traced else np.asarray(nested_values)
    except (TypeError, ValueError):
        raise InputError("the rows of a matrix must be numbers, and equally many") from None
    return array.astype(float) if array.dtype.kind in "iu" else array


def check_covariance(name: str, matrix: Any) -> None:
    """Raise `InputError` if a concrete `matrix` (..., n, n) is not Hermitian positive semi-definite."""
    if isinstance(matrix, jax.core.Tracer):
        return
    matrix = np.asarray(matrix)
    tolerance = 1e-5 * np.abs(matrix).max(axis=(-1, -2))
    asymmetry = np.abs(matrix - matrix.conj().swapaxes(-1, -2)).max(axis=(-1, -2))
    if (asymmetry > tolerance).any() or (np.linalg.eigvalsh(matrix)[..., 0] < -tolerance).any():
        raise InputError(f"{name} must be symmetric, with eigenvalues in [0, inf)")
