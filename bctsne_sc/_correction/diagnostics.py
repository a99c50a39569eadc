"""Cheap, label-free checks of a correction and its map."""

import numpy as np
from numpy.typing import NDArray

from .._compute.workers import Workers
from .._neighbors.exact import neighbors_of, sample_cells
from .design import Factor

_SAMPLE_SIZE = 3000
_N_NEIGHBORS = 15
#: In map units, in which the kernel's width is 1. A map that is still folded up is smaller.
_LEAST_GAP = 10


def local_mixing(
    tables: list[NDArray[np.floating]],
    batches: list[Factor],
    rng: np.random.Generator,
    workers: Workers,
) -> NDArray[np.float64]:
    """Return, for each table and batch key, the other-batch share of neighbours over chance.

    1 is perfect mixing and 0 is none. All tables are measured on the same sample of cells.
    """
    cells = sample_cells(len(tables[0]), _SAMPLE_SIZE, rng)
    n = len(cells)
    result = np.ones((len(tables), len(batches)))
    for row, table in enumerate(tables):
        found = neighbors_of(table[cells], np.arange(n), min(_N_NEIGHBORS, n // 3), workers)
        for column, batch in enumerate(batches):
            result[row, column] = mixing_ratio(batch.codes[cells], np.arange(n), found)
    return result


def mixing_ratio(
    codes: NDArray[np.int64], cells: NDArray[np.int64], neighbors: NDArray[np.int64]
) -> float:
    """Return the share of `neighbors` of `cells` from another batch, over its value by chance."""
    n, sizes = len(codes), np.bincount(codes)
    chance = 1 - sizes @ (sizes - 1) / (n * (n - 1))
    return min(1.0, (codes[neighbors] != codes[cells, None]).mean() / chance) if chance > 0 else 1.0


def stray_cells(
    values: NDArray[np.floating], coordinates: NDArray[np.floating], workers: Workers
) -> NDArray[np.int64]:
    """Return cells that lie outside the map while their neighbours in `values` lie inside.

    The furthest come first. A real outlying group is not among them: its cells are neighbours.
    """
    radii = np.linalg.norm(coordinates - coordinates.mean(axis=0), axis=1)
    reach = np.quantile(radii, 0.9)
    outside = np.argsort(-radii)[: min(200, np.count_nonzero(radii > 1.5 * reach))]
    if len(outside) == 0:
        return outside
    k = min(_N_NEIGHBORS, len(values) // 3)
    usual = np.arange(0, len(values), len(values) // 200 + 1)
    found, around = np.split(
        neighbors_of(values, np.r_[outside, usual], k, workers), [len(outside)]
    )
    # In a map that has not formed yet, every cell is far from its neighbours.
    usual_gap = np.median(np.linalg.norm(coordinates[around] - coordinates[usual, None], axis=2))
    gaps = radii[outside] - np.median(radii[found], axis=1)
    return outside[gaps > max(0.75 * reach, 5 * usual_gap, _LEAST_GAP)]
