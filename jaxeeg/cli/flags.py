"""Builds a command's flags from its declared options, and passes their values to it as a `Job`."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypedDict, get_args

import typer

from jaxeeg.batch.options import BatchOptions
from jaxeeg.errors import InputError, format_flag, format_option_name
from jaxeeg.io.options import Reading
from jaxeeg.options import Option, get_declared_options, get_option_type, select_options
from jaxeeg.runtime.options import Computing

CommandFunction = Callable[..., None]


class Output(TypedDict, total=False):
    out: Annotated[
        Path | None,
        Option("The folder to write to. Default for analyses: results.", "FOLDER", parse=Path),
    ]
    overwrite: Annotated[bool | None, Option("Replace an earlier result in that folder.")]


_PANELS = {Output: "Output", BatchOptions: "Batch", Reading: "Reading", Computing: "Computing"}


class Job(NamedTuple):
    """The parsed values of a command's flags, grouped by purpose."""

    options: dict[str, Any]  # the keywords forwarded to the analysis
    output: Output
    computing: Computing
    cluster: BatchOptions | None = None  # in a batch


class Command(NamedTuple):
    function: CommandFunction  # takes the command's arguments, and `job`
    option_types: tuple[type, ...]  # TypedDicts of `Option` fields
    supports_batch: bool = False  # whether it is also a subcommand of `jaxeeg batch`


def declare_flag(text: str, metavar: str = "", *names: str, panel: str | None = None) -> object:
    """Return a `typer.Option` for use in `Annotated`. The default is not shown, so `text` must state it."""
    return typer.Option(
        *names, help=text, metavar=metavar, show_default=False, rich_help_panel=panel
    )


def declare_argument(text: str, metavar: str) -> object:
    return typer.Argument(help=text, metavar=metavar, show_default=False)


File = Annotated[Path, declare_argument("The recording.", "FILE")]
Files = Annotated[list[Path], declare_argument("The recordings.", "FILE...")]


def create_typer_command(
    function: CommandFunction, option_types: tuple[type, ...], first_annotation: object = None
) -> CommandFunction:
    """Wrap `function` for Typer, with a flag for each option of `option_types` in place of its `job` parameter.

    `first_annotation`, if passed, replaces the annotation of its first parameter.
    """
    options = {
        name: option
        for options_type in option_types
        for name, option in get_declared_options(options_type).items()
    }

    @functools.wraps(function)
    def run_with_flags(**values: object) -> None:
        parsed = {
            name: _parse_flag_value(name, option, values.pop(name))
            for name, option in options.items()
        }
        common_options = (
            get_declared_options(Output)
            | get_declared_options(Computing)
            | (get_declared_options(BatchOptions) if BatchOptions in option_types else {})
        )
        job = Job(
            {
                name: value
                for name, value in parsed.items()
                if name not in common_options and value is not None
            },
            select_options(Output, parsed),
            select_options(Computing, parsed),
            select_options(BatchOptions, parsed) if BatchOptions in option_types else None,
        )
        if str(job.computing.get("device")).startswith("cpu") and "jax" not in sys.modules:
            os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX would still initialise every GPU
        function(**values, job=job)

    explicit_parameters = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "job"
    ]
    if first_annotation:
        explicit_parameters[0] = explicit_parameters[0].replace(annotation=first_annotation)
    flags = [
        _create_flag_parameter(options_type, name)
        for options_type in option_types
        for name in get_declared_options(options_type)
    ]
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in (*explicit_parameters, *flags)
    ]
    run_with_flags.__dict__["__signature__"] = inspect.Signature(parameters)
    run_with_flags.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return run_with_flags


def _create_flag_parameter(options_type: type, name: str) -> inspect.Parameter:
    option, members = (
        get_declared_options(options_type)[name],
        get_args(get_option_type(options_type, name)),
    )
    scalar_type = next((member for member in members if member in (float, int, bool)), str)
    flag_type: Any = Path if option.parse is Path else str if option.parse else scalar_type
    panel = next(
        (
            title
            for group, title in _PANELS.items()
            if option in get_declared_options(group).values()
        ),
        None,
    )
    # A boolean that is reused from stored settings needs a --no- form to override it.
    spelling = format_flag(name) + f"/{format_flag(f'no_{name}')}" * (
        isinstance(option.default, bool)
    )
    annotation = Annotated[
        flag_type | None, declare_flag(option.text, option.metavar, spelling, panel=panel)
    ]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _parse_flag_value(name: str, option: Option, value: object) -> object:
    """Return a flag's value converted by `option.parse`, or range-checked if the option has no parser."""
    if value is None or option.parse is None:
        option.check(name, value)
        return value
    try:
        return option.parse(str(value))
    except ValueError:
        raise InputError(
            f"{format_option_name(name)} must be written as {option.metavar}, not {value!r}"
        ) from None
