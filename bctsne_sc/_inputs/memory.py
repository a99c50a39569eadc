"""Refuse a run that plainly cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Return the machine's memory and swap in bytes, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(n_cells: int, n_comps: int, n_neighbors: int) -> None:
    """Raise `MemoryError` if the components and the affinities alone exceed the limit."""
    # While affinities are symmetrised each neighbour is held three times, at 8 bytes each.
    needed = n_cells * (24 * n_neighbors + 8 * n_comps)
    if needed > (limit := memory_limit()):
        msg = (
            f"{n_cells:,} cells with {n_neighbors:,} neighbours each need about "
            f"{needed / 2**30:,.1f} GiB of memory, and this machine has {limit / 2**30:,.1f} GiB. "
            "Lower `perplexity`, subsample the cells, or use a larger machine."
        )
        raise MemoryError(msg)
