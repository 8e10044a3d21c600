"""Pseudo-random sequences that both ends of the link can make.

They come from SHAKE-128, not from NumPy's generators, whose streams may change between NumPy
releases: a stored capture is readable only while its pilots stay the same.
"""

import hashlib

import numpy as np

from ..arrays import ComplexArray, IntArray, RealArray


def words(label: str, count: int) -> IntArray:
    """Return `count` 32-bit words. A longer sequence starts with the shorter one."""
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * count), "<u4")


def signs(label: str, count: int) -> RealArray:
    """Return `count` values of +1 and -1."""
    data = hashlib.shake_128(label.encode()).digest(-(-count // 8))
    return 1 - 2 * np.unpackbits(np.frombuffer(data, np.uint8))[:count].astype(np.float32)


def qpsk(label: str, count: int) -> ComplexArray:
    """Return `count` QPSK symbols of unit power."""
    return np.asarray(signs(label, 2 * count) * np.float32(0.5**0.5)).view(np.complex64)
