"""The audit: when it is called, and how the devices' updates are recovered by HARQ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....dsp.receive.sic import stage_sinrs
from ...config import Config
from ...config.random_streams import RandomStream
from ...config.uplink import AuditSettings
from ...messages.findings import Code
from ...messages.wording import named
from ...screening.rules import AVERAGING
from ..context import RoundContext
from ..link.limits import MAX_CAPTURE_BYTES
from ..radio.harq import HarqResult, Recovery
from ..radio.interface import AirInterface, AuditPlan
from ..receiver.coherent import Reception
from ..receiver.output import ReceiverOutput
from .detectors.consistency import unchecked
from .sample import Sample, in_groups
from .verdict import Verdict


def sample_size(config: Config) -> int | None:
    """Return how many an audit draws; None for all, as when the rule needs each update."""
    return config.audit.devices if config.screening.rule in AVERAGING else None


@dataclass(frozen=True)
class Auditor:
    """Decides on an audit and carries it out. No device knew of it when it sent its payload.

    Attributes:
        size: See `sample_size`.
        widens: It asks the rest too if the payload cannot be checked against a sample.
        needing_rule: The name of the rule, if that needs each update.
        needs_feasible: A round whose design misses the SIC constraints is not audited.
        by_stage: Such a round was designed for a combiner at each stage of SIC.
        chance: Gives a round's generator for a choice that the devices must not foresee.
        by_chance: Returns whether `audit.probability` falls on a round.
    """

    settings: AuditSettings
    size: int | None
    min_sinr_db: float
    widens: bool
    needing_rule: str | None
    needs_feasible: bool
    by_stage: bool
    chance: Callable[[RandomStream, int], np.random.Generator]
    by_chance: Callable[[int], bool]

    def audit(
        self, radio: AirInterface, received: ReceiverOutput, verdict: Verdict, context: RoundContext
    ) -> Recovery | None:
        """Decode each device's update, or a sample's, if there is a reason to."""
        assert isinstance(received, Reception)
        if self.by_stage and context.index == 1 and received.uplink.design.feasible is False:
            context.log.note(Code.COMBINER_FOR_EACH_STAGE())
        reason = self._reason(received, verdict, context)
        wanted = self._plan(reason, received, verdict, context) if reason else None
        if (plan := radio.audit_plan(wanted)) is None:
            return None
        (budget, limit), results = self._budget(received), list[HarqResult]()
        last, fixed = received.uplink.parts[-1], received.fixed
        senders = last.declared.devices.tolist()

        def ask(groups: list[list[int]]) -> list[int]:
            """Decode more groups, and return the devices whose payloads are still unchecked."""
            for group in groups:
                sinrs = stage_sinrs(received.frame.only(group), fixed)
                left = budget - sum(result.symbols for result in results)
                results.append(radio.harq(last, sinrs, fixed, left, "An audit burst"))
            decoded = (pair for result in results for pair in result.decoded.items())
            if not self.widens or sum(len(one.decoded) for one in results) == len(senders):
                return []
            symbols = {device: received.codec.symbols(levels) for device, levels in decoded}
            return unchecked(received, symbols, context.base)

        with context.log.timed("audit"):
            doubtful, asked = ask(plan.groups), {k for group in plan.groups for k in group}
            if doubtful and (rest := [k for k in senders if k not in asked]):
                wider = plan._replace(groups=in_groups(received, rest, self.min_sinr_db))
                groups = (radio.audit_plan(wider) or plan).groups
                doubtful = ask([group for group in groups if asked.isdisjoint(group)])
        sampled = sum(map(len, (wanted or plan).groups))
        if sampled < len(senders) == sum(len(one.bits_per_symbol) for one in results):
            context.log.note(Code.AUDIT_WIDENED(sampled=sampled, all=len(senders)))
        if doubtful:
            context.log.note(Code.UNCHECKED(devices=named(sorted(doubtful))))
        if any(result.cut_short for result in results):
            context.log.note(Code.AUDIT_CUT_SHORT(limit=limit))
        if plan.reason == "needed":
            ratio = sum(result.symbols for result in results) / received.codec.symbol_count
            context.log.note(Code.DECODED_FOR_RULE(rule=self.needing_rule, ratio=ratio))
        unanswered = radio.unanswered(results)
        return Recovery.of(plan.reason, last.declared.devices, results, unanswered, plan.suspects)

    def _reason(self, received: Reception, verdict: Verdict, context: RoundContext) -> str | None:
        settings, index = self.settings, context.index
        if self.needs_feasible and received.uplink.design.feasible is False:
            return None
        reputations = (context.state.reputations[k] for k in received.uplink.declared.devices)
        due = [one for one in reputations if one.is_due(index)]
        if settings.every and index % settings.every == 0:
            return "scheduled"
        if self.by_chance(index):
            return "random"
        if not settings.on_suspicion:
            return None
        if any(one.suspensions for one in due):
            return "returning"
        if verdict.suspicious or due:
            return "suspicious"
        return "needed" if self.needing_rule and verdict.known != verdict.kept else None

    def _plan(
        self, reason: str, received: Reception, verdict: Verdict, context: RoundContext
    ) -> AuditPlan:
        rng = self.chance(RandomStream.SAMPLE, context.index)
        sample = Sample.of(received.uplink.declared.devices, verdict, self.size, rng, context)
        groups = in_groups(received, sample.suspects + sample.drawn, self.min_sinr_db)
        return AuditPlan(reason, groups, sample.suspects)

    def _budget(self, received: Reception) -> tuple[int, str]:
        """Return the most symbols that the audit may take, and the limit that says so."""
        asked, payload, codec = (
            self.settings.budget_payloads,
            received.uplink.payload,
            received.codec,
        )
        by_setting = round(asked * codec.symbol_count)
        by_memory = (
            MAX_CAPTURE_BYTES * codec.parts * payload.frame.capacity // (8 * payload.iq.size)
        )
        if by_setting <= by_memory:
            return by_setting, f"audit.budget_payloads = {asked:g}"
        return by_memory, f"the limit of {MAX_CAPTURE_BYTES / 2**30:g} GiB of IQ for an audit"
