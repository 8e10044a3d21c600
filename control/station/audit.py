"""An audit: asking for redundancy until every update is decoded, or the budget is spent."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...dsp.arrays import Bits, ComplexArray
from ...dsp.coding import Message, choose_bits_per_symbol
from ...dsp.frame import Frame
from ...dsp.payload import Codec
from ...dsp.sic import HOPEFUL, MAX_SINR, Canceller, FixedCombiner, stage_sinrs
from ...dsp.tracking import Tracked
from ..config.chance import Chance
from ..messages.records import Audit, FrameCapture, Uplink
from .power import Look
from .receiver import Reception, follow
from .stepping import needs_each_update
from .turn import Turn
from .verdict import Verdict

_LONGEST_BURST = 40_000  # Symbols. It bounds the radios' buffers and the drift within a burst.
_PATIENCE = 2.5  # A device that has sent this many times its need is not going to decode.

# Asks these devices to fill a frame with their symbols from a given one on. It adds the frame to
# the canceller and returns the capture, or None if the radios have failed.
Request = Callable[[Mapping[int, Message], Frame, Canceller], FrameCapture | None]


@dataclass(frozen=True)
class Recovery:
    """An audit, and what it gave.

    Attributes:
        decoded: The bits of each device whose CRC passed.
        symbols: Its air time.
        constellations: A few of each device's symbols, with nothing cancelled and at its stage.
        pilots: The devices that its first burst held, and their channels as it began.
        cut_short: Its budget ended it while a device might still have been decoded.
    """

    audit: Audit
    decoded: dict[int, Bits]
    symbols: int
    constellations: dict[int, tuple[ComplexArray, ComplexArray]]
    pilots: tuple[tuple[int, ...], Look] | None
    cut_short: bool = False

    @classmethod
    def of(cls, audit: Audit, sic: Canceller, cut_short: bool = False) -> "Recovery":
        first = sic.first_frame
        pilots = (first.streams, Look.of(first, slice(1))) if first else None
        return cls(audit, sic.decoded, sic.position, sic.constellations, pilots, cut_short)


def audit_reason(turn: Turn, heard: Reception, verdict: Verdict) -> str | None:
    """Return why to audit, if at all. No device knew of it when it sent its payload."""
    config, index, standings = turn.config, turn.index, turn.before.standings
    settings, design = config.audit, config.design
    if design.sic and heard.uplink.beams.feasible is False and design.on_infeasible != "audit":
        return None
    reasons = {
        "scheduled": settings.every and index % settings.every == 0,
        "random": Chance.AUDIT.generator(config.seed, index).random() < settings.probability,
        "returning": settings.on_suspicion and any(one.returns_in == index for one in standings),
        "suspicious": settings.on_suspicion and verdict.suspicious,
        "needed": settings.on_suspicion and needs_each_update(verdict, config.screening),
    }
    return next((why for why, due in reasons.items() if due), None)


def _messages(codec: Codec, bits_per_symbol: Mapping[int, int]) -> dict[int, Message]:
    return {
        device: Message(codec.bit_count, bits, device) for device, bits in bits_per_symbol.items()
    }


def _hopeful(canceller: Canceller, sinrs: Mapping[int, float]) -> dict[int, tuple[float, float]]:
    """Return the devices that may yet decode, each with its least and its likely further need."""
    needs = {}
    for device in canceller.pending:
        share, sinr = canceller.outlook(device)
        whole = canceller.needed(device, sinr or sinrs[device])
        silent = sinr is None and canceller.position > 0
        if share < _PATIENCE and not silent:
            needs[device] = (
                (HOPEFUL - share) * whole,
                whole * max(0.98 - share, 0.03, (share - 1) / 2),
            )
    return needs


def conduct(
    reason: str,
    payload: Tracked,
    fixed: FixedCombiner | None,
    codec: Codec,
    budget: int,
    request: Request,
) -> Recovery:
    """Run an audit of at most `budget` symbols. A device falls silent once it is decoded."""
    sinrs = stage_sinrs(payload, fixed)
    bits = {
        device: choose_bits_per_symbol(min(sinrs[device], MAX_SINR)) for device in payload.streams
    }
    messages = _messages(codec, bits)
    canceller, bursts = Canceller(messages, fixed), []
    while True:
        needs, left = _hopeful(canceller, sinrs), budget - canceller.position
        senders = {device: likely for device, (least, likely) in needs.items() if least <= left}
        if left <= 0 or not senders:
            break
        count = min(math.ceil(max(senders.values())), _LONGEST_BURST, left)
        frame = Frame.of_data(payload.frame.streams, count, wideband=payload.frame.wideband)
        frame = replace(frame, members=payload.frame.members)
        heard = request({device: messages[device] for device in senders}, frame, canceller)
        if heard is None:
            needs = {}
            break
        bursts.append(heard)
    audit = Audit(reason, np.array(list(bits.values())), tuple(bursts))
    return Recovery.of(audit, canceller, cut_short=bool(needs))


def take(canceller: Canceller, heard: FrameCapture, uplink: Uplink) -> None:
    """Find a burst's frame and decode what it makes decodable."""
    canceller.add(follow(heard, uplink))


def rehear(audit: Audit, reception: Reception) -> Recovery:
    """Decode a recorded audit."""
    bits = dict(zip(reception.frame.streams, audit.bits_per_symbol.tolist(), strict=True))
    canceller = Canceller(_messages(reception.codec, bits), reception.fixed)
    for heard in audit.bursts:
        take(canceller, heard, reception.uplink)
    return Recovery.of(audit, canceller)
