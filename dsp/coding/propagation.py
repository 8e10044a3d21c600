"""Layered belief propagation on a lifted base graph of 5G NR, compiled with numba.

Beliefs are odds P(0) / P(1), not their logarithms. The exact sum-product rule then needs two
divisions for each edge and no exp or log, and it runs in SIMD lanes over the Z copies of a check.

Each column's beliefs are stored twice over, in the rotation of the row that last wrote them. Any
cyclic shift is then one unbroken run of Z values. Offsets are unsigned, since numba's test for
negative indices would keep the loops from being vectorised.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ... import njit
from ..arrays import Bits, IntArray

Floats: TypeAlias = NDArray[np.float32]

# Each later row has a parity column of its own, whose belief matters to no other row.
CORE_ROWS = 4

_at = np.uint64
_ONE = np.float32(1)
# These keep a check's message within e^+-14.5 and a belief within e^+-55, well inside float32.
_MAX_TANH = np.float32(1 - 1e-6)
_MAX_ODDS = np.float32(1e24)
_MIN_ODDS = np.float32(1e-24)
_SURE_ODDS = np.float32(1e12)
# A row's work space has a slot for each edge: the product over earlier edges, the odds, the tanh.
_ODDS, _TANH, _SLOT = 384, 2 * 384, 3 * 384
# A block is given up when its doubt has not fallen to this share in so many passes.
_PROGRESS, _PATIENCE = 0.995, 6

_compiled = njit(nogil=True, error_model="numpy", fastmath={"contract", "nnan", "nsz"})
_summing = njit(nogil=True, error_model="numpy", fastmath=True)


@_compiled
def _copy(source: Floats, start: int, target: Floats, place: int, count: int) -> None:
    for lane in range(count):
        target[_at(place + lane)] = source[_at(start + lane)]


@_compiled
def _listen(
    beliefs: Floats, start: int, undo: Floats, edge: int, work: Floats, slot: int, z: int
) -> None:
    """Take one edge's inward odds and their tanh(LLR / 2), and extend the running product."""
    for lane in range(z):
        odds = beliefs[_at(start + lane)] * undo[_at(edge + lane)]
        odds = odds if odds > _MIN_ODDS else _MIN_ODDS
        odds = odds if odds < _MAX_ODDS else _MAX_ODDS
        tanh = (odds - _ONE) / (odds + _ONE)
        here = slot + lane
        work[_at(here + _ODDS)] = odds
        work[_at(here + _TANH)] = tanh
        work[_at(here + _SLOT)] = work[_at(here)] * tanh


@_compiled
def _answer(
    beliefs: Floats,
    start: int,
    undo: Floats,
    edge: int,
    work: Floats,
    slot: int,
    after: Floats,
    z: int,
) -> None:
    """Send one edge the message (1 + t) / (1 - t), where t is the product over the other edges."""
    for lane in range(z):
        here = slot + lane
        later = after[lane]
        others = work[_at(here)] * later
        odds, tanh = work[_at(here + _ODDS)], work[_at(here + _TANH)]
        zero, one = _ONE + others, _ONE - others
        scale = _ONE / (zero * one)
        after[lane] = later * tanh
        undo[_at(edge + lane)] = one * one * scale
        odds *= zero * zero * scale
        beliefs[_at(start + lane)] = odds
        beliefs[_at(start + z + lane)] = odds


@_summing
def _doubt(beliefs: Floats, start: int, z: int) -> float:
    """Return the sum over a column of about P(0) P(1): the number of errors to expect."""
    total = np.float32(0)
    for lane in range(z):
        odds = beliefs[_at(start + lane)]
        odds = odds if odds < _SURE_ODDS else _SURE_ODDS
        total += odds / ((_ONE + odds) * (_ONE + odds))
    return float(total)


@_compiled
def _add_bits(beliefs: Floats, start: int, bits: Bits, place: int, z: int) -> None:
    for lane in range(z):
        bits[_at(place + lane)] ^= beliefs[_at(start + lane)] < _ONE


@_compiled
def _window(rotation: IntArray, column: int, shift: int, z: int) -> int:
    """Return where a column's beliefs start when they are shifted by `shift`."""
    turn = shift - rotation[column]
    return int(2 * z * column + (turn + z if turn < 0 else turn))


@_compiled
def _core_holds(
    beliefs: Floats,
    rotation: IntArray,
    starts: IntArray,
    columns: IntArray,
    shifts: IntArray,
    z: int,
) -> bool:
    parity = np.zeros(z, np.uint8)
    for row in range(CORE_ROWS):
        for edge in range(starts[row], starts[row + 1]):
            _add_bits(beliefs, _window(rotation, columns[edge], shifts[edge], z), parity, 0, z)
        for lane in range(z):
            if parity[lane]:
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
        bits: Zeros, which receive the information and core parity columns.
    """
    rows, core = len(starts) - 1, len(bits) // z
    beliefs = np.empty(2 * z * core, np.float32)
    rotation = np.zeros(core, np.int64)
    for half in range(2 * core):
        _copy(channel, half // 2 * z, beliefs, half * z, z)
    # The reciprocal of each edge's last message, which takes that message out of a belief.
    undo = np.ones(starts[rows] * z, np.float32)
    ones, after = np.ones(z, np.float32), np.empty(z, np.float32)
    work = np.empty((core + 1) * _SLOT, np.float32)
    # Each row's product starts from what the channel says about its own parity bit.
    seeds = np.full(rows * z, _MAX_TANH, np.float32)
    for lane in range((rows - CORE_ROWS) * z):
        odds = channel[_at(core * z + lane)]
        seeds[_at(CORE_ROWS * z + lane)] *= (odds - _ONE) / (odds + _ONE)

    best, stalled, held = np.inf, 0, 0
    for _ in range(iterations):
        for row in range(rows):
            first = starts[row]
            degree = starts[row + 1] - first - (row >= CORE_ROWS)
            _copy(seeds, row * z, work, 0, z)
            _copy(ones, 0, after, 0, z)
            for slot in range(degree):
                edge = first + slot
                start = _window(rotation, columns[edge], shifts[edge], z)
                _listen(beliefs, start, undo, edge * z, work, slot * _SLOT, z)
            for slot in range(degree - 1, -1, -1):
                edge = first + slot
                rotation[columns[edge]] = shifts[edge]
                start = 2 * z * columns[edge]
                _answer(beliefs, start, undo, edge * z, work, slot * _SLOT, after, z)

        doubt = 0.0
        for column in range(core):
            doubt += _doubt(beliefs, 2 * z * column, z)
        # The core alone is a weak code, so its checks must hold firmly or for some time.
        holds = doubt < 1 and _core_holds(beliefs, rotation, starts, columns, shifts, z)
        held = held + 1 if holds else 0
        if doubt < 0.25 * held:
            for column in range(core):
                _add_bits(beliefs, _window(rotation, column, 0, z), bits, column * z, z)
            return True
        best, stalled = (doubt, 0) if doubt < _PROGRESS * best else (best, stalled + 1)
        if stalled >= _PATIENCE and doubt > 40:
            break
    return False
