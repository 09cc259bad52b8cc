"""Declare an option once, for the keyword, its documentation, the flag and the stored settings.

Options are the fields of a TypedDict, each `Annotated` with an `Option`. Modules that declare them
import nothing heavy, so that `--help` is quick.
"""

import functools
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    Protocol,
    TypedDict,
    cast,
    get_args,
)

from jaxeeg.errors import InputError, format_option_name

Span = tuple[float, float]
MAX_DURATION_SECONDS = 14 * 86400.0  # an upper bound on any recording's duration
DURATION_RANGE = (1e-6, MAX_DURATION_SECONDS, "[]")
AMPLITUDE_RANGE = (0, 1e30, "()")  # in the signal's unit; bounded so that it fits in float32
POSITIVE, NOT_NEGATIVE = (0, math.inf, "()"), (0, math.inf, "[)")


class HasSettings(Protocol):
    """Any object with stored settings, such as a `Result`."""

    @property
    def settings(self) -> Mapping[str, object]: ...


type Settings = str | os.PathLike[str] | HasSettings | Mapping[str, object] | None


class Option(NamedTuple):
    """An option's help text, range, default and reuse rule. A value of None always means that it was not passed."""

    text: str
    metavar: str = ""  # the placeholder for the flag's value in --help
    within: tuple[float, float, str] | None = None  # low, high, and brackets such as "[)"
    default: object = None  # stored with the result; omit it if it depends on the input
    parse: Callable[[str], object] | None = None  # for a flag that is not a number or string
    # When a stored value is reused: on any recording, on the same one, or on the same one with no option passed.
    reuse: Literal["anywhere", "same", "exact"] = "anywhere"
    replaces: tuple[str, ...] = ()  # the stored options that a new value of this one invalidates

    def check(self, name: str, value: Any) -> None:
        """Raise `InputError` if `value` is outside the option's range. NaN is rejected even with no range."""
        if value is None or not (self.within or isinstance(value, float)):
            return
        low, high, brackets = self.within or (-math.inf, math.inf, "[]")
        try:
            is_above_low = value >= low if brackets[0] == "[" else value > low
            is_in_range = bool(
                is_above_low and (value <= high if brackets[1] == "]" else value < high)
            )
        except (TypeError, ValueError):
            raise InputError(
                f"{format_option_name(name)} must be a number, not {value!r}"
            ) from None
        if not is_in_range:
            interval = f"{brackets[0]}{low:g}, {high:g}{brackets[1]}"
            raise InputError(f"{format_option_name(name)} must lie in {interval}, but is {value:g}")


class Reuse(TypedDict, total=False):
    settings: Annotated[
        Settings,
        Option(
            "An earlier result or its settings.json, whose options and tuning are reused. "
            "On the same recording it repeats that run.",
            "FILE",
            parse=Path,
        ),
    ]


def get_declared_options(options_type: type) -> dict[str, Option]:
    """Return the `Option` of each field of the TypedDict `options_type`, by name."""
    return {name: hint.__metadata__[0] for name, hint in options_type.__annotations__.items()}


def get_option_type(options_type: type, name: str) -> object:
    """Return the type of the field `name` without its `Option`, as a string if it is a forward reference."""
    hint = options_type.__annotations__[name].__origin__
    return getattr(hint, "__forward_arg__", hint)


def select_options[T](options_type: type[T], values: Mapping[str, object]) -> T:
    """Return the entries of `values` that `options_type` declares and that are not None."""
    return cast(
        T,
        {
            name: values[name]
            for name in get_declared_options(options_type)
            if values.get(name) is not None
        },
    )


def keywords[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function with `**options: Unpack[…]`, so that its signature and docstring list each option.

    The wrapper raises `TypeError` for an undeclared keyword, and checks each option's range.
    """
    signature = inspect.signature(function)
    *explicit_parameters, var_keyword = signature.parameters.values()
    (options_type,) = get_args(var_keyword.annotation)
    options = get_declared_options(options_type)
    allowed_names = {*signature.parameters, *options} - {var_keyword.name}

    @functools.wraps(function)
    def call_with_checks(*arguments: P.args, **keyword_arguments: P.kwargs) -> T:
        if unknown_names := sorted(set(keyword_arguments) - allowed_names):
            raise TypeError(
                f"{function.__name__}() got an unexpected argument {', '.join(unknown_names)}"
            )
        for name in keyword_arguments.keys() & options.keys():
            options[name].check(name, keyword_arguments[name])
        return function(*arguments, **keyword_arguments)

    option_parameters = [
        inspect.Parameter(
            name,
            var_keyword.KEYWORD_ONLY,
            default=option.default,
            annotation=get_option_type(options_type, name),
        )
        for name, option in options.items()
    ]
    call_with_checks.__dict__["__signature__"] = signature.replace(
        parameters=[*explicit_parameters, *option_parameters]
    )
    lines = [
        textwrap.fill(
            f"{name}: {option.text}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        for name, option in options.items()
    ]
    head, *tail = re.split(r"(?=\n\nReturns:)", inspect.getdoc(function) or "")
    call_with_checks.__doc__ = "".join(["\n".join([head, *lines]), *tail])
    return call_with_checks


def validate_interval(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf
) -> Span:
    """Return (start, stop) from a pair or "A:B". Raise `InputError` unless `low` ≤ start < stop ≤ `high`."""
    try:
        start, stop = parse_interval(value) if isinstance(value, str) else map(float, value)
    except (TypeError, ValueError):
        raise InputError(f"{format_option_name(name)} must be two numbers, not {value!r}") from None
    if not low <= start < stop <= high:
        raise InputError(
            f"{format_option_name(name)} must rise within {low:g}–{high:g}, not {start:g}:{stop:g}"
        )
    return start, stop


def parse_interval(text: str) -> Span:
    low, high = map(float, text.split(":"))
    return low, high
