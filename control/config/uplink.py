"""The settings of the uplink, from the panel and who sends to the receiver and the audits."""

from pathlib import Path
from typing import Annotated, Literal

from ...hil.declaring import Table, none_of, one_of, setting
from ...hil.settings.switches import DRIFTING, WITH_RIS
from .own import OwnStage, Replaceable, ReplaceableScheme

MAX_ELEMENTS = 1024

_REMOTE = none_of("ris.endpoint", None)
_PILOTS = one_of("sounding.source", "pilots")
_SIC = one_of("design.sic", True)
_INVERTING = ("inversion", "sign")
SCREENED = none_of("payload.scheme", *_INVERTING)
AIRCOMP = none_of("payload.scheme", *_INVERTING, "digital")
_AUDITING = (
    none_of("audit.every", 0) | none_of("audit.probability", 0) | one_of("audit.on_suspicion", True)
)


class RisSettings(Table):
    """The panel, and how to reach its controller."""

    elements: int = setting(
        default=40, ge=0, le=MAX_ELEMENTS, description="Reflecting elements, M; 0 for no RIS."
    )
    bits: int = setting(
        WITH_RIS,
        default=0,
        ge=0,
        le=8,
        description="Bits of phase for each element; 0 for continuous.",
    )
    panel_file: Path | None = setting(
        resumable=True,
        default=None,
        description="A panel description to simulate, in place of an ideal panel.",
    )
    endpoint: str | None = setting(
        transmitted=False,
        resumable=True,
        default=None,
        description="A running controller. Unset: one is started on loopback.",
    )
    server_key: Path | None = setting(
        _REMOTE,
        transmitted=False,
        resumable=True,
        default=None,
        description="The controller's public key file.",
    )
    client_key: Path | None = setting(
        _REMOTE,
        transmitted=False,
        resumable=True,
        default=None,
        description="This client's secret key file.",
    )
    timeout_s: float = setting(
        WITH_RIS,
        transmitted=False,
        resumable=True,
        default=1.0,
        gt=0,
        le=600,
        description="The wait for each reply of the controller.",
    )


class SelectionSettings(Table):
    """Which devices take part in a round."""

    devices: int | None = setting(
        default=None, ge=1, description="How many train and send in a round. Unset: all."
    )
    rule: Annotated[Literal["random", "round-robin", "channel"] | OwnStage, Replaceable] = setting(
        none_of("selection.devices", None),
        default="random",
        description="Chooses them: random, round-robin, channel, or your own module:name.",
    )


class SoundingSettings(Table):
    """How the base station learns the channel."""

    source: Literal["pilots", "error-model"] = setting(
        default="pilots",
        description="Estimate from IQ, or take the simulated channel with the paper's error.",
    )
    nmse: float = setting(
        one_of("sounding.source", "error-model"),
        default=0.1,
        ge=0,
        le=10,
        description="Error power over channel power, for error-model.",
    )
    configurations: int | None = setting(
        _PILOTS,
        default=None,
        ge=2,
        le=4096,
        description="L. Unset: the fewest that resolve every element. Fewer groups the elements.",
    )
    pilot_sections: int = setting(
        _PILOTS,
        default=2,
        ge=1,
        le=256,
        description="Length of each burst; doubling it gains 3 dB.",
    )
    reference_every: int = setting(
        _PILOTS,
        DRIFTING,
        default=4,
        ge=0,
        le=4096,
        description="With drifting radios, bursts between repeats of the first; 0 for none.",
    )
    tracking: bool = setting(
        _PILOTS,
        default=False,
        description="Learn what is slow over the rounds, and probe just before each payload.",
    )
    revisits: int = setting(
        _PILOTS,
        WITH_RIS,
        one_of("sounding.tracking", True),
        default=22,
        ge=8,
        le=4096,
        description="With tracking, the configurations that a round steps through again.",
    )
    probes: int | None = setting(
        _PILOTS,
        default=None,
        ge=1,
        le=16,
        description="Probes under the chosen phases. Unset: 4 if needed, 1 with echoes, or 0.",
    )
    timed: bool = setting(
        _PILOTS,
        WITH_RIS,
        none_of("radios.mode", "sequential"),
        default=False,
        description="Have the controller play the configurations during one long burst.",
    )
    echoes: Literal["auto", "always", "never"] = setting(
        _PILOTS,
        default="auto",
        description="Estimate and send tone by tone: once the pilots show echoes, always or never.",
    )


class DesignSettings(Table):
    """How the beamformers and phases are chosen."""

    method: Annotated[Literal["fast", "paper"] | OwnStage, Replaceable] = setting(
        default="fast", description="The solver: fast, paper, or your own module:name."
    )
    min_sinr_db: float = setting(
        AIRCOMP,
        default=-3.83,
        ge=-40,
        le=60,
        description="The SINR that SIC must leave each device.",
    )
    robust: bool = setting(
        default=True, description="Allow for estimation error (Algorithm 2), or not (1)."
    )
    sic: bool = setting(
        AIRCOMP, default=True, description="Hold the SIC constraints, or only aggregate."
    )
    order: Literal["search", "paper"] = setting(
        none_of("design.method", "paper"),
        default="search",
        description="Search decoding orders, or sort by channel norm.",
    )
    phases: Literal["optimised", "random"] = setting(
        WITH_RIS,
        default="optimised",
        description="Random phases are a baseline for what the RIS gains.",
    )
    time_budget_s: float | None = setting(
        one_of("design.method", "fast", "paper"),
        default=None,
        gt=0,
        le=86400,
        description="The solver's deadline. Runs then may not repeat.",
    )
    on_infeasible: Literal["receiver", "aggregate", "skip", "audit"] = setting(
        AIRCOMP,
        _SIC,
        default="receiver",
        description="With no one f: suit receiver.sic, aggregate unaudited, skip, or audit anyway.",
    )


class PayloadSettings(Table):
    """What the devices send."""

    scheme: Annotated[
        Literal["aircomp", "inversion", "sign", "digital"] | OwnStage, ReplaceableScheme
    ] = setting(
        default="aircomp",
        description="aircomp; the baselines inversion, sign or digital; or your own module:name.",
    )
    cutoff: float = setting(
        one_of("payload.scheme", *_INVERTING),
        default=0.1,
        ge=0,
        le=10,
        description="A device is silent where its gain is below this share of its mean.",
    )
    sign_step: float | None = setting(
        one_of("payload.scheme", "sign"),
        default=None,
        gt=0,
        description="How far a vote moves a weight. Unset: 1.5 times the updates' usual RMS.",
    )
    keep: float = setting(
        default=1.0,
        gt=0,
        le=1,
        description="The share of the weights that is sent. The rest is kept for later rounds.",
    )
    part_weights: int = setting(
        default=500_000,
        ge=1000,
        description="More weights than this go in several frames, each aligned afresh.",
    )
    content: Literal["update", "model"] = setting(
        default="update", description="The change that training made, or the whole model."
    )
    bits: int = setting(
        none_of("payload.scheme", "sign"),
        default=5,
        ge=3,
        le=14,
        description="Bits for each value; whole models need 8 or more.",
    )
    block_symbols: int | None = setting(
        default=None,
        ge=1,
        le=1024,
        description="OFDM symbols between pilots. Unset: 16, or 4 with radios that drift.",
    )
    piece_s: float | None = setting(
        DRIFTING,
        one_of("radios.mode", "free-running"),
        default=None,
        ge=0.002,
        le=3600,
        description="Devices are aligned again after this. Unset: 0.05 with too few antennas.",
    )


class ReceiverSettings(Table):
    """How the base station treats its captures. Replay may change all of these."""

    estimator: Annotated[Literal["mmse", "least-squares"] | OwnStage, Replaceable] = setting(
        _PILOTS,
        transmitted="at times",
        default="mmse",
        description="The channel estimator: mmse, least-squares, or your own module:name.",
    )
    combiner: Annotated[Literal["tracked", "designed"] | OwnStage, Replaceable] = setting(
        AIRCOMP,
        transmitted=False,
        default="tracked",
        description="tracked solves b from the frame's pilots, designed keeps it; or module:name.",
    )
    sic: Literal["mmse", "paper"] = setting(
        AIRCOMP,
        transmitted="at times",
        default="mmse",
        description="A fresh MMSE combiner at each stage, or the design's one f.",
    )
    unbiased: bool = setting(
        none_of("payload.scheme", "sign", "digital"),
        transmitted=False,
        resumable=True,
        default=True,
        description="Scale the step so that noise makes it neither too short nor too long.",
    )


class AuditSettings(Table):
    """When each device's update is decoded exactly."""

    every: int = setting(default=5, ge=0, description="Audit every this many rounds; 0 for never.")
    probability: float = setting(
        none_of("audit.every", 1),
        default=0.0,
        ge=0,
        le=1,
        description="The chance of an audit in any other round.",
    )
    devices: int | None = setting(
        _AUDITING,
        one_of("screening.rule", "outlier", "none"),
        default=None,
        ge=3,
        description="How many an audit asks; more only if many are under suspicion. Unset: all.",
    )
    secret: bool | None = setting(
        none_of("audit.probability", 0) | none_of("audit.devices", None),
        default=None,
        description="Draw audits and samples apart from the seed. Unset: only on real radios.",
    )
    on_suspicion: bool = setting(
        none_of("audit.every", 1),
        default=True,
        description="Also audit after a suspicious payload or a suspension.",
    )
    budget_payloads: float = setting(
        _AUDITING,
        default=80.0,
        gt=0,
        le=1000,
        description="An audit's most symbols, in payload lengths.",
    )


class RecordSettings(Table):
    """What a run's files hold."""

    iq: Literal["all", "audited", "none"] = setting(
        transmitted=False,
        resumable=True,
        default="all",
        description="The rounds whose IQ is kept, which replay needs: all, audited or none.",
    )
