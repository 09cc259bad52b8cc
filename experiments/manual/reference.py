"""docs/reference.md: every public name, from its signature and docstring."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import MISSING
from functools import cached_property
from typing import Any

import numpy as np

import jaxeeg as je
from jaxeeg.core.base import Parameters

_PUBLIC = vars(je)["__all__"]
_INTRO = """# Reference

Every public name of `jaxeeg`, from its docstring. [The Python API](python.md) sorts them by use, with
examples. `python -m experiments.manual` writes this page.

The examples need these imports. Their files stand for your own: recordings, `marks.tsv` with the spindles
of `night.edf`, the folders `rest` of [a batch](studies.md) and `spindles` of a result, and
that one's [exported edits](events.md#review).

```python
import collections

import jax
import numpy as np
import pandas

import jaxeeg as je
```
"""
# Most methods of a filter are for the driver, so only these are listed.
_FILTER_MEMBERS = frozenset(
    """init step replace adapt init_memory size stable_step matrices constant_position constant_velocity
    process_noises analytic powers spectra""".split()  # noqa: SIM905
)
# Fields, and members of results, that are for jaxeeg's own use.
_INTERNAL_MEMBERS = frozenset(
    """own_ranks of found get_comparison_spec select_headline_rows create_tidy_summary describe_findings
    find_strongest_channel find_most_prominent lowest strongest clearest""".split()  # noqa: SIM905
)


def reference() -> str:
    names = sorted((name for name in _PUBLIC if name != "simulate"), key=lambda n: (n.lower(), n))
    parts = [_INTRO, *(part for name in names for part in _entry(name, getattr(je, name), "##"))]
    parts += ["## simulate\n", _prose(inspect.getdoc(je.simulate))]
    for name in sorted(je.simulate.__all__, key=str.lower):
        parts += _entry(f"simulate.{name}", getattr(je.simulate, name), "###")
    return "\n".join(parts)


def _entry(name: str, value: Any, level: str) -> Iterator[str]:
    yield f"{level} {name}\n"
    if not (inspect.isclass(value) and issubclass(value, je.Result | BaseException)):
        yield f"`je.{name}{_signature(value)}`\n"
    yield _prose(inspect.getdoc(value) if value.__doc__ else None)
    if inspect.isclass(value):
        public = [base for base in value.__mro__[1:] if base.__name__ in _PUBLIC]
        if public:
            yield f"It also has all that [`{public[0].__name__}`](#{public[0].__name__.lower()}) has.\n"
        if members := list(_members(value, public[0] if public else object)):
            yield "\n".join(members) + "\n"


def _members(kind: type, documented: type) -> Iterator[str]:
    for name, member in inspect.getmembers(kind):
        function = (
            member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        )
        ours = inspect.isroutine(function) and "jaxeeg" in str(getattr(function, "__module__", ""))
        if not ours or name[0] == "_" or name in _INTERNAL_MEMBERS or hasattr(documented, name):
            continue
        if issubclass(kind, Parameters) and name not in _FILTER_MEMBERS:
            continue
        if text := inspect.getdoc(function):
            call = _signature(member) if inspect.isroutine(member) and callable(member) else ""
            yield f"- **`.{name}{call}`** {' '.join(_prose(text, '').split())}"


def _signature(value: Any) -> str:
    """Without types, which Python's versions print differently."""
    signature = inspect.signature(value)
    shown = [
        each.replace(annotation=each.empty, default=_plain(each.default))
        for each in signature.parameters.values()
        if each.name not in {"self", *_INTERNAL_MEMBERS}
    ]
    bare = signature.replace(parameters=shown, return_annotation=signature.empty)
    return str(bare).replace("=Ellipsis", "=...")


def _plain(default: Any) -> Any:
    if default is MISSING:  # its repr holds an address
        return ...
    return default.tolist() if isinstance(default, np.ndarray) else default


def _prose(docstring: str | None, bullet: str = "- ") -> str:
    """With its lists as Markdown's, and its example as a block of code."""
    text, *rest = re.split(r"\n+(Args|Attributes|Returns|Example):\n", docstring or "")
    parts = [text]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title == "Example":
            parts.append(f"```python\n{textwrap.dedent(body)}\n```")
        elif title == "Returns":
            parts.append(f"Returns: {' '.join(body.split())}")
        else:
            items = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", body, re.M)
            parts.append(
                "\n".join(f"{bullet}`{name}`: {' '.join(about.split())}" for name, about in items)
            )
    return "\n\n".join(parts) + "\n"
