"""The device pool: it gives a round its devices, trained and ready to send."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ....dsp.arrays import IntArray
from ....dsp.waveform.payload import Codec
from ...config.random_streams import RandomStream
from ...messages.commands import (
    Answer,
    Devices,
    Keep,
    Nominated,
    Ready,
    ReadyWithLength,
    Train,
    sent_count,
)
from ...messages.findings import Code, RoundLog
from ...messages.records import Round, ServerState
from ...schemes.scheme import Scheme
from ...stages import Memories
from ..link.limits import MAX_CAPTURE_BYTES
from .selection import Selection
from .sparsification import elect

MOST_PARTS = 1000


class Cohort(NamedTuple):
    """A round's devices, as `RoundContext` describes them, and the memories after their choice."""

    ready: Mapping[int, Ready]
    selected: tuple[int, ...] | None
    codec: Codec
    memories: Memories


class DevicePool(Protocol):
    """Where a round's updates come from."""

    def train(
        self, state: ServerState, command: Train, available: Sequence[int], log: RoundLog
    ) -> Cohort:
        """Have some of the devices that can be reached train."""


@dataclass(frozen=True)
class LivePool:
    """Devices that take commands: in this process, or on their own computers.

    Attributes:
        selection: None if all take part.
    """

    devices: Devices
    selection: Selection | None
    scheme: Scheme
    rx: int

    def train(
        self, state: ServerState, command: Train, available: Sequence[int], log: RoundLog
    ) -> Cohort:
        """See `DevicePool.train`. Devices that are suspended are passed over."""
        index, size = command.round, len(state.model.weights)
        chosen = [k for k in available if not state.reputations[k].suspended(index)]
        memories, support = state.memories, None
        if self.selection:
            chosen, memories = self.selection.choose(chosen, state, index, log)
        with log.timed("train"):
            answers = self.devices.ask(dict.fromkeys(chosen, command))
            if self.scheme.settings.keep < 1:
                answers, support = self._sparsified(answers, size, index)
        ready = {k: one for k, one in answers.items() if isinstance(one, Ready)}
        log.note(*(Code.DIVERGED(k) for k in answers if k not in ready))
        codec = self.scheme.codec(size, index, support, self._told_length(ready))
        return Cohort(ready, tuple(chosen) if self.selection else None, codec, memories)

    def _sparsified(
        self, answers: Mapping[int, Answer], size: int, index: int
    ) -> tuple[dict[int, Answer], IntArray]:
        """Choose the entries that all devices send. Return what they then declare, and those."""
        masks = {k: one.mask for k, one in answers.items() if isinstance(one, Nominated)}
        rng = RandomStream.SUPPORT.generator(self.scheme.seed, index)
        support = elect(masks.values(), size, sent_count(self.scheme.settings, size), rng)
        sent = np.zeros(size, bool)
        sent[support] = True
        others = {k: one for k, one in answers.items() if not isinstance(one, Nominated | Ready)}
        return others | self.devices.ask(dict.fromkeys(masks, Keep(np.packbits(sent)))), support

    def _told_length(self, ready: Mapping[int, Ready]) -> int:
        """Return the payload's length under a scheme of the user's, if the air can carry it."""
        told = {one.symbols: k for k, one in ready.items() if isinstance(one, ReadyWithLength)}
        if len(told) > 1:
            each = " and ".join(f"{n:,} on device {k}" for n, k in list(told.items())[:2])
            raise self.scheme.encoder.fault(
                f"returned symbols of unlike shapes, {each}, but the air adds symbol to symbol"
            )
        length = max(told, default=0)
        limits = {
            f"for {self.rx} antennas": MAX_CAPTURE_BYTES // (16 * self.rx),
            "at this payload.part_weights": MOST_PARTS * self.scheme.settings.part_weights // 2,
        }
        for why, limit in limits.items():
            if length > limit:
                raise self.scheme.encoder.fault(
                    f"returned {length:,} symbols; the limit {why} is {limit:,}"
                )
        return length


@dataclass(frozen=True)
class RecordedPool:
    """The devices of a recorded round. Their choice shaped the air, so it is not made again."""

    played: Round

    def train(
        self, state: ServerState, command: Train, available: Sequence[int], log: RoundLog
    ) -> Cohort:
        """See `DevicePool.train`."""
        played, key = self.played, "selection.rule"
        assert played.uplink is not None
        assert played.codec is not None
        declared, after = played.uplink.declared, played.after.memories
        rows = declared.devices.tolist(), declared.sizes, declared.scales, declared.buffers
        ready = {device: Ready(*told) for device, *told in zip(*rows, strict=True)}
        memories = state.memories | ({key: after[key]} if key in after else {})
        return Cohort(ready, played.result.selected, played.codec, memories)
