"""Plots."""

from ._bc_tsne import bc_tsne
from ._compare import compare
from ._convergence import convergence
from ._scores import scores

__all__ = ["bc_tsne", "compare", "convergence", "scores"]
