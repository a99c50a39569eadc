"""The distance kernel: scan chosen lists of points and keep each query's k nearest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compute.jit import inlined, kernel
from .._compute.simd import LANES, first_lane, lanes_below, load, splat, store
from .._compute.workers import Workers

# A task of about this many distances takes 50 ms or so, which keeps Ctrl-C prompt.
_PAIRS_PER_TASK = 50_000_000
_POINTS_IN_CACHE = 2048


class Lists(NamedTuple):
    """Points grouped in lists, and stored in panels of 16 with one vector per coordinate."""

    panels: NDArray[np.float32]  #: panels x coordinates x lanes; spare lanes are infinitely far
    first_panel: NDArray[np.int64]  #: where each list begins in `panels`, and the last ends
    first_point: NDArray[np.int64]  #: the number of each list's first point


def pack(points: NDArray[np.float32], sizes: NDArray[np.int64] | None = None) -> Lists:
    """Cut `points` into consecutive lists of the given `sizes` (by default, one list)."""
    sizes = np.array([len(points)]) if sizes is None else sizes
    first_point = np.r_[0, np.cumsum(sizes)]
    first_panel = np.r_[0, np.cumsum(-(-sizes // LANES))]
    slots = np.arange(len(points)) + np.repeat((first_panel * LANES - first_point)[:-1], sizes)
    panels = np.full((first_panel[-1], points.shape[1], LANES), np.inf, np.float32)
    panels[slots // LANES, :, slots % LANES] = points
    return Lists(panels, first_panel, first_point)


def nearest(
    queries: NDArray[np.float32], points: NDArray[np.float32], k: int, workers: Workers
) -> tuple[NDArray[np.uint32], NDArray[np.float32]]:
    """Return each query's `k` nearest points and squared distances: exact, in no order."""
    # Every query probes every list. Short lists stay in cache while a block of queries reads them.
    sizes = np.diff(np.r_[0 : len(points) : _POINTS_IN_CACHE, len(points)])
    probes = np.broadcast_to(np.arange(len(sizes), dtype=np.uint32), (len(queries), len(sizes)))
    return scan(queries, pack(points, sizes), probes, k, workers, skip_self=False)


def scan(
    queries: NDArray[np.float32],
    lists: Lists,
    probes: NDArray[np.uint32],
    k: int,
    workers: Workers,
    *,
    skip_self: bool,
) -> tuple[NDArray[np.uint32], NDArray[np.float32]]:
    """Return each query's `k` nearest points among the lists in its row of `probes`.

    Those lists must hold `k` points. With `skip_self`, query i may not choose point i.
    """
    indices = np.empty((len(queries), k), np.uint32)
    squared = np.empty((len(queries), k), np.float32)
    per_query = probes.shape[1] * lists.first_point[-1] // (len(lists.first_point) - 1)
    size = int(np.clip(_PAIRS_PER_TASK // per_query, 32, 512))

    def scan_block(start: int, stop: int) -> None:
        # Each query's first list comes first, to set a tight limit; the rest go list by list,
        # so that a list is read from memory once for all the queries that want it.
        wanted = probes[start:stop].astype(np.int64)
        turn = wanted + len(lists.first_point) * (np.arange(wanted.shape[1]) > 0)
        visits = np.argsort(turn.astype(np.min_scalar_type(turn.max())), axis=None, kind="stable")
        room = (stop - start, 2 * k + LANES)
        found = np.empty(room, np.uint32), np.empty(room, np.float32)
        _scan(
            queries[start:stop],
            start if skip_self else -len(queries) - 1,
            visits // wanted.shape[1],
            wanted.ravel()[visits],
            *lists,
            k,
            *found,
            np.zeros(stop - start, np.int64),
            np.full(stop - start, np.inf, np.float32),
            np.empty(4 * LANES, np.float32),
        )
        indices[start:stop], squared[start:stop] = found[0][:, :k], found[1][:, :k]

    workers.over(scan_block, len(queries), size)
    return indices, squared


@kernel
def _scan(
    queries: NDArray[np.float32],
    own_offset: int,
    visitors: NDArray[np.int64],
    visited: NDArray[np.int64],
    panels: NDArray[np.float32],
    first_panel: NDArray[np.int64],
    first_point: NDArray[np.int64],
    k: int,
    indices: NDArray[np.uint32],
    squared: NDArray[np.float32],
    counts: NDArray[np.int64],
    limits: NDArray[np.float32],
    tile: NDArray[np.float32],
) -> None:
    """Collect candidates under each query's limit, and cut them back to `k` as room runs out."""
    width = queries.shape[1]
    visit = 0
    while visit < len(visited):
        # Up to four queries share each load of a panel.
        current = visited[visit]
        group = 1
        while group < 4 and visit + group < len(visited) and visited[visit + group] == current:
            group += 1
        a, b = visitors[visit], visitors[visit + min(1, group - 1)]
        c, d = visitors[visit + min(2, group - 1)], visitors[visit + group - 1]

        for panel in range(first_panel[current], first_panel[current + 1]):
            # Summing squared differences, unlike expanding the square, cannot cancel.
            to_a = to_b = to_c = to_d = splat(0)
            for axis in range(width):
                values = load(panels, (panel * width + axis) * LANES)
                from_a, from_b = values - splat(queries[a, axis]), values - splat(queries[b, axis])
                from_c, from_d = values - splat(queries[c, axis]), values - splat(queries[d, axis])
                to_a += from_a * from_a
                to_b += from_b * from_b
                to_c += from_c * from_c
                to_d += from_d * from_d
            hits = lanes_below(to_a, limits[a]) | lanes_below(to_b, limits[b]) << LANES
            hits |= lanes_below(to_c, limits[c]) << 2 * LANES
            hits |= lanes_below(to_d, limits[d]) << 3 * LANES
            if hits == 0:
                continue
            store(tile, 0, to_a)
            store(tile, LANES, to_b)
            store(tile, 2 * LANES, to_c)
            store(tile, 3 * LANES, to_d)
            first = first_point[current] + (panel - first_panel[current]) * LANES
            while hits != 0 and first_lane(hits) < group * LANES:
                slot = first_lane(hits)
                hits &= hits - 1
                query, point = visitors[visit + slot // LANES], first + slot % LANES
                indices[query, counts[query]] = point
                squared[query, counts[query]] = tile[slot]
                counts[query] += point != query + own_offset
                if counts[query] == indices.shape[1]:
                    limits[query] = _keep_nearest(indices, squared, query, counts[query], k)
                    counts[query] = k
        visit += group

    for query in range(len(queries)):
        _keep_nearest(indices, squared, query, counts[query], k)


@inlined
def _keep_nearest(
    indices: NDArray[np.uint32], squared: NDArray[np.float32], row: int, count: int, k: int
) -> float:
    """Move the `k` smallest of a row's first `count` entries to the front; return the largest."""
    low, high = 0, count
    while high - low > 1:
        pivot = squared[row, (low + high) // 2]
        split = _partition(indices, squared, row, low, high, pivot, False)
        if split >= k:
            high = split
        elif split > low:
            low = split
        else:  # the pivot is the smallest: step over it and its ties
            low = _partition(indices, squared, row, low, high, pivot, True)
            if low >= k:
                break
    return squared[row, k - 1]


@inlined
def _partition(
    indices: NDArray[np.uint32],
    squared: NDArray[np.float32],
    row: int,
    low: int,
    high: int,
    pivot: float,
    with_ties: bool,
) -> int:
    # Swapping every entry is quicker than a branch that cannot be predicted.
    split = np.uint64(low)
    for at in range(np.uint64(low), np.uint64(high)):
        value, index = squared[row, at], indices[row, at]
        squared[row, at], indices[row, at] = squared[row, split], indices[row, split]
        squared[row, split], indices[row, split] = value, index
        split += np.uint64((value < pivot) | (with_ties & (value == pivot)))
    return np.int64(split)  # type: ignore[return-value]
