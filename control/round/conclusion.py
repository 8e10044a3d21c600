"""Closing a round: its result, the devices' new standing, and scores against the truth."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...dsp.payload import Codec
from ...dsp.sic import Canceller
from ..config.model import Screening
from .receiver import Reception
from .records import Memory, Redundancy, Truth, Uplink
from .results import DeviceResult, RoundResult
from .verdict import Case


@dataclass(frozen=True)
class Hearing:
    """A received payload with its evidence, and the audit if there was one."""

    uplink: Uplink
    codec: Codec
    reception: Reception
    case: Case
    audit: Redundancy | None = None
    canceller: Canceller | None = None

    def audited(self, audit: Redundancy, canceller: Canceller) -> "Hearing":
        """Return the hearing with the audit taken into its case."""
        self.case.take_audit(canceller.decoded)
        return replace(self, audit=audit, canceller=canceller)


def idle_result(index: int, before: Memory, status: Literal["skipped", "failed"]) -> RoundResult:
    """Return the result of a round in which nothing was received."""
    devices = tuple(DeviceResult(suspended=one.suspended(index)) for one in before.standings)
    return RoundResult(
        round=index, status=status, model_sha256=before.model.sha256(), devices=devices
    )


def conclude(
    hearing: Hearing, index: int, before: Memory, rules: Screening
) -> tuple[Memory, RoundResult]:
    """Aggregate, and update each device's standing. This reads nothing of the truth."""
    model, included, warnings = hearing.case.aggregate()
    idle = idle_result(index, before, "skipped")
    devices, standings = list(idle.devices), list(before.standings)
    for row, finding in enumerate(hearing.case.findings):
        device = int(hearing.uplink.messages.devices[row])
        devices[device] = DeviceResult(
            sinr_db=10 * math.log10(max(hearing.reception.sinrs[device], 1e-12)),
            recovered=finding.recovered,
            flagged=bool(finding.reasons),
            reasons=tuple(finding.reasons),
            included=row in included,
            evidence=finding.evidence,
        )
        if finding.reasons:
            standing = standings[device]
            standings[device] = standing.flagged(index, rules.suspend_after, rules.suspend_rounds)
        elif finding.recovered:
            standings[device] = standings[device].cleared()
        elif finding.recovered is False:
            warnings.append(f"Device {device} was not recovered.")
        elif finding.doubted:
            warnings.append(f"Device {device} looks suspicious, but the round was not audited.")
    result = RoundResult(
        round=index,
        status="done" if included else "skipped",
        feasible=hearing.uplink.beams.feasible,
        mse_predicted=hearing.reception.mse_predicted,
        model_sha256=model.sha256(),
        audited=hearing.audit is not None,
        audit_reason=hearing.audit.reason if hearing.audit else None,
        payload_symbols=hearing.codec.symbol_count,
        audit_symbols=hearing.canceller.position if hearing.canceller else 0,
        devices=tuple(devices),
        warnings=tuple(warnings),
    )
    return Memory(model, tuple(standings)), result


def score(
    result: RoundResult, hearing: Hearing | None, truth: Truth | None, accuracy: float | None
) -> RoundResult:
    """Add the model's accuracy, and what only the truth can tell."""
    changes: dict[str, object] = {"accuracy": accuracy}
    if truth is not None:
        changes["ideal_accuracy"] = truth.ideal_accuracy
    if hearing and truth and truth.symbols is not None and truth.levels is not None:
        messages, devices = hearing.uplink.messages, list(result.devices)
        error = hearing.reception.total - messages.amplitudes @ truth.symbols
        decoded = hearing.canceller.decoded if hearing.canceller else {}
        for device, levels in zip(messages.devices.tolist(), truth.levels, strict=True):
            if device in decoded:
                exact = np.array_equal(hearing.codec.from_bits(decoded[device]), levels)
                devices[device] = devices[device].model_copy(update={"exact": exact})
        changes |= {"mse_measured": float(np.mean(np.abs(error) ** 2)), "devices": tuple(devices)}
    return result.model_copy(update=changes)
