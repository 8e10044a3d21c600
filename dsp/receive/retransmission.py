"""Putting symbols that were sent again in the places of those that a packet hit."""

from dataclasses import replace

import numpy as np

from ..arrays import ComplexArray, IntArray, RealArray
from ..channel.pilot_aided import Tracked
from .combining import combiners


def clean_copies(rows: IntArray, erased: IntArray) -> tuple[IntArray, IntArray]:
    """Return the data symbols that a retransmission has delivered, and where it holds each.

    >>> [one.tolist() for one in clean_copies(np.array([7, 9, 7, 9]), np.array([0]))]
    [[7, 9], [2, 1]]

    Args:
        rows: For each of its data symbols, that of the first transmission.
        erased: Those of its own that were hit.
    """
    places = np.setdiff1d(np.arange(len(rows)), erased)
    delivered, firsts = np.unique(rows[places], return_index=True)
    return delivered, places[firsts]


def _at(frame: Tracked, symbols: IntArray, amplitudes: RealArray) -> ComplexArray:
    """Return the channels of some data symbols, shape (symbols, WIDTH, rx, K)."""
    block, row = np.divmod(symbols, frame.frame.block_symbols)
    return np.asarray(frame.gains[block] * (frame.turn[block, :, :, row] * amplitudes)[:, None])


def with_erasures(frame: Tracked, erased: IntArray) -> Tracked:
    """Return a frame in which some data symbols are 0, and marked as unknown."""
    marks = np.zeros((len(frame.data), frame.frame.block_symbols), bool)
    marks.flat[erased] = True
    frame.data.transpose(0, 3, 1, 2)[marks] = 0
    return replace(frame, erased=marks)


def patch(
    frame: Tracked, symbols: IntArray, again: Tracked, places: IntArray, amplitudes: RealArray
) -> None:
    """Overwrite some data symbols of a frame with those of a later one, as if sent at its time.

    The channel has moved from H1 to H2 meanwhile. So y2 + (H1 - H2) s is written, where s is the
    MMSE estimate from y2. The first frame's combiner then gives what one for H2 would.
    """
    rescale = np.sqrt(again.noise / frame.noise)[:, None]
    then, now = _at(frame, symbols, amplitudes), _at(again, places, amplitudes)
    block, row = np.divmod(places, again.frame.block_symbols)
    seen = again.data[block, :, :, row][..., None]
    estimates = combiners(now)[0] @ seen
    now, seen = now * rescale, seen * rescale
    common = np.exp(1j * np.angle(np.sum(then * now.conj(), axis=(2, 3), keepdims=True)))
    block, row = np.divmod(symbols, frame.frame.block_symbols)
    frame.data[block, :, :, row] = (common * seen + (then - common * now) @ estimates)[..., 0]
