"""Closing a round: its result, and the devices' new standing."""

import math
from typing import Literal

from ..config.model import ScreeningSettings
from ..messages.records import Carryover
from ..messages.results import DeviceResult, RoundResult
from ..screening.standing import Standing
from .audit import Recovery
from .receiver import Reception
from .stepping import Step
from .verdict import Verdict


def idle_result(index: int, before: Carryover, status: Literal["skipped", "failed"]) -> RoundResult:
    """Return the result of a round in which nothing was received."""
    devices = tuple(DeviceResult(suspended=one.suspended(index)) for one in before.standings)
    return RoundResult(
        round=index, status=status, model_sha256=before.model.sha256(), devices=devices
    )


def conclude(
    index: int,
    before: Carryover,
    heard: Reception,
    recovery: Recovery | None,
    verdict: Verdict,
    step: Step,
    rules: ScreeningSettings,
) -> tuple[tuple[Standing, ...], RoundResult]:
    """Return each device's new standing, and the round's result."""
    devices = list(idle_result(index, before, "skipped").devices)
    standings, warnings = list(before.standings), list(step.warnings)
    for row, finding in enumerate(verdict.findings):
        device = int(heard.uplink.declared.devices[row])
        devices[device] = DeviceResult(
            sinr_db=10 * math.log10(max(heard.sinrs[device], 1e-12)),
            recovered=finding.recovered,
            flagged=bool(finding.reasons),
            reasons=finding.reasons,
            included=row in step.rows,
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
    return tuple(standings), RoundResult(
        round=index,
        status="done" if step.rows else "skipped",
        feasible=heard.uplink.beams.feasible,
        mse_predicted=heard.mse_predicted,
        step_from=step.source,
        model_sha256=step.model.sha256(),
        audited=recovery is not None,
        audit_reason=recovery.audit.reason if recovery else None,
        payload_symbols=heard.codec.symbol_count,
        audit_symbols=recovery.symbols if recovery else 0,
        devices=tuple(devices),
        warnings=tuple(warnings),
    )
