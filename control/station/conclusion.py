"""Closing a round: its result, and the devices' new standing."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ..messages.records import ServerState, Uplink
from ..messages.results import DeviceResult, RoundResult
from ..messages.wording import named
from ..screening.momentum import DOUBTFUL, turned
from ..screening.reputation import Reputation
from .audit import Recovery
from .designing import designs_by_stage
from .receiver import Arrival, Reception
from .sample import sample_size
from .selection import snrs_db
from .stepping import Step
from .turn import Turn
from .verdict import Finding, Verdict

_NAMED_SINGLY = 4
_BY_STAGE = (
    "No feasible design has the paper's one f for all devices. Such rounds are designed for "
    "aggregation and audited with a combiner for each stage, in groups if need be."
)
_UNAUDITED = "suspicious, but the round was not audited"


@dataclass(frozen=True)
class Decision:
    """A finished round, as the base station knows it.

    Attributes:
        fault: What ended the last attempt of a round that failed.
    """

    after: ServerState
    result: RoundResult
    heard: Arrival | None = None
    recovery: Recovery | None = None
    repeat: Reception | None = None
    fault: Exception | None = None


def idle_result(
    index: int, before: ServerState, status: Literal["skipped", "failed"]
) -> RoundResult:
    """Return the result of a round in which nothing was received."""
    devices = tuple(DeviceResult(suspended=one.suspended(index)) for one in before.reputations)
    return RoundResult(
        round=index, status=status, model_sha256=before.model.sha256(), devices=devices
    )


def _standings(turn: Turn, uplink: Uplink | None = None) -> list[Reputation]:
    """Return the standings with what selection goes by. A turn counts even if the round fails."""
    reputations = list(turn.before.reputations)
    for device in turn.selected or ():
        reputations[device] = replace(reputations[device], selected_in=turn.index)
    if turn.selected and uplink:
        for device, snr_db in zip(uplink.declared.devices, snrs_db(uplink.estimate), strict=True):
            reputations[device] = reputations[device].sounded(float(snr_db))
    return reputations


def without_payload(turn: Turn, skipped: bool = False, fault: Exception | None = None) -> Decision:
    """Return the end of a round with no payload. Only a policy skips one; all else is failure."""
    before = turn.before
    memories = before.memories | turn.selection_memories
    after = replace(before, reputations=tuple(_standings(turn)), memories=memories)
    result = idle_result(turn.index, before, "skipped")
    result = result.model_copy(update={"selected": turn.selected})
    if skipped:
        after = replace(after, memories=turn.memories, known=turn.known)
        return Decision(after, result.model_copy(update={"feasible": False}))
    if all(one.suspended(turn.index) for one in before.reputations):
        turn.warnings.append("Every device is suspended.")
        return Decision(after, result)
    return Decision(after, result.model_copy(update={"status": "failed"}), fault=fault)


def _judged(reputation: Reputation, finding: Finding, turn: Turn) -> Reputation:
    """Return a device's record with what this round has shown of it."""
    rules, evidence, sampled = turn.config.screening, finding.evidence, sample_size(turn.config)
    if rules.rule == "none":
        return (
            replace(reputation, audited_in=turn.index, due=False)
            if finding.recovered
            else reputation
        )
    reputation = replace(
        reputation,
        contrary=round(evidence.get("contrary", reputation.contrary), 3),
        hint=round(evidence.get("hint", reputation.hint), 3),
    )
    if "unanswered" in evidence:
        reputation = replace(reputation, unanswered=reputation.unanswered + 1, due=True)
    elif finding.recovered:
        # A sample would take long to come back to a device that it has flagged.
        again = reputation.contrary > DOUBTFUL or bool(sampled and finding.reasons)
        reputation = replace(reputation, audited_in=turn.index, unanswered=0, hint=0.0, due=again)
    elif finding.recovered is False:
        reputation = replace(reputation, due=False)
    if finding.reasons:
        return reputation.flagged(turn.index, rules.suspend_after, rules.suspend_rounds)
    return reputation.cleared() if finding.recovered else reputation


def _notes(findings: Mapping[int, Finding]) -> Iterator[str]:
    """Yield what is left open about single devices; for more than a few, in one sentence."""
    groups: dict[tuple[str, str], list[int]] = {}
    for device, one in findings.items():
        if "unanswered" in one.evidence:
            note = "did not answer its audit", "did not answer their audit"
        elif one.reasons or one.recovered:
            continue
        elif one.recovered is False:
            note = "was not recovered", "were not recovered"
        elif one.doubted:
            note = f"looks {_UNAUDITED}", f"look {_UNAUDITED}"
        else:
            continue
        groups.setdefault(note, []).append(device)
    for (of_one, of_many), devices in groups.items():
        if len(devices) > _NAMED_SINGLY:
            yield f"{named(devices).capitalize()} {of_many}."
        else:
            yield from (f"Device {device} {of_one}." for device in devices)


def conclude(
    turn: Turn,
    heard: Arrival,
    recovery: Recovery | None,
    repeat: Reception | None,
    verdict: Verdict,
    step: Step,
) -> Decision:
    """Give each device its new standing, and sum the round up."""
    index, before, rules = turn.index, turn.before, turn.config.screening
    devices = list(idle_result(index, before, "skipped").devices)
    reputations, warnings = _standings(turn, heard.uplink), [*verdict.warnings, *step.warnings]
    for row, finding in enumerate(verdict.findings):
        device = int(heard.uplink.declared.devices[row])
        devices[device] = DeviceResult(
            sinr_db=10 * math.log10(max(heard.sinrs.get(device, 0), 1e-12)),
            recovered=finding.recovered,
            flagged=bool(finding.reasons),
            reasons=finding.reasons,
            included=row in step.rows,
            evidence=finding.evidence,
        )
        reputations[device] = _judged(reputations[device], finding, turn)
    warnings += _notes(dict(zip(heard.uplink.declared.devices, verdict.findings, strict=True)))
    without_f = turn.config.design.sic and heard.uplink.beams.feasible is False
    warnings += [_BY_STAGE] * (index == 1 and without_f and designs_by_stage(turn.config))
    result = RoundResult(
        round=index,
        status="done" if step.rows else "skipped",
        feasible=heard.uplink.beams.feasible,
        mse_predicted=heard.mse_predicted,
        step_from=step.source,
        model_sha256=step.model.sha256(),
        selected=turn.selected,
        audited=recovery is not None,
        audit_reason=recovery.audit.reason if recovery else None,
        payload_symbols=0 if heard.total is None else heard.codec.symbol_count,
        audit_symbols=recovery.symbols if recovery else 0,
        devices=tuple(devices),
        warnings=tuple(warnings),
    )
    memories = turn.memories
    if step.rows and rules.rule != "none":
        peers = (one.evidence.get("heading_cosine") for one in verdict.findings if not one.suspect)
        seen = [cosine for cosine in peers if cosine is not None]
        odd = any(verdict.findings[row].evidence.get("contrary", 0) > DOUBTFUL for row in step.rows)
        memories = turned(memories, None if odd else step.model.change_from(before.model), seen)
    after = ServerState(step.model, tuple(reputations), memories, turn.known)
    return Decision(after, result, heard, recovery, repeat)
