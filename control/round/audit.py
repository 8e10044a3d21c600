"""An audit: asking for redundancy until every update is decoded, or the budget is spent."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ...dsp.coding import Message, choose_bits_per_symbol
from ...dsp.frame import Frame
from ...dsp.payload import Codec
from ...dsp.sic import HOPEFUL, MAX_SINR, Canceller, FixedCombiner, stage_sinrs
from ...dsp.tracking import Tracked, track
from .receiver import Reception
from .records import Heard, Redundancy

_LONGEST_BURST = 40_000  # Symbols. It bounds the radios' buffers and the drift within a burst.
_PATIENCE = 2.5  # A device that has sent this many times its need is not going to decode.

# Asks these devices to fill a frame with their symbols from a given one on. It adds the frame to
# the canceller and returns the capture, or None if the radios have failed.
Request = Callable[[Mapping[int, Message], Frame, Canceller], Heard | None]


def _messages(codec: Codec, bits_per_symbol: Mapping[int, int]) -> dict[int, Message]:
    return {
        device: Message(codec.bit_count, bits, device) for device, bits in bits_per_symbol.items()
    }


def _next_count(
    canceller: Canceller, sinrs: Mapping[int, float], left: int
) -> tuple[list[int], int]:
    """Return who should go on sending, and for how many symbols."""
    senders, counts = [], []
    for device in canceller.pending:
        share, sinr = canceller.outlook(device)
        whole = canceller.needed(device, sinr or sinrs[device])
        silent = sinr is None and canceller.position > 0
        if share < _PATIENCE and not silent and (HOPEFUL - share) * whole <= left:
            senders.append(device)
            counts.append(whole * max(0.98 - share, 0.03, (share - 1) / 2))
    return senders, min(math.ceil(max(counts, default=0)), _LONGEST_BURST, left)


def conduct(
    reason: str,
    payload: Tracked,
    fixed: FixedCombiner | None,
    codec: Codec,
    budget: int,
    request: Request,
) -> tuple[Redundancy, Canceller]:
    """Run an audit of at most `budget` symbols. A device falls silent once it is decoded."""
    sinrs = stage_sinrs(payload, fixed)
    bits = {
        device: choose_bits_per_symbol(min(sinrs[device], MAX_SINR)) for device in payload.streams
    }
    messages = _messages(codec, bits)
    canceller, bursts = Canceller(messages, fixed), []
    while canceller.position < budget:
        senders, count = _next_count(canceller, sinrs, budget - canceller.position)
        if not senders:
            break
        frame = Frame.of_data(payload.frame.streams, count)
        heard = request({device: messages[device] for device in senders}, frame, canceller)
        if heard is None:
            break
        bursts.append(heard)
    return Redundancy(reason, np.array(list(bits.values())), tuple(bursts)), canceller


def take(canceller: Canceller, heard: Heard) -> None:
    """Find a burst's frame and decode what it makes decodable."""
    canceller.add(track(heard.iq, heard.frame, heard.senders.tolist()))


def rehear(audit: Redundancy, reception: Reception, codec: Codec) -> Canceller:
    """Decode a recorded audit."""
    bits = dict(zip(reception.frame.streams, audit.bits_per_symbol.tolist(), strict=True))
    canceller = Canceller(_messages(codec, bits), reception.fixed)
    for heard in audit.bursts:
        take(canceller, heard)
    return canceller
