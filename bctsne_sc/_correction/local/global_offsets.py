"""One offset per batch, estimated within clusters so that composition does not bias it."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..._compute.workers import Workers
from ..design import Design, combine, members
from ..diagnostics import local_mixing
from ..linear import whitener
from .memberships import as_matrix, find_centres, memberships

_N_CENTRES = 15
_N_ROUNDS = 8
_SOFTNESS = 0.1
_SAMPLE_SIZE = 12_000


def global_coefficients(
    points: NDArray[np.float32], design: Design, rng: np.random.Generator, workers: Workers
) -> NDArray[np.float64]:
    """Return a row of coefficients for each column of the nuisance design.

    Starting from no correction suits unequal composition, and starting from the linear one suits
    a large batch effect. Both are tried, and the one that buys more mixing for its length wins.
    Tightness of clusters would not do: laying two types over each other can raise it.
    """
    groups = members(combine([batch.codes for batch in design.batches]))
    quota = max(100, _SAMPLE_SIZE // len(groups))
    cells = np.sort(np.concatenate([rng.permutation(group)[:quota] for group in groups]))
    sample, nuisance, kept = points[cells], design.nuisance()[cells], design.kept()
    fixed = sparse.csr_array(np.ones((len(cells), 1))) if kept is None else kept[cells]

    linear = _regress(sample, nuisance, fixed, ridge=1e-8)
    fits = [_alternate(sample, nuisance, fixed, start, rng, workers) for start in (0 * linear, linear)]
    shifts = [nuisance @ coefficients for coefficients, _ in fits]
    batches = [batch._replace(codes=batch.codes[cells]) for batch in design.batches]
    mixing = local_mixing([sample - shift for shift in shifts], batches, rng, workers).prod(axis=1)
    lengths = np.array([s.var(axis=0).sum() / fit[1] for s, fit in zip(shifts, fits, strict=True)])
    merit = mixing / (1 + lengths) ** 0.25
    # If the first start mixed next to nothing, the batches were too far apart for it.
    return fits[0 if mixing[0] > 0.05 and merit[0] > merit[1] else 1][0]


def _alternate(
    points: NDArray[np.float32],
    nuisance: sparse.csr_array,
    fixed: sparse.csr_array,
    coefficients: NDArray[np.float64],
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[NDArray[np.float64], float]:
    """Alternate soft k-means with regression; return coefficients and the spread in clusters."""
    corrected = (points - nuisance @ coefficients).astype(np.float32)
    centres = find_centres(corrected, _N_CENTRES, rng, workers)
    for _ in range(_N_ROUNDS):
        near = memberships(corrected, centres, workers)
        soft = as_matrix(near.centres, near.weights(_SOFTNESS).astype(np.float64), len(centres))
        # The ridge leaves a batch where it is if it shares no cluster with the others.
        step = _regress(corrected, nuisance, sparse.hstack([soft, fixed], format="csr"), ridge=1e-3)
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
