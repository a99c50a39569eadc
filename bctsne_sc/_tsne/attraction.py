"""Sums over the edges: the attractive force, and their part of the KL divergence."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compute.jit import inlined, kernel
from .._compute.simd import (
    LANES,
    gather_pairs,
    keep_first,
    load,
    prefetch,
    splat,
    split_exponent,
    total,
)

_READ_AHEAD = 512


@kernel
def attract(
    start: int,
    stop: int,
    starts: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: NDArray[np.float32],
    planes: NDArray[np.float32],
    forces: NDArray[np.float32],
) -> None:
    """Write sum_j p(i, j) (y_i - y_j) / (1 + d²) for cells `start` to `stop`."""
    solid, z_start = len(planes) == 2, 2 * planes.shape[1]
    for i in range(start, stop):
        x, y, z = splat(planes[0, i, 0]), splat(planes[0, i, 1]), splat(planes[-1, i, 0])
        pull_x = pull_y = pull_z = dz = splat(0)
        end = starts[i + 1]
        for edge in range(starts[i], end, LANES):
            prefetch(columns, edge + _READ_AHEAD)
            prefetch(weights, edge + _READ_AHEAD)
            other_x, other_y = gather_pairs(planes, 0, columns, edge)
            dx, dy = x - other_x, y - other_y
            spread = splat(1) + dx * dx + dy * dy
            if solid:
                dz = z - gather_pairs(planes, z_start, columns, edge)[0]
                spread += dz * dz
            strength = keep_first(load(weights, edge), end - edge) / spread
            pull_x += strength * dx
            pull_y += strength * dy
            if solid:
                pull_z += strength * dz
        forces[0, i, 0], forces[0, i, 1] = total(pull_x), total(pull_y)
        if solid:
            forces[1, i, 0] = total(pull_z)


@kernel
def edge_divergence(
    start: int,
    stop: int,
    starts: NDArray[np.int64],
    columns: NDArray[np.uint32],
    weights: NDArray[np.float32],
    planes: NDArray[np.float32],
) -> float:
    """Return the sum of p log(p (1 + d²)). The KL divergence is that plus log(normaliser)."""
    result = 0.0
    for i in range(start, stop):
        terms = splat(0)
        end = starts[i + 1]
        for edge in range(starts[i], end, LANES):
            spread = splat(1)
            for plane in range(len(planes)):
                first, second = gather_pairs(planes, 2 * planes.shape[1] * plane, columns, edge)
                first, second = (
                    first - splat(planes[plane, i, 0]),
                    second - splat(planes[plane, i, 1]),
                )
                spread += first * first + second * second
            p = keep_first(load(weights, edge), end - edge)
            terms += p * _log(p * spread)
        result += total(terms)
    return result


@inlined
def _log(values: Any) -> Any:
    """Take logarithms to about 1e-6, by log(m) = 2 artanh((m - 1) / (m + 1)). Finite at zero."""
    mantissa, exponent = split_exponent(values)
    ratio = (mantissa - splat(1)) / (mantissa + splat(1))
    series = splat(2 / 11)
    for power in range(9, 0, -2):
        series = series * ratio * ratio + splat(2 / power)
    return series * ratio + exponent * splat(math.log(2))
