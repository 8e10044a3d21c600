"""The parts of an experiment on poisoning that need the data: trusted examples, and the score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ...dsp.arrays import RealArray
from ..config import Config
from ..errors import InputError
from ..learning.state import ModelState
from ..learning.trusted import Trusted
from ..messages.records import Round
from ..schemes.choice import in_effect, scheme_of
from ..stages import Stage
from ..station.stages import rule_stage

if TYPE_CHECKING:
    from ..learning.backdoor import Backdoor
    from ..learning.examples import Examples
    from ..learning.trainer import Trainer

_HOW = "Give some as Task.trusted, or for the built-in task set learning.trusted_examples"


@dataclass(frozen=True)
class _Examiner:
    """See `learning.trusted.Examiner`."""

    trainer: "Trainer"
    model: ModelState
    round: int
    rate: float

    @property
    def _examples(self) -> "Examples":
        if (examples := self.trainer.trusted()) is None:
            raise InputError(f"There are no trusted examples. {_HOW}.")
        return examples

    def update(self) -> RealArray:
        sizes = sorted(self.trainer.sizes)
        examples = self._examples.cycled(sizes[len(sizes) // 2])
        with self.trainer.apart("trusted"):
            trained = self.trainer.train(
                self.model, len(sizes), self.round, False, examples, self.rate
            )
        return trained.change_from(self.model)

    def gradient(self, step: RealArray) -> tuple[float, RealArray]:
        moved = ModelState((self.model.weights + step).astype(np.float32), self.model.buffers)
        return self.trainer.gradient(moved, self._examples)


def live_trusted(
    trainer: "Trainer", config: Config, model: ModelState, index: int
) -> Trusted | None:
    """Return the trusted examples for a round, if there are any."""
    examiner = _Examiner(trainer, model, index, config.learning.rate(index, config.rounds))
    return None if trainer.task.trusted is None else Trusted(lambda: examiner)


def replayed_trusted(
    played: Round, config: Config, trainer: Callable[[], "Trainer | None"] = lambda: None
) -> Trusted | None:
    """Return the recorded answers, with the examples behind them for any new question.

    Args:
        trainer: Gives None if the task is not at hand.
    """

    def examiner() -> _Examiner:
        if (found := trainer()) is None:
            raise InputError(
                "The rule asks the trusted examples what the live round did not. Pass the run's "
                "task to replay()."
            )
        index = played.result.round
        return _Examiner(
            found, played.before.model, index, config.learning.rate(index, config.rounds)
        )

    # A new rule may want the examples of a run that had no use for them.
    if played.trusted is not None:
        exist = True
    elif played.own_task:
        exist = (found := trainer()) is not None and found.task.trusted is not None
    else:
        exist = config.learning.trusted_examples > 0
    return Trusted(examiner, played.trusted) if exist else None


def rule_in_effect(config: Config) -> Stage:
    """Return the aggregation rule, or the plain mean under a scheme that screens nobody."""
    return rule_stage(in_effect(config, scheme_of(config).traits))


def without_trusted(config: Config) -> str:
    """Return the warning for a rule that would consult trusted examples, and has none."""
    return f"screening.rule = {config.screening.rule} works without trusted examples here. {_HOW}."


def check_defence(config: Config, trainer: "Trainer") -> list[str]:
    """Refuse what the task cannot serve, and return what to know about the trusted examples."""
    if config.attack.kind == "label-flip" and not trainer.classes:
        raise InputError('attack.kind "label-flip" needs a task whose labels are classes.')
    backdoor_success(config, trainer, trainer.initial())
    rule = rule_in_effect(config)
    if not rule.takes("trusted"):
        return []
    if (trusted := trainer.trusted()) is None:
        if rule.name == "fltrust":
            raise InputError(f'screening.rule "fltrust" needs trusted examples. {_HOW}.')
        return [without_trusted(config)]
    *devices, test = trainer.examples
    trainer.gradient(trainer.initial(), trusted)
    found = {
        "on the devices": trusted.count_in(devices),
        "in the test set": trusted.count_in([test]),
    }
    return [
        f"{count:,} of the {trusted.size:,} trusted examples are also {where}."
        for where, count in found.items()
        if count
    ]


@lru_cache(maxsize=1)
def _backdoor(trainer: "Trainer", target: int) -> "Backdoor":
    from ..learning.backdoor import Backdoor

    return Backdoor(trainer, target)


def backdoor_success(config: Config, trainer: "Trainer", model: ModelState) -> float | None:
    """Return the backdoor's success rate on a model; None without that attack."""
    if config.attack.kind != "backdoor":
        return None
    return _backdoor(trainer, config.attack.target_class).success(model)
