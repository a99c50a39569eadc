"""The k-nearest-neighbour graph: exact for small data, an inverted file above."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, linkage

from .._compute.workers import Workers
from .kmeans import assign, kmeans
from .scan import nearest, pack, scan

EXACT_UP_TO = 10_000
#: Aimed at on a sample, with a margin over the 0.95 that is promised for all cells.
_SAMPLE_RECALL = 0.965
_SAMPLE_SIZE = 1000


class Graph(NamedTuple):
    """Neighbours of cells that are renumbered so that similar cells sit close in memory."""

    order: NDArray[np.int64]  #: row i describes the caller's cell ``order[i]``
    indices: NDArray[np.uint32]  #: in the new numbering, in no order, without the cell itself
    squared: NDArray[np.float32]  #: squared distances


def frame_of(values: NDArray[np.floating]) -> tuple[NDArray[np.float64], float]:
    """Return a centre and a unit of length that outliers do not sway."""
    sample = values[:: max(1, len(values) // 5000)].astype(np.float64)
    centre = np.median(sample, axis=0)
    reach = np.abs(sample - centre).max(axis=1)
    scale = np.median(reach[reach > 0]) if reach.any() else np.abs(values - centre).max() or 1.0
    return centre, float(2 ** np.round(np.log2(scale)))  # exact, so that ties stay ties


def standardise(values: NDArray[np.floating]) -> NDArray[np.float32]:
    """Shift and scale `values` as a whole, so that float32 distances cannot vanish or overflow."""
    centre, scale = frame_of(values)
    result = np.empty(values.shape, np.float32)
    for at in range(0, len(values), 8192):
        result[at : at + 8192] = np.clip((values[at : at + 8192] - centre) / scale, -1e15, 1e15)
    return result


def distances_from_median(points: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return the length of each of the standardised `points`."""
    return np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))


def tame(values: NDArray[np.floating]) -> NDArray[np.float32]:
    """Standardise `values` and pull far outliers in, for estimates that one cell could ruin."""
    points = standardise(values)
    lengths = distances_from_median(points)
    limit = 10 * np.quantile(lengths[lengths > 0], 0.9, method="lower")
    points *= (limit / np.maximum(lengths, limit)).astype(np.float32)[:, None]
    return points


def neighbor_graph(
    points: NDArray[np.float32], k: int, rng: np.random.Generator, workers: Workers
) -> Graph:
    """Find `k` Euclidean neighbours for each of the standardised `points`."""
    n = len(points)
    if n <= EXACT_UP_TO:
        probes = np.zeros((n, 1), np.uint32)
        return Graph(np.arange(n), *scan(points, pack(points), probes, k, workers, skip_self=True))

    centres = kmeans(points, int(2 * np.sqrt(n)), rng, workers)
    if len(centres) > 1:
        centres = centres[leaves_list(linkage(centres, "ward"))]
    n_probes = _probes_needed(points, centres, k, rng, workers)
    while True:
        probes = _nearest_first(*nearest(points, centres, n_probes, workers))
        sizes = np.bincount(probes[:, 0], minlength=len(centres))
        if sizes.astype(np.int32)[probes].sum(axis=1).min() > k:
            break
        n_probes = min(2 * n_probes, len(centres))  # some cell would run out of candidates
    order = np.argsort(probes[:, 0], kind="stable")
    points, probes = points[order], probes[order]
    return Graph(order, *scan(points, pack(points, sizes), probes, k, workers, skip_self=True))


def _nearest_first(indices: NDArray[np.uint32], squared: NDArray[np.float32]) -> NDArray[np.uint32]:
    rows, closest = np.arange(len(indices)), squared.argmin(axis=1)
    indices[rows, 0], indices[rows, closest] = indices[rows, closest], indices[rows, 0]
    return indices


def _probes_needed(
    points: NDArray[np.float32],
    centres: NDArray[np.float32],
    k: int,
    rng: np.random.Generator,
    workers: Workers,
) -> int:
    """Measure how many of its nearest lists a cell must search, from exact neighbours of a few."""
    sample = points[rng.choice(len(points), _SAMPLE_SIZE, replace=False)]
    truth, _ = nearest(sample, points, k + 1, workers)
    lists, squared = nearest(sample, centres, len(centres), workers)
    by_distance = np.take_along_axis(lists, squared.argsort(axis=1), axis=1)
    homes = assign(points[truth.ravel()], centres, workers).reshape(truth.shape)
    ranks = np.take_along_axis(by_distance.argsort(axis=1), homes, axis=1)
    return int(np.quantile(ranks, _SAMPLE_RECALL, method="higher")) + 1
