"""Simulated data."""

from ._splat import paper_simulation, simulate

__all__ = ["paper_simulation", "simulate"]
