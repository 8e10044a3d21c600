"""What cancellation removes: a stream's symbols with the others on the air, and without them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import ComplexArray
from ..channel.pilot_aided import Tracked
from ..waveform.frame import WIDTH, serialise
from .combining import hermitian

_ROWS = 8  # OFDM symbols.


def head_of(frame: Tracked) -> Tracked:
    """Return a copy of a frame's first few hundred data symbols."""
    data, turn = frame.data[:1, ..., :_ROWS].copy(), frame.turn[:1, ..., :_ROWS]
    return replace(frame, data=data, gains=frame.gains[:1], turn=turn)


def symbol_count(head: Tracked) -> int:
    """Return how many symbols of each stream it holds."""
    return WIDTH * int(head.data.shape[-1])


def constellations(head: Tracked, sent: Mapping[int, ComplexArray]) -> dict[int, ComplexArray]:
    """Return rows for each stream: as heard, with the others cancelled, and as sent if known.

    Both are seen through the stream's matched filter, which does nothing about the others.

    Args:
        sent: The symbols of the streams that were decoded.
    """
    nothing = np.zeros(symbol_count(head), np.complex64)
    rows = np.array([sent.get(stream, nothing) for stream in head.streams])
    known = rows.reshape(len(rows), -1, WIDTH).transpose(2, 0, 1)[None] * head.turn
    matched = hermitian(head.gains / np.sum(np.abs(head.gains) ** 2, axis=2, keepdims=True))
    heard = serialise(matched @ head.data * head.turn.conj())
    left = serialise(matched @ (head.data - head.gains @ known) * head.turn.conj())
    return {
        stream: np.array([heard[n], left[n] + rows[n], rows[n]][: 2 + (stream in sent)], "c8")
        for n, stream in enumerate(head.streams)
    }
