"""What screening knows of each device, and what it was shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ....dsp.arrays import ComplexArray, RealArray
from ...config.poisoning import ScreeningSettings
from ...messages.findings import Finding
from ...messages.records import Declarations
from ...screening import thresholds
from ...screening.reputation import Reputation
from ..context import RoundContext
from ..radio.harq import Recovery
from ..receiver.coherent import Reception
from ..receiver.output import ReceiverOutput


def in_db(ratio: float) -> float:
    """Return a power ratio in dB, with a floor at -120."""
    return 10 * math.log10(max(ratio, 1e-12))


@dataclass(frozen=True)
class Assessment:
    """What is known of one device.

    Attributes:
        update: The best estimate of its update.
        noise: The expected energy of that estimate's error, if the updates are independent.
        bias: The most length that the others' updates can add to it, if they are alike.
        recovered: Its CRC passed; None unless an audit asked it.
        doubted: Something is odd about it, though not surely enough to accuse it.
        suspect: An audit picked it for a cause, so it does not say what is usual.
        unanswered: It sent no code in an audit, and the radios were not to blame.
        cosine: Of its update to the updates' momentum, if that was measured.
        contrary, hint: What its `Reputation` has now, if this round has added to them.
        evidence: The measurements behind all that, for the user.
    """

    update: RealArray
    noise: float
    bias: float
    recovered: bool | None = None
    reasons: tuple[str, ...] = ()
    doubted: bool = False
    suspect: bool = False
    unanswered: bool = False
    cosine: float | None = None
    contrary: float | None = None
    hint: float | None = None
    evidence: dict[str, float] = field(default_factory=dict)

    def clearer_than(self, ratio: float) -> bool:
        """Return whether the estimate's signal-to-error ratio is at least `ratio`."""
        return self._energy >= (1 + ratio) * self.noise

    @cached_property
    def _energy(self) -> float:
        return float(np.einsum("i,i", self.update, self.update, dtype=float))

    @property
    def can_accuse(self) -> bool:
        """Whether the estimate is surely its device's own."""
        return self._is_its_own(thresholds.BIAS_TO_ACCUSE)

    @property
    def stands_alone(self) -> bool:
        """Whether the estimate is good enough to build a step from."""
        return self._is_its_own(thresholds.BIAS_TO_USE)

    def _is_its_own(self, most_bias: float) -> bool:
        length = self._energy**0.5
        return self.clearer_than(thresholds.SINR_TO_ACCUSE) and self.bias <= most_bias * length

    def measured(self, **evidence: float) -> "Assessment":
        """Return the assessment with more evidence."""
        return replace(self, evidence=self.evidence | {k: float(v) for k, v in evidence.items()})

    def charged(self, reason: str, odd: bool, sure: bool = True) -> "Assessment":
        """Return the assessment with a doubt if `odd`, and with a reason if also `sure`."""
        new = (reason,) if sure and reason not in self.reasons else ()
        return replace(self, doubted=True, reasons=self.reasons + new) if odd else self


@dataclass(frozen=True)
class Verdict:
    """An assessment of each device that sent, in their order.

    Attributes:
        sum_disagrees: The payload is not the sum of the updates that the audit decoded.
        findings: What had to be taken on trust.
    """

    assessments: tuple[Assessment, ...]
    sum_disagrees: bool = False
    findings: tuple[Finding, ...] = ()

    @property
    def suspicious(self) -> bool:
        """Whether there is cause for an audit."""
        return any(one.doubted or one.reasons for one in self.assessments)

    @property
    def kept(self) -> list[int]:
        """The rows that belong in the step: not flagged, nor doubted after a failed audit."""
        return [
            row
            for row, one in enumerate(self.assessments)
            if not (one.reasons or (one.doubted and one.recovered is False))
        ]

    @property
    def known(self) -> list[int]:
        """Those of them whose updates are known one by one."""
        return [row for row in self.kept if self.assessments[row].stands_alone]

    def revised(self, by_row: Mapping[int, Assessment]) -> "Verdict":
        """Return the verdict with new assessments of some rows."""
        rows = enumerate(self.assessments)
        return replace(self, assessments=tuple(by_row.get(row, one) for row, one in rows))


@dataclass(frozen=True)
class Observation:
    """All that a detector may go by.

    Attributes:
        recovery: The audit, once there has been one.
        decoded: The symbols of each device whose CRC passed in it.
    """

    received: ReceiverOutput
    context: RoundContext
    rules: ScreeningSettings
    recovery: Recovery | None = None
    decoded: Mapping[int, ComplexArray] = field(default_factory=dict)

    @property
    def declared(self) -> Declarations:
        """What the devices have declared, with a row for each assessment."""
        return self.received.uplink.declared

    @property
    def reputations(self) -> list[Reputation]:
        """Each row's reputation before this round."""
        return [self.context.state.reputations[device] for device in self.declared.devices]

    @property
    def reception(self) -> Reception:
        """The coherent payload, for a detector that needs one."""
        assert isinstance(self.received, Reception)
        return self.received


Detector: TypeAlias = Callable[[Verdict, Observation], Verdict]
