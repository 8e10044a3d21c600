"""Evidence over rounds: whether an update goes along the momentum of the earlier ones.

Late in training honest updates hardly agree with each other, as each is mostly noise and its own
data's pull. Both cancel in the sum of the last steps, and every honest update still leans along it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...dsp.arrays import RealArray
from . import thresholds
from .outliers import MIN_DEVICES
from .sgd_noise import SgdNoise

_KEY = "screening.heading"


@dataclass(frozen=True)
class UpdateMomentum:
    """Where the model has been going, and how updates have leant along that.

    Attributes:
        steps: The sum of the steps so far, the earlier ones fading.
        usual: The median cosine of the updates to it, when they were last seen.
        spread: A running mean of how far a cosine is from the last `usual`.
    """

    steps: RealArray
    usual: float | None = None
    spread: float = field(default_factory=lambda: thresholds.FIRST_SPREAD)

    @classmethod
    def recalled(cls, memories: Mapping[str, Mapping[str, Any]]) -> "UpdateMomentum | None":
        """Return the momentum that a round's memories hold, if any."""
        return cls(**memories[_KEY]) if _KEY in memories else None

    def cosines(self, updates: Iterable[RealArray]) -> RealArray:
        """Return each update's cosine to the momentum."""
        steps = self.steps.astype(np.float64)
        steps /= np.linalg.norm(steps) + 1e-200
        rows = (np.asarray(one, float) for one in updates)  # One at a time, as they may be large.
        return np.array([one @ steps / (np.linalg.norm(one) + 1e-200) for one in rows])

    def after(self, peers: Sequence[float] | RealArray) -> "UpdateMomentum":
        """Return the momentum once these cosines have been seen."""
        if len(peers) < MIN_DEVICES:
            return self
        usual = float(np.median(peers))
        apart = np.median(np.abs(np.array(peers) - (usual if self.usual is None else self.usual)))
        spread = thresholds.SPREAD_KEPT * self.spread + (1 - thresholds.SPREAD_KEPT) * float(apart)
        return UpdateMomentum(self.steps, usual, spread)

    def opposing(self, cosines: RealArray, peers: RealArray, sgd: SgdNoise) -> RealArray:
        """Return how far each update opposes the momentum: 0.8 for the usual one, negated.

        None does while updates lean little along it, or scatter as far as this one lies.

        Args:
            peers: The cosines that say what is usual.
        """
        now = self.after(peers)
        if now is self or now.usual is None or now.usual < thresholds.LEAST_COSINE:
            return np.zeros(len(cosines))
        against = np.clip(-cosines / now.usual, -1, 1) - thresholds.LEEWAY
        # A device of few steps has had little say in the momentum, and may honestly oppose it.
        say = np.minimum(sgd.steps / np.quantile(sgd.steps, thresholds.FULL_SAY), 1)
        far = (now.usual - cosines) / (thresholds.COSINE_DEVIATIONS * now.spread + 1e-9)
        say *= np.where(far > 1, np.minimum(far, 2), 0)
        return np.asarray(
            np.where(against > 0, np.minimum(against * say, thresholds.MOST_EVIDENCE), against)
        )


def with_more(evidence: RealArray, opposing: RealArray) -> RealArray:
    """Return each device's evidence after one more look. It takes two looks to accuse."""
    return np.asarray(np.maximum(thresholds.EVIDENCE_KEPT * evidence + opposing, 0))


def with_step(
    memories: Mapping[str, Mapping[str, Any]], step: RealArray | None, peers: Sequence[float]
) -> dict[str, Any]:
    """Return a round's memories after its step, and the cosines that it saw.

    Args:
        step: None if a doubted device is in it, which must not turn the momentum its own way.
    """
    before = UpdateMomentum.recalled(memories)
    if step is not None:
        with np.errstate(over="ignore"):
            steps = np.asarray(
                thresholds.MOMENTUM_KEPT * before.steps + step if before else step, np.float32
            )
        if np.isfinite(steps).all():
            before = replace(before, steps=steps) if before else UpdateMomentum(steps)
    return {**memories, **({_KEY: vars(before.after(peers))} if before else {})}
