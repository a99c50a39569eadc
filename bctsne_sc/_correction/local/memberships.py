"""Soft assignment of cells to nearby centres."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..._compute.workers import Workers
from ..._neighbors.kmeans import kmeans
from ..._neighbors.scan import nearest

_CENTRES_PER_CELL = 10
_CELLS_PER_CENTRE = 15


class Memberships(NamedTuple):
    """Each cell's few nearest centres, and its squared distances to them."""

    centres: NDArray[np.int64]
    squared: NDArray[np.float32]
    closest: NDArray[np.float32]  #: the smallest of each row of `squared`

    def weights(self, softness: float) -> NDArray[np.float32]:
        """Return weights that sum to 1, falling off on the scale of the cell's own distance."""
        scale = softness * np.maximum(self.closest, 0.05 * self.closest.mean() + 1e-20)
        weights = np.exp(np.maximum((self.closest[:, None] - self.squared) / scale[:, None], -30))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights


def find_centres(
    points: NDArray[np.float32], most: int, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float32]:
    """Cluster `points`, with fewer than `most` centres where cells are scarce."""
    n_centres = int(np.clip(len(points) // _CELLS_PER_CENTRE, 1, most))
    return kmeans(points, n_centres, rng, workers, per_centre=150, seek_rare=True)


def memberships(
    points: NDArray[np.float32], centres: NDArray[np.float32], workers: Workers
) -> Memberships:
    """Find the centres near each point."""
    indices, squared = nearest(points, centres, min(_CENTRES_PER_CELL, len(centres)), workers)
    return Memberships(indices.astype(np.int64), squared, squared.min(axis=1))


def as_matrix(columns: NDArray[np.int64], weights: NDArray, width: int) -> sparse.csr_array:
    """Return the cells x `width` matrix with `weights` in the given `columns` of each row."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), width))
