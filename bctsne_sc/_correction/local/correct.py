"""The stages of the local correction, in order."""

import numpy as np
from numpy.typing import NDArray

from ..._compute.workers import Workers
from ..._neighbors.frame import frame_of, pull_in, standardise, tame
from ..._neighbors.kmeans import assign
from ..design import Design, combine, members
from .bridges import bridge_islands
from .global_offsets import global_coefficients
from .local_offsets import remove_local_offsets
from .memberships import find_centres

_N_REGIONS = 200


def correct_locally(
    values: NDArray[np.floating],
    design: Design,
    strength: float,
    rng: np.random.Generator,
    workers: Workers,
) -> NDArray[np.float32]:
    """Return the centred, corrected components."""
    points = standardise(values)
    outliers, excess = pull_in(points)
    coefficients = global_coefficients(points, design, rng, workers)
    shifts = design.nuisance().astype(np.float32) @ coefficients.astype(np.float32)
    shifts -= shifts.mean(axis=0, dtype=np.float64)
    points -= shifts
    effect = float(np.einsum("ij,ij->", shifts, shifts, dtype=np.float64)) / len(points)

    strata = _strata(points, design, workers)
    for cells in members(strata):
        batches = [combine([batch.codes[cells]]) for batch in design.batches]
        batches = [codes for codes in batches if codes.any()]
        if batches:
            part = points[cells]
            for codes in batches:
                bridge_islands(part, shifts[cells], codes, strength, rng, workers)
            remove_local_offsets(part, batches, effect, strength, rng, workers)
            points[cells] = part

    points -= points.mean(axis=0, dtype=np.float64)
    points[outliers] += excess
    points *= frame_of(values)[1]  # back to the input's units
    return points


def find_regions(
    values: NDArray[np.floating], rng: np.random.Generator, workers: Workers
) -> NDArray[np.int64]:
    """Cut corrected cells into the regions within which the map's constraint compares batches."""
    points = tame(values)
    return assign(points, find_centres(points, _N_REGIONS, rng, workers), workers)


def _strata(points: NDArray[np.float32], design: Design, workers: Workers) -> NDArray[np.int64]:
    """Group cells by their preserved labels. An unlabelled cell takes a near cell's label."""
    columns = [np.zeros(len(points), np.int64)]
    for factor in design.preserved:
        codes = factor.codes.copy()
        known = np.concatenate([cells[:: -(-len(cells) // 500)] for cells in members(codes)])
        if (unknown := codes < 0).any():
            codes[unknown] = codes[known[assign(points[unknown], points[known], workers)]]
        columns.append(codes)
    return combine(columns)
