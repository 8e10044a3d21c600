"""Which devices send in a round. The built-in rules have the signature of a user's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....dsp.arrays import IntArray, RealArray
from ....dsp.channel.estimation import Estimate
from ...config.random_streams import RandomStream
from ...messages.findings import Code, RoundLog
from ...messages.records import ServerState
from ...messages.wording import named
from ...stages import Memories, Stage

# In cycles, the rounds that it takes to give every device a turn.
_LONGEST_WAIT, _STARVED = 4, 8


def at_random(candidates: IntArray, count: int, rng: np.random.Generator) -> IntArray:
    """Return any `count` of the candidates, each as likely as the next."""
    return rng.choice(candidates, count, replace=False)


def in_turn(candidates: IntArray, count: int, waited: IntArray) -> IntArray:
    """Return those that have waited longest.

    >>> in_turn(np.array([0, 2, 5]), 2, waited=np.array([1, 3, 2])).tolist()
    [2, 5]
    """
    return candidates[np.argsort(-waited, kind="stable")[:count]]


def by_channel(
    candidates: IntArray, count: int, waited: IntArray, snr_db: RealArray, round: int
) -> IntArray:
    """Return the strongest, after any that were never chosen or are overdue.

    Only a device that sends is measured, so an overdue turn also renews what is known of it.
    """
    due = (waited >= round) | (waited >= _LONGEST_WAIT * math.ceil(len(candidates) / count))
    return candidates[np.lexsort((-np.nan_to_num(snr_db, nan=-np.inf), -waited * due))[:count]]


SELECTIONS: dict[str, Callable[..., IntArray]] = {
    "random": at_random,
    "round-robin": in_turn,
    "channel": by_channel,
}


def snrs_db(estimate: Estimate) -> RealArray:
    """Return each device's SNR at one antenna, as a mean over all settings of the panel."""
    direct = np.mean(np.abs(estimate.H_d) ** 2, axis=(1, 2))
    by_panel = np.mean(np.abs(estimate.H_r) ** 2, axis=2) @ np.mean(np.abs(estimate.G) ** 2, axis=1)
    return np.asarray(10 * np.log10(np.maximum((direct + by_panel) / estimate.noise, 1e-30)))


def _checked(stage: Stage, answer: Any, candidates: Sequence[int], count: int) -> list[int]:
    try:
        numbers = [one.__index__() for one in answer if not isinstance(one, bool)]
        whole = len(numbers) == len(answer)
    except (AttributeError, TypeError):
        whole = False
    if not whole:
        raise stage.fault(f"returned {answer!r:.60}, not a list of device numbers")
    if strangers := sorted({*numbers} - {*candidates}):
        raise stage.fault(f"chose device {strangers[0]}, which is not among the candidates")
    if not 1 <= len({*numbers}) == len(numbers) <= count:
        raise stage.fault(f"returned {numbers!r:.60}, not 1 to {count} different devices")
    return sorted(numbers)


@dataclass(frozen=True)
class Selection:
    """Chooses `count` of the `devices` in each round."""

    stage: Stage
    count: int
    devices: int
    seed: int

    def choose(
        self, candidates: list[int], state: ServerState, index: int, log: RoundLog
    ) -> tuple[list[int], Memories]:
        """Return those that take part in a round, and the memories after the choice."""
        memories, count = dict(state.memories), min(self.count, len(candidates))
        if not candidates:
            return [], memories
        reputations = [state.reputations[device] for device in candidates]
        waited = np.array([index - one.selected_in for one in reputations])
        answer = self.stage(
            memories,
            np.array(candidates),
            count,
            waited=waited,
            snr_db=np.array([one.snr_db for one in reputations], float),
            round=index,
            rng=RandomStream.SELECTION.generator(self.seed, index),
        )
        chosen = _checked(self.stage, answer, candidates, count)
        patience = _STARVED * math.ceil(self.devices / self.count)
        overdue = [k for k, wait in zip(candidates, waited, strict=True) if wait % patience == 0]
        if self.stage.is_own and (starved := [k for k in overdue if k not in chosen]):
            log.note(Code.STARVED(devices=named(starved), rounds=patience))
        return chosen, memories
