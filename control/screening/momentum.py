"""Evidence over rounds: whether an update goes the way that the model has been going.

Late in training honest updates hardly agree with each other, as each is mostly noise and its own
data's pull. Both cancel in the sum of the last steps, and every honest update still leans along it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...dsp.arrays import RealArray
from .outliers import MIN_DEVICES
from .sgd_noise import SgdNoise

DOUBTFUL, CONTRARY = 0.3, 0.9
"""The evidence that brings an audit, and the evidence that accuses."""

_KEY = "screening.heading"
_STEPS_KEPT, _SPREAD_KEPT, _EVIDENCE_KEPT = 0.85, 0.7, 0.6
_LEEWAY = 0.2  # An honest update may oppose the heading by this share of the usual cosine.
_MOST = 0.8  # From one look.
_LEAST_COSINE = 0.05
_FIRST_SPREAD = 0.2
_DEVIATIONS = 4.5  # Median deviations, which is three standard ones.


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
    spread: float = _FIRST_SPREAD

    @classmethod
    def recalled(cls, memories: Mapping[str, Mapping[str, Any]]) -> "UpdateMomentum | None":
        """Return the heading that a round's memories hold, if any."""
        return cls(**memories[_KEY]) if _KEY in memories else None

    def cosines(self, updates: Iterable[RealArray]) -> RealArray:
        """Return each update's cosine to the heading."""
        steps = self.steps.astype(np.float64)
        steps /= np.linalg.norm(steps) + 1e-200
        rows = (np.asarray(one, float) for one in updates)  # One at a time, as they may be large.
        return np.array([one @ steps / (np.linalg.norm(one) + 1e-200) for one in rows])

    def after(self, peers: Sequence[float] | RealArray) -> "UpdateMomentum":
        """Return the heading once these cosines have been seen."""
        if len(peers) < MIN_DEVICES:
            return self
        usual = float(np.median(peers))
        apart = np.median(np.abs(np.array(peers) - (usual if self.usual is None else self.usual)))
        spread = _SPREAD_KEPT * self.spread + (1 - _SPREAD_KEPT) * float(apart)
        return UpdateMomentum(self.steps, usual, spread)

    def opposing(self, cosines: RealArray, peers: RealArray, effort: SgdNoise) -> RealArray:
        """Return how far each update opposes the heading: 0.8 for the usual one, negated.

        None does while updates lean little along it, or scatter as far as this one lies.

        Args:
            peers: The cosines that say what is usual.
        """
        now = self.after(peers)
        if now is self or now.usual is None or now.usual < _LEAST_COSINE:
            return np.zeros(len(cosines))
        against = np.clip(-cosines / now.usual, -1, 1) - _LEEWAY
        # A device of few steps has had little say in the heading, and may honestly oppose it.
        say = np.minimum(effort.steps / np.quantile(effort.steps, 0.75), 1)
        far = (now.usual - cosines) / (_DEVIATIONS * now.spread + 1e-9)
        say *= np.where(far > 1, np.minimum(far, 2), 0)
        return np.asarray(np.where(against > 0, np.minimum(against * say, _MOST), against))


def with_more(evidence: RealArray, opposing: RealArray) -> RealArray:
    """Return each device's evidence after one more look. It takes two looks to accuse."""
    return np.asarray(np.maximum(_EVIDENCE_KEPT * evidence + opposing, 0))


def turned(
    memories: Mapping[str, Mapping[str, Any]], step: RealArray | None, peers: Sequence[float]
) -> dict[str, Any]:
    """Return a round's memories after its step, and the cosines that it saw.

    Args:
        step: None if a doubted device is in it, which must not turn the heading its own way.
    """
    before = UpdateMomentum.recalled(memories)
    if step is not None:
        with np.errstate(over="ignore"):
            steps = np.asarray(_STEPS_KEPT * before.steps + step if before else step, np.float32)
        if np.isfinite(steps).all():
            before = replace(before, steps=steps) if before else UpdateMomentum(steps)
    return {**memories, **({_KEY: vars(before.after(peers))} if before else {})}
