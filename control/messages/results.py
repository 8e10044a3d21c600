"""What a run reports. `model_dump()` of a `RunResult` is what `--json` prints."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

StepSource = Literal["air", "repeat", "soft", "decoded"]


class _Result(BaseModel):
    model_config = ConfigDict(frozen=True, protected_namespaces=())


BUDGET_PARTS = (
    "noise",
    "interference",
    "estimation",
    "ageing",
    "oscillators",
    "distortion",
    "unexplained",
)


class FindingResult(_Result):
    """Something that the user should know about a round. Its text is among the round's `warnings`.

    Attributes:
        code: Its kind, such as interference, weak-device or idle-panel.
        device, antenna: What it is about, if it is about one.
        cost_db: By how much the MSE would fall without that cause, if that is known.
    """

    code: str
    device: int | None = None
    antenna: int | None = None
    cost_db: float | None = None
    text: str


class DeviceResult(_Result):
    """One device in one round. What cannot be known is None.

    Attributes:
        sinr_db: At its own stage of SIC, measured on the payload's pilots.
        recovered: Its CRC passed; None unless an audit asked it.
        exact: What was recovered equals what it coded, bit for bit. This is scored on the truth.
        flagged: It is accused, for the `reasons` given: scale, power, norm, direction, contrary,
            two-faced, silent.
        included: Its update is part of this round's aggregate.
        evidence: The measurements behind the verdict.
        link_snr_db: Of a data symbol at one antenna, at the device's power limit and under random
            RIS phases.
        cfo_hz, timing_samples: Its offsets from the receiver, which it cancels; None without a
            closed loop.
        back_off_db: How far below its power limit it sent.
    """

    sinr_db: float | None = None
    recovered: bool | None = None
    exact: bool | None = None
    flagged: bool = False
    reasons: tuple[str, ...] = ()
    included: bool = False
    suspended: bool = False
    evidence: dict[str, float] = {}
    link_snr_db: float | None = None
    cfo_hz: float | None = None
    timing_samples: float | None = None
    back_off_db: float | None = None


class RoundResult(_Result):
    """One round.

    Attributes:
        status: Whether the model moved on; a skipped or failed round leaves it as it was.
        metric, ideal_metric: The task's metric on the test set, and the error-free twin's. Unless
            the task has its own, it is the accuracy, or the loss if there are no classes.
        backdoor_success: The share of triggered test examples of other classes that the model
            gives the backdoor's class; None without that attack.
        feasible: A design was found that holds every SIC constraint.
        mse_predicted: Lemma 2, for the design and the RIS states that were acknowledged.
        mse_measured: Mean of |estimated sum - true sum|^2 over the payload's symbols.
        mse_estimated: The base station's own measurement of that, without the truth.
        budget: The parts of `mse_estimated`, by the causes in BUDGET_PARTS; empty without it.
        ris_gain_db: By how much the MSE is lower than under random RIS phases.
        headroom_db: From the highest sample to the end of the converter's range.
        step_from: What the step was built from: the air's sum, the sum of a repeat without the
            flagged devices, soft estimates, or updates that an audit decoded.
        step_nmse: The applied step's error power, over that of the exact weighted mean of the
            included devices' updates.
        selected: The devices that were chosen to take part; None without `selection.devices`.
        audit_reason: scheduled, random, returning, suspicious, or needed by the rule.
        audit_symbols: The audit's air time, in the same unit as `payload_symbols`.
        resent_symbols: What was sent again of the payload, as packets had hit it, in that unit.
        air_time_s: The length of all the round's bursts, from the first beacon to the last audit.
    """

    round: int
    status: Literal["done", "skipped", "failed"]
    accuracy: float | None = None
    ideal_accuracy: float | None = None
    metric: float | None = None
    ideal_metric: float | None = None
    backdoor_success: float | None = None
    feasible: bool | None = None
    mse_predicted: float | None = None
    mse_measured: float | None = None
    mse_estimated: float | None = None
    budget: dict[str, float] = {}
    ris_gain_db: float | None = None
    headroom_db: float | None = None
    step_from: StepSource | None = None
    step_nmse: float | None = None
    model_sha256: str
    selected: tuple[int, ...] | None = None
    audited: bool = False
    audit_reason: str | None = None
    payload_symbols: int = 0
    audit_symbols: int = 0
    resent_symbols: int = 0
    air_time_s: float | None = None
    devices: tuple[DeviceResult, ...]
    warnings: tuple[str, ...] = ()
    findings: tuple[FindingResult, ...] = ()


class RunResult(_Result):
    """A run or a replay.

    Attributes:
        accuracy: Of the last round's model, from 0 to 1.
        ideal_accuracy: Of error-free averaging over the honest devices, from the same seed.
        metric, ideal_metric: The same for the task's metric.
        mode: shared-reference, free-running or sequential.
        folder: Where the traces are.
        warnings: What concerns the whole run, such as settings that have no effect.
        state_dict: The final model, for `load_state_dict`; after a run only, and not in JSON.
    """

    accuracy: float | None
    ideal_accuracy: float | None
    mode: str | None
    folder: str | None
    rounds: tuple[RoundResult, ...]
    warnings: tuple[str, ...] = ()
    metric: float | None = None
    ideal_metric: float | None = None
    state_dict: dict[str, Any] | None = Field(default=None, exclude=True, repr=False)


class ReplayResult(RunResult):
    """A replay, whose `rounds` were worked out again from the IQ.

    Attributes:
        recorded: The same rounds as the live run reported them.
        errors: One message for each round file that could not be replayed.
        exit_status: 2 if a file was bad, else 1 if a capture held no frame, else 0; not in JSON.
    """

    recorded: tuple[RoundResult, ...]
    errors: tuple[str, ...]
    exit_status: int = Field(default=0, exclude=True)
