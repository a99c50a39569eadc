"""One offset per batch, estimated within clusters so that composition does not bias it."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..._compute.workers import Workers
from ..design import Design, combine, members
from ..diagnostics import local_mixing
from ..linear import whitener
from .memberships import as_matrix, find_centres, memberships

#: Each start: its share of the linear correction, and the number of centres in successive draws.
#: Centres that have settled on one batch each stall the descent, hence several draws.
_STARTS = ((1, (15, 15, 15)), (0, (15, 15)), (0, (2, 3, 6, 15)))
_ROUNDS_PER_DRAW = 5
#: Leaves a batch where it is if it shares no more than slivers of clusters with the others.
_RIDGE = 0.03
_SOFTNESS = 0.1
_SAMPLE_SIZE = 12_000


def global_coefficients(
    points: NDArray[np.float32], design: Design, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float64]:
    """Return a row of coefficients for each column of the nuisance design.

    Starting from no correction suits unequal composition, and starting from the linear one suits
    a large batch effect. All are tried, and the one that buys most mixing for its length wins.
    Tightness of clusters would not do: laying two types over each other can raise it.
    """
    groups = members(combine([batch.codes for batch in design.batches]))
    quota = max(100, _SAMPLE_SIZE // len(groups))
    cells = np.sort(np.concatenate([rng.permutation(group)[:quota] for group in groups]))
    sample, nuisance, kept = points[cells], design.nuisance()[cells], design.kept()
    fixed = sparse.csr_array(np.ones((len(cells), 1))) if kept is None else kept[cells]

    linear = _regress(sample, nuisance, fixed, ridge=1e-8)
    fits = workers.run(
        [
            partial(_alternate, sample, nuisance, fixed, share * linear, draws, rng.spawn(1)[0])
            for share, draws in _STARTS
        ]
    )
    shifts = [nuisance @ coefficients for coefficients, _ in fits]
    batches = [batch._replace(codes=batch.codes[cells]) for batch in design.batches]
    mixing = local_mixing([sample - shift for shift in shifts], batches, rng, workers).prod(axis=1)
    lengths = np.array([s.var(axis=0).sum() / fit[1] for s, fit in zip(shifts, fits, strict=True)])
    merit = mixing / (1 + lengths) ** 0.25
    # A start that mixed next to nothing was too far from the answer. The first is the fallback.
    return fits[np.argmax(merit * (mixing > 0.05))][0]


def _alternate(
    points: NDArray[np.float32],
    nuisance: sparse.csr_array,
    fixed: sparse.csr_array,
    coefficients: NDArray[np.float64],
    draws: tuple[int, ...],
    rng: np.random.Generator,
) -> tuple[NDArray[np.float64], float]:
    """Alternate soft k-means with regression; return coefficients and the spread in clusters."""
    corrected = (points - nuisance @ coefficients).astype(np.float32)
    workers = Workers(1)  # the starts run side by side
    for number in range(len(draws) * _ROUNDS_PER_DRAW):
        if number % _ROUNDS_PER_DRAW == 0:
            centres = find_centres(corrected, draws[number // _ROUNDS_PER_DRAW], rng, workers)
        near = memberships(corrected, centres, workers)
        soft = as_matrix(near.centres, near.weights(_SOFTNESS).astype(np.float64), len(centres))
        step = _regress(corrected, nuisance, sparse.hstack([soft, fixed], format="csr"), _RIDGE)
        coefficients = coefficients + step
        corrected = (points - nuisance @ coefficients).astype(np.float32)
        sizes = soft.sum(axis=0)
        centres = ((soft.T @ corrected)[sizes > 0] / sizes[sizes > 0, None]).astype(np.float32)
    return coefficients, float(near.closest.mean()) + 1e-20


def _regress(
    points: NDArray[np.float32], nuisance: sparse.csr_array, kept: sparse.csr_array, ridge: float
) -> NDArray[np.float64]:
    """Return the nuisance coefficients of a joint regression on both designs."""
    basis = whitener(kept)
    overlap = basis.T @ (kept.T @ nuisance)
    gram = (nuisance.T @ nuisance).toarray()
    gram[np.diag_indices_from(gram)] += ridge * np.maximum(gram.diagonal(), 1)
    target = nuisance.T @ points - overlap.T @ (basis.T @ (kept.T @ points))
    return linalg.cho_solve(linalg.cho_factor(gram - overlap.T @ overlap), target)
