"""Random numbers for one call."""

import numpy as np


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a generator for one stage, so that no stage's numbers depend on what ran before."""
    return np.random.default_rng([seed, *purpose.encode()])
