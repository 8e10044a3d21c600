"""Between a real vector and the symbols that carry it.

The mapping is linear, so the air adds the vectors. It is also digital, so each can be decoded.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import scipy.fft

from ..arrays import Bits, ComplexArray, IntArray, RealArray
from .sequences import qpsk, signs

_RANGE = 4.0  # In standard deviations; 6 in 100,000 Gaussian values lie beyond.
# In RMS values of the update. From 1 to 2, votes learn about as fast as exact averaging.
_SIGN_STEP = 1.5


@lru_cache(maxsize=1)
def _flips(label: str, count: int) -> IntArray:
    return signs(label, count).astype(np.int8)


@dataclass(frozen=True)
class Codec:
    """The mapping that all devices share in one round.

    Attributes:
        size: Length of the vectors.
        bits: Bits for each real value.
        key: Seeds the rotation, which spreads a vector's peaks so that they do not clip.
        parts: How many frames carry the symbols. A vector in several is a large one, so it is
            worked on in single precision, and rotated as a matrix.
        support: The entries that are sent, if not all are.
    """

    size: int
    bits: int
    key: str
    parts: int = 1
    support: IntArray | None = field(default=None, compare=False)

    @property
    def values(self) -> int:
        """How many of a vector's entries are sent."""
        return self.size if self.support is None else len(self.support)

    @property
    def real(self) -> type[np.floating]:
        """The type of the vectors that it returns."""
        return np.float64 if self.parts == 1 else np.float32

    @property
    def _shape(self) -> tuple[int, ...]:
        """The values, with up to 3% of zeros so that no side has a large prime factor."""
        if self.parts == 1:
            return (self.values + self.values % 2,)
        columns = 2 << (self.values.bit_length() - 1) // 2
        rows = -(-self.values // columns)
        unit = 1 << max(rows.bit_length() - 6, 0)
        return -(-rows // unit) * unit, columns

    @property
    def symbol_count(self) -> int:
        """Complex symbols for one vector."""
        return math.prod(self._shape) // 2

    def span(self, part: int) -> slice:
        """Return the symbols that one part carries."""
        return slice(*(self.symbol_count * end // self.parts for end in (part, part + 1)))

    def part_symbols(self, part: int = 0) -> int:
        """Return how many those are."""
        span = self.span(part)
        return int(span.stop - span.start)

    def part_bits(self, part: int = 0) -> int:
        """Return how many bits they stand for."""
        return 2 * self.part_symbols(part) * self.bits

    @property
    def _step(self) -> float:
        return 2 * _RANGE / ((1 << self.bits) - 1)

    @property
    def rounding_var(self) -> float:
        """The variance that rounding adds to each value of a vector at scale 1."""
        return self._step**2 / 6

    @property
    def _amplitude(self) -> float:
        """Gives the symbols unit power, rounding noise included."""
        return float((2 * (1 + self.rounding_var)) ** -0.5)

    def _passes(self) -> list[tuple[IntArray, int]]:
        """Return each pass of the rotation: the signs to flip, and then the axis of the DCT.

        After one pass alone, OFDM's inverse FFT would gather the spread peaks up again.
        """
        flips = _flips(f"rotation {self.key}", 4 * self.symbol_count).reshape(2, *self._shape)
        return [(flips[0], -len(self._shape)), (flips[1], -1)]

    @property
    def level_count(self) -> int:
        """How many grid levels an audit recovers of one vector."""
        return 2 * self.symbol_count

    @property
    def dense(self) -> "Codec":
        """The codec for just the entries that are sent."""
        return replace(self, size=self.values, support=None)

    def selected(self, vectors: RealArray) -> RealArray:
        """Return the entries that are sent."""
        return vectors if self.support is None else vectors[..., self.support]

    def _padded(self, vectors: RealArray) -> RealArray:
        padded = np.zeros((*vectors.shape[:-1], 2 * self.symbol_count), self.real)
        padded[..., : self.values] = self.selected(vectors)
        return padded

    def whole(self, values: RealArray) -> RealArray:
        """Undo `selected`, with zeros for what is not sent."""
        if self.support is None:
            return values[..., : self.size]
        whole = np.zeros((*values.shape[:-1], self.size), values.dtype)
        whole[..., self.support] = values[..., : self.values]
        return whole

    def _rotated(self, vectors: RealArray) -> RealArray:
        rotated = self._padded(vectors).reshape(*vectors.shape[:-1], *self._shape)
        for flips, axis in self._passes():
            rotated *= flips
            rotated = scipy.fft.dct(rotated, axis=axis, norm="ortho", overwrite_x=True)
        return rotated.reshape(*vectors.shape[:-1], -1)

    def unrounded(self, vectors: RealArray) -> ComplexArray:
        """Return the symbols from which `vector` gives these vectors back."""
        values = self._rotated(vectors) * self._amplitude
        return values.view(np.result_type(self.real, np.complex64))

    def quantise(self, vector: RealArray, rng: np.random.Generator) -> tuple[IntArray, float]:
        """Rotate, scale and round without bias. Return the grid levels and the scale."""
        rotated = self._rotated(vector)
        scale = float(np.sqrt(np.mean(np.square(rotated, dtype=np.float64)))) or 1e-30
        chance = rng.random(len(rotated), np.float64 if self.parts == 1 else np.float32)
        levels = np.floor((rotated / scale + _RANGE) / self._step + chance)
        return np.clip(levels, 0, (1 << self.bits) - 1).astype(np.uint16), scale

    def symbols(self, levels: IntArray) -> ComplexArray:
        """Return the grid values as I and Q, at unit power."""
        grid = (np.arange(1 << self.bits) * self._step - _RANGE) * self._amplitude
        return np.asarray(grid.astype(np.float32)[levels].view(np.complex64))

    def vector(self, symbols: ComplexArray) -> RealArray:
        """Return the vector, at scale 1, that symbols or a sum of them stand for."""
        pairs = np.ascontiguousarray(symbols, np.result_type(self.real, np.complex64))
        values = (pairs.view(self.real) / self._amplitude).reshape(*pairs.shape[:-1], *self._shape)
        for flips, axis in self._passes()[::-1]:
            values = scipy.fft.idct(values, axis=axis, norm="ortho", overwrite_x=True)
            values *= flips
        return self.whole(values.reshape(*pairs.shape[:-1], 2 * self.symbol_count))

    def to_bits(self, levels: IntArray, part: int = 0) -> Bits:
        """Return the bits of one part of a vector's levels, most significant first."""
        own = levels.reshape(-1, 2)[self.span(part)].reshape(-1, 1)
        return ((own >> np.arange(self.bits, dtype=np.uint16)[::-1]) & 1).astype(np.uint8).ravel()

    def from_bits(self, bits: Bits) -> IntArray:
        """Return the levels that some bits stand for."""
        return np.asarray(
            bits.reshape(-1, self.bits) @ (1 << np.arange(self.bits)[::-1]), np.uint16
        )


class SignCodec(Codec):
    """Each entry's sign alone, as 4-QAM, so that the air's sum counts the votes.

    Nothing is rotated. A scrambling that all devices share keeps runs of like signs from peaking.
    """

    @property
    def _scrambling(self) -> RealArray:
        return qpsk(f"scrambling {self.key}", self.symbol_count).view(np.float32)

    def quantise(self, vector: RealArray, rng: np.random.Generator) -> tuple[IntArray, float]:
        """Return 1 for a positive entry, and a fitting step. A zero votes at random."""
        values = self._padded(vector)
        levels = np.where(values == 0, rng.random(len(values)) < 0.5, values > 0)
        rms = float(np.sqrt(np.sum(np.square(values, dtype=np.float64)) / self.values))
        return levels.astype(np.uint16), _SIGN_STEP * rms or 1e-30

    def symbols(self, levels: IntArray) -> ComplexArray:
        """See `Codec.symbols`."""
        return np.asarray(((2 * levels.astype(np.float32) - 1) * self._scrambling).view("c8"))

    def vector(self, symbols: ComplexArray) -> RealArray:
        """Return each entry's votes for, less those against."""
        values = np.ascontiguousarray(symbols, np.complex64).view(np.float32) / self._scrambling
        return self.whole(values.astype(self.real))


@dataclass(frozen=True)
class OpaqueCodec(Codec):
    """For symbols that a user's code makes. It only says which entries go in, and cuts the parts.

    Attributes:
        length: How many symbols there are.
    """

    length: int = 0

    @property
    def symbol_count(self) -> int:
        """See `Codec.symbol_count`."""
        return self.length

    @property
    def level_count(self) -> int:
        """None, as no audit can recover them."""
        return 0
