"""The sum that kBET and LISI share."""

import numpy as np
from numpy.typing import NDArray

from .._compute.jit import kernel


def sum_squared_totals(labels: NDArray[np.int64], weights: NDArray[np.floating]) -> NDArray:
    """In each row, total the weights by label and sum the squares, with no rows x labels table."""
    result = np.zeros(len(labels))
    _accumulate(labels, weights.astype(np.float64), np.zeros(labels.max() + 1), result)
    return result


@kernel
def _accumulate(
    labels: NDArray[np.int64],
    weights: NDArray[np.float64],
    totals: NDArray[np.float64],
    result: NDArray[np.float64],
) -> None:
    for row in range(labels.shape[0]):
        for j in range(labels.shape[1]):
            totals[labels[row, j]] += weights[row, j]
        for j in range(labels.shape[1]):
            result[row] += totals[labels[row, j]] ** 2
            totals[labels[row, j]] = 0
