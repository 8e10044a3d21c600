"""From the payload, and the audit if there is one, to a verdict on each device."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....dsp.receive.combining import is_crowded
from ...config.poisoning import ScreeningSettings
from ..context import RoundContext
from ..radio.harq import Recovery
from ..receiver.output import ReceiverOutput
from .verdict import Assessment, Detector, Observation, Verdict, in_db

_BEYOND_AUDITS = "scale", "power"  # Reasons that do not rest on an estimate of the update.


def soft_assessments(seen: Observation) -> list[Assessment]:
    """Begin with the estimate of each update that the payload alone gives."""
    reception, codec, scales = seen.reception, seen.context.codec, seen.declared.scales
    error = np.clip(reception.soft.error_var, 0, 1 - 1e-9)
    # In a crowd an estimate is mostly the others' updates, and says nothing however clear it looks.
    rows = (reception.leaks < 1) | (not is_crowded(reception.frame.gains))
    updates, shares = np.zeros((len(rows), codec.size), codec.real), (1 - error).astype(codec.real)
    for some in [rows] if codec.parts == 1 else np.flatnonzero(rows)[:, None]:
        unbiased = reception.soft.symbols[some, : codec.symbol_count] / shares[some, None]
        vectors = codec.vector(unbiased) * scales[some, None].astype(codec.real)
        updates[some] = vectors - seen.context.base
    noises = (codec.values * scales**2 * error / (1 - error)).tolist()
    biases = (codec.values**0.5 * scales * reception.leaks).tolist()
    sinrs_db = [in_db(1 / max(one, 1e-12) - 1) for one in reception.soft.error_var]
    return [
        Assessment(updates[row], noises[row], biases[row]).measured(
            weight=weight, soft_sinr_db=sinrs_db[row]
        )
        for row, weight in enumerate(seen.declared.weights)
    ]


def undecoded_assessments(seen: Observation) -> list[Assessment]:
    """Begin with devices that send coded updates. Each is in doubt until its CRC has passed."""
    codec = seen.context.codec
    undecoded = Assessment(np.zeros(codec.size, codec.real), math.inf, 0.0, doubted=True)
    return [undecoded.measured(weight=weight) for weight in seen.declared.weights]


def blind_assessments(seen: Observation) -> list[Assessment]:
    """Begin with nothing, under a scheme that tells no device apart."""
    return [Assessment(np.zeros(0), math.inf, math.inf)] * len(seen.declared.devices)


@dataclass(frozen=True)
class Screening:
    """Runs the detectors, in order.

    Attributes:
        begin: Gives the assessments that they start from.
        accuses: Otherwise they only measure.
    """

    begin: Callable[[Observation], list[Assessment]]
    on_payload: Sequence[Detector]
    on_audit: Sequence[Detector]
    rules: ScreeningSettings
    accuses: bool

    def screen(self, received: ReceiverOutput, context: RoundContext) -> Verdict:
        """Judge the devices by the payload alone."""
        with context.log.timed("screen"):
            seen = Observation(received, context, self.rules)
            return self._judged(Verdict(tuple(self.begin(seen))), seen, self.on_payload)

    def screen_decoded(
        self, first: Verdict, received: ReceiverOutput, recovery: Recovery, context: RoundContext
    ) -> Verdict:
        """Put the decoded updates in place of the estimates, and judge again."""
        with context.log.timed("screen"):
            decoded = {k: context.codec.symbols(levels) for k, levels in recovery.decoded.items()}
            seen = Observation(received, context, self.rules, recovery, decoded)
            rows = enumerate(first.assessments)
            verdict = first.revised({row: _audited(one, row, recovery, seen) for row, one in rows})
            return self._judged(verdict, seen, self.on_audit)

    def _judged(
        self, verdict: Verdict, seen: Observation, detectors: Sequence[Detector]
    ) -> Verdict:
        for detect in detectors:
            verdict = detect(verdict, seen)
        if self.accuses:
            return verdict
        return Verdict(tuple(replace(x, reasons=(), doubted=False) for x in verdict.assessments))


def _audited(first: Assessment, row: int, recovery: Recovery, seen: Observation) -> Assessment:
    """Return a device's assessment as an audit leaves it, before the detectors."""
    audit, device = recovery.audit, int(seen.declared.devices[row])
    after = replace(
        first,
        recovered=device in seen.decoded if audit.groups[row] >= 0 else None,
        reasons=tuple(reason for reason in first.reasons if reason in _BEYOND_AUDITS),
        suspect=bool(audit.suspects[row]),
    )
    if device not in seen.decoded:
        return after
    vector = seen.context.codec.vector(seen.decoded[device]) * float(seen.declared.scales[row])
    return replace(after, update=vector - seen.context.base, noise=0.0, bias=0.0, doubted=False)
