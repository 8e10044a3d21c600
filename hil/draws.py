"""Random numbers that depend only on what they are for."""

from enum import IntEnum

import numpy as np

from ..dsp.arrays import ComplexArray


class Draw(IntEnum):
    """What a stream of random numbers is for, so that no two uses share one."""

    PLACES = 7001
    DIRECT = 7002
    TO_RIS = 7003
    FROM_RIS = 7004
    ERROR = 7005
    AIR = 7006
    STREAMS = 7007
    MOVES = 7008
    PLAYING = 7009
    INTERFERERS = 7010
    INTERFERENCE = 7011


def generator(purpose: Draw, *key: int) -> np.random.Generator:
    """Return a generator that depends on nothing but its arguments."""
    return np.random.Generator(np.random.SFC64([int(purpose), *key]))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128)[..., 0]
