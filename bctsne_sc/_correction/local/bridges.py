"""Join islands that a very large batch effect has left too far apart for soft clusters to span."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..._compute.workers import Workers
from ..._neighbors.kmeans import assign
from ..design import combine, one_hot
from .memberships import find_centres

_N_CENTRES = 40
_N_ROUNDS = 4
#: A bridge is at most this share of the global offset between the batches at its two ends.
_REACH = 0.4


def bridge_islands(
    points: NDArray[np.float32],
    shifts: NDArray[np.float32],
    batches: NDArray[np.int64],
    strength: float,
    rng: np.random.Generator,
    workers: Workers,
) -> None:
    """Correct `points` in place. `shifts` holds the global offset that each cell was given."""
    for round_number in range(_N_ROUNDS):
        labels = combine([assign(points, find_centres(points, _N_CENTRES, rng, workers), workers)])
        counts = (one_hot(labels).T @ one_hot(batches)).toarray()
        shares = counts / counts.sum(axis=1, keepdims=True)
        # Where most cells mix already, effects vary little by type, and islands are real types.
        if round_number == 0 and (shares.max(axis=1) > 0.9)[labels].mean() < 1 / 3:
            return
        present = shares > 0.1 * counts.sum(axis=0) / len(points)
        overlap = shares @ present.T
        centres, moved = _means(points, labels), _means(shifts, labels)
        distances = cdist(centres, centres)
        allowed = np.maximum(overlap, overlap.T) < 0.1
        allowed &= distances < _REACH * strength * cdist(moved, moved)
        if not allowed.any():
            return
        starts = np.flatnonzero(allowed.any(axis=1))
        ends = np.where(allowed, distances, np.inf)[starts].argmin(axis=1)
        links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=allowed.shape)
        groups = connected_components(links, directed=False)[1][labels]
        cells = np.flatnonzero(allowed.any(axis=1)[labels])
        group, part = combine([groups[cells]]), combine([groups[cells], batches[cells]])
        points[cells] -= _means(points[cells], part)[part] - _means(points[cells], group)[group]


def _means(values: NDArray[np.float32], codes: NDArray[np.int64]) -> NDArray[np.float64]:
    return one_hot(codes).T @ values / np.bincount(codes)[:, None]
