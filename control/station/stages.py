"""The stages that the settings name: built-in ones, or a user's, which are imported here."""

from collections.abc import Collection
from dataclasses import dataclass

from ..config import Config
from ..config.own import OwnStage
from ..errors import InputError
from ..schemes.choice import in_effect
from ..schemes.scheme import Scheme
from ..screening.rules import RULES, mean
from ..stages import Stage
from .csi.per_round import ESTIMATORS
from .design.problem import solvers
from .pool.selection import SELECTIONS
from .receiver.combiners import COMBINERS, Combiner, OwnCombiner, tracked
from .server_optimiser import KEY, optimiser_stage, sgd


def rule_stage(config: Config) -> Stage:
    """Return the aggregation rule that the settings choose."""
    return Stage.of(config, "screening.rule", RULES)


def design_stage(config: Config) -> Stage:
    """Return the design that the settings choose."""
    return Stage.of(config, "design.method", solvers(config.design))


def selection_stage(config: Config) -> Stage:
    """Return the selection rule that the settings choose."""
    return Stage.of(config, "selection.rule", SELECTIONS)


def _combiner(config: Config) -> Combiner:
    if not isinstance(name := config.receiver.combiner, OwnStage):
        return COMBINERS[name]
    stage = Stage.of(config, "receiver.combiner", {})
    if stage.takes("memory"):
        raise InputError(
            f"receiver.combiner is {name}, which has a parameter `memory`. A combiner keeps none, "
            "as it is called for each block and subcarrier."
        )
    return OwnCombiner(stage)


@dataclass(frozen=True)
class NamedStages:
    """The scheme, and the stages that act on the captures, which a replay can run again.

    Attributes:
        estimator: None if a round file's estimates stand in for it.
    """

    scheme: Scheme
    estimator: Stage | None
    combiner: Combiner
    rule: Stage
    optimiser: Stage

    @classmethod
    def of(cls, config: Config, scheme: Scheme, absent: Collection[str] = ()) -> "NamedStages":
        """Return what the settings choose.

        Args:
            absent: The keys of stages that must not be imported. Built-in ones keep the round
                going in their place, and the caller must not use what those answer.
        """
        config = in_effect(config, scheme.traits)
        key = "receiver.estimator"
        plain_rule = Stage("screening.rule", str(config.screening.rule), mean)
        return cls(
            scheme=scheme,
            estimator=None if key in absent else Stage.of(config, key, ESTIMATORS),
            combiner=tracked if "receiver.combiner" in absent else _combiner(config),
            rule=plain_rule if "screening.rule" in absent else rule_stage(config),
            optimiser=Stage(KEY, "sgd", sgd) if KEY in absent else optimiser_stage(config),
        )
