"""Seconds to a 2,000-cell map in a new process, beyond importing scanpy."""

import os
import tempfile
from time import perf_counter

from measure import THREADS, in_new_process, show
from simulated import components


def first_map() -> float:
    """Time the import and the first call."""
    import scanpy  # noqa: F401

    adata = components(2000)
    start = perf_counter()
    import bctsne_sc as bc

    bc.tl.bc_tsne(adata, "batch", n_jobs=THREADS, progress=False)
    return perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        states = ["empty", "warm", "warm", "warm"]
        show("First call", [{"cache": s, "seconds": in_new_process(first_map)[0]} for s in states])
