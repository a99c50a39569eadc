"""Join islands that a batch effect has left too far apart for soft clusters to span."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from ..._compute.workers import Workers
from ..._neighbors.kmeans import assign
from ..design import combine, one_hot
from .memberships import find_centres

_N_CENTRES = 30
_N_ROUNDS = 4
# Two islands from different batches may be one type or two. They count as one if their gap is
# small beside the global offset between those batches, or if it continues that offset.
_SMALL = 0.4
_CONTINUING = 2.5
_LEAST_COSINE = 0.35


def bridge_islands(
    points: NDArray[np.float32],
    shifts: NDArray[np.float32],
    batches: NDArray[np.int64],
    strength: float,
    rng: np.random.Generator,
    workers: Workers,
) -> None:
    """Correct `points` in place. `shifts` holds the global offset that each cell was given."""
    scattered = None
    for _ in range(_N_ROUNDS):
        labels = combine([assign(points, find_centres(points, _N_CENTRES, rng, workers), workers)])
        counts = (one_hot(labels).T @ one_hot(batches)).toarray()
        if scattered is None:
            # Where most cells mix already, effects vary little by type, and even a small gap
            # marks a real type.
            scattered = (counts.max(axis=1) > 0.9 * counts.sum(axis=1))[labels].mean() > 0.3
        groups = _link(_means(points, labels), counts)[labels]
        cells = np.flatnonzero(groups >= 0)
        if len(cells) == 0:
            return
        group, part = combine([groups[cells]]), combine([groups[cells], batches[cells]])
        gaps, offsets = (
            _means(values, part)[part] - _means(values, group)[group]
            for values in (points[cells], shifts[cells])
        )
        gap, offset, along = (
            np.bincount(group, np.einsum("ij,ij->i", first, second))
            for first, second in ((gaps, gaps), (offsets, offsets), (gaps, offsets))
        )
        continues = along > _LEAST_COSINE * np.sqrt(gap * offset)
        reach = strength * np.where(continues, _CONTINUING, _SMALL * scattered)
        points[cells] -= gaps * (gap < reach**2 * offset)[group, None]


def _link(centres: NDArray[np.float32], counts: NDArray[np.float64]) -> NDArray[np.int64]:
    """Group clusters whose nearest cluster of other batches has none of their own; -1 if not."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    present = shares > 0.1 * counts.sum(axis=0) / counts.sum()
    familiar = present @ shares.T  # the share of the column's cells from the row's batches
    distances = cdist(centres, centres)
    starts, ends = (
        np.arange(len(centres)),
        np.where(familiar < 0.75, distances, np.inf).argmin(axis=1),
    )
    alone = np.maximum(familiar, familiar.T)[starts, ends] < 0.1
    # Such clusters that lie much nearer to each other than to their partners are one island.
    gaps = distances[starts, ends] * alone
    links = distances < 0.8 * np.minimum.outer(gaps, gaps)
    links[starts[alone], ends[alone]] = True
    groups = connected_components(links, directed=False)[1]
    return np.where(np.bincount(groups)[groups] > 1, groups, -1)


def _means(values: NDArray[np.float32], codes: NDArray[np.int64]) -> NDArray[np.float32]:
    return (one_hot(codes).T @ values / np.bincount(codes)[:, None]).astype(np.float32)
