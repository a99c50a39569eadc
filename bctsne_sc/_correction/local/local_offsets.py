"""Offsets that vary from place to place: each batch moves towards the others around it."""

import numpy as np
from numpy.typing import NDArray

from ..._compute.workers import Workers
from .memberships import as_matrix, find_centres, memberships

#: Centres and softness of each round: wide at first, to reach across gaps, then sharp.
_ROUNDS = [(60, s) for s in (0.6, 0.5, 0.4, 0.3, 0.2, 0.2, 0.15, 0.15)]
P = dict(pc=1, js=1, gain=1, a=3, c0=0.05, cap=1)


def remove_local_offsets(
    points: NDArray[np.float32],
    batches: list[NDArray[np.int64]],
    effect: float,
    strength: float,
    rng: np.random.Generator,
    workers: Workers,
) -> None:
    """Correct `points` in place. `effect` is the mean squared length of the global offsets."""
    for most, softness in _ROUNDS:
        centres = find_centres(points, most, rng, workers)
        near = memberships(points, centres, workers)
        spread = float(near.closest.mean())
        if spread == 0:
            return
        limit = strength**2 * (min(P["a"] * effect, P["cap"] * spread) + P["c0"] * spread)
        weights = near.weights(softness)
        votes = weights * _typicality(near.centres, near.weights(0.15), near.closest)[:, None]
        for codes in batches:
            shape = int(codes.max()) + 1, len(centres)
            slots = codes[:, None] * len(centres) + near.centres
            offsets = _offsets(points, slots, votes, shape, limit)
            points -= as_matrix(slots, weights, len(offsets)) @ offsets


def _typicality(
    centres: NDArray[np.int64], weights: NDArray[np.float32], closest: NDArray[np.float32]
) -> NDArray[np.float32]:
    """Discount cells that fit their cluster badly: they are often a rare type without a centre."""
    soft = as_matrix(centres, weights, centres.max() + 1)
    usual = (
        soft @ ((soft.T @ closest) / (soft.sum(axis=0) + 1e-20))
        + 0.05 * closest.mean() * P.get("fl", 0)
        + 1e-20
    )
    return (usual / np.maximum(closest, usual)) ** 2


def _offsets(
    points: NDArray[np.float32],
    slots: NDArray[np.int64],
    votes: NDArray[np.float32],
    shape: tuple[int, int],
    limit: float,
) -> NDArray[np.float32]:
    """Return each batch's shrunken offset from each centre, a row per slot."""
    ballot = as_matrix(slots, votes, shape[0] * shape[1]).T
    sizes = np.bincount(slots.ravel(), votes.ravel(), ballot.shape[0]).reshape(shape) + 1e-9
    squares = np.bincount(slots.ravel(), votes.ravel() ** 2, ballot.shape[0]).reshape(shape)
    sums = (ballot @ points).reshape(*shape, -1)
    totals = sizes.sum(axis=0)
    means = sums.sum(axis=0, dtype=np.float64) / totals[:, None]
    offsets = sums / sizes[..., None] - means
    lengths = (offsets**2).sum(axis=2) + 1e-30

    second_moments = (ballot @ np.einsum("ij,ij->i", points, points)).reshape(shape).sum(axis=0)
    variance = np.maximum(second_moments / totals - (means**2).sum(axis=1), 0)
    chance = variance * squares / sizes**2 * (1 - sizes / totals)
    # Keep what exceeds sampling noise (James-Stein), unless it is too long to be a batch effect.
    share = np.maximum(0, 1 - P["js"] * chance / lengths) * sizes / (sizes + P["pc"])
    share /= 1 + (lengths * share**2 / limit) ** 2
    return (offsets * P["gain"] * share[..., None]).reshape(-1, points.shape[1]).astype(np.float32)
