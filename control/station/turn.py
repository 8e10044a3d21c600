"""What the stages of one round share."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ...dsp.arrays import IntArray, RealArray
from ...dsp.waveform.payload import Codec
from ..config import Config
from ..config.model import as_played
from ..learning.trusted import Trusted
from ..messages.commands import codec_for
from ..messages.records import ChannelHistory, FrameCapture, ServerState
from ..messages.stored import Spool
from ..screening.sgd_noise import SgdNoise
from ..stages import Memories


@dataclass
class Turn:
    """One round under way: what it starts from, and the notes that are kept on it.

    Attributes:
        memories, known: What the stages and the tracker will leave to the next round.
        warnings: What went wrong on the way, for the trace and the user.
        if_it_stands: Warnings that hold only if the attempt under way does not fail.
        selected, selection_memories: Who was chosen, unless all take part; what that rule keeps.
        stage_s: The time spent in each stage.
        trusted: The examples that the rule may consult, if the base station has any.
        config: As `as_played` gives it.
        codec: The round's mapping between vectors and symbols.
        spool: For the captures of a payload that has several parts.
        gradient_norm: Of one example, as far as the base station's test set tells.
    """

    config: Config
    index: int
    before: ServerState
    memories: Memories = field(default_factory=dict)
    known: ChannelHistory = field(default_factory=ChannelHistory)
    warnings: list[str] = field(default_factory=list)
    if_it_stands: list[str] = field(default_factory=list)
    stage_s: dict[str, float] = field(default_factory=dict)
    selected: tuple[int, ...] | None = None
    selection_memories: Memories = field(init=False)
    trusted: Trusted | None = None
    gradient_norm: float = 1.0
    codec: Codec = field(init=False)
    spool: Spool = field(default_factory=Spool)

    def __post_init__(self) -> None:
        self.config, kept = as_played(self.config), self.before.memories
        self.codec = codec_for(self.config, len(self.before.model.weights), self.index)
        self.selection_memories = {key: kept[key] for key in kept.keys() & {"selection.rule"}}
        self.rewind()

    def rewind(self) -> None:
        """Forget an attempt that failed, but for any echoes that it found."""
        self.memories, self.if_it_stands = self.before.memories | self.selection_memories, []
        if self.known.echoes and not self.before.known.echoes:
            self.known = ChannelHistory(echoes=True)
        else:
            self.known = self.before.known

    @property
    def wideband(self) -> bool:
        """Whether the round works tone by tone."""
        settings = self.config.sounding
        return self.known.echoes or (settings.echoes == "always" and settings.source == "pilots")

    @property
    def probes(self) -> int:
        """How many probes come before the payload."""
        settings = self.config.sounding
        if settings.source != "pilots":
            return 0
        config = self.config
        crowded = config.scene.rx_antennas < (config.selection.devices or config.scene.devices)
        foretold = settings.tracking or (crowded and config.radios.mode == "free-running")
        return settings.probes or (4 if foretold else int(self.wideband))

    @property
    def learning_rate(self) -> float:
        """What the schedule gives this round."""
        return self.config.learning.rate(self.index, self.config.rounds)

    def effort(self, sizes: IntArray) -> SgdNoise:
        """Return what training in this round explains, for devices with so many examples."""
        learning, weights = self.config.learning, len(self.before.model.weights)
        effort = SgdNoise.of(sizes, learning, self.learning_rate, weights)
        return effort.for_gradients(self.gradient_norm) if learning.optimizer == "sgd" else effort

    @property
    def base(self) -> RealArray | float:
        """What a device's vector holds besides its update."""
        whole = self.config.payload.content == "model"
        return self.before.model.weights.astype(np.float64) if whole else 0.0

    def kept(self, capture: FrameCapture) -> FrameCapture:
        """Return a capture to hold on to. One of many waits on disk."""
        if self.codec.parts == 1:
            return capture
        return replace(capture, iq=self.spool.keep(np.asarray(capture.iq)))

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time that a block takes to a stage's."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stage_s[stage] = self.stage_s.get(stage, 0.0) + time.perf_counter() - began
