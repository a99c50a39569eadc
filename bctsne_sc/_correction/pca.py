"""Principal component scores of a matrix in memory, or of one that is read in chunks."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from sklearn.decomposition import PCA
from sklearn.utils.extmath import svd_flip

from .chunks import Chunks

#: Up to this many genes the covariance is formed in one pass; it then takes 72 MB.
_COVARIANCE_UP_TO = 3000


def pca_in_memory(matrix: Any, n_comps: int) -> NDArray[np.float32]:
    """Return the leading scores of a float64 array or CSR matrix, which may be overwritten."""
    n, width = matrix.shape
    if sparse.issparse(matrix):  # centred implicitly; ARPACK cannot find every component
        solver = "arpack" if n_comps < min(n, width) else "covariance_eigh"
    else:
        matrix -= matrix.mean(axis=0)
        solver = "covariance_eigh" if width <= min(n, _COVARIANCE_UP_TO) else "arpack"
    model = PCA(n_comps, svd_solver=solver, copy=False, random_state=0)
    return np.ascontiguousarray(model.fit_transform(matrix), np.float32)


def pca_in_chunks(chunks: Chunks, means: NDArray[np.float64], n_comps: int) -> NDArray[np.float32]:
    """Return what `pca_in_memory` would, holding only a few chunks at a time."""
    width = len(means)
    if chunks.by_rows and width <= _COVARIANCE_UP_TO:
        scatter = chunks.add(partial(_scatter, means))
        axes = linalg.eigh(scatter, subset_by_index=(width - n_comps, width - 1))[1][:, ::-1]
    else:
        axes = _leading_eigenvectors(partial(_scatter_times, chunks, means), width, n_comps)
    axes = svd_flip(None, axes.T.copy(), u_based_decision=False)[1].T  # the signs that PCA gives
    if chunks.by_rows:
        return np.vstack(chunks.each(partial(_scores, means, axes, np.float32)))
    return chunks.add(partial(_scores, means, axes, np.float64)).astype(np.float32)


def _scatter(means: NDArray[np.float64], block: Any, _genes: slice) -> NDArray[np.float64]:
    scatter = np.zeros((len(means), len(means)))
    for at in range(0, block.shape[0], 2048):  # small dense tiles beat a sparse product by far
        tile = block[at : at + 2048] - means
        scatter += tile.T @ tile
    return scatter


def _scores(
    means: NDArray[np.float64], axes: NDArray[np.float64], dtype: type, block: Any, genes: slice
) -> NDArray[np.floating]:
    return (block @ axes[genes] - means[genes] @ axes[genes]).astype(dtype, copy=False)


def _loadings(
    means: NDArray[np.float64], scores: NDArray[np.floating], block: Any, genes: slice
) -> NDArray[np.float64]:
    return block.T @ scores - np.outer(means[genes], scores.sum(axis=0))


def _there_and_back(
    means: NDArray[np.float64], axes: NDArray[np.float64], block: Any, genes: slice
) -> NDArray[np.float64]:
    return _loadings(means, _scores(means, axes, np.float64, block, genes), block, genes)


def _scatter_times(
    chunks: Chunks, means: NDArray[np.float64], axes: NDArray[np.float64]
) -> NDArray[np.float64]:
    if chunks.by_rows:
        return chunks.add(partial(_there_and_back, means, axes))
    scores = chunks.add(partial(_scores, means, axes, np.float64))
    return np.vstack(chunks.each(partial(_loadings, means, scores)))


def _leading_eigenvectors(times: Any, width: int, count: int) -> NDArray[np.float64]:
    """Run block Lanczos to convergence.

    Each product reads the whole file. This needs a few tens, where ARPACK needs hundreds.
    """
    block = np.random.default_rng(0).normal(size=(width, min(width, count + 14)))
    basis, reduced = np.empty((width, 0)), np.empty((0, 0))
    while True:
        for _ in range(2):  # once is not enough where the block has lost rank
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.hstack([basis, block])
        image = times(block)
        new = block.shape[1]
        reduced = np.pad(reduced, (0, new))
        reduced[:, -new:] = basis.T @ image
        size = len(reduced)
        values, vectors = linalg.eigh(
            reduced, lower=False, subset_by_index=(size - count, size - 1)
        )
        remainder = image - basis @ reduced[:, -new:]
        errors = np.linalg.norm(remainder @ vectors[-new:], axis=0)
        if size == width or (errors <= 1e-8 * values + 1e-13 * values[-1]).all():
            return basis @ vectors[:, ::-1]
        block = remainder[:, : width - size]
