"""Layered belief propagation on a lifted base graph of 5G NR, compiled with numba.

Beliefs are odds P(0) / P(1), not their logarithms. The exact sum-product rule then needs two
divisions for each edge and no exp or log, and it runs in SIMD lanes over the Z copies of a check.

Each column's beliefs are stored twice over, in the rotation of the row that last wrote them. Any
cyclic shift is then one unbroken run of Z values. Offsets are unsigned, since numba's test for
negative indices would keep the loops from being vectorised.
"""

from typing import TypeAlias

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..arrays import Bits, IntArray

Floats: TypeAlias = NDArray[np.float32]

# Each later row has a parity column of its own, whose belief matters to no other row.
CORE_ROWS = 4

_ONE = np.float32(1)
# These keep a check's message within e^+-14.5 and a belief within e^+-55, well inside float32.
_MAX_TANH = np.float32(1 - 1e-6)
_MAX_ODDS = np.float32(1e24)
_MIN_ODDS = np.float32(1e-24)
# A block is given up when its doubt has not fallen to this share in so many passes.
_PROGRESS, _PATIENCE = 0.99, 4

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "nnan", "nsz"})
_summing = njit(cache=True, nogil=True, error_model="numpy", fastmath=True)


@_summing
def _doubt(beliefs: Floats, z: int) -> float:
    """Return the sum over bits of P(0) P(1), which is about the expected number of errors."""
    total = np.float32(0)
    for column in range(len(beliefs) // (2 * z)):
        start = np.uint64(2 * z * column)
        for lane in range(np.uint64(z)):
            odds = beliefs[start + lane]
            total += odds / (_ONE + odds * (_ONE + _ONE + min(odds, np.float32(1e12))))
    return float(total)


@_compiled
def _core_holds(bits: Bits, starts: IntArray, columns: IntArray, shifts: IntArray, z: int) -> bool:
    for row in range(CORE_ROWS):
        for lane in range(z):
            parity = 0
            for edge in range(starts[row], starts[row + 1]):
                place = lane + shifts[edge]
                parity ^= bits[columns[edge] * z + (place - z if place >= z else place)]
            if parity:
                return False
    return True


@_compiled
def propagate(
    channel: Floats,
    starts: IntArray,
    columns: IntArray,
    shifts: IntArray,
    z: int,
    iterations: int,
    bits: Bits,
) -> bool:
    """Decode one block into `bits`, and return whether they satisfy the core checks.

    Args:
        channel: Odds of each bit, column after column, up to the last row's parity.
        starts: The first edge of each row in use, and the end of the last.
        columns: Each edge's column.
        shifts: Each edge's cyclic shift, below z.
        z: The lifting size.
        iterations: The most passes over the rows.
        bits: Receives the information and core parity columns.
    """
    lanes = np.uint64(z)
    rows, core = len(starts) - 1, len(bits) // z
    beliefs = np.empty(2 * z * core, np.float32)
    rotation = np.zeros(core, np.int64)
    for column in range(core):
        source, target = np.uint64(column * z), np.uint64(2 * column * z)
        for lane in range(lanes):
            beliefs[target + lane] = beliefs[target + lanes + lane] = channel[source + lane]
    # The reciprocal of each edge's last message, which takes that message out of a belief.
    undo = np.empty(starts[rows] * z, np.float32)
    undo[:] = _ONE
    seeds = np.empty(rows * z, np.float32)
    seeds[:] = _MAX_TANH
    own, extension = np.uint64(core * z), np.uint64(CORE_ROWS * z)
    for lane in range(np.uint64((rows - CORE_ROWS) * z)):
        odds = channel[own + lane]
        seeds[extension + lane] = _MAX_TANH * (odds - _ONE) / (odds + _ONE)

    inward, tanh = np.empty(core * z, np.float32), np.empty(core * z, np.float32)
    before, after = np.empty((core + 1) * z, np.float32), np.empty(z, np.float32)
    best, stalled, held = np.inf, 0, 0
    for _ in range(iterations):
        for row in range(rows):
            first = starts[row]
            degree = starts[row + 1] - first - (row >= CORE_ROWS)
            source = np.uint64(row * z)
            for lane in range(lanes):
                before[lane] = seeds[source + lane]
                after[lane] = _ONE
            for slot in range(degree):
                column, here = columns[first + slot], np.uint64(slot * z)
                turn = shifts[first + slot] - rotation[column]
                source = np.uint64(2 * z * column + (turn + z if turn < 0 else turn))
                edge = np.uint64((first + slot) * z)
                for lane in range(lanes):
                    odds = beliefs[source + lane] * undo[edge + lane]
                    odds = min(max(odds, _MIN_ODDS), _MAX_ODDS)
                    value = (odds - _ONE) / (odds + _ONE)
                    inward[here + lane] = odds
                    tanh[here + lane] = value
                    before[here + lanes + lane] = before[here + lane] * value
            for slot in range(degree - 1, -1, -1):
                column, here = columns[first + slot], np.uint64(slot * z)
                rotation[column] = shifts[first + slot]
                target, edge = np.uint64(2 * z * column), np.uint64((first + slot) * z)
                for lane in range(lanes):
                    others = before[here + lane] * after[lane]
                    after[lane] *= tanh[here + lane]
                    zero, one = _ONE + others, _ONE - others
                    scale = _ONE / (zero * one)
                    undo[edge + lane] = one * one * scale
                    odds = inward[here + lane] * (zero * zero * scale)
                    beliefs[target + lane] = beliefs[target + lanes + lane] = odds

        doubt = _doubt(beliefs, z)
        if doubt < 4 + 0.002 * len(bits):
            for column in range(core):
                source = np.uint64(2 * z * column + z - rotation[column])
                target = np.uint64(z * column)
                for lane in range(lanes):
                    bits[target + lane] = beliefs[source + lane] < _ONE
            # The core alone is a weak code, so its checks must hold firmly or for some time.
            held = held + 1 if _core_holds(bits, starts, columns, shifts, z) else 0
            if held and doubt < 0.25 * min(held, 4):
                return True
        best, stalled = (doubt, 0) if doubt < _PROGRESS * best else (best, stalled + 1)
        if stalled >= _PATIENCE and doubt > 40:
            break
    return False
