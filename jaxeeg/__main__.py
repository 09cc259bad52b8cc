"""`python -m jaxeeg` is the `jaxeeg` command."""

from jaxeeg.cli import program

if __name__ == "__main__":
    raise SystemExit(program())
