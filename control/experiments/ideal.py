"""Error-free federated learning among the honest devices, for comparison."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..config import Config
from ..learning.state import ModelState
from ..messages.findings import Code
from ..stages import Memories
from ..station.context import RoundContext
from ..station.server_optimiser import ServerOptimiser

if TYPE_CHECKING:
    from ..learning.trainer import Trainer


class Twin(NamedTuple):
    """The error-free twin's model, and what its server optimiser keeps."""

    model: ModelState
    memories: Memories


def ideal_round(
    trainer: "Trainer",
    config: Config,
    optimiser: ServerOptimiser,
    twin: Twin,
    index: int,
    devices: Collection[int],
) -> Twin:
    """Return the twin after a round in which these devices take part."""
    rate = config.learning.rate(index, config.rounds)
    with trainer.apart("twin"):
        trained = {k: trainer.train(twin.model, k, index, rate=rate) for k in devices}
    # As on the air, a device whose training diverged misses the round.
    if not (sound := {k: one for k, one in trained.items() if one.finite}):
        return twin
    sizes = [trainer.sizes[k] for k in sound]
    averaged = ModelState(
        np.average([one.weights for one in sound.values()], axis=0, weights=sizes),
        np.average([one.buffers for one in sound.values()], axis=0, weights=sizes),
    )
    return Twin(*optimiser.step(twin.model, averaged, twin.memories, index))


def ideal_after(
    trainer: "Trainer",
    config: Config,
    optimiser: ServerOptimiser,
    twin: Twin | None,
    context: RoundContext,
) -> Twin | None:
    """Return the twin after a round, or None if there is nothing to compare with.

    Args:
        twin: The twin before that round. If it was not kept, earlier rounds are trained again.
    """
    honest = [k for k in range(config.scene.devices) if k not in config.attack.attackers]
    if not (honest and config.learning.compare_ideal):
        return None
    first = 1 if twin is None else context.index
    if context.selected is not None:
        if first < context.index:
            context.log.note(Code.NO_TWIN())
            return None
        honest = [k for k in honest if k in context.selected]
    twin = twin or Twin(trainer.initial(), {})
    for index in range(first, context.index + 1):
        twin = ideal_round(trainer, config, optimiser, twin, index, honest)
    return twin
