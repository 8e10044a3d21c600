"""Each update beside the momentum of the earlier rounds' updates."""

from dataclasses import replace

import numpy as np

from ....screening import thresholds
from ....screening.momentum import UpdateMomentum, with_more
from ..verdict import Observation, Verdict


def contrary_updates(verdict: Verdict, seen: Observation) -> Verdict:
    """Gather evidence from each update that is surely its device's own, and flag by it."""
    rows = [row for row, one in enumerate(verdict.assessments) if one.can_accuse]
    if not rows or (momentum := UpdateMomentum.recalled(seen.context.state.memories)) is None:
        return verdict
    known, reputations = [verdict.assessments[row] for row in rows], seen.reputations
    cosines = momentum.cosines(one.update for one in known)
    sgd = seen.context.training.noise(seen.declared.sizes[rows])
    opposing = momentum.opposing(cosines, cosines[[not one.suspect for one in known]], sgd)
    # An update that is hardly longer than its own noise may point anywhere.
    lengths = np.array([np.linalg.norm(one.update) for one in known])
    opposing = np.where(sgd.has_direction(lengths), opposing, opposing.clip(max=0))
    after = with_more(np.array([reputations[row].contrary for row in rows]), opposing)
    judged = {}
    for row, one, cosine, evidence in zip(rows, known, cosines, after, strict=True):
        sure = evidence > thresholds.CONTRARY and one.recovered is not False
        judged[row] = (
            replace(one, cosine=float(cosine), contrary=float(evidence))
            .measured(heading_cosine=cosine, contrary=evidence)
            .charged("contrary", cosine < 0 and evidence > thresholds.DOUBTFUL, sure)
        )
    return verdict.revised(judged)


def contrary_payloads(verdict: Verdict, seen: Observation) -> Verdict:
    """Doubt the payloads that seem to oppose the momentum, where they cannot be told apart."""
    momentum, codec = UpdateMomentum.recalled(seen.context.state.memories), seen.context.codec
    if momentum is None or all(one.can_accuse for one in verdict.assessments):
        return verdict
    span = codec.span(codec.parts - 1)  # One part is enough for a hint.
    along = codec.unrounded(momentum.steps)[span]
    length = float(np.linalg.norm(along)) * len(along) ** 0.5
    unmixing = seen.reception.unmixing(span, seen.reception.frame)
    cosines, scores = unmixing.departures(along / (length or 1.0))
    opposing = momentum.opposing(cosines, cosines, seen.context.training.noise(seen.declared.sizes))
    hints = thresholds.HINT_KEPT * np.array([one.hint for one in seen.reputations]) - scores
    judged = {
        row: replace(one, hint=float(hints[row]))
        .measured(hint=hints[row])
        .charged("contrary", opposing[row] > thresholds.DOUBTFUL, sure=False)
        for row, one in enumerate(verdict.assessments)
    }
    return verdict.revised(judged)
