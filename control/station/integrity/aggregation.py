"""From a verdict to the aggregate: which signal it can be built from, and building it."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ....dsp.arrays import RealArray
from ....dsp.receive.combining import zero_forced
from ...learning.state import ModelState
from ...messages.findings import Code, Finding
from ...messages.records import Declarations
from ...messages.results import StepSource
from ...schemes.scheme import Scheme
from ...screening import thresholds
from ...screening.outliers import MIN_DEVICES
from ...screening.rules import fewest_updates, median
from ...stages import Memories, Stage
from ..context import RoundContext
from ..receiver.coherent import Reception
from ..receiver.output import ReceiverOutput
from .verdict import Verdict


@dataclass(frozen=True)
class Aggregate:
    """The model plus the aggregate of some rows of the verdict, which is FedAvg's next model.

    Attributes:
        memories: The round's, with what the rule or the scheme has added.
    """

    model: ModelState
    rows: list[int]
    source: StepSource | None
    memories: Memories
    findings: tuple[Finding, ...] = ()


class Aggregator(Protocol):
    """Builds the aggregate."""

    def needs_repeat(self, received: ReceiverOutput, verdict: Verdict) -> bool:
        """Return whether the devices that are kept must send again, without the others."""

    def aggregate(
        self,
        received: ReceiverOutput,
        repeat: ReceiverOutput | None,
        verdict: Verdict,
        memories: Memories,
        context: RoundContext,
    ) -> Aggregate:
        """Return the aggregate of the devices that the verdict keeps."""


def _moved(
    model: ModelState, change: RealArray, declared: Declarations, rows: list[int], robust: bool
) -> ModelState:
    """Return the model after a change, with the buffers of these rows' devices."""
    buffers = declared.buffers[rows]
    # Buffers are not screened, so a median keeps one device from steering them.
    if robust and len(rows) >= MIN_DEVICES:
        merged = np.median(buffers, axis=0)
    else:
        merged = np.average(buffers, axis=0, weights=declared.sizes[rows])
    with np.errstate(over="ignore"):
        return ModelState((model.weights + change).astype(np.float32), merged.astype(np.float64))


def _decoded(
    scheme: Scheme, received: ReceiverOutput, memories: Memories, context: RoundContext
) -> RealArray:
    """Return the change to the model that a scheme makes of a payload."""
    vector = scheme.decode(received.received(context.log), context.codec, memories, context.index)
    return np.asarray(vector - context.base)


@dataclass(frozen=True)
class SumAggregator:
    """For a scheme that tells no device apart, and so has only its payload. See `Aggregator`."""

    scheme: Scheme

    def needs_repeat(self, received: ReceiverOutput, verdict: Verdict) -> bool:
        return False

    def aggregate(
        self,
        received: ReceiverOutput,
        repeat: ReceiverOutput | None,
        verdict: Verdict,
        memories: Memories,
        context: RoundContext,
    ) -> Aggregate:
        declared, memories = received.uplink.declared, dict(memories)
        change = _decoded(self.scheme, received, memories, context)
        rows = np.flatnonzero(declared.amplitudes).tolist()
        model = _moved(context.state.model, change, declared, rows, robust=False)
        self.scheme.decoder.check_finite(model)
        return Aggregate(model, rows, "air", memories)


def _is_their_mean(declared: Declarations) -> bool:
    """Return whether no device's amplitude was held down, as one with a wild scale's is."""
    shares = declared.scales * declared.sizes / declared.sizes.sum()
    return bool(np.allclose(declared.amplitudes * declared.unit, shares, rtol=1e-6, atol=0))


def _sum_serves(received: ReceiverOutput, verdict: Verdict) -> bool:
    """Return whether the payload is the mean of just the devices that are kept."""
    everyone = len(verdict.kept) == len(verdict.assessments)
    sound = received.total is not None and not verdict.sum_disagrees
    return everyone and sound and _is_their_mean(received.uplink.declared)


def _salvaged(
    received: ReceiverOutput, verdict: Verdict, base: RealArray | float
) -> dict[int, RealArray]:
    """Return the kept rows' updates that the payload gives without bias, though with noise."""
    declared, codec, count = received.uplink.declared, received.codec, len(verdict.assessments)
    if not isinstance(received, Reception) or received.frame.gains.shape[-2] < count:
        return {}
    symbols, error = np.empty((count, codec.symbol_count), np.complex64), np.zeros(1)
    for span, frame in received.frames():
        found, variance = zero_forced(frame, declared.amplitudes)
        symbols[:, span], error = found[:, : span.stop - span.start], error + variance / codec.parts
    updates = codec.vector(symbols) * declared.scales[:, None] - base
    noises = codec.values * declared.scales**2 * error
    estimates = {
        row: replace(verdict.assessments[row], update=updates[row], noise=noises[row])
        for row in verdict.kept
    }
    least = thresholds.SINR_TO_SALVAGE
    return {row: one.update for row, one in estimates.items() if one.clearer_than(least)}


@dataclass(frozen=True)
class RuleAggregator:
    """For a scheme whose devices are screened. See `Aggregator`.

    A sum from the air is used when just the right devices are in it and the rule averages.
    Otherwise the rule combines the updates one by one. If they are not known, a sum stands in.

    Attributes:
        averages: The air's own sum is the rule's answer.
        attackers: How many the rule is to withstand.
        robust: The buffers are merged so that one device cannot steer them.
    """

    scheme: Scheme
    rule: Stage
    averages: bool
    attackers: int
    robust: bool

    def needs_repeat(self, received: ReceiverOutput, verdict: Verdict) -> bool:
        return not _sum_serves(received, verdict) and verdict.known != verdict.kept

    def aggregate(
        self,
        received: ReceiverOutput,
        repeat: ReceiverOutput | None,
        verdict: Verdict,
        memories: Memories,
        context: RoundContext,
    ) -> Aggregate:
        model, declared, kept = context.state.model, received.uplink.declared, verdict.kept
        summed = received if _sum_serves(received, verdict) else None
        if summed is None and repeat is not None and _is_their_mean(repeat.uplink.declared):
            summed = repeat
        if not (summed and self.averages):
            known = {row: verdict.assessments[row].update for row in verdict.known}
            if len(known) < len(kept):
                known = _salvaged(received, verdict, context.base) | known
            if known and (len(known) == len(kept) or not summed):
                return self._by_rule(known, verdict, declared, memories, context)
        if summed is None:
            return Aggregate(model, [], None, memories, (Code.NONE_SEPARABLE(),))
        change = _decoded(self.scheme, summed, memories, context)
        findings = () if self.averages else (Code.AVERAGED_INSTEAD(rule=self.rule.name),)
        moved = _moved(model, change, declared, kept, self.robust)
        return Aggregate(moved, kept, "air" if summed is received else "repeat", memories, findings)

    def _by_rule(
        self,
        known: dict[int, RealArray],
        verdict: Verdict,
        declared: Declarations,
        memories: Memories,
        context: RoundContext,
    ) -> Aggregate:
        """Combine the updates that are known one by one."""
        rule, rows, memories, trusted = self.rule, sorted(known), dict(memories), context.trusted
        updates = np.stack([known[row] for row in rows], dtype=float)
        weights = declared.sizes[rows] / declared.sizes[rows].sum()
        attackers = max(self.attackers - (len(verdict.assessments) - len(verdict.kept)), 0)
        left_out = declared.devices[sorted({*verdict.kept} - {*rows})].tolist()
        findings = [Code.INSEPARABLE(device) for device in left_out]
        if len(rows) < (fewest := fewest_updates(rule.name, attackers)):
            findings.append(Code.TOO_FEW_UPDATES(rule=rule.name, needed=fewest, count=len(rows)))
            change = median(updates, weights)
        else:
            offered = {
                "attackers": attackers,
                "devices": declared.devices[rows],
                "trusted": trusted,
            }
            change, rows = self._checked(rule(memories, updates, weights, **offered), rows, updates)
            if trusted and trusted.diverged:
                findings.append(Code.TRUSTED_DIVERGED())
        if not rows:
            findings.append(Code.ALL_LEFT_OUT(rule=rule.name))
            return Aggregate(context.state.model, [], None, memories, tuple(findings))
        model = _moved(context.state.model, change, declared, rows, self.robust)
        rule.check_finite(model)
        exact = all(verdict.assessments[row].recovered for row in rows)
        return Aggregate(model, rows, "decoded" if exact else "soft", memories, tuple(findings))

    def _checked(
        self, answer: object, rows: list[int], updates: RealArray
    ) -> tuple[RealArray, list[int]]:
        """Return the rule's step, and those of the rows that it used."""
        rule = self.rule
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]):
            answer, chosen = answer[0], np.atleast_1d(answer[1]).tolist()
            if (rule.is_own and not chosen) or any(
                type(one) is not int or not 0 <= one < len(rows) for one in chosen
            ):
                raise rule.fault(f"returned the rows {chosen}, not some of 0 to {len(rows) - 1}")
            rows = [rows[one] for one in sorted(set(chosen))]
        return rule.numbers("the step", answer, float, updates.shape[1]), rows
