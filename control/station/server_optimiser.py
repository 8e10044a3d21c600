"""Server optimisers: from a round's aggregate to its step. They need no device's own update.

The adaptive ones are those of Reddi et al., "Adaptive Federated Optimization" (2021), Algorithm 2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...dsp.arrays import RealArray
from ..config import Config
from ..learning.state import ModelState
from ..stages import Memories, Stage

KEY = "learning.server_optimizer"
_SECOND_MOMENT_KEPT = 0.99  # Their beta_2.
_ADAPTIVITY = 1e-3  # Their tau. A weight whose aggregate is far below it moves little.
_ADAPTIVE_RATE = 0.01


def sgd(step: RealArray) -> RealArray:
    """FedAvg: the aggregate is the step."""
    return step


def momentum(step: RealArray, memory: dict[str, Any], beta: float) -> RealArray:
    """FedAvgM (Hsu, Qi and Brown, 2019): v = beta v + aggregate."""
    velocity = beta * memory.get("velocity", 0) + step
    memory["velocity"] = velocity.astype(np.float32)
    return np.asarray(velocity)


def _adaptive(
    step: RealArray, memory: dict[str, Any], beta: float, pull: Callable[[RealArray], RealArray]
) -> RealArray:
    """Return m / (sqrt(v) + tau), given what `pull` makes of v, by which v moves."""
    first = beta * memory.get("m", 0) + (1 - beta) * step
    second = memory.get("v", np.full(len(step), _ADAPTIVITY**2))
    second = second + (1 - _SECOND_MOMENT_KEPT) * pull(second)
    memory["m"], memory["v"] = first.astype(np.float32), second.astype(np.float32)
    return np.asarray(first / (np.sqrt(second) + _ADAPTIVITY))


def adam(step: RealArray, memory: dict[str, Any], beta: float) -> RealArray:
    """FedAdam: v is a running mean of the aggregate's square."""
    return _adaptive(step, memory, beta, lambda second: step**2 - second)


def yogi(step: RealArray, memory: dict[str, Any], beta: float) -> RealArray:
    """FedYogi: v moves towards that square by a share of it, however far away it is."""
    return _adaptive(step, memory, beta, lambda second: step**2 * np.sign(step**2 - second))


def built_in_optimisers(config: Config) -> dict[str, Callable[..., RealArray]]:
    """Return them by name. They have the signature of a user's."""
    beta = config.learning.server_momentum
    return {"sgd": sgd} | {one.__name__: partial(one, beta=beta) for one in (momentum, adam, yogi)}


def optimiser_stage(config: Config) -> Stage:
    """Return the stage that the settings choose. A second parameter is its memory, by any name."""
    stage = Stage.of(config, KEY, built_in_optimisers(config))
    needed = [one for one in stage.parameters.values() if one.default is one.empty]
    if stage.takes("memory") or len(needed) != 2:
        return stage
    return replace(stage, function=lambda step, memory: stage.function(step, memory))


@dataclass(frozen=True)
class ServerOptimiser:
    """A stage, and the server's learning rate if it is set."""

    stage: Stage
    rate: float | None

    def step(
        self, before: ModelState, averaged: ModelState, memories: Memories, index: int
    ) -> tuple[ModelState, Memories]:
        """Return the next model, given FedAvg's; and the memories with the optimiser's own."""
        stage, memories = self.stage, dict(memories)
        rate = self.rate or (_ADAPTIVE_RATE if stage.name in ("adam", "yogi") else 1.0)
        if (stage.name == "sgd" and rate == 1) or not averaged.finite:
            return averaged, memories
        aggregate = averaged.change_from(before)
        step = stage.numbers(
            "the step", stage(memories, aggregate, round=index), float, len(aggregate)
        )
        with np.errstate(over="ignore"):
            model = ModelState(before.weights + rate * step, averaged.buffers)
        stage.check_finite(model)
        return model, memories
