"""Whom an audit asks, and in which groups they answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...dsp.receive.sic import MAX_SINR, stage_sinrs
from ..config import Config
from ..config.random_streams import RandomStream
from ..screening.outliers import MIN_DEVICES
from ..screening.rules import AVERAGING
from .frames import FEW
from .receiver import Reception
from .turn import Turn
from .verdict import Verdict

_ALWAYS_TOGETHER = 4


def audit_chance(turn: Turn, purpose: RandomStream) -> np.random.Generator:
    """Return the generator for a choice that the devices must not foresee."""
    config = turn.config
    secret = config.audit.secret
    if config.radios.front_end == "hardware" if secret is None else secret:
        return np.random.default_rng()
    return purpose.generator(config.seed, turn.index)


def sample_size(config: Config) -> int | None:
    """Return how many an audit draws; None for all, as when the rule needs each update."""
    return config.audit.devices if config.screening.rule in AVERAGING else None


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
    def of(cls, turn: Turn, heard: Reception, verdict: Verdict) -> "Sample":
        """Ask all that are due or doubted, and fill the sample up.

        Up to a third of it are those that the payloads hint at. At least a third is drawn: half
        by chance alone, so that no device is ever safe, and half from those that waited longest.
        """
        devices, size = heard.uplink.declared.devices, sample_size(turn.config)
        reputations = [turn.before.reputations[k] for k in devices]
        rng, findings = audit_chance(turn, RandomStream.SAMPLE), verdict.findings
        waited = turn.index - np.array([one.audited_in for one in reputations])
        by_wait = np.argsort(-waited - rng.random(len(devices))).tolist()
        due = [
            row
            for row in by_wait
            if reputations[row].is_due(turn.index) or findings[row].doubted or findings[row].reasons
        ]
        rest = [row for row in by_wait if row not in due]
        if size is None or size >= len(devices) or len(rest) <= max(size // 3, MIN_DEVICES):
            return cls(devices[due + rest].tolist(), [])
        open_places = max(size - len(due) - (least := max(size // 3, MIN_DEVICES)), 0)
        hints = {row: findings[row].evidence.get("hint", 0.0) for row in rest}
        hinted = [row for row in sorted(rest, key=lambda row: -hints[row]) if hints[row] > 0]
        hinted = hinted[: min(size // 3, open_places)]
        rest, count = [row for row in rest if row not in hinted], least + open_places - len(hinted)
        anyone = rng.choice(rest[count // 2 :], count - count // 2, replace=False)
        return cls(devices[[*rest[: count // 2], *anyone]].tolist(), devices[due + hinted].tolist())


def in_groups(heard: Reception, devices: Sequence[int], min_sinr_db: float) -> list[list[int]]:
    """Split devices into the groups that answer at once, the first of them first.

    The first to be decoded must be heard over all the others in its group, so past one device for
    each antenna a larger group takes longer than two. Of the sizes that leave each device
    `min_sinr_db`, or come closest, this takes the one with the least air time.
    """
    count, rx, wanted = len(devices), heard.frame.gains.shape[-2], 10 ** (min_sinr_db / 10)

    def lowest(group: Sequence[int]) -> float:
        return max(min(stage_sinrs(heard.frame.only(group), heard.fixed).values()), 1e-9)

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
