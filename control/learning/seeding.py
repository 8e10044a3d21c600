"""Randomness that follows from a run's seed alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch


class Stream(IntEnum):
    """What a generator is for. The values stand apart from those of the radio's generators."""

    SPLIT = 0x1EA0
    INITIAL = 0x1EA1
    TRAIN = 0x1EA2
    TEST = 0x1EA3
    CHECK = 0x1EA4


def generator(seed: int, stream: Stream, *place: int) -> np.random.Generator:
    """Return the generator for one purpose at one place, such as a device and a round."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *place)))


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators that dropout and augmentation use, and restore them after."""
    saved = torch.get_rng_state(), np.random.get_state(), random.getstate()  # noqa: NPY002
    seeds = rng.integers(2**32, size=3).tolist()
    try:
        torch.default_generator.manual_seed(seeds[0])
        np.random.seed(seeds[1])  # noqa: NPY002
        random.seed(seeds[2])
        yield
    finally:
        torch.set_rng_state(saved[0])
        np.random.set_state(saved[1])  # noqa: NPY002
        random.setstate(saved[2])
