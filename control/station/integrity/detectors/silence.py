"""Devices that were silent: in an audit, or on subcarriers that inversion truncated."""

from dataclasses import replace

import numpy as np

from ....schemes.inversion import active_subcarriers
from ..verdict import Observation, Verdict


def unanswered_audits(verdict: Verdict, seen: Observation) -> Verdict:
    """Flag a device that has not answered two audits in a row."""
    assert seen.recovery is not None
    judged, reputations = {}, seen.reputations
    for row, one in enumerate(verdict.assessments):
        if seen.recovery.audit.unanswered[row] and not one.recovered:
            missed = reputations[row].unanswered + 1
            noted = replace(one, unanswered=True).measured(unanswered=missed)
            judged[row] = noted.charged("silent", missed > 1)
    return verdict.revised(judged)


def truncation(verdict: Verdict, seen: Observation) -> Verdict:
    """Measure the share of the subcarriers on which each device was silent. That is no fault."""
    parts = seen.received.uplink.parts
    silent = 1 - np.mean([active_subcarriers(part).mean(axis=1) for part in parts], axis=0)
    rows = enumerate(verdict.assessments)
    return verdict.revised({row: one.measured(truncated=silent[row]) for row, one in rows})
