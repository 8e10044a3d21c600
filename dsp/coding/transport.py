"""A message as an endless stream of symbols, any long enough prefix of which decodes.

The message and its CRC-32 are cut into equal blocks, and each gets a CRC-16 and is LDPC coded.
Symbol i of the stream belongs to block i mod blocks. A block sends its codeword from the start,
so its rate falls from near 1 to 1/5, and then sends it again and again. All bits are scrambled.
"""

import binascii
import hashlib
import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bits, ComplexArray, IntArray, RealArray
from .ldpc import Ldpc
from .qam import as_bits, check_bits_per_symbol, constellation, llrs_by_place, pack_labels

MAX_BITS = 2**28
_BLOCK_BYTES = 480
_BLOCK_CRC_BYTES = 2
_MESSAGE_CRC_BYTES = 4
_SCRAMBLER_PAGE = 8192


@dataclass(frozen=True)
class Message:
    """What both ends know about a message.

    Attributes:
        bit_count: Its length, from 1 to 2**28 bits.
        bits_per_symbol: 2, 4, 6 or 8.
        key: Seeds the scrambling. Streams that share the air need different keys.
    """

    bit_count: int
    bits_per_symbol: int
    key: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int | np.integer):
                raise TypeError(f"{name} must be an integer, not {value!r}")
            object.__setattr__(self, name, int(value))
        check_bits_per_symbol(self.bits_per_symbol)
        if not 1 <= self.bit_count <= MAX_BITS:
            raise ValueError(f"bit_count must be 1 to {MAX_BITS:,}, not {self.bit_count:,}")

    @property
    def blocks(self) -> int:
        """The number of code blocks, which depends on `bit_count` alone."""
        return -(-self._bytes // (_BLOCK_BYTES - _BLOCK_CRC_BYTES))

    @property
    def block_bits(self) -> int:
        """The information bits in each code block, CRCs and padding included."""
        return 8 * (-(-self._bytes // self.blocks) + _BLOCK_CRC_BYTES)

    @property
    def _bytes(self) -> int:
        return -(-self.bit_count // 8) + _MESSAGE_CRC_BYTES


class Encoder:
    """The stream of symbols for one message."""

    def __init__(self, message: Message, bits: Bits) -> None:
        bits = as_bits(bits)
        if bits.shape != (message.bit_count,):
            raise ValueError(f"expected bits of shape ({message.bit_count},), got {bits.shape}")
        self._message = message
        code, self._layouts = _plan(message.block_bits, message.bits_per_symbol)
        size = code.k // 8 - _BLOCK_CRC_BYTES
        body = np.packbits(bits).tobytes().ljust(size * message.blocks - _MESSAGE_CRC_BYTES, b"\0")
        body += _message_crc(body, message)
        parts = [body[start : start + size] for start in range(0, len(body), size)]
        framed = b"".join(part + _block_crc(part, index) for index, part in enumerate(parts))
        blocks = np.unpackbits(np.frombuffer(framed, np.uint8)).reshape(message.blocks, code.k)
        self._codewords = np.ascontiguousarray(code.encode(blocks).T)

    def symbols(self, first: int, count: int) -> NDArray[np.complex64]:
        """Return symbols `first` to `first + count - 1` of the stream, which has unit power."""
        first, count, message = int(first), int(count), self._message
        if first < 0 or count < 0:
            raise ValueError(f"first and count must not be negative, got {first} and {count}")
        turn, skip = divmod(first, message.blocks)
        turns = turn % self._layouts.shape[1] + np.arange(-(-(skip + count) // message.blocks))
        bits = self._codewords.take(self._layouts.take(turns % self._layouts.shape[1], 1), 0)
        labels = pack_labels(np.moveaxis(bits, 0, -1)).reshape(-1)[skip : skip + count]
        labels ^= _scrambler(message.key, first, count) & np.uint8(2**message.bits_per_symbol - 1)
        return constellation(message.bits_per_symbol).take(labels)


class Decoder:
    """Recovers one message over several attempts, and keeps the blocks that have passed."""

    def __init__(self, message: Message) -> None:
        self._message = message
        self._code, self._layouts = _plan(message.block_bits, message.bits_per_symbol)
        self._passed: list[bytes] = []

    def attempt(self, symbols: ComplexArray, noise_var: RealArray | float) -> Bits | None:
        """Return the message's bits if every CRC passes, or None at the first block that fails.

        Args:
            symbols: Unbiased estimates of the stream from its first symbol on, shape (n,).
            noise_var: Their error variances, a scalar or shape (n,). Infinity marks an erasure.
        """
        message, symbols = self._message, np.asarray(symbols)
        if symbols.ndim != 1:
            raise ValueError(f"expected a vector of symbols, got shape {symbols.shape}")
        variances = np.broadcast_to(noise_var, symbols.shape)
        scrambler = _scrambler(message.key, 0, len(symbols))
        for index in range(len(self._passed), message.blocks):
            own = slice(index, None, message.blocks)
            bits = self._code.decode(self._llrs(symbols[own], variances[own], scrambler[own]))
            if bits is None:
                return None
            framed = np.packbits(bits).tobytes()
            part = framed[:-_BLOCK_CRC_BYTES]
            if framed != part + _block_crc(part, index):
                return None
            self._passed.append(part)
        framed = b"".join(self._passed)
        body = framed[:-_MESSAGE_CRC_BYTES]
        if framed != body + _message_crc(body, message):
            # Some block passed wrongly, and nothing tells which.
            self._passed.clear()
            return None
        return np.unpackbits(np.frombuffer(body, np.uint8), count=message.bit_count)

    def _llrs(
        self, symbols: ComplexArray, noise_var: RealArray, scrambler: NDArray[np.uint8]
    ) -> RealArray:
        """Return what one block's symbols say about each bit of its codeword, repeats added."""
        places, period = self._layouts.shape
        llrs = llrs_by_place(symbols, np.ascontiguousarray(noise_var), places)
        flips = np.ascontiguousarray(scrambler) & (1 << np.arange(places, dtype=np.uint8))[:, None]
        llrs *= 1 - 2 * (flips > 0).view(np.int8)
        layout = self._layouts[:, : len(symbols)]
        if len(symbols) > period:
            layout = layout.take(np.arange(len(symbols)) % period, 1)
        return np.bincount(layout.ravel(), llrs.ravel()).astype(np.float32)


@lru_cache(maxsize=16)
def _plan(block_bits: int, bits_per_symbol: int) -> tuple[Ldpc, IntArray]:
    """Return the code, and the codeword bit at each place of each symbol, (places, period)."""
    code = Ldpc(block_bits, base_graph=2)
    order = np.arange(-(-code.length // bits_per_symbol) * bits_per_symbol) % code.length
    once = order.reshape(-1, bits_per_symbol).T
    # A bit that had a weak place gets a strong one when it is repeated, and in time each place.
    turned = [np.roll(once, 2 * step, axis=0) for step in range(bits_per_symbol // 2)]
    return code, np.hstack([layout for each in turned for layout in (each, each[::-1])])


def _block_crc(part: bytes, index: int) -> bytes:
    # From a start that is not zero, the CRC of zeros is never zero: the all-zero word cannot pass.
    return binascii.crc_hqx(part, 0xFFFF - index % 0xFFFF).to_bytes(_BLOCK_CRC_BYTES, "big")


def _message_crc(body: bytes, message: Message) -> bytes:
    start = zlib.crc32(f"{message.key} {message.bit_count}".encode())
    return zlib.crc32(body, start).to_bytes(_MESSAGE_CRC_BYTES, "little")


def _scrambler(key: int, first: int, count: int) -> NDArray[np.uint8]:
    """Return one pseudo-random byte for each symbol. Stored captures depend on these bytes."""
    page, skip = divmod(first, _SCRAMBLER_PAGE)
    pages = range(page, page - (-(skip + count) // _SCRAMBLER_PAGE))
    content = b"".join(
        hashlib.shake_128(f"airfl scrambler {key} {number}".encode()).digest(_SCRAMBLER_PAGE)
        for number in pages
    )
    return np.frombuffer(content, np.uint8)[skip : skip + count]
