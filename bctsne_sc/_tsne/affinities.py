"""From neighbour distances to the symmetric, sparse input probabilities."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._compute.jit import kernel
from .._compute.simd import LANES
from .._compute.workers import Workers


class Affinities(NamedTuple):
    """p(i, j) as CSR. One vector of zeros follows the last edge, so kernels may read past it."""

    starts: NDArray[np.int64]  #: 64-bit, as an atlas can have more than 2**31 edges
    columns: NDArray[np.uint32]
    weights: NDArray[np.float32]


def calibrate(distances: NDArray[np.float32], perplexity: float, workers: Workers) -> None:
    """Replace each row d by weights proportional to exp(-beta d) with the given perplexity."""
    workers.over(_calibrate, len(distances), 512, distances, math.log(perplexity))


@kernel
def _calibrate(start: int, stop: int, distances: NDArray[np.float32], target: float) -> None:
    k = distances.shape[1]
    for row in range(start, stop):
        closest, mean = np.inf, 0.0
        for j in range(k):
            closest = min(closest, distances[row, j])
        for j in range(k):
            distances[row, j] -= closest
            mean += distances[row, j] / k

        # Newton's method on log(beta), kept inside a bracket. A start taken from the row's own
        # scale makes the result independent of units.
        log_beta = math.log(4 / mean) if mean > 0 else 0.0
        low, high = log_beta - 20, log_beta + 80
        for _ in range(60):
            beta = math.exp(log_beta)
            mass = first = second = 0.0
            for j in range(k):
                energy = beta * distances[row, j]
                weight = math.exp(np.float32(-energy))
                mass += weight
                first += weight * energy
                second += weight * energy * energy
            excess = math.log(mass) + first / mass - target
            if abs(excess) < 1e-6 or high - low < 1e-6:
                break
            if excess > 0:
                low = log_beta
            else:
                high = log_beta
            log_beta += excess / (second / mass - (first / mass) ** 2 + 1e-30)
            if not low < log_beta < high:
                log_beta = (low + high) / 2
        for j in range(k):
            weight = math.exp(np.float32(-beta * distances[row, j])) / mass
            distances[row, j] = weight if weight > 1e-15 else 0  # denormal numbers are slow


def symmetrise(
    indices: NDArray[np.uint32], conditional: NDArray[np.float32], workers: Workers
) -> Affinities:
    """Return p(i, j) = (p(j | i) + p(i | j)) / 2n.

    scipy's ``P + P.T`` would hold two more copies of the edges, which set a run's peak memory.
    """
    n, k = indices.shape
    incoming = np.zeros(n, np.int64)
    _count_incoming(indices, incoming)
    starts = np.r_[0, np.cumsum(incoming + k)]
    columns = np.empty(starts[-1] + LANES, np.uint32)
    weights = np.empty(starts[-1] + LANES, np.float32)
    cursors = starts[:-1] + k
    workers.over(
        _place_incoming,
        n,
        -(-n // workers.n_threads),
        indices,
        conditional,
        cursors,
        columns,
        weights,
    )
    end, seen_at = 0, np.full(n, -1, np.int64)
    for at in range(0, n, 65536):  # serial, and in pieces for the sake of Ctrl-C
        stop = min(at + 65536, n)
        end = _merge(
            at, stop, end, indices, conditional, starts, cursors, seen_at, columns, weights
        )
    columns[end : end + LANES] = weights[end : end + LANES] = 0
    return Affinities(starts, columns[: end + LANES], weights[: end + LANES])


def strongest(affinities: Affinities) -> Affinities:
    """Keep the stronger half of the edges, which hold about 93% of the mass, scaled to sum to 1."""
    starts, columns, weights = affinities
    threshold = np.median(weights[: starts[-1] : max(1, starts[-1] // 100_000) | 1])
    size = np.count_nonzero(weights >= threshold) + LANES
    kept = Affinities(np.zeros_like(starts), np.zeros(size, np.uint32), np.zeros(size, np.float32))
    mass = _copy_strong(starts, columns, weights, threshold, *kept)
    kept.weights[:] /= np.float32(mass)
    return kept


@kernel
def _copy_strong(
    starts: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: NDArray[np.float32],
    threshold: float,
    new_starts: NDArray[np.int64],
    new_columns: NDArray[np.uint32],
    new_weights: NDArray[np.float32],
) -> float:
    end, mass = 0, 0.0
    for row in range(len(starts) - 1):
        for edge in range(starts[row], starts[row + 1]):
            strong = weights[edge] >= threshold
            new_columns[end], new_weights[end] = columns[edge], weights[edge] * strong
            mass += new_weights[end]
            end += strong
        new_starts[row + 1] = end
    return mass


@kernel
def _count_incoming(indices: NDArray[np.uint32], counts: NDArray[np.int64]) -> None:
    for row in range(indices.shape[0]):
        for j in range(indices.shape[1]):
            counts[indices[row, j]] += 1


@kernel
def _place_incoming(
    start: int,
    stop: int,
    indices: NDArray[np.uint32],
    conditional: NDArray[np.float32],
    cursors: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: NDArray[np.float32],
) -> None:
    """Write the edges that point into rows `start` to `stop` at those rows' cursors."""
    for source in range(indices.shape[0]):
        for j in range(indices.shape[1]):
            row = indices[source, j]
            if start <= row < stop:
                columns[cursors[row]], weights[cursors[row]] = source, conditional[source, j]
                cursors[row] += 1


@kernel
def _merge(
    start: int,
    stop: int,
    end: int,
    indices: NDArray[np.uint32],
    conditional: NDArray[np.float32],
    starts: NDArray[np.int64],
    incoming_end: NDArray[np.int64],
    seen_at: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: NDArray[np.float32],
) -> int:
    """Pack each row's own and incoming edges from `end` on, adding those that are mutual."""
    n, k = indices.shape
    scale = np.float32(0.5 / n)
    for row in range(start, stop):
        for j in range(k):
            seen_at[indices[row, j]] = end
            columns[end], weights[end] = indices[row, j], conditional[row, j] * scale
            end += 1
        for edge in range((incoming_end[row - 1] if row > 0 else 0) + k, incoming_end[row]):
            column, weight = columns[edge], weights[edge] * scale
            if seen_at[column] >= starts[row]:
                weights[seen_at[column]] += weight
            else:
                columns[end], weights[end] = column, weight
                end += 1
        starts[row + 1] = end
    return end
