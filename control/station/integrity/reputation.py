"""What a verdict leaves to later rounds: each device's reputation, and the updates' momentum."""

from dataclasses import dataclass, replace

from ...config.poisoning import ScreeningSettings
from ...learning.state import ModelState
from ...screening import thresholds
from ...screening.momentum import with_step
from ...screening.reputation import Reputation
from ...stages import Memories
from .aggregation import Aggregate
from .verdict import Assessment, Verdict


@dataclass(frozen=True)
class ReputationKeeper:
    """Brings screening's records up to date.

    Attributes:
        accuses: Otherwise it only notes who was audited.
        sampled: An audit asks only some of the devices.
    """

    rules: ScreeningSettings
    accuses: bool
    sampled: bool

    def after(self, before: Reputation, found: Assessment, index: int) -> Reputation:
        """Return a device's reputation with what a round has shown of it."""
        if not self.accuses:
            return replace(before, audited_in=index, due=False) if found.recovered else before
        now = replace(
            before,
            contrary=round(before.contrary if found.contrary is None else found.contrary, 3),
            hint=round(before.hint if found.hint is None else found.hint, 3),
        )
        if found.unanswered:
            now = replace(now, unanswered=now.unanswered + 1, due=True)
        elif found.recovered:
            # A sample would take long to come back to a device that it has flagged.
            again = now.contrary > thresholds.DOUBTFUL or bool(self.sampled and found.reasons)
            now = replace(now, audited_in=index, unanswered=0, hint=0.0, due=again)
        elif found.recovered is False:
            now = replace(now, due=False)
        if found.reasons:
            return now.flagged(index, self.rules.suspend_after, self.rules.suspend_rounds)
        return now.cleared() if found.recovered else now

    def with_momentum(
        self, memories: Memories, verdict: Verdict, aggregate: Aggregate, before: ModelState
    ) -> Memories:
        """Return the memories once a round's aggregate has been added to the momentum."""
        if not (self.accuses and aggregate.rows):
            return memories
        found = verdict.assessments
        cosines = [one.cosine for one in found if one.cosine is not None and not one.suspect]
        doubtful = any((found[row].contrary or 0) > thresholds.DOUBTFUL for row in aggregate.rows)
        return with_step(
            memories, None if doubtful else aggregate.model.change_from(before), cosines
        )
