"""Check a finished run, and warn once if its result would mislead."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._compute.seeds import stream
from ._compute.workers import Workers
from ._correction.diagnostics import local_mixing, stray_cells
from ._messages import listing, warn
from ._pipeline import Correction

#: Mixing that falls by more than this, or stays under `_APART`, earns a warning.
_WORSE_BY = 0.05
_APART = 0.5


def review(
    correction: Correction,
    before: NDArray[np.floating],
    after: NDArray[np.float32],
    coordinates: NDArray[np.float32] | None,
    cell_names: pd.Index,
    seed: int,
    workers: Workers,
) -> dict[str, Any]:
    """Return the diagnostics for `uns`, from the components `before` and `after` correction."""
    batches = correction.design.batches
    was, now = local_mixing([before, after], batches, stream(seed, "diagnostics"), workers)
    if correction.method == "linear":
        faults = _poor_mixing(correction, was, now, len(after))
        if coordinates is not None and len(strays := stray_cells(after, coordinates, workers)):
            faults.append(
                f"Some cells lie far from their neighbours: {listing(cell_names[strays], 5)}. That "
                "is not biology: the linear constraint pushed them out to balance the batch means, "
                "unless `n_iter` was too low for the map to settle."
            )
        if faults:
            warn(" ".join([*faults, "Try correction='local'."]))
    return {"batch_keys": [b.name for b in batches], "mixing_before": was, "mixing_after": now}


def _poor_mixing(
    correction: Correction, was: NDArray[np.float64], now: NDArray[np.float64], n_cells: int
) -> list[str]:
    """Describe the worst mixed batch key, if any is bad."""
    # With preserved columns, batches may be meant to stay apart.
    apart = (now < _APART) & (not correction.design.preserved)
    worse = now < was - _WORSE_BY - 1 / np.sqrt(n_cells)  # allowing for sampling noise
    poor = np.flatnonzero(worse | apart)
    if len(poor) == 0:
        return []
    at = poor[np.argmin(now[poor])]
    fault = "made mixing worse" if worse[at] else "left batches apart"
    return [
        f"Linear correction {fault} for {correction.design.batches[at].name!r}: local mixing went "
        f"from {was[at]:.2f} to {now[at]:.2f}, where 1 is fully mixed. This happens when batches "
        "hold different cell types, or the effect differs by type."
    ]
