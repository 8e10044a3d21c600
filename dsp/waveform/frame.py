"""The OFDM frame: sections of pilots, with a block of data between each two.

    | pilots | data | pilots | data | ... | pilots |

Within a section each stream has subcarriers of its own, so streams stay orthogonal whatever their
powers, phases and delays. In the data blocks all streams overlap, and the air adds them.

In a flat frame a stream is a device, whose pilots pass through its precoder. In a wideband frame it
is one antenna, device * tx + antenna, with a pilot on every subcarrier in each section. Those
pilots skip the precoder, because a channel is smooth across the band and a precoder for each
subcarrier need not be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import as_strided

from ..arrays import BoolArray, ComplexArray, IntArray, RealArray
from .sequences import qpsk, words

FFT_SIZE = 64
PREFIX = 16
SYMBOL = FFT_SIZE + PREFIX
CARRIERS = np.r_[-24:0, 1:25]
WIDTH = len(CARRIERS)
OCCUPANCY = WIDTH / FFT_SIZE
_USUAL, _FEWEST = 12, 6  # Pilots of one stream in a section.
_CACHED = 1 << 15  # This many samples at a time stay in the processor's cache.

# The FFT window starts in the middle of the prefix, so a stream may be early as well as late.
REACH = PREFIX // 2
_UNDO_BACK_OFF = (OCCUPANCY**0.5 * np.exp(2j * np.pi * CARRIERS * REACH / FFT_SIZE)).astype(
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
        wideband: Whether the pilots are laid out for a channel with multipath.
        members: The streams that have those sets, in order; empty if stream n has set n. Arrays
            of pilots have a row for each set, which `rows` gives.
    """

    streams: int
    pilot_symbols: int
    block_symbols: int
    sections: int
    wideband: bool = False
    members: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", tuple(self.members))  # JSON gives a list.

    @classmethod
    def of_pilots(cls, streams: int, sections: int, wideband: bool = False) -> "Frame":
        """Return a frame without data.

        A stream has 12 pilots a section or more, but 6 among over 32 streams; and 48 if wideband.
        """
        flat = max(min(-(-streams // 4), 8), -(-streams * _FEWEST // WIDTH))
        return cls(streams, max(2, streams if wideband else flat), 0, sections, wideband)

    @classmethod
    def of_data(
        cls, streams: int, count: int, block_symbols: int = 16, wideband: bool = False
    ) -> "Frame":
        """Return a frame that just holds `count` data symbols, in blocks up to that long."""
        pilots = cls.of_pilots(streams, 1, wideband).pilot_symbols
        blocks = -(-count // (WIDTH * block_symbols))
        return cls(streams, pilots, -(-count // (WIDTH * blocks)), blocks + 1, wideband)

    def lengthened(self, factor: int) -> "Frame":
        """Return the frame with so many times the pilots in each section, for a weak link."""
        return replace(self, pilot_symbols=self.pilot_symbols * factor)

    def data_symbols(self, marked: BoolArray) -> IntArray:
        """Return the numbers of the data symbols that are marked among all its OFDM symbols.

        >>> Frame(1, 2, 3, 3).data_symbols(np.isin(np.arange(12), [1, 2, 8])).tolist()
        [0, 4]
        """
        return np.flatnonzero(marked[np.arange(len(marked)) % self.period >= self.pilot_symbols])

    def rows(self, streams: Sequence[int]) -> list[int]:
        """Return each stream's set of pilots.

        >>> Frame(2, 2, 0, 1, members=(4, 9)).rows([9]), Frame(2, 2, 0, 1).rows([1])
        ([1], [1])
        """
        return [self.members.index(one) for one in streams] if self.members else list(streams)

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
        return (_wide_slots if self.wideband else _slots)(self.streams, self.pilot_symbols)

    @property
    def pilots(self) -> ComplexArray:
        """The pilots, shape (sections, streams, pilots), boosted to unit mean power in time."""
        return _pilots(self)

    @property
    def pilot_times(self) -> RealArray:
        """When each pilot is seen, in samples from the frame's middle; shaped like `pilots`."""
        symbol = self.period * np.arange(self.sections)[:, None, None] + self.slots // WIDTH
        return np.asarray((symbol + 0.5) * SYMBOL - self.samples / 2)


@lru_cache(maxsize=16)
def _slots(streams: int, pilot_symbols: int) -> IntArray:
    # Each run of places is dealt out in a new order. A regular comb would repeat in time.
    each = pilot_symbols * WIDTH // streams
    if each < _USUAL:
        return _sparse_slots(streams, pilot_symbols)
    deal = np.argsort(words("slots", each * streams).reshape(each, streams), axis=1, kind="stable")
    return np.asarray(deal + streams * np.arange(each)[:, None]).T


def _sparse_slots(streams: int, pilot_symbols: int) -> IntArray:
    # So few pilots must span the band, so each stream has one in every sixth of it.
    width, bands = WIDTH // _FEWEST, np.arange(_FEWEST)
    keys = words("sparse slots", pilot_symbols * WIDTH).reshape(pilot_symbols, _FEWEST, width)
    place, first = np.divmod(np.arange(streams)[:, None], pilot_symbols)
    symbol = (first + bands * pilot_symbols // _FEWEST) % pilot_symbols
    subcarrier = bands * width + np.argsort(keys, axis=2, kind="stable")[symbol, bands, place]
    return np.asarray(symbol * WIDTH + subcarrier)


@lru_cache(maxsize=16)
def _wide_slots(streams: int, pilot_symbols: int) -> IntArray:
    # On each carrier the streams take turns, in an order that keeps their power even in time.
    runs = -(-WIDTH // pilot_symbols)
    keys = words("wide slots", runs * pilot_symbols).reshape(runs, pilot_symbols)
    first = np.argsort(keys, axis=1, kind="stable").ravel()[:WIDTH]
    symbol = (first + np.arange(streams)[:, None]) % pilot_symbols
    return np.asarray(symbol * WIDTH + np.arange(WIDTH))


def pilot_grid(frame: Frame) -> ComplexArray:
    """Return the value in each place of each section, whoever sends it; (sections, places)."""
    size = frame.pilot_symbols * WIDTH
    return qpsk("pilots", frame.sections * size).reshape(frame.sections, size)


@lru_cache(maxsize=16)
def _pilots(frame: Frame) -> ComplexArray:
    values, slots = pilot_grid(frame), frame.slots
    return np.asarray(values[:, slots] * np.float32((values.shape[1] / slots.shape[1]) ** 0.5))


def _samples(
    frame: Frame, stream: int, data: ComplexArray | None, pilot_gain: float = 1.0
) -> ComplexArray:
    grid = np.zeros((frame.sections, frame.period * WIDTH), np.complex64)
    (row,) = frame.rows([stream])
    grid[:, frame.slots[row]] = frame.pilots[:, row] * np.float32(pilot_gain)
    if data is not None:
        filled = np.pad(data, (0, frame.capacity - len(data)))
        grid[:-1, frame.pilot_symbols * WIDTH :] = filled.reshape(frame.sections - 1, -1)
    bins = np.zeros((frame.samples // SYMBOL, FFT_SIZE), np.complex64)
    bins[:, CARRIERS] = grid.reshape(-1, WIDTH)[: len(bins)] * np.float32(OCCUPANCY**-0.5)
    body = scipy.fft.ifft(bins, norm="ortho")
    return np.concatenate([body[:, -PREFIX:], body], axis=1).ravel()


def modulate(frame: Frame, stream: int, data: ComplexArray | None = None) -> ComplexArray:
    """Return one stream's samples. Data of unit power give samples of unit power."""
    return _samples(frame, stream, data)


def beamformed(
    frame: Frame, device: int, precoder: ComplexArray, data: ComplexArray | None = None
) -> ComplexArray:
    """Return a device's burst, shape (tx, n).

    Args:
        precoder: Shape (tx,) for a flat frame. Shape (WIDTH, tx) for a wideband one, whose pilots
            share unit power between the antennas whatever the precoder is.
    """
    if precoder.shape[:-1] != ((WIDTH,) if frame.wideband else ()):
        wanted = f"({WIDTH}, tx)" if frame.wideband else "(tx,)"
        raise ValueError(f"this frame needs a precoder of shape {wanted}, not {precoder.shape}")
    if not frame.wideband:
        return np.outer(precoder.astype(np.complex64), modulate(frame, device, data))
    tx = precoder.shape[1]
    rows = [None if data is None else data * np.resize(a, len(data)) for a in precoder.T]
    return np.stack([_samples(frame, device * tx + i, rows[i], tx**-0.5) for i in range(tx)])


def antenna_streams(devices: Sequence[int], tx: int) -> list[int]:
    """Return the streams of `devices` in a frame that has one for each antenna."""
    return [device * tx + antenna for device in devices for antenna in range(tx)]


def _subcarriers(windows: ComplexArray) -> ComplexArray:
    """Turn FFT windows (count, FFT_SIZE, rx, symbols) into (count, WIDTH, rx, symbols)."""
    subcarriers = np.empty((len(windows), WIDTH, *windows.shape[2:]), np.complex64)
    half, undo = WIDTH // 2, _UNDO_BACK_OFF[:, None, None]
    step = max(1, _CACHED // max(windows[:1].size, 1))
    for first in range(0, len(windows) if windows.size else 0, step):
        bins = scipy.fft.fft(windows[first : first + step], axis=1, norm="ortho")
        np.multiply(bins[:, -half:], undo[:half], out=subcarriers[first : first + step, :half])
        np.multiply(
            bins[:, 1 : half + 1], undo[half:], out=subcarriers[first : first + step, half:]
        )
    return subcarriers


def demodulate(
    iq: ComplexArray, frame: Frame, start: int, with_data: bool = True
) -> tuple[ComplexArray, ComplexArray]:
    """Return the pilots and the data of the frame that begins at sample `start`.

    White noise of power N in `iq` has power OCCUPANCY * N in the data. Paths that arrive within
    REACH samples of `start` stay inside the prefix, and that much of each end is not read.

    Args:
        iq: Shape (rx, n).
        with_data: Otherwise no block of data is returned.

    Returns:
        Raw channel estimates, each a received pilot over the sent one, shaped
        (rx, sections, streams, pilots); and data shaped (blocks, WIDTH, rx, block_symbols).
    """
    read = iq[:, max(start + REACH, 0) : start + frame.samples - REACH]
    if read.shape[1] != frame.samples - PREFIX:
        raise ValueError(f"a frame at sample {start} does not fit in {iq.shape[1]} samples")
    # Views in the order of the results let the FFT do the reordering.
    rx, sections, pilots = len(iq), frame.sections, frame.pilot_symbols
    (row, step), period = read.strides, frame.period * SYMBOL * read.strides[1]
    shape, strides = (sections, FFT_SIZE, rx, pilots), (period, step, row, SYMBOL * step)
    grid = (
        _subcarriers(as_strided(read, shape, strides))
        .transpose(2, 0, 3, 1)
        .reshape(rx, sections, -1)
    )
    shape = ((sections - 1) * with_data, FFT_SIZE, rx, frame.block_symbols)
    data = _subcarriers(as_strided(read[:, pilots * SYMBOL :], shape, strides))
    return grid[..., frame.slots] * (1 / frame.pilots), data


def serialise(values: ComplexArray) -> ComplexArray:
    """Reorder (blocks, WIDTH, rows, block_symbols) to (rows, capacity), as the data were sent."""
    return values.transpose(2, 0, 3, 1).reshape(values.shape[2], -1)


def spread(frame: Frame, rows: ComplexArray) -> ComplexArray:
    """Undo `serialise`, filling the frame's unused end with zeros."""
    filled = np.pad(rows, ((0, 0), (0, frame.capacity - rows.shape[1])))
    return filled.reshape(len(rows), -1, frame.block_symbols, WIDTH).transpose(1, 3, 0, 2)
