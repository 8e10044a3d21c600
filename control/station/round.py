"""The base station's round, from one model to the next.

select -> train -> synchronise -> estimate the channel -> design -> transmit -> receive
       -> screen -> audit -> screen -> repeat -> aggregate -> step -> diagnose

`build` chooses the parts once, from the settings. Live and replayed rounds differ only in them.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from ..config.learning import Learning
from ..learning.trusted import Trusted
from ..messages.commands import Train
from ..messages.findings import RoundLog
from ..messages.records import ServerState
from ..schemes.scheme import Scheme
from ..screening.sgd_noise import LocalTraining
from .context import RoundContext
from .csi.estimator import ChannelEstimator
from .diagnosis.diagnosis import Diagnostician
from .integrity.aggregation import Aggregator
from .integrity.audit import Auditor
from .integrity.reputation import ReputationKeeper
from .integrity.screening import Screening
from .notes import Notes, SkippedError
from .outcome import Decision, RoundOutcome, concluded, skipped_by_policy, without_payload
from .pool.pool import DevicePool
from .radio.interface import AirInterface
from .server_optimiser import ServerOptimiser
from .uplink.access import Delivery, MultipleAccess


@dataclass(frozen=True)
class Parts:
    """What a round is made of, in the order in which an update meets them.

    Attributes:
        learning, rounds: They give each round's learning rate.
        open_radio: Yields a round's radio, which holds the synchroniser and the retry policy.
        auditor: None if the scheme has no audits.
    """

    learning: Learning
    rounds: int
    pool: DevicePool
    scheme: Scheme
    open_radio: Callable[[RoundContext], AbstractContextManager[AirInterface]]
    estimator: ChannelEstimator
    access: MultipleAccess
    screening: Screening
    auditor: Auditor | None
    aggregator: Aggregator
    optimiser: ServerOptimiser
    reputations: ReputationKeeper
    diagnostician: Diagnostician


def begin_round(
    parts: Parts,
    state: ServerState,
    index: int,
    available: Sequence[int],
    log: RoundLog,
    trusted: Trusted | None = None,
    gradient_norm: float | None = 1.0,
) -> RoundContext:
    """Have devices train. That comes first, so that the CSI is fresh when it is used."""
    rate = parts.learning.rate(index, parts.rounds)
    cohort = parts.pool.train(state, Train(index, state.model, rate), available, log)
    return RoundContext(
        index=index,
        state=replace(state, memories=cohort.memories),
        ready=cohort.ready,
        selected=cohort.selected,
        codec=cohort.codec,
        base=parts.scheme.base(state.model),
        training=LocalTraining(parts.learning, rate, len(state.model.weights), gradient_norm),
        trusted=trusted,
        log=log,
    )


def run_round(parts: Parts, context: RoundContext) -> RoundOutcome:
    """Take the trained devices' updates to the next model, and leave every transmitter muted."""
    with parts.open_radio(context) as radio:
        try:
            delivery = (
                radio.attempt(lambda: _receive(parts, radio, context)) if context.ready else None
            )
        except SkippedError as skipped:
            return skipped_by_policy(context, skipped.notes)
        decision = _decide(parts, radio, delivery, context) if delivery else None
        # A step that the radios denied is a failure, and not a round to skip.
        if decision is None or (radio.fault and not decision.aggregate.rows):
            return without_payload(context, radio.fault)
    outcome = concluded(context, decision, _step(parts, decision, context), parts.reputations)
    seen = decision.received, decision.recovery, outcome.after.known.link
    with context.log.timed("diagnose"):
        return replace(
            outcome, result=parts.diagnostician.diagnosed(outcome.result, *seen, context.log)
        )


def _receive(parts: Parts, radio: AirInterface, context: RoundContext) -> Delivery:
    """Make one attempt at receiving the devices' updates."""
    with context.log.timed("synchronise"):
        found = radio.acquire(list(context.ready))
    csi = parts.estimator.estimate(radio, found, context)
    notes = Notes(csi.history, csi.memories, found.findings)
    delivery = parts.access.deliver(radio, csi, notes, context)
    uplink = delivery.received.uplink
    notes = delivery.notes.with_findings(*radio.conclude(uplink, delivery.received.mse_predicted))
    history = notes.history.under(radio.link, rx=uplink.design.b.shape[-1])
    return replace(delivery, notes=replace(notes, history=history))


def _decide(
    parts: Parts, radio: AirInterface, delivery: Delivery, context: RoundContext
) -> Decision:
    """Judge the devices, with an audit and a repeat if they are called for, and aggregate."""
    received, notes, recovery, repeat = delivery.received, delivery.notes, delivery.recovery, None
    context.log.note_once(*notes.findings)
    verdict = parts.screening.screen(received, context)
    if parts.auditor:
        recovery = parts.auditor.audit(radio, received, verdict, context)
    if recovery:
        verdict = parts.screening.screen_decoded(verdict, received, recovery, context)
    needs_repeat = parts.aggregator.needs_repeat(received, verdict)
    if needs_repeat and (again := parts.access.repeat(radio, delivery, verdict.kept, context)):
        repeat, notes = again.received, again.notes
        context.log.note_once(*notes.findings)
    with context.log.timed("step"):
        aggregate = parts.aggregator.aggregate(received, repeat, verdict, notes.memories, context)
    return Decision(received, recovery, repeat, verdict, aggregate, notes)


def _step(parts: Parts, decision: Decision, context: RoundContext) -> ServerState:
    """Return the state once the server optimiser has acted on the aggregate, if there is one."""
    before, aggregate = context.state, decision.aggregate
    model, memories = before.model, aggregate.memories
    if aggregate.rows:
        with context.log.timed("step"):
            model, memories = parts.optimiser.step(model, aggregate.model, memories, context.index)
    return ServerState(model, before.reputations, memories, decision.notes.history)
