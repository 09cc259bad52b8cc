"""The arrays in a MATLAB, NumPy or HDF5 file, by name."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxeeg.errors import InputError
from jaxeeg.io.formats.containers import check_archive
from jaxeeg.io.mne_raw import translate_reader_errors
from jaxeeg.io.recording import MAX_LOADED_VALUES

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")


class CellArray(np.ndarray):
    """A cell array of equal trials, with the trials along the first axis."""


def load_variables(path: Path) -> dict[str, np.ndarray]:
    """Return every array in the file by dotted name. Nothing is unpickled."""
    import scipy.io

    suffix = path.suffix.lower()
    with translate_reader_errors(path.name):
        if suffix in HDF5_SUFFIXES:
            return dict(_iterate_hdf5(path))
        if suffix != ".mat":
            check_archive(path, 8 * MAX_LOADED_VALUES)
            # Mapping checks the size that the header claims.
            content = np.load(path, mmap_mode="r" if suffix == ".npy" else None, allow_pickle=False)
            return {"data": content} if isinstance(content, np.ndarray) else dict(content)
        try:
            _check_sizes(path, (shape for _, shape, _ in scipy.io.whosmat(path)))
            content = scipy.io.loadmat(path, simplify_cells=True)
        except NotImplementedError:  # version 7.3 is HDF5
            import pymatreader

            next(_iterate_hdf5(path), None)  # for its check of the sizes
            content = pymatreader.read_mat(path)
        return dict(_flatten_variable("", content))


def _check_sizes(path: Path, shapes: Iterable[tuple[int, ...]]) -> None:
    if sum(map(math.prod, shapes)) > MAX_LOADED_VALUES:
        raise InputError(
            f"{path.name} holds more than the limit of {MAX_LOADED_VALUES:,} values; save it as EDF or FIF"
        )


def _iterate_hdf5(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the dotted name and the value of each dataset, and of each attribute of a dataset or a group."""
    import h5py

    with h5py.File(path, "r") as file:
        items = [file]
        file.visititems(lambda _, item: items.append(item))
        _check_sizes(path, (item.shape or () for item in items if isinstance(item, h5py.Dataset)))
        for item in items:
            key = item.name.replace("/", ".")
            datasets = {key: item[()]} if isinstance(item, h5py.Dataset) else {}
            for name, value in (
                datasets | {f"{key}.{name}": value for name, value in item.attrs.items()}
            ).items():
                value = np.asarray(value)
                if value.dtype.kind in "SO":
                    texts = [
                        element.decode(errors="replace")
                        if isinstance(element, bytes)
                        else str(element)
                        for element in value.flat
                    ]
                    value = np.array(texts, str)
                yield name.strip("."), value


def _flatten_variable(key: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for name, inner in value.items():
            if not name.startswith("__"):
                yield from _flatten_variable(f"{key}.{name}".lstrip("."), inner)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        items = list(value) if isinstance(value, list) else list(value.flat)
        if items and all(isinstance(item, dict) and "labels" in item for item in items):
            items = [item["labels"] for item in items]  # EEGLAB's channel list
        if all(isinstance(item, str) for item in items):
            yield key, np.array(items, str)
        elif len(
            {np.shape(item) if isinstance(item, np.ndarray) else () for item in items} - {()}
        ) == 1 and all(
            isinstance(item, np.ndarray) and item.dtype.kind in "fiu" and item.ndim in (1, 2)
            for item in items
        ):
            yield key, np.stack([np.atleast_2d(item) for item in items]).view(CellArray)
        else:
            for index, item in enumerate(items):
                yield from _flatten_variable(f"{key}.{index}", item)
    else:
        yield key, np.asarray(value)
