"""Whom an audit asks, and in which groups they answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import IntArray
from ....dsp.receive.sic import MAX_SINR, stage_sinrs
from ...screening.outliers import MIN_DEVICES
from ..context import RoundContext
from ..link.frames import FEW
from ..receiver.coherent import Reception
from .verdict import Verdict

_ALWAYS_TOGETHER = 4


@dataclass(frozen=True)
class Sample:
    """The devices that an audit asks.

    Attributes:
        drawn: Those that chance chose, or all. Most of them are honest if most devices are.
        suspects: Those that were picked for a cause.
    """

    drawn: list[int]
    suspects: list[int]

    @classmethod
    def of(
        cls,
        devices: IntArray,
        verdict: Verdict,
        size: int | None,
        rng: np.random.Generator,
        context: RoundContext,
    ) -> "Sample":
        """Ask all that are due or doubted, and fill the sample up.

        Up to a third of it are those that the payloads hint at. At least a third is drawn: half
        by chance alone, so that no device is ever safe, and half from those that waited longest.

        Args:
            size: How many to ask; None for all.
        """
        reputations, found = [context.state.reputations[k] for k in devices], verdict.assessments
        waited = context.index - np.array([one.audited_in for one in reputations])
        by_wait = np.argsort(-waited - rng.random(len(devices))).tolist()
        due = [
            row
            for row in by_wait
            if reputations[row].is_due(context.index) or found[row].doubted or found[row].reasons
        ]
        rest = [row for row in by_wait if row not in due]
        if size is None or size >= len(devices) or len(rest) <= max(size // 3, MIN_DEVICES):
            return cls(devices[due + rest].tolist(), [])
        open_places = max(size - len(due) - (least := max(size // 3, MIN_DEVICES)), 0)
        hints = {row: found[row].hint or 0.0 for row in rest}
        hinted = [row for row in sorted(rest, key=lambda row: -hints[row]) if hints[row] > 0]
        hinted = hinted[: min(size // 3, open_places)]
        rest, count = [row for row in rest if row not in hinted], least + open_places - len(hinted)
        anyone = rng.choice(rest[count // 2 :], count - count // 2, replace=False)
        return cls(devices[[*rest[: count // 2], *anyone]].tolist(), devices[due + hinted].tolist())


def in_groups(reception: Reception, devices: Sequence[int], min_sinr_db: float) -> list[list[int]]:
    """Split devices into the groups that answer at once, the first of them first.

    The first to be decoded must be reception over all the others in its group, so past one device
    for each antenna a larger group takes longer than two. Of the sizes that leave each device
    `min_sinr_db`, or come closest, this takes the one with the least air time.
    """
    count, rx, wanted = len(devices), reception.frame.gains.shape[-2], 10 ** (min_sinr_db / 10)

    def lowest(group: Sequence[int]) -> float:
        return max(min(stage_sinrs(reception.frame.only(group), reception.fixed).values()), 1e-9)

    def cost(groups: list[list[int]]) -> tuple[int, float]:
        sinrs = np.minimum([lowest(group) for group in groups], MAX_SINR)
        short_db = max(min_sinr_db - 10 * math.log10(sinrs.min()), 0)
        return math.ceil(short_db / 3), float(np.sum(1 / np.log1p(sinrs)))

    together = [sorted(devices)]
    if count <= _ALWAYS_TOGETHER or (count <= FEW and lowest(together[0]) >= wanted):
        return together
    sizes = (2 * rx, 3 * rx // 2, rx, max(rx // 2, 1))
    parts = sorted({-(-count // min(size, 2 * FEW)) for size in sizes})
    plans = [[sorted(one.tolist()) for one in np.array_split(devices, n)] for n in parts]
    return min(plans, key=cost) if len(plans) > 1 else plans[0]
