"""Principal components and batch correction on arrays."""
