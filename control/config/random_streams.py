"""A round's random draws, which follow from the seed alone so that runs resume."""

from enum import IntEnum

import numpy as np


class RandomStream(IntEnum):
    """What a generator is for."""

    DEVICE = 101
    PHASES = 102
    AUDIT = 103
    REVISITS = 104
    SELECTION = 110
    SAMPLE = 111
    SUPPORT = 112
    PANEL = 120

    def generator(self, seed: int, *keys: int) -> np.random.Generator:
        """Return the generator for this purpose at one place, such as a round and a device."""
        return np.random.default_rng([self.value, seed, *keys])
