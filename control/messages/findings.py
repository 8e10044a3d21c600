"""What can go wrong in a round. Each kind has a code, and is worded here and nowhere else."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import Enum, unique

from .results import FindingResult

_OTHERWISE = "With these settings the round would have transmitted differently: "


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about a round. A result's `warnings` are its text.

    Attributes:
        device, antenna: What it is about, if it is about one.
        cause: Its public code, where that is not the one of its kind.
        cost_db: By how much the MSE would fall without it.
    """

    code: "Code"
    device: int | None
    text: str
    antenna: int | None = None
    cause: str | None = None
    cost_db: float | None = None

    def costing(self, cost_db: float | None, advice: str, what: str = "That") -> "Finding":
        """Return the finding with its cost, if that is known, and what to do."""
        cost = "" if cost_db is None else f" {what} costs {cost_db:.1f} dB of MSE."
        return replace(self, text=f"{self.text}{cost} {advice}", cost_db=cost_db)

    def result(self) -> FindingResult:
        """Return it as a round's result holds it."""
        code = self.cause or _SHARED_CODES.get(self.code, self.code.name.lower().replace("_", "-"))
        about = {"device": self.device, "antenna": self.antenna, "cost_db": self.cost_db}
        return FindingResult.model_validate({"code": code, "text": self.text} | about)


@unique
class Code(Enum):
    """The kinds of finding. Call one with the values of its wording.

    >>> Code.DIVERGED(device=2).text
    'Training diverged on device 2.'
    """

    # The devices
    DIVERGED = "Training diverged on device {device}."
    ABSENT = "{devices} missed the round: {why}."
    NOT_STARTED = "Device {device} could not start to transmit: {why}."
    OTHER_DATA = "Device {device} holds other data than in earlier rounds."
    ALL_SUSPENDED = "Every device is suspended."
    STARVED = (
        "selection.rule has passed over {devices} for {rounds} rounds or more, so the model does "
        "not learn from all the data."
    )

    # A user's model and training
    NOT_TRAINED = (
        "Task.train left the model's trainable parameters as they were, and returned none."
    )
    RETURNED_UNUSED = (
        "Task.train trained the model and also returned other weights, which are not used. To use "
        "them, load them into the model."
    )
    FROZEN_CHANGED = (
        "Training changed {name}, which is frozen in Task.model(). Only trainable parameters are "
        "sent, so that change lasts for one device's round. To learn it, leave it trainable there."
    )
    PARAMETER_ADDED = (
        "Training added the parameter {name}, which is not sent. To learn it, add it in "
        "Task.model()."
    )
    SHARED_STATE = (
        "Task.train keeps an iterator ({kind}), which cannot be copied. The error-free twin and "
        "any trusted examples draw from it too, so learning.compare_ideal may change the run."
    )

    # The radios and the RIS
    RETRY = "{what} failed: {why}."
    UNHEARD = "Device {device} could not be heard, and missed the round."
    RIS_RESTARTED = "The run's own RIS controller had died, and was started again."
    UNEXPECTED_CFO = (
        "The carriers are up to {hertz:.1f} Hz off in spite of the shared reference, so they were "
        "followed as free-running ones are. See `airfl doctor`."
    )
    HELD_UP = "This computer held the payload up by {seconds:.2f} s, so it was sent again."
    HELD_UP_AGAIN = (
        "This computer held the payload up by {seconds:.2f} s, so its error may be above the "
        "prediction."
    )
    LONGER_LEAD = "Bursts came too late, so they now get {factor} times radios.lead_s."

    # The band, the amplifiers and the SNR
    PACKETS = (
        "Interference: other users' packets fill about {share:.1%} of the time. The symbols that "
        "they hit are sent again."
    )
    TONES = "Interference: {tones}, up to {level_db:.1f} dB above the noise, cancelled."
    STEADY_INTERFERER = (
        "Interference: a steady signal is {level_db:.1f} dB above the noise. The antennas null it, "
        "which leaves them less gain for the devices."
    )
    NOISY_ANTENNA = (
        "Antenna {antenna} has {level_db:.1f} dB more noise than the quietest, so it counts for "
        "less."
    )
    SYMBOLS_DAMAGED = "Some of the payload held more than signal and noise, and was sent again."
    SYMBOLS_STILL_DAMAGED = (
        "{count} of the payload's OFDM symbols held more than signal and noise each time that they "
        "were sent, so its error may be above the prediction."
    )
    COMPRESSION = (
        "Device {device}'s amplifier compresses: at full power its distortion is {sdr_db:.1f} dB "
        "below the signal. It backs off by {back_off_db:.1f} dB."
    )
    CLIPPING = "Antenna {antenna} clips: {share:.2%} of its samples lie at the end of their range."
    WEAK_DEVICE = (
        "Device {device}'s link is {below_db:.1f} dB weaker than the median device's, and the "
        "others are turned down to its level."
    )
    IDLE_PANEL = (
        "The RIS's patterns change nothing that can be measured: their effect is at least "
        "{below_db:.1f} dB below the noise."
    )
    MOTION = "The channel changes between the last pilots and the payload, as in a room that moves."
    LONGER_PILOTS = "The link is weak, so the pilots are now {factor} times as long."
    PILOTS_TOO_WEAK = (
        "Device {device}'s pilots are {short_db:.0f} dB short of a good channel estimate, at "
        "radios.max_pilot_factor = {factor}."
    )

    # The channel
    MULTIPATH = (
        "Echoes hold {share:.2%} of the channel's power, so from now on each tone has its own "
        "beams, without the SIC constraints."
    )
    MULTIPATH_IGNORED = (
        "Echoes hold {share:.2%} of the channel's power, but "
        'receiver.sic = "paper" treats it as flat.'
    )
    NOT_TIMED = "The sounding is stepped, not timed: {why}."
    TIMED_SOUNDING_FAILED = "The sounding was made again, stepped, as {why}."
    MOVED = "The panel's paths from {devices} have changed, as after a move, and were learnt anew."

    # The design and the scheme
    SINR_TOO_LOW = (
        "No feasible design: device {device} limits the SINR to {sinr_db:.1f} dB, and "
        "design.min_sinr_db is {wanted_db:g}. The round was {policy}."
    )
    NO_POWER_GAPS = (
        "No feasible design: no f gives each device more power than all that are decoded after "
        "it. The round was {policy}."
    )
    COMBINER_FOR_EACH_STAGE = (
        "No feasible design has the paper's one f for all devices. Such rounds are designed for "
        "aggregation and audited with a combiner for each stage, in groups if need be."
    )
    FAST_STOOD_IN = "{stage} raised Infeasible, so fast designed {what}."
    ALL_TRUNCATED = "Every device's channel is below payload.cutoff."
    NOBODY_SENT = (
        "On {share:.1%} of the subcarriers every device is below payload.cutoff, so that share of "
        "the step is missing."
    )
    FLAT_ONLY = (
        "With multipath each subcarrier has its own precoders, without the SIC constraints, and "
        "the design does not go by {settings}."
    )
    GAINS_AVERAGED = (
        "The channel has multipath, so the `gains` that payload.scheme read are a mean over "
        "unlike subcarriers. `symbol_gains` has each symbol's own."
    )

    # Screening and audits
    LARGE_SIZE = (
        "Over twice the usual number of examples is declared by {devices}. That cannot be "
        "checked; it gives {share:.0%} of the weight, and more leeway in screening."
    )
    NEARLY_BLIND = (
        "Screening by length and direction is nearly blind: the updates are far shorter than the "
        "SGD noise that it allows for at this learning rate, so one of {times:,.0f} times the "
        "usual length would pass."
    )
    AUDIT_CUT_SHORT = "The audit was cut short by {limit}."
    AUDIT_WIDENED = (
        "The payload could not be checked against a sample of {sampled} devices, so all "
        "{all} were audited."
    )
    UNCHECKED = (
        "The payload could not be checked against what {devices} sent in the audit, as other "
        "devices were not decoded."
    )
    UNANSWERED = "{devices} did not answer {their} audit."
    NOT_RECOVERED = "{devices} {were} not recovered."
    UNAUDITED = "{devices} {look} suspicious, but the round was not audited."

    # The step
    BIAS_LEFT = (
        "The sum holds only {gain:.1%} of the devices' symbols. receiver.unbiased scales it by at "
        "most {most:g}, so the step is too short."
    )
    DECODED_FOR_RULE = (
        "{rule} needs each update, so each was decoded digitally, in {ratio:.1f} times the "
        "payload's symbols. learning.server_optimizer acts on the air's sum, without an audit."
    )
    AVERAGED_INSTEAD = (
        "{rule} needs each update, which takes an audit on this channel; the plain average was "
        "used."
    )
    TOO_FEW_UPDATES = "{rule} needs {needed} updates but had {count}, so their median was used."
    ALL_LEFT_OUT = "{rule} left every update out."
    INSEPARABLE = "Device {device} was left out, as its update could not be told apart."
    NONE_SEPARABLE = "No trusted update could be told apart from the others."
    TRUSTED_DIVERGED = "The model diverged on the trusted examples, so they were of no use."

    # Scoring, and simulated attacks
    NOT_REVEALED = "{devices} sent no update to score the round by."
    NO_TWIN = (
        "There is no error-free learning to compare with: its model was not kept, and with "
        "selection it cannot be trained again."
    )
    UNINFORMED_ATTACK = (
        "Device {device} knew no honest update, so its own stood in for them in "
        "attack.kind = {attack}."
    )

    # Replay
    NO_TASK = "The run used its own task; pass it to replay() to measure accuracy."
    NO_ACCURACY = "Accuracy is unknown. {why}"
    WOULD_AUDIT = _OTHERWISE + "it would have been audited ({reason})."
    WOULD_NOT_AUDIT = _OTHERWISE + "it would have had no audit, but its audit is used."
    WOULD_REPEAT = _OTHERWISE + "devices {devices} would have sent again."
    OTHER_AMPLITUDES = _OTHERWISE + "the devices would have been given other amplitudes."
    WOULD_SEND = _OTHERWISE + "device {device} would not have been suspended."
    WOULD_SUSPEND = _OTHERWISE + "device {device} would have been suspended after it."
    WOULD_NOT_SUSPEND = _OTHERWISE + "device {device} would not have been suspended after it."

    def __call__(self, device: int | None = None, **values: object) -> Finding:
        """Return a finding of this kind."""
        return Finding(self, device, self.value.format(device=device, **values))


_SHARED_CODES = dict.fromkeys((Code.PACKETS, Code.TONES, Code.STEADY_INTERFERER), "interference")


class RoundLog:
    """A round's findings, and the time that its stages took. Stages only ever add to it."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []
        self.stage_s: dict[str, float] = {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings, as the user reads them."""
        return tuple(finding.text for finding in self.findings)

    @property
    def reported(self) -> dict[str, object]:
        """The fields of a round's result that hold the findings."""
        return {"warnings": self.warnings, "findings": tuple(one.result() for one in self.findings)}

    def note(self, *findings: Finding) -> None:
        """Add some findings."""
        self.findings.extend(findings)

    def note_once(self, *findings: Finding) -> None:
        """Add those of some findings that are new."""
        self.note(*(one for one in dict.fromkeys(findings) if one not in self.findings))

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        """Add the time that a block takes to a stage's."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stage_s[stage] = self.stage_s.get(stage, 0.0) + time.perf_counter() - began
