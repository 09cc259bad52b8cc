"""The command line interface. Heavy imports are deferred until a command runs."""

from jaxeeg.cli.app import main, program

__all__ = ["main", "program"]
