"""Nearest neighbours and k-means on arrays."""
