"""Telling a payload that was sent too strongly from a channel that has changed.

The payload's pilots are set beside a snapshot through the same precoders: the estimate before it,
or an audit's pilots after it. More power lengthens one device's channel vector, and nothing else.
Ageing also turns the vectors, and changes the other devices' lengths, so those say how much to
allow for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .....dsp.arrays import RealArray
from .....dsp.receive.snapshot import ChannelSnapshot
from ....screening import thresholds
from ..verdict import Observation, Verdict, in_db


class Excess(NamedTuple):
    """Each device's power in the payload, over the most that another snapshot explains.

    Attributes:
        seen: If the channel stood still.
        proven: However it may have aged.
    """

    seen: RealArray
    proven: RealArray


def _ageing(payload: ChannelSnapshot, other: ChannelSnapshot) -> RealArray:
    """Return how much of each length's change may be the channel's own."""
    count, rx = payload.vectors.shape
    freedom = 2 * (rx - 1) * count + count - 1
    if not freedom:
        return np.full(count, np.inf)
    now, then = (np.linalg.norm(one.vectors, axis=1) + 1e-60 for one in (payload, other))
    # A channel in a fade moves as much as the others do.
    level = np.maximum(then, np.median(then))
    along = np.abs(np.sum(payload.vectors * other.vectors.conj(), axis=1)) / now
    turned = np.mean((then**2 - along**2) / level**2) / (2 * (rx - 1)) if rx > 1 else 0.0
    of_others = np.sort(np.abs(now - then) / level * (1 - np.eye(count)))
    stretched = (of_others[:, min((count + 1) // 2, count - 1)] / thresholds.MEDIAN_DEVIATION) ** 2
    known = np.median((payload.error_var + other.error_var) / level**2) / 2
    variance = np.maximum(np.maximum(turned, stretched) - known, 0)
    return np.asarray(stdtrit(freedom, thresholds.AGEING_CONFIDENCE) * np.sqrt(variance) * level)


def excess_power(payload: ChannelSnapshot, other: ChannelSnapshot) -> Excess:
    """Compare the payload's pilots with another snapshot of the same devices."""
    power = np.linalg.norm(payload.vectors, axis=1) ** 2
    error = thresholds.ESTIMATION_ERRORS * np.sqrt(payload.error_var + other.error_var)
    most = np.linalg.norm(other.vectors, axis=1) + error
    ratios = power / most**2
    # A change in the receiver's gain moves all devices alike, and accuses none.
    gain = max(1.0, float(np.sort(ratios)[(len(ratios) - 1) // 2]))
    return Excess(ratios / gain, power / (most + _ageing(payload, other)) ** 2 / gain)


def power_over_estimate(verdict: Verdict, seen: Observation) -> Verdict:
    """Judge the payload's power by the channel estimate from before it."""
    soft, limit = seen.reception.soft, thresholds.POWER_RATIO
    by_part = [excess_power(*pair) for pair in seen.reception.snapshots]
    pilots, proven = by_part[-1].seen, np.max([one.proven for one in by_part], axis=0)
    data = np.mean(np.abs(soft.symbols) ** 2, axis=1) / (soft.ceiling + 1e-30)
    judged = {
        row: one.measured(
            pilot_excess_db=in_db(pilots[row]),
            proven_excess_db=in_db(proven[row]),
            data_excess_db=in_db(data[row]),
        ).charged("power", max(pilots[row], data[row]) > limit, sure=proven[row] > limit)
        for row, one in enumerate(verdict.assessments)
    }
    return verdict.revised(judged)


def power_over_audit(verdict: Verdict, seen: Observation) -> Verdict:
    """Judge it by the pilots of the audit after it, which went through the same precoders."""
    assert seen.recovery is not None
    if seen.recovery.pilots is None:
        return verdict
    (devices, pilots), (payload, expected) = seen.recovery.pilots, seen.reception.snapshots[-1]
    rows, judged = [seen.reception.frame.streams.index(device) for device in devices], {}
    after, before = excess_power(payload.of_rows(rows), pilots), excess_power(payload, expected)
    # A channel may rise or fall between two snapshots, but seldom rises and falls back that far.
    peaks = np.minimum(after.seen, before.seen[rows]) / thresholds.AGEING_PEAK
    for row, proven in zip(rows, np.maximum(after.proven, peaks), strict=True):
        one = verdict.assessments[row]
        one = one.measured(proven_excess_db=max(in_db(proven), one.evidence["proven_excess_db"]))
        judged[row] = one.charged("power", proven > thresholds.POWER_RATIO)
    return verdict.revised(judged)
