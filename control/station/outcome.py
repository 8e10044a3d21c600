"""Closing a round: its result, and the state that it leaves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from ..learning.state import ModelState
from ..messages.findings import Code, Finding
from ..messages.records import ServerState
from ..messages.results import DeviceResult, RoundResult
from ..messages.wording import named
from ..screening.reputation import Reputation
from .context import RoundContext
from .integrity.aggregation import Aggregate
from .integrity.reputation import ReputationKeeper
from .integrity.verdict import Assessment, Verdict, in_db
from .notes import Notes
from .pool.selection import snrs_db
from .radio.harq import Recovery
from .receiver.output import ReceiverOutput

_NAMED_SINGLY = 4
_ONE, _MANY = (
    {"their": "its", "were": "was", "look": "looks"},
    {"their": "their", "were": "were", "look": "look"},
)


@dataclass(frozen=True)
class RoundOutcome:
    """A finished round, as the base station knows it. Its findings are in its log.

    Attributes:
        averaged: The model plus the aggregate, before the server optimiser.
        fault: What ended the last attempt of a round that failed.
    """

    after: ServerState
    result: RoundResult
    received: ReceiverOutput | None = None
    recovery: Recovery | None = None
    repeat: ReceiverOutput | None = None
    averaged: ModelState | None = None
    fault: Exception | None = None


@dataclass(frozen=True)
class Decision:
    """What a round made of the devices' updates.

    Attributes:
        repeat: The payload once more, without the flagged devices.
        notes: The attempt's, with what the repeat has added.
    """

    received: ReceiverOutput
    recovery: Recovery | None
    repeat: ReceiverOutput | None
    verdict: Verdict
    aggregate: Aggregate
    notes: Notes


def idle_result(
    index: int, before: ServerState, status: Literal["skipped", "failed"]
) -> RoundResult:
    """Return the result of a round in which nothing was received."""
    devices = tuple(DeviceResult(suspended=one.suspended(index)) for one in before.reputations)
    return RoundResult(
        round=index, status=status, model_sha256=before.model.sha256(), devices=devices
    )


def _after_selection(context: RoundContext, received: ReceiverOutput | None) -> list[Reputation]:
    """Return the reputations with what selection goes by. A turn counts even if the round fails."""
    reputations = list(context.state.reputations)
    for device in context.selected or ():
        reputations[device] = replace(reputations[device], selected_in=context.index)
    if context.selected and received:
        uplink = received.uplink
        devices = uplink.declared.devices.tolist()
        if uplink.estimate is None:  # Without a sounding, the payload's pilots tell.
            snrs = [in_db(received.sinrs[k] / len(uplink.design.b)) for k in devices]
        else:
            snrs = snrs_db(uplink.estimate).tolist()
        for device, snr_db in zip(devices, snrs, strict=True):
            reputations[device] = reputations[device].sounded(snr_db)
    return reputations


def without_payload(context: RoundContext, fault: Exception | None) -> RoundOutcome:
    """Return the end of a round that has failed, unless every device was suspended."""
    state, index = context.state, context.index
    idle = all(one.suspended(index) for one in state.reputations)
    if idle:
        context.log.note(Code.ALL_SUSPENDED())
    result = idle_result(index, state, "skipped" if idle else "failed")
    after = replace(state, reputations=tuple(_after_selection(context, None)))
    return RoundOutcome(
        after, result.model_copy(update={"selected": context.selected}), fault=fault
    )


def skipped_by_policy(context: RoundContext, notes: Notes) -> RoundOutcome:
    """Return the end of a round in which a policy had no device send."""
    context.log.note_once(*notes.findings)
    reputations = tuple(_after_selection(context, None))
    after = ServerState(context.state.model, reputations, notes.memories, notes.history)
    result = idle_result(context.index, context.state, "skipped")
    changes = {"selected": context.selected, "feasible": False}
    return RoundOutcome(after, result.model_copy(update=changes))


def _left_open(assessments: Mapping[int, Assessment]) -> Iterator[Finding]:
    """Yield what is left open about single devices; for more than a few, in one finding."""
    groups: dict[Code, list[int]] = {}
    for device, one in assessments.items():
        if one.unanswered:
            groups.setdefault(Code.UNANSWERED, []).append(device)
        elif not one.reasons and one.recovered is False:
            groups.setdefault(Code.NOT_RECOVERED, []).append(device)
        elif not one.reasons and one.recovered is None and one.doubted:
            groups.setdefault(Code.UNAUDITED, []).append(device)
    for code, devices in groups.items():
        if len(devices) > _NAMED_SINGLY:
            yield code(None, devices=named(devices).capitalize(), **_MANY)
        else:
            yield from (code(device, devices=f"Device {device}", **_ONE) for device in devices)


def concluded(
    context: RoundContext, decision: Decision, stepped: ServerState, keeper: ReputationKeeper
) -> RoundOutcome:
    """Give each device its new reputation, and sum the round up.

    Args:
        stepped: The state after the server optimiser's step, with the reputations as they were.
    """
    received, recovery, aggregate = decision.received, decision.recovery, decision.aggregate
    senders = received.uplink.declared.devices.tolist()
    assessments = dict(zip(senders, decision.verdict.assessments, strict=True))
    context.log.note(*decision.verdict.findings, *aggregate.findings, *_left_open(assessments))
    devices = [DeviceResult(suspended=x.suspended(context.index)) for x in stepped.reputations]
    reputations = _after_selection(context, received)
    for row, (device, one) in enumerate(assessments.items()):
        devices[device] = DeviceResult(
            sinr_db=in_db(received.sinrs.get(device, 0)),
            recovered=one.recovered,
            flagged=bool(one.reasons),
            reasons=one.reasons,
            included=row in aggregate.rows,
            evidence=one.evidence,
        )
        declared = replace(reputations[device], size=int(received.uplink.declared.sizes[row]))
        reputations[device] = keeper.after(declared, one, context.index)
    result = RoundResult(
        round=context.index,
        status="done" if aggregate.rows else "skipped",
        feasible=received.uplink.design.feasible,
        mse_predicted=received.mse_predicted,
        step_from=aggregate.source,
        model_sha256=stepped.model.sha256(),
        selected=context.selected,
        audited=recovery is not None,
        audit_reason=recovery.audit.reason if recovery else None,
        payload_symbols=received.codec.symbol_count if received.uplink.payload.iq.size else 0,
        audit_symbols=recovery.symbols if recovery else 0,
        resent_symbols=sum(
            one.frame.capacity for part in received.uplink.parts for one in part.payload.resent
        ),
        devices=tuple(devices),
    )
    memories = keeper.with_momentum(
        stepped.memories, decision.verdict, aggregate, context.state.model
    )
    after = replace(stepped, reputations=tuple(reputations), memories=memories)
    return RoundOutcome(after, result, received, recovery, decision.repeat, aggregate.model)
