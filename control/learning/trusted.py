"""What a rule may ask of the few examples that the base station trusts.

The answers are kept for the round file, so that a replay needs neither the examples nor the model.
"""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from ...dsp.arrays import RealArray
from ..errors import InputError

# A question is known again by its projections on a few fixed directions, to within this share.
_SAME = 1e-6


class Examiner(Protocol):
    """The model's code and the trusted examples, at the model that a round starts from."""

    def update(self) -> RealArray:
        """Return the update of a device that holds the examples."""

    def gradient(self, step: RealArray) -> tuple[float, RealArray]:
        """Return the examples' mean loss after a step, and its gradient."""


class Trusted:
    """The trusted examples, for one round.

    Args:
        examiner: Called only for a question that `recorded` does not answer.
        recorded: The `answers` of the live round, in a replay.

    Attributes:
        answers: All that has been asked and answered.
        diverged: An answer was not finite.
    """

    def __init__(
        self, examiner: Callable[[], Examiner], recorded: Mapping[str, Any] | None = None
    ) -> None:
        self._examiner, self._recorded = examiner, recorded or {}
        self.answers: dict[str, Any] = {}
        self.diverged = False

    def update(self) -> RealArray:
        """Return the update from training on the examples, for as many steps as a usual device."""
        if "update" not in self.answers:
            known = self._recorded.get("update")
            found = self._examiner().update() if known is None else known
            self.answers["update"] = np.asarray(found, np.float32)
        self.diverged |= not np.isfinite(self.answers["update"]).all()
        return np.array(self.answers["update"], float)

    def loss(self, step: RealArray, along: RealArray | None = None) -> tuple[float, RealArray]:
        """Return their mean loss after `step` (n), and its slope along each row of `along`."""
        step = np.asarray(step, float)
        along = np.zeros((0, step.size)) if along is None else np.asarray(along, float)
        if step.ndim != 1 or along.shape[1:] != step.shape:
            raise InputError(
                f"trusted.loss takes shapes (n,) and (rows, n), not {step.shape} and {along.shape}."
            )
        marks = np.sin(np.arange(1.0, step.size + 1) ** 2)
        question = np.concatenate([[step @ step, step @ marks], along @ marks])
        asked = self.answers.setdefault("loss", [])
        earlier = self._recorded.get("loss", [])[len(asked) :]
        if earlier and _alike(earlier[0][0], question):
            _, loss, slopes = earlier[0]
        else:
            loss, gradient = self._examiner().gradient(step)
            slopes = along @ gradient
        self.diverged |= not np.isfinite(slopes).all()
        asked.append([question.tolist(), float(loss), np.asarray(slopes, float).tolist()])
        return float(loss), np.array(slopes, float)


def _alike(recorded: list[float], question: RealArray) -> bool:
    if len(recorded) != len(question):
        return False
    return bool(np.linalg.norm(question - recorded) <= _SAME * np.linalg.norm(question))
