"""The correction step that `pp.og`, `tl.bc_tsne` and `tl.benchmark` share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray

from ._compute.workers import Workers
from ._correction.design import Design, one_hot
from ._correction.diagnostics import local_mixing
from ._correction.linear import Constraint
from ._correction.local.correct import correct_locally
from ._inputs.checks import Keys, number, one_of
from ._inputs.design import read_design
from ._messages import listing, stage, warn
from ._tsne.embed import Projector, embed
from ._tsne.settings import Settings

#: Mixing that falls by more than this, or stays under `_APART`, earns a warning.
_WORSE_BY = 0.05
_APART = 0.5


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a generator for one stage, so that no stage's numbers depend on what ran before."""
    return np.random.default_rng([seed, *purpose.encode()])


class Corrected(NamedTuple):
    """Corrected components, and the constraint that their map must obey."""

    values: NDArray[np.float32]
    projector: Projector
    details: dict[str, Any]  #: for `uns`


@dataclass(frozen=True)
class Correction:
    """A checked choice of design and method."""

    design: Design
    method: str
    strength: float

    def params(self) -> dict[str, Any]:
        """Return the resolved options, for `uns`."""
        return {
            "batch_keys": [factor.name for factor in self.design.batches],
            "covariate_keys": list(self.design.covariates),
            "preserve_keys": [factor.name for factor in self.design.preserved],
            "correction": self.method,
            "strength": self.strength if self.method == "local" else None,
        }

    def apply(self, values: NDArray[np.floating], seed: int, workers: Workers) -> Corrected:
        """Correct `values`."""
        nuisance, details = self.design.nuisance(), {}
        with stage(f"removing batch effects ({self.method})"):
            constraint = Constraint(nuisance, self.design.kept())
            corrected = constraint.remove_batch_term(values)
            self._require_variation(values, corrected)
            if self.method == "local":
                del corrected
                rng = stream(seed, "correction")
                corrected, regions = correct_locally(
                    values, self.design, self.strength, rng, workers
                )
                constraint = Constraint(nuisance, self.design.kept(one_hot(regions)))
                details["regions"] = regions.astype(np.int16)
        return Corrected(corrected, constraint.projector, details)

    def _require_variation(self, before: NDArray[np.floating], after: NDArray[np.float32]) -> None:
        rounding = 1e-10 * np.ptp(before, axis=0).max() + 4 * np.spacing(np.abs(before[0]).max())
        if np.ptp(after, axis=0).max() <= rounding:
            keys = [factor.name for factor in self.design.batches] + list(self.design.covariates)
            msg = (
                f"No variation is left after correction: {listing(keys)} explains all of it. "
                "Correct for fewer or coarser keys, or choose another input."
            )
            raise ValueError(msg)

    def diagnose(
        self,
        before: NDArray[np.floating],
        after: NDArray[np.float32],
        seed: int,
        workers: Workers,
    ) -> dict[str, Any]:
        """Measure mixing before and after, warn once if the result misleads, and return both."""
        batches = self.design.batches
        was, now = local_mixing([before, after], batches, stream(seed, "diagnostics"), workers)
        # With preserved columns, batches may be meant to stay apart.
        apart = (now < _APART) & (not self.design.preserved)
        worse = now < was - _WORSE_BY - 1 / np.sqrt(len(after))  # allowing for sampling noise
        poor = np.flatnonzero(worse | apart)
        if self.method == "linear" and len(poor):
            at = poor[np.argmin(now[poor])]
            fault = "made mixing worse" if worse[at] else "left batches apart"
            warn(
                f"Linear correction {fault} for {batches[at].name!r}: local mixing went from "
                f"{was[at]:.2f} to {now[at]:.2f}, where 1 is fully mixed. This happens when "
                "batches hold different cell types, or the effect differs by type. "
                "Try correction='local'."
            )
        return {"batch_keys": [b.name for b in batches], "mixing_before": was, "mixing_after": now}


def choose_correction(
    adata: AnnData,
    batch_keys: Keys,
    covariate_keys: Keys | None,
    preserve_keys: Keys | None,
    method: str,
    strength: float,
) -> Correction:
    """Check the design options."""
    method = one_of(method, ("linear", "local"), "correction")
    strength = number(strength, "strength", at_least=1e-3, below=1e3)
    if method == "linear" and strength != 1:
        msg = "`strength` applies to correction='local' only. Add that, or drop `strength`."
        raise ValueError(msg)
    return Correction(
        read_design(adata, batch_keys, covariate_keys, preserve_keys), method, strength
    )


def draw(
    values: NDArray[np.floating],
    settings: Settings,
    projector: Projector | None,
    seed: int,
    workers: Workers,
    *,
    progress: bool | None,
) -> tuple[NDArray[np.float32], dict[str, Any]]:
    """Return a map and its KL trace. Without a `projector` the map is only kept centred."""
    projector = projector or Constraint(one_hot(np.zeros(len(values), np.int64))).projector
    result = embed(values, settings, projector, stream(seed, "map"), workers, progress=progress)
    trace = {"kl_iteration": result.kl_iteration, "kl_divergence": result.kl_divergence}
    return result.coordinates, trace
