"""Two-sided cluster permutation tests (Maris and Oostenveld).

`mne.stats.cluster_test` has only permutations of the raw values, which fail if the variances differ.
"""

import contextlib
from typing import NamedTuple

import mne
import numpy as np
from scipy import sparse, spatial, stats

from jaxeeg.analysis.resampling import Design, compute_corrected_p
from jaxeeg.io.channels.positions import select_or_create_info

PERMUTATIONS, CLUSTER_FORMING_P = 1000, 0.05
_MIN_POSITIONED_CHANNELS = 8
_MAX_T = 1e3  # stands for the infinite t of a column without variance


class Cluster(NamedTuple):
    cells: tuple[np.ndarray, ...]  # indices on each axis
    mass: float  # its summed t
    p: float


def find_clusters(
    design: Design, values: np.ndarray, positions: np.ndarray, permutations: int = PERMUTATIONS
) -> list[Cluster]:
    """Return the clusters of adjacent cells with p < 0.05 in a t-test, in ascending order of p.

    A cluster's summed t is compared with the largest anywhere in each resample, so its `p` allows for all cells.

    Args:
        values: (rows, kinds, ..., channels), NaN where missing. No cluster spans two kinds.
        positions: The channels' positions, NaN where unknown.
    """
    kinds, *inner, _ = shape = values.shape[1:]
    lattice = mne.stats.combine_adjacency(
        np.zeros((kinds, kinds)), *inner, _build_adjacency(positions)
    )
    edges, values = sparse.triu(lattice, 1).nonzero(), values.reshape(len(values), -1)
    threshold = stats.t.isf(CLUSTER_FORMING_P / 2, len(values) - 1 - (design.kind != "paired"))

    def find_maxima(t: np.ndarray) -> np.ndarray:
        labels, masses = _label_clusters(t, threshold, edges)
        return np.asarray(np.abs(masses)[labels].max(axis=1))

    (labels,), masses = _label_clusters(design.estimate_effect(values).t[None], threshold, edges)
    if not masses.any():
        return []
    maxima = [
        np.concatenate([find_maxima(chunk.t) for chunk in distribution])
        for distribution in design.draw_null_distributions(values, permutations)
    ]
    p = np.maximum(compute_corrected_p(np.abs(masses), maxima), design.compute_min_p())
    clusters = [
        Cluster(np.nonzero(labels.reshape(shape) == label), float(masses[label]), float(p[label]))
        for label in np.flatnonzero(masses)
    ]
    return sorted(clusters, key=lambda cluster: (cluster.p, -abs(cluster.mass)))


def _label_clusters(
    t: np.ndarray, threshold: float, edges: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cluster labels of `t`, (resamples, cells), and each label's mass, which is 0 below `threshold`."""
    signs = (t > threshold).astype(np.int8) - (t < -threshold)
    resample, edge = np.nonzero(signs[:, edges[0]] * signs[:, edges[1]] > 0)
    nodes = tuple(resample * t.shape[1] + end[edge] for end in edges)
    graph = sparse.coo_array((np.ones(len(edge)), nodes), (t.size, t.size))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    weights = np.where(signs, t.clip(-_MAX_T, _MAX_T), 0)
    return labels.reshape(t.shape), np.bincount(labels, weights.ravel())


def _build_adjacency(positions: np.ndarray) -> sparse.csr_array:
    """Return the channels' adjacency, by triangulation of `positions`.

    Channels have no neighbours if they are few, lie on one line, or have no position.
    """
    adjacency = np.eye(len(positions))
    positioned = np.flatnonzero(np.isfinite(positions).all(axis=1))
    positioned = positioned[np.unique(positions[positioned].round(4), axis=0, return_index=True)[1]]
    if len(positioned) >= _MIN_POSITIONED_CHANNELS:
        with mne.use_log_level("error"), contextlib.suppress(spatial.QhullError):
            info = select_or_create_info(None, list(map(str, positioned)), positions[positioned])
            adjacency[np.ix_(positioned, positioned)] = mne.channels.find_ch_adjacency(info, "eeg")[
                0
            ].toarray()
    return sparse.csr_array(adjacency)
