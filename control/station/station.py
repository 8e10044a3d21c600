"""The base station as a whole: it has the devices train, and sees a round through its faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..config import Config
from ..config.model import as_played
from ..config.random_streams import RandomStream
from ..messages.commands import (
    Answer,
    Devices,
    Keep,
    Nominated,
    Ready,
    Train,
    codec_for,
    sent_count,
)
from ..screening.rules import RULES
from ..stages import Stage
from .attempt import Attempt, ErrorModel
from .audit import Recovery
from .bursts import LiveFollowUp
from .conclusion import Decision, without_payload
from .designing import SkippedError
from .digital import hear_in_turn
from .estimating import ESTIMATORS
from .link import Link
from .receiver import Arrival
from .retries import Retries
from .round import decide, hear
from .selection import select
from .support import elect
from .surface import Surface
from .turn import Turn


def rule_stage(config: Config) -> Stage:
    """Return the aggregation rule that the settings choose."""
    return Stage.of(as_played(config), "screening.rule", RULES)


def estimator_stage(config: Config) -> Stage:
    """Return the channel estimator that the settings choose."""
    return Stage.of(config, "receiver.estimator", ESTIMATORS)


@dataclass(frozen=True)
class Station:
    """The base station: its radio, its RIS, its line to the devices, and its stages."""

    devices: Devices
    link: Link
    ris: Surface
    estimator: Stage
    designer: Stage
    rule: Stage
    told: ErrorModel | None = None

    def train(self, turn: Turn, available: Sequence[int] | None = None) -> dict[int, Ready]:
        """Begin a round. Training comes first, so the channel estimate is fresh when it is used."""
        command = Train(turn.index, turn.before.model, turn.learning_rate)
        selected = select(
            turn, range(turn.config.scene.devices) if available is None else available
        )
        with turn.timed("train"):
            answers = self.devices.ask(dict.fromkeys(selected, command))
            if turn.config.payload.keep < 1:
                answers = self._sparsify(turn, answers)
        ready = {k: one for k, one in answers.items() if isinstance(one, Ready)}
        turn.warnings.extend(f"Training diverged on device {k}." for k in answers if k not in ready)
        return ready

    def _sparsify(self, turn: Turn, answers: Mapping[int, Answer]) -> dict[int, Answer]:
        """Choose the entries that all devices send, and return what they then declare."""
        config, size = turn.config, turn.codec.size
        masks = {k: one.mask for k, one in answers.items() if isinstance(one, Nominated)}
        rng = RandomStream.SUPPORT.generator(config.seed, turn.index)
        support = elect(masks.values(), size, sent_count(config, size), rng)
        turn.codec, chosen = codec_for(config, size, turn.index, support), np.zeros(size, bool)
        chosen[support] = True
        others = {k: one for k, one in answers.items() if not isinstance(one, Nominated | Ready)}
        return others | self.devices.ask(dict.fromkeys(masks, Keep(np.packbits(chosen))))

    def play(self, turn: Turn, ready: Mapping[int, Ready]) -> Decision:
        """Finish a round, and leave every transmitter muted."""
        retries = Retries(self.link, self.ris, turn.config.radios.retries, turn.warnings)
        follow_up = LiveFollowUp(self.link, self.ris, retries, turn)

        def attempt(_stopped: bool) -> tuple[Arrival, Recovery | None]:
            turn.rewind()
            parts = self.link, self.ris, self.estimator, self.designer, self.told
            air = Attempt(turn, retries.number, retries.barred, *parts)
            if turn.config.payload.scheme == "digital":
                return hear_in_turn(air, ready, follow_up)
            return hear(air, ready), None

        try:
            if ready and (outcome := retries.until_done(attempt)):
                turn.warnings.extend(dict.fromkeys(turn.if_it_stands))
                decision = decide(turn, outcome[0], follow_up, self.rule, outcome[1])
                # A step that the radios denied is a failure, and not a round to skip.
                if decision.result.status == "done" or retries.fault is None:
                    return decision
        except SkippedError:
            turn.warnings.extend(turn.if_it_stands)
            return without_payload(turn, skipped=True)
        finally:
            self.link.stop()
        return without_payload(turn, fault=retries.fault)
