"""An audit: asking for redundancy until every update is decoded, or the budget is spent."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.coding import Message, choose_bits_per_symbol
from ...dsp.receive.sic import HOPEFUL, MAX_SINR, Canceller, FixedCombiner
from ...dsp.waveform.frame import Frame
from ...dsp.waveform.payload import Codec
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

# Asks these devices to fill a frame with the next symbols of one part. It adds the frame to
# the canceller and returns the capture, or None if the radios have failed.
Request = Callable[[Mapping[int, Message], Frame, Canceller, int], FrameCapture | None]


@dataclass(frozen=True)
class Answers:
    """What one group's bursts gave.

    Attributes:
        bits_per_symbol: For each of its devices.
        decoded: The grid levels of each device whose CRC passed.
        symbols: Its air time.
        constellations: See `Canceller.constellations`.
        pilots: The devices that its first burst held, and their channels as it began.
        sinrs: Their SINRs in that burst.
        garbled: The devices that sent far more than they needed to, and yet did not decode.
        cut_short: Its budget ended it while a device might still have been decoded.
    """

    bits_per_symbol: dict[int, int]
    bursts: Sequence[FrameCapture]
    decoded: dict[int, IntArray]
    symbols: int
    constellations: dict[int, ComplexArray]
    pilots: tuple[tuple[int, ...], Look] | None
    sinrs: dict[int, float]
    garbled: list[int]
    cut_short: bool


# Feeds a canceller with one part of the updates, given what each device sends of it and the air
# time so far. It returns the bursts, and whether the budget ended them.
_Feed = Callable[[int, Mapping[int, Message], Canceller, int], tuple[list[FrameCapture], bool]]


def _decode(
    bits: dict[int, int], fixed: FixedCombiner | None, codec: Codec, feed: _Feed
) -> Answers:
    """Decode some devices' updates part by part. One that fails in a part is asked no further."""
    levels: dict[int, list[IntArray]] = {device: [] for device in bits}
    bursts, garbled, symbols, cut_short = list[FrameCapture](), list[int](), 0, False
    for part in range(codec.parts):
        messages = {k: Message(codec.part_bits(part), bits[k], k) for k in levels}
        sic = Canceller(messages, fixed)
        heard, short = feed(part, messages, sic, symbols)
        if not part:
            first, shown, sinrs = sic.first_frame, sic.constellations(), sic.first_sinrs
            pilots = (first.streams, Look.of(first, slice(1))) if first else None
        bursts, symbols, cut_short = bursts + heard, symbols + sic.position, cut_short or short
        garbled += [device for device, share in sic.shares().items() if share >= _GARBLED]
        levels = {
            k: [*own, codec.from_bits(sic.decoded[k])]
            for k, own in levels.items()
            if k in sic.decoded
        }
    decoded = {device: np.concatenate(parts) for device, parts in levels.items()}
    return Answers(bits, bursts, decoded, symbols, shown, pilots, sinrs, garbled, cut_short)


@dataclass(frozen=True)
class Recovery:
    """An audit, and what all its groups gave; see `Answers`."""

    audit: Audit
    decoded: dict[int, IntArray]
    symbols: int
    constellations: dict[int, ComplexArray]
    pilots: tuple[tuple[int, ...], Look] | None
    sinrs: dict[int, float]

    @classmethod
    def of(cls, audit: Audit, groups: Sequence[Answers]) -> "Recovery":
        pilots = None
        if seen := [group.pilots for group in groups if group.pilots]:
            looks = zip(*(look for _, look in seen), strict=True)
            devices = tuple(device for devices, _ in seen for device in devices)
            pilots = devices, Look(*map(np.concatenate, looks))
        return cls(
            audit,
            {device: levels for group in groups for device, levels in group.decoded.items()},
            sum(group.symbols for group in groups),
            {device: rows for group in groups for device, rows in group.constellations.items()},
            pilots,
            {device: sinr for group in groups for device, sinr in group.sinrs.items()},
        )

    @classmethod
    def gathered(
        cls,
        reason: str,
        senders: IntArray,
        groups: Sequence[Answers],
        unanswered: Sequence[int],
        suspects: Sequence[int] = (),
    ) -> "Recovery":
        """Return a live audit, with its record."""
        bits, labels = np.full(len(senders), 2), np.full(len(senders), -1)
        for label, group in enumerate(groups):
            rows = [senders.tolist().index(device) for device in group.bits_per_symbol]
            bits[rows], labels[rows] = list(group.bits_per_symbol.values()), label
        bursts = tuple(burst for group in groups for burst in group.bursts)
        marks = (np.isin(senders, one) for one in (suspects, unanswered))
        return cls.of(Audit(reason, bits, bursts, labels, *marks), groups)


def audit_reason(turn: Turn, heard: Reception, verdict: Verdict, by_chance: bool) -> str | None:
    """Return why to audit, if at all. No device knew of it when it sent its payload."""
    config, index = turn.config, turn.index
    settings, design = config.audit, config.design
    if design.sic and heard.uplink.beams.feasible is False and not audits_infeasible(config):
        return None
    reputations = (turn.before.reputations[device] for device in heard.uplink.declared.devices)
    due = [one for one in reputations if one.is_due(index)]
    reasons = {
        "scheduled": settings.every and index % settings.every == 0,
        "random": by_chance,
        "returning": settings.on_suspicion and any(one.suspensions for one in due),
        "suspicious": settings.on_suspicion and (verdict.suspicious or due),
        "needed": settings.on_suspicion and needs_each_update(verdict, config.screening),
    }
    return next((why for why, holds in reasons.items() if holds), None)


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
    sinrs: Mapping[int, float],
    fixed: FixedCombiner | None,
    codec: Codec,
    budget: int,
    request: Request,
    layout: Callable[[int], Frame],
) -> Answers:
    """Decode some devices' updates in at most `budget` symbols. Each falls silent once decoded.

    Args:
        sinrs: What each is expected to have at its stage.
        layout: Gives the frame for a number of symbols.
    """

    def feed(
        part: int, messages: Mapping[int, Message], sic: Canceller, spent: int
    ) -> tuple[list[FrameCapture], bool]:
        bursts: list[FrameCapture] = []
        while True:
            needs = _hopeful(sic, sinrs)
            left = budget * (part + 1) // codec.parts - spent - sic.position
            senders = {device: likely for device, (least, likely) in needs.items() if least <= left}
            if left <= 0 or not senders:
                return bursts, bool(needs)
            frame = layout(min(math.ceil(max(senders.values())), _LONGEST_BURST, left))
            heard = request({device: messages[device] for device in senders}, frame, sic, part)
            if heard is None:
                return bursts, False
            bursts.append(heard)

    bits = {k: choose_bits_per_symbol(min(sinrs[k], MAX_SINR)) for k in sorted(sinrs)}
    return _decode(bits, fixed, codec, feed)


def rehear(audit: Audit, uplink: Uplink, codec: Codec, fixed: FixedCombiner | None) -> Recovery:
    """Decode a recorded audit."""
    senders, last = uplink.declared.devices, uplink.parts[-1]
    bits = dict(zip(senders.tolist(), audit.bits_per_symbol.tolist(), strict=True))

    def feed(
        bursts: list[FrameCapture], part: int, messages: object, sic: Canceller, _spent: int
    ) -> tuple[list[FrameCapture], bool]:
        own = [heard for heard in bursts if heard.part == part and messages]
        for heard in own:
            sic.add(follow(heard, last))
        return own, False

    groups = [
        _decode({device: bits[device] for device in devices}, fixed, codec, partial(feed, bursts))
        for devices, bursts in audit.by_group(senders)
    ]
    return Recovery.of(audit, groups)
