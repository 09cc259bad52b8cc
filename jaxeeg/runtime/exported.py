"""A disk cache of the analyses' traced programs, so that a later command need not trace them.

JAX's own cache saves the compilation, but finds an entry only by tracing and lowering the program again.
"""

import contextlib
import hashlib
import io
import pickle
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxeeg.core import internals
from jaxeeg.core.protocol import Pytree
from jaxeeg.core.scheduler import Program, get_jax_settings, map_program, map_program_compiled
from jaxeeg.source_state import has_source_changed

# The packages whose code version is part of every entry's hash.
_VERSIONED_PACKAGES = ("jaxeeg", "jax", "jaxlib", "numpy", "builtins")
_DIGEST_SIZE = 32  # bytes


class TraceCache:
    """A replacement for `map_program_compiled` on the CPU that caches exported programs in `directory`."""

    def __init__(self, directory: Path) -> None:
        self.directory, self._lock = directory, threading.Lock()
        self._functions: dict[Any, Callable[..., Pytree] | None] = {}

    def __call__(self, program: Program, shared: Pytree, rows: Pytree) -> Pytree:
        leaves, structure = jax.tree.flatten((shared, rows))
        types = tuple(
            (abstract_value.shape, abstract_value.dtype, abstract_value.weak_type)
            for abstract_value in map(jax.typeof, leaves)
        )
        settings = tuple((get_jax_settings() | {"default_device": None}).items())
        key = program, structure, types, settings
        with self._lock:
            if key not in self._functions:
                self._functions[key] = self._load_or_export(key, leaves)
        return (
            cached_call(leaves)
            if (cached_call := self._functions[key])
            else map_program_compiled(program, shared, rows)
        )

    def _load_or_export(self, key: Any, leaves: list[Any]) -> Callable[..., Pytree] | None:
        # An entry's name hashes the source files, which match the loaded code only while they are unchanged.
        """Return the cached program for `key` as a function of `leaves`, exporting it if needed. None if
        it cannot be cached.
        """
        if not (name := _hash_key(key)) or has_source_changed():
            return None
        path = self.directory / f"{name}-traced"
        if not (content := _read_entry(path)):
            content = _export_program(key[0], key[1], leaves)
            if not has_source_changed():  # tracing may have imported more modules
                _write_entry(path, content)
        serialized, structure = pickle.loads(content)
        call = jax.jit(jax.export.deserialize(serialized).call)
        return lambda leaves: jax.tree.unflatten(structure, call(*leaves))


def _export_program(program: Program, structure: Any, leaves: list[Any]) -> bytes:
    """Trace the batched `program`, and return its serialised export and output tree structure as a pickle."""
    structures = []

    def call_flat(*leaves: jax.Array) -> list[jax.Array]:
        outputs, output_structure = jax.tree.flatten(
            map_program(program, *jax.tree.unflatten(structure, leaves))
        )
        structures.append(output_structure)
        return outputs

    exported = jax.export.export(jax.jit(call_flat), platforms=["cpu"])(*leaves)
    return pickle.dumps((exported.serialize(), structures[0]))


class _VersionedCodePickler(pickle.Pickler):
    """A pickler that rejects objects from outside `_VERSIONED_PACKAGES`, since user code may change under
    one name.
    """

    def reducer_override(self, value: Any) -> Any:
        module = getattr(value if callable(value) else type(value), "__module__", None) or ""
        if module.partition(".")[0] not in _VERSIONED_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def _hash_key(key: Any) -> str | None:
    """Return the SHA-256 of `key` and the code version, or None if `key` refers to user code or cannot be pickled."""
    pickler = _VersionedCodePickler(content := io.BytesIO())
    pickler.fast = True  # no memoisation, so equal keys give equal bytes
    try:
        pickler.dump((key, _get_code_version()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(content.getvalue()).hexdigest()


@cache
def _get_code_version() -> Any:
    """Return what a trace depends on besides its arguments: jaxeeg's source hash and the library versions."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source_hash = hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()
    return (
        source_hash,
        jax.__version__,
        jaxlib.__version__,
        np.__version__,
        internals.aligned is None,
    )


def _read_entry(path: Path) -> bytes | None:
    """Return an entry's content, or None if the file is unreadable or fails its checksum."""
    with contextlib.suppress(OSError):
        file_bytes = path.read_bytes()
        if hashlib.sha256(file_bytes[_DIGEST_SIZE:]).digest() == file_bytes[:_DIGEST_SIZE]:
            return file_bytes[_DIGEST_SIZE:]
    return None


def _write_entry(path: Path, content: bytes) -> None:
    """Write `content` after its SHA-256. A truncated file fails that checksum, and is written again."""
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(content).digest() + content)
