"""Independent random streams from one seed."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What the random numbers are for. Changing a value changes users' seeded results."""

    SPLITS = 1
    LEARNERS = 2
    MULTIPLIERS = 3
    REFITS = 4
    TUNING = 5
    AUDIT = 6
    LINES = 7
    TRAINING = 8
    TARGET = 9
    HETEROGENEITY = 10


def generator(seed: int | None, stream: Stream, *keys: int) -> np.random.Generator:
    """Return a generator. Without a seed it follows NumPy's global state, as DoubleML does."""
    entropy = int(np.random.randint(2**31 - 1)) if seed is None else seed  # noqa: NPY002
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(stream, *keys)))


def derive(seed: int | None, stream: Stream, *keys: int) -> int:
    """Return an integer seed for another library."""
    return int(generator(seed, stream, *keys).integers(2**31 - 1))
