"""Offsets that vary from place to place: each batch moves towards the others around it."""

import numpy as np
from numpy.typing import NDArray

from ..._compute.workers import Workers
from .memberships import Memberships, as_matrix, find_centres, memberships

#: Centres and softness of each round: wide at first, to reach across gaps, then sharper.
_ROUNDS = list(
    zip(
        np.geomspace(30, 80, 8).astype(int).tolist(),
        np.geomspace(0.3, 0.2, 8).tolist(),
        strict=True,
    )
)
#: An offset counts only so far as its squared length exceeds this multiple of sampling noise.
_NOISE_MARGIN = 1.1
#: Keeps a sliver of one cell's membership from setting an offset.
_PSEUDO_CELLS = 0.3
#: Clusters absorb part of an offset, so each round oversteps its estimate.
_STEP = 1.5
_CELLS_PER_TASK = 8192


def remove_local_offsets(
    points: NDArray[np.float32],
    batches: list[NDArray[np.int64]],
    effect: float,
    strength: float,
    rng: np.random.Generator,
    workers: Workers,
) -> None:
    """Correct `points` in place. `effect` is the mean squared length of the global offsets."""
    points -= (origin := points.mean(axis=0, dtype=np.float64).astype(np.float32))
    for most, softness in _ROUNDS:
        # Clusters of directions follow cell types; Euclidean ones also split by depth.
        lengths = np.sqrt(np.einsum("ij,ij->i", points, points))
        directions = points / np.maximum(lengths, 1e-20)[:, None]
        centres = find_centres(directions, most, rng, workers)
        near = memberships(directions, centres, workers)
        del directions
        spread = float(near.closest.mean() * (lengths**2).mean())  # in the units of `points`
        if spread == 0:
            break
        limit = strength**2 * (min(3 * effect, spread) + 0.05 * spread)
        weights = near.weights(softness)
        votes = weights * _typicality(near, len(centres))[:, None]
        for codes in batches:
            shape = int(codes.max()) + 1, len(centres)
            slots = codes[:, None] * len(centres) + near.centres
            width = shape[0] * shape[1]
            size = max(_CELLS_PER_TASK, 10 * width)  # so that partial sums stay small
            parts = workers.over(_moments, len(points), size, points, slots, votes, width)
            offsets = _offsets(np.sum(parts, axis=0).reshape(*shape, -1), limit)
            workers.over(_move, len(points), _CELLS_PER_TASK, points, slots, weights, offsets)
    points += origin


def _typicality(near: Memberships, n_centres: int) -> NDArray[np.float32]:
    """Discount cells that fit their cluster badly: they are often a rare type without a centre."""
    soft = as_matrix(near.centres, near.weights(0.15), n_centres)
    usual = soft @ ((soft.T @ near.closest) / (soft.sum(axis=0) + 1e-20)) + 1e-20
    return (usual / np.maximum(near.closest, usual)) ** 4


def _moments(
    start: int,
    stop: int,
    points: NDArray[np.float32],
    slots: NDArray[np.int64],
    votes: NDArray[np.float32],
    width: int,
) -> NDArray[np.float64]:
    """Sum by slot: the votes, their squares, and the voted squared lengths and coordinates."""
    points, slots, votes = points[start:stop], slots[start:stop], votes[start:stop]
    ballot = as_matrix(slots, votes, width).T
    totals = [np.bincount(slots.ravel(), each.ravel(), width) for each in (votes, votes**2)]
    return np.column_stack(
        [*totals, ballot @ np.einsum("ij,ij->i", points, points), ballot @ points]
    )


def _move(
    start: int,
    stop: int,
    points: NDArray[np.float32],
    slots: NDArray[np.int64],
    weights: NDArray[np.float32],
    offsets: NDArray[np.float32],
) -> None:
    points[start:stop] -= as_matrix(slots[start:stop], weights[start:stop], len(offsets)) @ offsets


def _offsets(moments: NDArray[np.float64], limit: float) -> NDArray[np.float32]:
    """Turn batches x centres `moments` into shrunken offsets, a row per slot."""
    sizes, squares, sums = moments[..., 0] + 1e-9, moments[..., 1], moments[..., 3:]
    totals = sizes.sum(axis=0)
    means = sums.sum(axis=0) / totals[:, None]
    offsets = sums / sizes[..., None] - means
    squared = (offsets**2).sum(axis=2) + 1e-30
    variance = np.maximum(moments[..., 2].sum(axis=0) / totals - (means**2).sum(axis=1), 0)
    noise = variance * squares / sizes**2 * (1 - sizes / totals)
    # Keep what exceeds sampling noise (James-Stein), unless it is too long to be a batch effect.
    share = np.maximum(0, 1 - _NOISE_MARGIN * noise / squared) * sizes / (sizes + _PSEUDO_CELLS)
    share *= _STEP / (1 + (squared * share**2 / limit) ** 2)
    return (offsets * share[..., None]).reshape(-1, sums.shape[2]).astype(np.float32)
