"""The base station as a whole: it has the devices train, and sees a round through its faults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..config import Config
from ..messages.commands import Devices, Ready, Train
from ..screening.rules import RULES
from ..stages import Stage
from .attempt import Attempt, ErrorModel
from .bursts import LiveFollowUp
from .conclusion import Decision, without_payload
from .designing import SkippedError
from .estimating import ESTIMATORS
from .link import Link
from .receiver import Reception
from .retries import Retries
from .round import decide, hear
from .selection import select
from .surface import Surface
from .turn import Turn


def rule_stage(config: Config) -> Stage:
    """Return the aggregation rule that the settings choose."""
    return Stage.of(config, "screening.rule", RULES)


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
        ready = {k: one for k, one in answers.items() if isinstance(one, Ready)}
        turn.warnings.extend(f"Training diverged on device {k}." for k in answers if k not in ready)
        return ready

    def play(self, turn: Turn, ready: Mapping[int, Ready]) -> Decision:
        """Finish a round, and leave every transmitter muted."""
        retries = Retries(self.link, self.ris, turn.config.radios.retries, turn.warnings)

        def attempt(_stopped: bool) -> Reception:
            turn.rewind()
            parts = self.link, self.ris, self.estimator, self.designer, self.told
            return hear(Attempt(turn, retries.number, retries.barred, *parts), ready)

        try:
            if ready and (heard := retries.until_done(attempt)):
                turn.warnings.extend(turn.if_it_stands)
                decision = decide(
                    turn, heard, LiveFollowUp(self.link, self.ris, retries, turn), self.rule
                )
                # A step that the radios denied is a failure, and not a round to skip.
                if decision.result.status == "done" or retries.fault is None:
                    return decision
        except SkippedError:
            turn.warnings.extend(turn.if_it_stands)
            return without_payload(turn, skipped=True)
        finally:
            self.link.stop()
        return without_payload(turn, fault=retries.fault)
