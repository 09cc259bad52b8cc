"""The types that callers may pass as events, a hypnogram or samples."""

import os
from collections.abc import Sequence
from typing import Protocol

import mne
import numpy as np
import pandas as pd


class HasArray(Protocol):
    """A NumPy or JAX array, or a pandas table."""

    def __array__(self) -> np.ndarray: ...


class HasTable(Protocol):
    """A detector's result."""

    @property
    def table(self) -> pd.DataFrame: ...


type EventSource = str | os.PathLike[str] | mne.Annotations | HasTable | HasArray | Sequence[object]
