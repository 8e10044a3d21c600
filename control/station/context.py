"""What a round starts from. Nothing in it changes while the round runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from ...dsp.arrays import RealArray
from ...dsp.waveform.payload import Codec
from ..learning.trusted import Trusted
from ..messages.commands import Ready
from ..messages.findings import RoundLog
from ..messages.records import ServerState
from ..screening.sgd_noise import LocalTraining


@dataclass(frozen=True)
class RoundContext:
    """A round whose devices have trained.

    Attributes:
        index: Counted from 1.
        state: What the last round left, with the memory of this round's selection.
        ready: What each device that has an update declares.
        selected: Who was chosen, unless all take part.
        codec: The round's mapping between vectors and symbols.
        base: What a device's vector holds besides its update.
        training: What the devices were asked to do, which explains their updates' size.
        trusted: The examples that the rule may consult, if the base station has any.
    """

    index: int
    state: ServerState
    ready: Mapping[int, Ready]
    selected: tuple[int, ...] | None
    codec: Codec
    base: RealArray | float
    training: LocalTraining
    trusted: Trusted | None
    log: RoundLog
