"""Preprocessing."""

from ._og import og

__all__ = ["og"]
