"""Each update beside the others of its round, by norm and by direction."""

import numpy as np

from ....screening import thresholds
from ....screening.outliers import MIN_DEVICES, compare, out_of_line
from ..verdict import Assessment, Observation, Verdict


def _compared(verdict: Verdict, rows: list[int], seen: Observation) -> dict[int, Assessment]:
    """Compare the updates of some rows."""
    declared, rules, codec = seen.declared, seen.rules, seen.context.codec
    known = [verdict.assessments[row] for row in rows]
    updates = np.stack([one.update for one in known])
    found = compare(
        updates,
        np.array([one.noise for one in known]),
        codec.values * codec.rounding_var * declared.scales[rows] ** 2,
        seen.context.training.noise(declared.sizes[rows]),
        rules,
    )
    ratios = found.distance_ratios
    some_unasked = any(one.recovered is None for one in verdict.assessments)
    if some_unasked and any(one.recovered for one in known) and seen.received.total is not None:
        # By chance most of a sample may be poisoners, but the sum of all still tells the sides.
        total = codec.vector(seen.received.total) * declared.unit - seen.context.base
        along = updates @ total / (np.linalg.norm(updates, axis=1) + 1e-200)
        ratios = np.where(along > np.median(along), 1.0, ratios)
    clear = [one.can_accuse for one in known]
    # A comparison accuses only if most of the updates in it are clear.
    quorum, judged = 2 * sum(clear) > len(known) + 1, {}
    for n, (row, one) in enumerate(zip(rows, known, strict=True)):
        sure = quorum and clear[n] and one.recovered is not False
        norm, ratio = found.norm_ratios[n], ratios[n]
        judged[row] = (
            one.measured(walks=found.walks[n], norm_ratio=norm)
            .measured(distance=found.distances[n], distance_ratio=ratio)
            .charged("norm", out_of_line(norm, rules), sure)
            .charged("direction", ratio > rules.distance_ratio, sure)
        )
    return judged


def outliers(verdict: Verdict, seen: Observation) -> Verdict:
    """Compare the updates that are known well enough. Suspects join the others a few at a time."""
    rows = enumerate(verdict.assessments)
    known = [row for row, one in rows if one.clearer_than(thresholds.SINR_TO_SUSPECT)]
    suspects = [row for row in known if verdict.assessments[row].suspect]
    peers = [row for row in known if row not in suspects]
    if len(peers) < MIN_DEVICES:
        return verdict
    judged, few = dict[int, Assessment](), len(peers) // 3
    for first in range(0, len(suspects), few):
        judged |= _compared(verdict, peers + suspects[first : first + few], seen)
    return verdict.revised(judged | _compared(verdict, peers, seen))
