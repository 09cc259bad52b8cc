"""The `jaxeeg` command: its subcommands, error messages and exit codes."""

import contextlib
import copy
import functools
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from jaxeeg import __version__
from jaxeeg.cli.batch import create_batch_app
from jaxeeg.cli.console import format_single_line, print_message
from jaxeeg.cli.flags import create_typer_command
from jaxeeg.cli.table import COMMANDS
from jaxeeg.errors import InputError, JaxeegWarning, use_flag_names

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in COMMANDS:
    app.command()(create_typer_command(_command.function, _command.option_types))
app.add_typer(create_batch_app(COMMANDS), name="batch")


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"jaxeeg {__version__}")
        raise typer.Exit


@app.callback()
def _handle_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, metavar="", help="Show the version."
        ),
    ] = False,
) -> None:
    """Time-varying spectra, events and tracking for EEG. Try `jaxeeg demo` first."""


@functools.cache
def _build_parser(name: str) -> Callable[..., Any]:
    """Return a parser for only the command `name`, or for all if there is no such command. Building all
    takes 0.1 s.
    """
    app_copy = copy.copy(app)
    pairs = zip(COMMANDS, app.registered_commands, strict=True)
    if matching_commands := [
        entry for command, entry in pairs if command.function.__name__ == name
    ]:
        app_copy.registered_commands, app_copy.registered_groups = matching_commands, []
    return typer.main.get_command(app_copy)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 1 if part of a batch failed, 2 for bad input or usage."""
    with contextlib.suppress(AttributeError):  # a console that cannot show µ must not stop the work
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    with warnings.catch_warnings(), use_flag_names():
        warnings.simplefilter("always", JaxeegWarning)
        warnings.showwarning = _show_warning
        try:
            argument_list = list(sys.argv[1:] if arguments is None else arguments)
            parser = _build_parser(argument_list[0] if argument_list else "")
            return int(parser(arguments, prog_name="jaxeeg", standalone_mode=False) or 0)
        except InputError as error:
            print_message(f"error: {format_single_line(error)}")
        except MemoryError:
            print_message(
                "error: out of memory; choose fewer --channels, or an interval with --start and --stop"
            )
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            print_message(f"error: {format_single_line(error)}")
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            # Typer keeps its usage errors' classes private.
            if not hasattr(error, "format_message"):
                raise
            if message := format_single_line(error.format_message()):
                print_message(f"error: {message.rstrip('.')}; see --help")
        return 2


def program() -> int:
    """Run `main` as the process's entry point, with rarer garbage collection, which would take 10% of a short run."""
    gc.set_threshold(1_000_000)  # until the first collection: imports create little garbage
    gc.callbacks.append(lambda *_: gc.set_threshold(200_000))
    try:
        return main()
    finally:
        gc.freeze()


def _show_warning(message: object, *_: object, **__: object) -> None:
    cache = sys.modules.get("jaxeeg.runtime.cache")  # importing it would load JAX
    if not (cache and cache.remove_damaged_entry(str(message))):
        print_message(f"warning: {format_single_line(message)}")
