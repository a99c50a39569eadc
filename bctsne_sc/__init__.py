"""Batch-corrected t-SNE for single-cell data."""

from importlib.metadata import version as _version

from . import datasets, metrics, pl, pp, tl

__all__ = ["datasets", "metrics", "pl", "pp", "tl"]
__version__ = _version("bctsne-sc")
