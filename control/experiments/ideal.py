"""Error-free federated learning among the honest devices, for comparison."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from ..config import Config
from ..learning.state import ModelState
from ..station.turn import Turn

if TYPE_CHECKING:
    from ..learning.trainer import Trainer


def ideal_round(
    trainer: "Trainer",
    config: Config,
    model: ModelState | None,
    index: int,
    selected: Collection[int] | None = None,
) -> ModelState | None:
    """Return the model after round `index`, or None if there is nothing to compare with.

    Args:
        model: The model before that round. If it was not kept, earlier rounds are trained again.
        selected: The devices that take part, if not all do.
    """
    honest = [k for k in range(config.scene.devices) if k not in config.attack.attackers]
    if not (honest and config.learning.compare_ideal):
        return None
    honest = [k for k in honest if selected is None or k in selected]
    first, model = (1, trainer.initial()) if model is None else (index, model)
    for round_index in range(first, index + 1):
        rate = config.learning.rate(round_index, config.rounds)
        trained = {k: trainer.train(model, k, round_index, rate=rate) for k in honest}
        # As on the air, a device whose training diverged misses the round.
        if sound := {k: one for k, one in trained.items() if one.finite}:
            sizes = [trainer.sizes[k] for k in sound]
            model = ModelState(
                np.average([one.weights for one in sound.values()], axis=0, weights=sizes),
                np.average([one.buffers for one in sound.values()], axis=0, weights=sizes),
            )
    return model


def ideal_after(trainer: "Trainer", turn: Turn, model: ModelState | None) -> ModelState | None:
    """Return the twin's model after a round. It learns from the honest among those chosen."""
    config = turn.config
    if turn.selected is not None and model is None and turn.index > 1:
        if config.learning.compare_ideal and len(config.attack.attackers) < config.scene.devices:
            turn.warnings.append(
                "There is no error-free learning to compare with: its model was not kept, and "
                "with selection it cannot be trained again."
            )
        return None
    return ideal_round(trainer, config, model, turn.index, turn.selected)
