"""The LDPC code of 5G NR (3GPP TS 38.212, sections 5.2.2, 5.3.2 and 5.4.2.1)."""

from functools import cache

import numpy as np

from ..arrays import Bits, IntArray, RealArray
from .base_graphs import BASE_GRAPH_1, BASE_GRAPH_2
from .propagation import CORE_ROWS, propagate

# Table 5.3.2-1: each lifting size, and the set that it belongs to.
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= 384
}
_INFO_COLUMNS = {1: 22, 2: 10}
_PUNCTURED_COLUMNS = 2
# No single observation is trusted so far that the parity checks cannot overrule it.
_MAX_LLR = 14.0
_FILLER_LLR = 40.0


class Ldpc:
    """The code for blocks of `k` bits on base graph 1 (k <= 8448) or 2 (k <= 3840).

    A codeword is the standard's circular buffer: without the first 2 Z information bits and
    without fillers. Its first n bits are redundancy version 0 at rate k / n.

    Attributes:
        k: Information bits in a block.
        z: The lifting size Z.
        length: Bits in a codeword.
    """

    def __init__(self, k: int, base_graph: int) -> None:
        if base_graph not in _INFO_COLUMNS:
            raise ValueError(f"base_graph must be 1 or 2, not {base_graph}")
        self._info_columns = used = _INFO_COLUMNS[base_graph]
        if not 12 <= k <= 384 * used:
            raise ValueError(f"base graph {base_graph} takes 12 to {384 * used} bits, not {k}")
        if base_graph == 2:
            used = 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
        self.k = k
        self.z = z = min(size for size in LIFTING_SETS if size * used >= k)
        self._starts, self._columns, shifts = _graph(base_graph)
        self._shifts = shifts[:, LIFTING_SETS[z]] % z
        self._width = self._info_columns + len(self._starts) - 1
        self._systematic = k - _PUNCTURED_COLUMNS * z
        self.length = self._systematic + (self._width - self._info_columns) * z

    def encode(self, bits: Bits) -> Bits:
        """Map bits of shape (blocks, k) to codewords of shape (blocks, length)."""
        if bits.ndim != 2 or bits.shape[1] != self.k:
            raise ValueError(f"expected bits of shape (blocks, {self.k}), got {bits.shape}")
        z, first = self.z, self._info_columns
        word = np.zeros((self._width, z, len(bits)), np.uint8)
        flat = word.reshape(self._width * z, len(bits))
        flat[: self.k] = bits.T

        def check(row: int) -> Bits:
            total = np.zeros((z, len(bits)), np.uint8)
            for column, shift in self._row(row):
                total[: z - shift] ^= word[column, shift:]
                total[z - shift :] ^= word[column, :shift]
            return total

        # In the sum of the core rows every parity cancels, but for one shift of the first.
        shifts = [s for row in range(CORE_ROWS) for c, s in self._row(row) if c == first]
        core = np.bitwise_xor.reduce([check(row) for row in range(CORE_ROWS)])
        word[first] = np.roll(core, shifts[0] ^ shifts[1] ^ shifts[2], axis=0)
        # Each further row then has one unknown column, its last, which is not shifted.
        for row in range(len(self._starts) - 1):
            if row != CORE_ROWS - 1:
                word[self._row(row)[-1][0]] = check(row)
        return np.hstack([flat[_PUNCTURED_COLUMNS * z : self.k].T, flat[first * z :].T])

    def decode(self, llrs: RealArray, iterations: int = 50) -> Bits | None:
        """Return the k bits of one block, or None if belief propagation finds no codeword.

        Args:
            llrs: log P(0) / P(1) for the first bits of the codeword, 0 where nothing is known.
            iterations: The most passes over the parity checks.
        """
        if llrs.ndim != 1 or len(llrs) > self.length:
            raise ValueError(f"expected a vector of at most {self.length} LLRs, got {llrs.shape}")
        if len(llrs) < self.k:
            return None
        z, parity = self.z, llrs[self._systematic :]
        rows = max(CORE_ROWS, -(-len(parity) // z))
        odds = np.zeros((self._info_columns + rows) * z, np.float32)
        odds[_PUNCTURED_COLUMNS * z : self.k] = llrs[: self._systematic]
        odds[self._info_columns * z :][: len(parity)] = parity
        odds.clip(-_MAX_LLR, _MAX_LLR, out=odds)
        odds[self.k : self._info_columns * z] = _FILLER_LLR
        np.exp(odds, out=odds)
        bits = np.zeros((self._info_columns + CORE_ROWS) * z, np.uint8)
        graph = self._starts[: rows + 1], self._columns, self._shifts
        return bits[: self.k] if propagate(odds, *graph, z, iterations, bits) else None

    def _row(self, row: int) -> list[tuple[int, int]]:
        edges = slice(self._starts[row], self._starts[row + 1])
        return list(zip(self._columns[edges].tolist(), self._shifts[edges].tolist(), strict=True))


@cache
def _graph(base_graph: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return each row's first edge, each edge's column, and its shifts, shape (edges, sets)."""
    table = BASE_GRAPH_1 if base_graph == 1 else BASE_GRAPH_2
    rows = [row.split() for row in table.split(";")[:-1]]
    entries = [word.partition(":") for row in rows for word in row]
    columns = [int(column) for column, _, _ in entries]
    shifts = [list(map(int, text.split(","))) if text else [0] * 8 for _, _, text in entries]
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int64)
    return starts, np.array(columns, np.int64), np.array(shifts, np.int64)
