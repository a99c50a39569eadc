"""Time, peak memory and quality beside other t-SNE tools. The full table takes over an hour."""

import argparse
import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from measure import THREADS, Judge, in_new_process, show, timed
from simulated import components

import bctsne_sc as bc

#: Input, dimension of the map, and the tools to run beside ours.
CASES = {
    "2k": ((2000, "clusters"), 2, ["openTSNE", "scranpy"]),
    "20k": ((20_000, "clusters"), 2, ["one thread", "openTSNE", "scranpy", "sc.tl.tsne"]),
    "continuum": ((20_000, "continuum"), 2, ["openTSNE"]),
    "100k": ((100_000, "clusters"), 2, ["openTSNE", "scranpy"]),
    "1m": ((1_000_000, "clusters"), 2, ["a tenth", "local"]),
    "1m-blobs": ((1_000_000, "blobs"), 2, ["a tenth"]),
    "3d-small": ((4000, "clusters"), 3, ["scikit-learn"]),
    "3d": ((50_000, "clusters"), 3, ["scikit-learn"]),
}
#: Options of `bc_tsne`. "unconstrained" is `tsne` on the corrected components: the peers' problem.
#: "a tenth" has a tenth of the cells, and runs next, so that the machine's state is alike.
OURS = {
    "bc_tsne": {},
    "one thread": {"n_jobs": 1},
    "local": {"correction": "local"},
    "unconstrained": {},
    "a tenth": {},
}


class Stages(logging.Handler):
    """Collects the duration of each stage from scanpy's log."""

    def __init__(self) -> None:
        super().__init__()
        self.records: list[logging.LogRecord] = []
        self.emit = self.records.append

    def seconds(self) -> dict[str, float]:
        """Return the seconds by stage."""
        pairs = zip(self.records[::2], self.records[1::2], strict=True)
        return {start.msg.split(" (")[0]: end.created - start.created for start, end in pairs}


def load(source: Any) -> ad.AnnData:
    """Read a file, or simulate a size and shape."""
    return (
        ad.read_h5ad(source) if isinstance(source, Path) else components(source[0], shape=source[1])
    )


def run_ours(tool: str, source: Any, n_components: int) -> tuple[float, np.ndarray, dict]:
    """Time the whole call after a warm-up: the median of three."""
    import scanpy as sc

    warnings.simplefilter("ignore")
    options = {"n_jobs": THREADS, "n_components": n_components, "progress": False} | OURS[tool]
    for n in (2000, 12_000):
        bc.tl.bc_tsne(components(n), "batch", n_iter=30, **options)
    if tool == "a tenth":
        source = source[0] // 10, source[1]
    adata, stages, runs = load(source), Stages(), []
    call = partial(bc.tl.bc_tsne, adata, "batch")
    if tool == "unconstrained":
        bc.pp.og(adata, "batch")
        call = partial(bc.tl.tsne, adata, use_rep="X_og")
    sc.settings.verbosity = "info"
    sc.settings._root_logger.handlers[:] = [stages]
    for _ in range(3):
        stages.records.clear()
        runs.append((timed(call, key_added="map", **options)[0], stages.seconds()))
    seconds, by_stage = sorted(runs, key=lambda run: run[0])[len(runs) // 2]
    return seconds, adata.obsm["map"], by_stage


def run_peer(tool: str, values: np.ndarray, n_components: int) -> tuple[float, np.ndarray, dict]:
    """Time one run at the peer's defaults."""
    if tool == "openTSNE":
        from openTSNE import TSNE

        seconds, y = timed(TSNE(n_jobs=THREADS, random_state=0).fit, values)
    elif tool == "scranpy":
        from scranpy import run_tsne

        seconds, y = timed(run_tsne, values.T.astype(float), num_threads=THREADS)
        y = y if len(y) == len(values) else y.T
    elif tool == "scikit-learn":
        from sklearn.manifold import TSNE

        seconds, y = timed(TSNE(n_components, n_jobs=THREADS, random_state=0).fit_transform, values)
    else:
        import scanpy as sc

        adata = ad.AnnData(obsm={"X_pca": values})
        seconds, _ = timed(sc.tl.tsne, adata, use_rep="X_pca", n_jobs=THREADS)
        y = adata.obsm["X_tsne"]
    return seconds, np.array(y), {}


def measure(
    name: str, source: Any, n_components: int, tools: list[str], limit: float | None
) -> list[dict]:
    """Run each tool in a process of its own. Peers get our corrected components, for free."""
    adata, values, judge = load(source), None, None
    if set(tools) - set(OURS):
        with warnings.catch_warnings(action="ignore"):
            bc.pp.og(adata, "batch")
        values = adata.obsm["X_og"]
        judge = Judge(values)
    rows = []
    for tool in ["bc_tsne", *tools]:
        call = (run_ours, tool, source) if tool in OURS else (run_peer, tool, values)
        try:
            (seconds, y, stages), peak = in_new_process(*call, n_components, limit=limit)
        except TimeoutError:
            rows.append({"case": name, "tool": f"{tool}, stopped unfinished after {limit:g} s"})
            continue
        row = {"case": name, "cells": len(y), "tool": tool, "seconds": seconds}
        row |= {"ratio": seconds / (rows[0]["seconds"] if rows else seconds), "peak GiB": peak}
        if judge is not None and tool != "one thread":
            row |= {"KL": judge.divergence(y), "recall": judge.recall(y)}
        rows.append(row | stages)
    show(name, rows)
    return rows


def plot(table: pd.DataFrame, path: Path) -> None:
    """Draw time against cells."""
    figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    table = table[table["case"].isin(["2k", "20k", "100k", "1m"])]
    for tool in ("bc_tsne", "openTSNE", "scranpy", "sc.tl.tsne"):
        ax.loglog("cells", "seconds", "o-", data=table[table["tool"] == tool], label=tool)
    ax.set(xlabel="Simulated cells", ylabel=f"Seconds on {THREADS} threads")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    """Run the chosen cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--files", nargs="*", type=Path, default=[], help="h5ad with X_pca, batch")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--limit", type=float, help="stop a tool after this many seconds")
    arguments = parser.parse_args()
    cases = {name: CASES[name] for name in arguments.cases}
    cases |= {path.stem: (path, 2, ["unconstrained", "openTSNE"]) for path in arguments.files}
    table = pd.DataFrame(
        [row for name, case in cases.items() for row in measure(name, *case, arguments.limit)]
    )
    if arguments.plot:
        plot(table, arguments.plot)


if __name__ == "__main__":
    main()
