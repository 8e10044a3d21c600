"""Between a real vector and the symbols that carry it.

The mapping is linear, so the air adds the vectors. It is also digital, so each can be decoded.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from .arrays import Bits, ComplexArray, IntArray, RealArray
from .sequences import signs

_RANGE = 4.0  # In standard deviations; 6 in 100,000 Gaussian values lie beyond.


@dataclass(frozen=True)
class Codec:
    """The mapping that all devices share in one round.

    Attributes:
        size: Length of the vectors.
        bits: Bits for each real value.
        key: Seeds the rotation, which spreads a vector's peaks so that they do not clip.
    """

    size: int
    bits: int
    key: str

    @property
    def symbol_count(self) -> int:
        """Complex symbols for one vector."""
        return -(-self.size // 2)

    @property
    def bit_count(self) -> int:
        """Bits for one vector."""
        return 2 * self.symbol_count * self.bits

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

    def _signs(self) -> RealArray:
        """Return a row of signs for each pass of the rotation: flip signs, then take the DCT.

        After one pass alone, OFDM's inverse FFT would gather the spread peaks up again.
        """
        return signs(f"rotation {self.key}", 4 * self.symbol_count).reshape(2, -1)

    def _rotated(self, vectors: RealArray) -> RealArray:
        rotated = np.zeros((*vectors.shape[:-1], 2 * self.symbol_count))
        rotated[..., : self.size] = vectors
        for flips in self._signs():
            rotated = scipy.fft.dct(rotated * flips, norm="ortho")
        return rotated

    def unrounded(self, vectors: RealArray) -> ComplexArray:
        """Return the symbols from which `vector` gives these vectors back."""
        return (self._rotated(vectors) * self._amplitude).view(np.complex128)

    def quantise(self, vector: RealArray, rng: np.random.Generator) -> tuple[IntArray, float]:
        """Rotate, scale and round without bias. Return the grid levels and the scale."""
        rotated = self._rotated(vector)
        scale = float(np.sqrt(np.mean(rotated**2))) or 1e-30
        levels = np.floor((rotated / scale + _RANGE) / self._step + rng.random(len(rotated)))
        return np.clip(levels, 0, (1 << self.bits) - 1).astype(np.uint16), scale

    def symbols(self, levels: IntArray) -> ComplexArray:
        """Return the grid values as I and Q, at unit power."""
        values = (levels * self._step - _RANGE) * self._amplitude
        return np.ascontiguousarray(values, np.float32).view(np.complex64)

    def vector(self, symbols: ComplexArray) -> RealArray:
        """Return the vector, at scale 1, that symbols or a sum of them stand for."""
        values = np.ascontiguousarray(symbols, np.complex128).view(np.float64) / self._amplitude
        for flips in self._signs()[::-1]:
            values = scipy.fft.idct(values, norm="ortho") * flips
        return np.asarray(values)[..., : self.size]

    def to_bits(self, levels: IntArray) -> Bits:
        """Return the levels' bits, most significant first."""
        return ((levels[:, None] >> np.arange(self.bits)[::-1]) & 1).astype(np.uint8).ravel()

    def from_bits(self, bits: Bits) -> IntArray:
        """Undo `to_bits`."""
        return np.asarray(
            bits.reshape(-1, self.bits) @ (1 << np.arange(self.bits)[::-1]), np.uint16
        )
