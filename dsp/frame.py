"""The OFDM frame: sections of pilots, with a block of data between each two.

    | pilots | data | pilots | data | ... | pilots |

Within a section each stream has subcarriers of its own, so streams stay orthogonal whatever their
powers, phases and delays. In the data blocks all streams overlap, and the air adds them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft

from .arrays import ComplexArray, IntArray, RealArray
from .sequences import qpsk, words

FFT_SIZE = 64
PREFIX = 16
SYMBOL = FFT_SIZE + PREFIX
CARRIERS = np.r_[-24:0, 1:25]
WIDTH = len(CARRIERS)
OCCUPANCY = WIDTH / FFT_SIZE

# The FFT window starts in the middle of the prefix, so a stream may be early as well as late.
_BACK_OFF = PREFIX // 2
_UNDO_BACK_OFF = (OCCUPANCY**0.5 * np.exp(2j * np.pi * CARRIERS * _BACK_OFF / FFT_SIZE)).astype(
    np.complex64
)


@dataclass(frozen=True)
class Frame:
    """The layout of one burst.

    Attributes:
        streams: How many sets of orthogonal pilots there are.
        pilot_symbols: OFDM symbols in each pilot section.
        block_symbols: OFDM symbols in each data block; 0 for a frame of pilots alone.
        sections: Pilot sections, one more than the data blocks.
    """

    streams: int
    pilot_symbols: int
    block_symbols: int
    sections: int

    @classmethod
    def of_pilots(cls, streams: int, sections: int) -> "Frame":
        """Return a frame without data, in which each stream has at least 12 pilots a section."""
        return cls(streams, max(2, -(-streams // 4)), 0, sections)

    @classmethod
    def of_data(cls, streams: int, count: int, block_symbols: int = 16) -> "Frame":
        """Return a frame that just holds `count` data symbols, in blocks up to that long."""
        pilots = cls.of_pilots(streams, 1).pilot_symbols
        blocks = -(-count // (WIDTH * block_symbols))
        return cls(streams, pilots, -(-count // (WIDTH * blocks)), blocks + 1)

    @property
    def period(self) -> int:
        """OFDM symbols from the start of one section to the start of the next."""
        return self.pilot_symbols + self.block_symbols

    @property
    def capacity(self) -> int:
        """The number of data symbols."""
        return (self.sections - 1) * self.block_symbols * WIDTH

    @property
    def samples(self) -> int:
        """The length in time."""
        return (self.sections * self.period - self.block_symbols) * SYMBOL

    @property
    def slots(self) -> IntArray:
        """Each stream's places in a section, as symbol * WIDTH + carrier; (streams, pilots)."""
        return _slots(self.streams, self.pilot_symbols)

    @property
    def pilots(self) -> ComplexArray:
        """The pilots, shape (sections, streams, pilots), boosted to unit mean power in time."""
        return _pilots(self.streams, self.pilot_symbols, self.sections)

    @property
    def pilot_times(self) -> RealArray:
        """When each pilot is seen, in samples from the frame's middle; shaped like `pilots`."""
        symbol = self.period * np.arange(self.sections)[:, None, None] + self.slots // WIDTH
        return np.asarray((symbol + 0.5) * SYMBOL - self.samples / 2)


@lru_cache(maxsize=16)
def _slots(streams: int, pilot_symbols: int) -> IntArray:
    # Each run of places is dealt out in a new order. A regular comb would repeat in time.
    each = pilot_symbols * WIDTH // streams
    deal = np.argsort(words("slots", each * streams).reshape(each, streams), axis=1, kind="stable")
    return np.asarray(deal + streams * np.arange(each)[:, None]).T


@lru_cache(maxsize=16)
def _pilots(streams: int, pilot_symbols: int, sections: int) -> ComplexArray:
    slots = _slots(streams, pilot_symbols)
    size = pilot_symbols * WIDTH
    values = qpsk("pilots", sections * size).reshape(sections, size)
    return np.asarray(values[:, slots] * np.float32((size / slots.shape[1]) ** 0.5))


def modulate(frame: Frame, stream: int, data: ComplexArray | None = None) -> ComplexArray:
    """Return one stream's samples. Data of unit power give samples of unit power."""
    grid = np.zeros((frame.sections, frame.period * WIDTH), np.complex64)
    grid[:, frame.slots[stream]] = frame.pilots[:, stream]
    if data is not None:
        filled = np.pad(data, (0, frame.capacity - len(data)))
        grid[:-1, frame.pilot_symbols * WIDTH :] = filled.reshape(frame.sections - 1, -1)
    bins = np.zeros((frame.samples // SYMBOL, FFT_SIZE), np.complex64)
    bins[:, CARRIERS] = grid.reshape(-1, WIDTH)[: len(bins)] * np.float32(OCCUPANCY**-0.5)
    body = scipy.fft.ifft(bins, norm="ortho")
    return np.concatenate([body[:, -PREFIX:], body], axis=1).ravel()


def demodulate(iq: ComplexArray, frame: Frame, start: int) -> tuple[ComplexArray, ComplexArray]:
    """Return the pilots and the data of the frame that begins at sample `start`.

    White noise of power N in `iq` has power OCCUPANCY * N in the data.

    Args:
        iq: Shape (rx, n).

    Returns:
        Raw channel estimates, each a received pilot over the sent one, shaped
        (rx, sections, streams, pilots); and data shaped (blocks, WIDTH, rx, block_symbols).
    """
    symbols = iq[:, start : start + frame.samples].reshape(len(iq), -1, SYMBOL)
    bins = scipy.fft.fft(symbols[..., _BACK_OFF : _BACK_OFF + FFT_SIZE], norm="ortho")
    grid = np.zeros((len(iq), frame.sections * frame.period, WIDTH), np.complex64)
    half, used = WIDTH // 2, grid[:, : bins.shape[1]]
    np.multiply(bins[..., -half:], _UNDO_BACK_OFF[:half], out=used[..., :half])
    np.multiply(bins[..., 1 : half + 1], _UNDO_BACK_OFF[half:], out=used[..., half:])
    periods = grid.reshape(len(iq), frame.sections, frame.period, WIDTH)
    raw = periods.reshape(len(iq), frame.sections, -1)[..., frame.slots] * (1 / frame.pilots)
    data = periods[:, :-1, frame.pilot_symbols :].transpose(1, 3, 0, 2)
    return raw, np.ascontiguousarray(data)


def serialise(values: ComplexArray) -> ComplexArray:
    """Reorder (blocks, WIDTH, rows, block_symbols) to (rows, capacity), as the data were sent."""
    return values.transpose(2, 0, 3, 1).reshape(values.shape[2], -1)


def spread(frame: Frame, rows: ComplexArray) -> ComplexArray:
    """Undo `serialise`, filling the frame's unused end with zeros."""
    filled = np.pad(rows, ((0, 0), (0, frame.capacity - rows.shape[1])))
    return filled.reshape(len(rows), -1, frame.block_symbols, WIDTH).transpose(1, 3, 0, 2)
