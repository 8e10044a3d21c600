"""An audit: asking for redundancy until every update is decoded, or the budget is spent."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import Bits, ComplexArray
from ...dsp.coding import Message, choose_bits_per_symbol
from ...dsp.frame import Frame
from ...dsp.payload import Codec
from ...dsp.sic import HOPEFUL, MAX_SINR, Canceller, FixedCombiner, stage_sinrs
from ...dsp.tracking import Tracked
from ..messages.records import Audit, FrameCapture, Uplink
from .designing import audits_infeasible
from .power import Look
from .receiver import Reception, follow
from .stepping import needs_each_update
from .turn import Turn
from .verdict import Verdict

_LONGEST_BURST = 40_000  # Symbols. It bounds the radios' buffers and the drift within a burst.
_PATIENCE = 2.5  # A device that has sent this many times its need is not going to decode.
_GARBLED = 2.0  # Nor would one that follows the code have failed with this many times its need.

# Asks these devices to fill a frame with their symbols from a given one on. It adds the frame to
# the canceller and returns the capture, or None if the radios have failed.
Request = Callable[[Mapping[int, Message], Frame, Canceller], FrameCapture | None]


@dataclass(frozen=True)
class Answers:
    """What one group's bursts gave.

    Attributes:
        bits_per_symbol: For each of its devices.
        decoded: The bits of each device whose CRC passed.
        symbols: Its air time.
        constellations: A few of each device's symbols, with nothing cancelled and at its stage.
        pilots: The devices that its first burst held, and their channels as it began.
        garbled: The devices that sent far more than they needed to, and yet did not decode.
        cut_short: Its budget ended it while a device might still have been decoded.
    """

    bits_per_symbol: dict[int, int]
    bursts: Sequence[FrameCapture]
    decoded: dict[int, Bits]
    symbols: int
    constellations: dict[int, tuple[ComplexArray, ComplexArray]]
    pilots: tuple[tuple[int, ...], Look] | None
    garbled: list[int]
    cut_short: bool

    @classmethod
    def of(
        cls,
        bits: dict[int, int],
        bursts: Sequence[FrameCapture],
        sic: Canceller,
        cut_short: bool = False,
    ) -> "Answers":
        first = sic.first_frame
        pilots = (first.streams, Look.of(first, slice(1))) if first else None
        garbled = [device for device, share in sic.shares().items() if share >= _GARBLED]
        shown = sic.constellations
        return cls(bits, bursts, sic.decoded, sic.position, shown, pilots, garbled, cut_short)


@dataclass(frozen=True)
class Recovery:
    """An audit, and what all its groups gave; see `Answers`."""

    audit: Audit
    decoded: dict[int, Bits]
    symbols: int
    constellations: dict[int, tuple[ComplexArray, ComplexArray]]
    pilots: tuple[tuple[int, ...], Look] | None

    @classmethod
    def of(cls, audit: Audit, parts: Sequence[Answers]) -> "Recovery":
        pilots = None
        if seen := [part.pilots for part in parts if part.pilots]:
            looks = zip(*(look for _, look in seen), strict=True)
            devices = tuple(device for devices, _ in seen for device in devices)
            pilots = devices, Look(*map(np.concatenate, looks))
        return cls(
            audit,
            {device: bits for part in parts for device, bits in part.decoded.items()},
            sum(part.symbols for part in parts),
            {device: pair for part in parts for device, pair in part.constellations.items()},
            pilots,
        )


def audit_reason(turn: Turn, heard: Reception, verdict: Verdict, by_chance: bool) -> str | None:
    """Return why to audit, if at all. No device knew of it when it sent its payload."""
    config, index = turn.config, turn.index
    settings, design = config.audit, config.design
    if design.sic and heard.uplink.beams.feasible is False and not audits_infeasible(config):
        return None
    standings = (turn.before.standings[device] for device in heard.uplink.declared.devices)
    due = [one for one in standings if one.is_due(index)]
    reasons = {
        "scheduled": settings.every and index % settings.every == 0,
        "random": by_chance,
        "returning": settings.on_suspicion and any(one.suspensions for one in due),
        "suspicious": settings.on_suspicion and (verdict.suspicious or due),
        "needed": settings.on_suspicion and needs_each_update(verdict, config.screening),
    }
    return next((why for why, holds in reasons.items() if holds), None)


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
    payload: Tracked,
    fixed: FixedCombiner | None,
    codec: Codec,
    budget: int,
    request: Request,
    layout: Callable[[int], Frame] | None = None,
) -> Answers:
    """Decode the payload's streams in at most `budget` symbols. Each falls silent once decoded.

    Args:
        layout: Gives the frame for a number of symbols. None takes the payload's pilots.
    """
    like = payload.frame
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
        frame = layout(count) if layout else Frame.of_data(like.streams, count, 16, like.wideband)
        heard = request({device: messages[device] for device in senders}, frame, canceller)
        if heard is None:
            needs = {}
            break
        bursts.append(heard)
    return Answers.of(bits, bursts, canceller, cut_short=bool(needs))


def take(canceller: Canceller, heard: FrameCapture, uplink: Uplink) -> None:
    """Find a burst's frame and decode what it makes decodable."""
    canceller.add(follow(heard, uplink))


def rehear(audit: Audit, reception: Reception) -> Recovery:
    """Decode a recorded audit."""
    senders, parts = reception.uplink.declared.devices, []
    bits = dict(zip(senders.tolist(), audit.bits_per_symbol.tolist(), strict=True))
    for devices, bursts in audit.parts(senders):
        own = {device: bits[device] for device in devices}
        canceller = Canceller(_messages(reception.codec, own), reception.fixed)
        for heard in bursts:
            take(canceller, heard, reception.uplink)
        parts.append(Answers.of(own, bursts, canceller))
    return Recovery.of(audit, parts)
