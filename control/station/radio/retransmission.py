"""Selective repeat: the payload's OFDM symbols that packets hit are sent again, and no others."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.waveform.frame import WIDTH, Frame
from ...messages.commands import LoadPayload, LoadRetransmission
from ...messages.records import FrameCapture
from ..sync.synchroniser import Synchroniser

_SHORT_FRAME = 32  # OFDM symbols. Up to this length, copies cost less than another exchange.
_MOST_COPIES = 4
_LEFT_OVER = 0.1  # The number of symbols that may be expected to be hit in every copy.


def _copies(count: int, occupancy: float) -> int:
    wanted = math.log(_LEFT_OVER / count) / math.log(min(max(2 * occupancy, 1e-6), 0.9))
    return max(min(math.ceil(wanted), _MOST_COPIES, _SHORT_FRAME // count), 1)


def with_retransmissions(
    first: FrameCapture,
    bursts: Mapping[int, LoadPayload],
    combiner: ComplexArray | None,
    sync: Synchroniser,
    layout: Callable[[int], Frame],
) -> FrameCapture:
    """Return a payload's capture, with those that deliver what was hit in it.

    Args:
        layout: Gives the frame for a number of symbols.

    Raises:
        BusyBandError: Some symbols are hit every time, in a crowded band.
    """
    band, sent = sync.air.band, first
    selective = all(map(sync.air.knows_extensions, bursts))
    while (missing := sent.undelivered()).size and len(sent.resent) < band.patience:
        if selective:
            rows = np.tile(missing, _copies(len(missing), band.occupancy))
            frame = layout(WIDTH * len(rows))
            again: Mapping[int, LoadPayload] = {
                k: LoadRetransmission(frame, one.beam, one.amplitude, one.part, rows=rows)
                for k, one in bursts.items()
            }
        else:
            rows, again = np.arange(first.frame.capacity // WIDTH), bursts
        capture = sync.send_payload(again, combiner)
        unwanted = np.flatnonzero(~np.isin(rows, missing))
        erased = unwanted if capture.erased is None else np.union1d(unwanted, capture.erased)
        capture = replace(capture, rows=rows, erased=erased if erased.size else None)
        sent = replace(sent, resent=(*sent.resent, capture))
    if missing.size and band.is_crowded:
        raise band.busy_error()
    return sent
