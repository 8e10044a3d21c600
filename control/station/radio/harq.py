"""Incremental-redundancy HARQ: asking for more until every CRC passes, or the budget is spent."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray
from ....dsp.coding import Message, choose_bits_per_symbol
from ....dsp.receive.sic import HOPEFUL, MAX_SINR, Canceller, FixedCombiner
from ....dsp.receive.snapshot import ChannelSnapshot
from ....dsp.waveform.frame import Frame
from ....dsp.waveform.payload import Codec
from ...messages.records import Audit, FrameCapture, Uplink

_LONGEST_BURST = 40_000  # Symbols. It bounds the radios' buffers and the drift within a burst.
_PATIENCE = 2.5  # A device that has sent this many times its need is not going to decode.
_GARBLED = 2.0  # Nor would one that follows the code have failed with this many times its need.

# Asks these devices to fill a frame with the next symbols of one part. It adds the frame to
# the canceller and returns the capture, or None if the radios have failed.
Request = Callable[[Mapping[int, Message], Frame, Canceller, int], FrameCapture | None]


@dataclass(frozen=True)
class HarqResult:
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
    pilots: tuple[tuple[int, ...], ChannelSnapshot] | None
    sinrs: dict[int, float]
    garbled: list[int]
    cut_short: bool


# Feeds a canceller with one part of the updates, given what each device sends of it and the air
# time so far. It returns the bursts, and whether the budget ended them.
_Feed = Callable[[int, Mapping[int, Message], Canceller, int], tuple[list[FrameCapture], bool]]


def _decode(
    bits: dict[int, int], fixed: FixedCombiner | None, codec: Codec, feed: _Feed
) -> HarqResult:
    """Decode some devices' updates part by part. One that fails in a part is asked no further."""
    levels: dict[int, list[IntArray]] = {device: [] for device in bits}
    bursts, garbled, symbols, cut_short = list[FrameCapture](), list[int](), 0, False
    for part in range(codec.parts):
        messages = {k: Message(codec.part_bits(part), bits[k], k) for k in levels}
        sic = Canceller(messages, fixed)
        captures, short = feed(part, messages, sic, symbols)
        if not part:
            first, shown, sinrs = sic.first_frame, sic.constellations(), sic.first_sinrs
            pilots = (first.streams, ChannelSnapshot.of(first, slice(1))) if first else None
        bursts, symbols, cut_short = bursts + captures, symbols + sic.position, cut_short or short
        garbled += [device for device, share in sic.shares().items() if share >= _GARBLED]
        levels = {
            k: [*own, codec.from_bits(sic.decoded[k])]
            for k, own in levels.items()
            if k in sic.decoded
        }
    decoded = {device: np.concatenate(parts) for device, parts in levels.items()}
    return HarqResult(bits, bursts, decoded, symbols, shown, pilots, sinrs, garbled, cut_short)


@dataclass(frozen=True)
class Recovery:
    """An audit, and what all its groups gave; see `HarqResult`."""

    audit: Audit
    decoded: dict[int, IntArray]
    symbols: int
    constellations: dict[int, ComplexArray]
    pilots: tuple[tuple[int, ...], ChannelSnapshot] | None
    sinrs: dict[int, float]

    @classmethod
    def of(
        cls,
        reason: str,
        senders: IntArray,
        groups: Sequence[HarqResult],
        unanswered: Sequence[int],
        suspects: Sequence[int] = (),
    ) -> "Recovery":
        """Gather the groups' results, and make the audit's record."""
        bits, labels = np.full(len(senders), 2), np.full(len(senders), -1)
        for label, group in enumerate(groups):
            rows = [senders.tolist().index(device) for device in group.bits_per_symbol]
            bits[rows], labels[rows] = list(group.bits_per_symbol.values()), label
        bursts = tuple(burst for group in groups for burst in group.bursts)
        marks = (np.isin(senders, one) for one in (suspects, unanswered))
        pilots = None
        if seen := [group.pilots for group in groups if group.pilots]:
            snapshots = zip(*(snapshot for _, snapshot in seen), strict=True)
            devices = tuple(device for devices, _ in seen for device in devices)
            pilots = devices, ChannelSnapshot(*map(np.concatenate, snapshots))
        return cls(
            Audit(reason, bits, bursts, labels, *marks),
            {device: levels for group in groups for device, levels in group.decoded.items()},
            sum(group.symbols for group in groups),
            {device: rows for group in groups for device, rows in group.constellations.items()},
            pilots,
            {device: sinr for group in groups for device, sinr in group.sinrs.items()},
        )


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


def run_harq(
    sinrs: Mapping[int, float],
    fixed: FixedCombiner | None,
    codec: Codec,
    budget: int,
    request: Request,
    layout: Callable[[int], Frame],
) -> HarqResult:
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
            capture = request({device: messages[device] for device in senders}, frame, sic, part)
            if capture is None:
                return bursts, False
            bursts.append(capture)

    bits = {k: choose_bits_per_symbol(min(sinrs[k], MAX_SINR)) for k in sorted(sinrs)}
    return _decode(bits, fixed, codec, feed)


def replay_harq(
    bits: dict[int, int],
    bursts: Sequence[FrameCapture],
    uplink: Uplink,
    fixed: FixedCombiner | None,
    codec: Codec,
) -> HarqResult:
    """Decode a group's recorded bursts, given each of its devices' bits for a symbol."""

    def feed(
        part: int, messages: Mapping[int, Message], sic: Canceller, _spent: int
    ) -> tuple[list[FrameCapture], bool]:
        own = [capture for capture in bursts if capture.part == part and messages]
        for capture in own:
            sic.add(uplink.follow(capture))
        return own, False

    return _decode(bits, fixed, codec, feed)
