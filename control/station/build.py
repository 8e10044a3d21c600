"""From the settings to a round's parts. This is the station's only reader of the modes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...dsp.arrays import IntArray
from ...dsp.channel.estimation import Estimate
from ...dsp.channel.sounding import Plan, plan_sounding
from ...firmware_ris import Panel
from ..config import Config
from ..config.random_streams import RandomStream
from ..config.roles import is_changed
from ..messages.commands import Devices
from ..messages.records import Round, SchemeTraits, Uplink
from ..schemes.choice import in_effect
from ..screening.rules import AVERAGING
from .context import RoundContext
from .csi.estimator import NO_ESTIMATES, ChannelEstimator, GivenEstimates
from .csi.per_round import PerRoundEstimator
from .csi.prediction import Predictor
from .csi.tracking import TrackingEstimator
from .design.designer import Designer, LiveDesigner, RecordedDesigner, designs_by_stage
from .diagnosis.diagnosis import Diagnostician
from .integrity.aggregation import Aggregator, RuleAggregator, SumAggregator
from .integrity.audit import Auditor, sample_size
from .integrity.detectors.consistency import two_faced
from .integrity.detectors.declarations import blindness, false_scale, large_sizes
from .integrity.detectors.momentum import contrary_payloads, contrary_updates
from .integrity.detectors.peers import outliers
from .integrity.detectors.power import power_over_audit, power_over_estimate
from .integrity.detectors.silence import truncation, unanswered_audits
from .integrity.reputation import ReputationKeeper
from .integrity.screening import (
    Screening,
    blind_assessments,
    soft_assessments,
    undecoded_assessments,
)
from .link.band import Band, SensedBand
from .link.exchange import Exchanger, StationRadio
from .link.frames import FrameLayout
from .link.ris import Basis, Surface, live_elements
from .pool.pool import DevicePool, LivePool, RecordedPool
from .pool.selection import Selection
from .radio.interface import AirInterface
from .radio.live import Equipment
from .radio.recorded import RecordedRadio
from .radio.sounding import FlatnessCheck, Sounder
from .receiver.coherent import CoherentReceiver
from .receiver.combiners import inverting
from .round import Parts
from .server_optimiser import ServerOptimiser
from .stages import NamedStages, design_stage, selection_stage
from .sync.free_running import FreeRunning
from .sync.segments import Segmenting
from .sync.sequential import Sequential, SequentialFreeRunning
from .sync.shared_reference import SharedReference
from .sync.synchroniser import Synchroniser
from .uplink.access import MultipleAccess
from .uplink.coherent import CoherentAccess
from .uplink.noncoherent import NoncoherentAccess
from .uplink.power_control import at_full_power, for_weighted_mean
from .uplink.precoding import Precoder
from .uplink.tdma import TimeDivision

# By radios.mode: the synchroniser for a rig that is aligned, and the one for any other.
SYNCHRONISERS: dict[str, tuple[type[Synchroniser], type[Synchroniser]]] = {
    "shared-reference": (Synchroniser, SharedReference),
    "free-running": (Synchroniser, FreeRunning),
    "sequential": (Sequential, SequentialFreeRunning),
}
# The detectors, in order: for a payload, for the audit after it, and for updates sent one by one.
ON_PAYLOAD = (
    false_scale,
    large_sizes,
    blindness,
    power_over_estimate,
    contrary_payloads,
    outliers,
    contrary_updates,
)
ON_AUDIT = unanswered_audits, two_faced, power_over_audit, outliers, contrary_updates
ON_CODED_UPDATES = large_sizes, unanswered_audits, outliers, contrary_updates

_PREDICTING_PROBES = 4

# Under the paper's error model, gives some devices' estimate in place of sounding.
ErrorModel = Callable[[Sequence[int]], list[Estimate]]


@dataclass(frozen=True)
class Station:
    """A live base station: its round's parts, and the radios and the RIS behind them."""

    parts: Parts
    sync: Synchroniser
    ris: Surface


def live_station(
    config: Config,
    stages: NamedStages,
    radio: StationRadio,
    devices: Devices,
    ris: Surface,
    error_model: ErrorModel | None = None,
    scratch: Path | None = None,
) -> Station:
    """Build the station that transmits.

    Args:
        scratch: The folder in which a large payload's captures wait.
    """
    config = in_effect(config, stages.scheme.traits)
    scene, panel, sync = config.scene, ris.panel, synchroniser(config, radio, devices)
    plan = sounding_plan(config, panel, sync.drifts)
    frames = FrameLayout.of(config, _always_wideband(config))
    sounder, senses = _sounder(config, sync, ris), _senses(config)
    equipment = Equipment(sync, ris, sounder, frames, plan.patterns, config.radios, scratch, senses)

    selection = None
    if count := config.selection.devices:
        selection = Selection(selection_stage(config), count, scene.devices, config.seed)
    pool = LivePool(devices, selection, stages.scheme, scene.rx_antennas)

    told = error_model and GivenEstimates(error_model, _single_groups(panel), at_antennas=True)
    estimator = _estimator(config, stages, panel, plan, told)
    basis, by_stage = basis_of(config, panel), designs_by_stage(config)
    stage = design_stage(config)
    designer = LiveDesigner(stage, config.design, panel.states, basis, by_stage, config.seed)
    return Station(
        _parts(config, stages, panel, pool, equipment.open, estimator, designer), sync, ris
    )


def recorded_parts(played: Round, config: Config, stages: NamedStages) -> Parts:
    """Build the parts that take a recorded round through the receiver, with these settings."""
    config, uplink, audit = in_effect(config, stages.scheme.traits), played.uplink, played.audit
    assert uplink is not None
    link = played.after.known.link

    def open_radio(context: RoundContext) -> AbstractContextManager[AirInterface]:
        return nullcontext(RecordedRadio(uplink, audit, played.repeat, link, context))

    measured = uplink.sounding is not None and stages.estimator is not None
    recorded = GivenEstimates(lambda _: _recorded_estimates(uplink), _single_groups(played.panel))
    plan = sounding_plan(config, played.panel, drifts=False)
    estimator = _estimator(config, stages, played.panel, plan, None if measured else recorded)
    pool, designer = RecordedPool(played), RecordedDesigner(uplink)
    parts = _parts(config, stages, played.panel, pool, open_radio, estimator, designer)
    by_chance = audit is not None and audit.reason == "random"
    auditor = parts.auditor and replace(parts.auditor, by_chance=lambda _index: by_chance)
    return replace(parts, auditor=auditor)


def _recorded_estimates(uplink: Uplink) -> list[Estimate]:
    assert uplink.estimate is not None
    rows = zip(*uplink.by_tone.values(), strict=True)
    each = [Estimate(**dict(zip(uplink.by_tone, row, strict=True))) for row in rows]
    return each or [uplink.estimate]


def _parts(
    config: Config,
    stages: NamedStages,
    panel: Panel,
    pool: DevicePool,
    open_radio: Callable[[RoundContext], AbstractContextManager[AirInterface]],
    estimator: ChannelEstimator,
    designer: Designer,
) -> Parts:
    traits, sampled = stages.scheme.traits, sample_size(config) is not None
    return Parts(
        learning=config.learning,
        rounds=config.rounds,
        pool=pool,
        scheme=stages.scheme,
        open_radio=open_radio,
        estimator=estimator,
        access=_access(config, stages, basis_of(config, panel), designer),
        screening=_screening(config, traits),
        auditor=_auditor(config) if traits.audited else None,
        aggregator=_aggregator(config, stages),
        optimiser=ServerOptimiser(stages.optimiser, config.learning.server_learning_rate),
        reputations=ReputationKeeper(config.screening, _accuses(config), sampled),
        diagnostician=Diagnostician(panel, basis_of(config, panel)),
    )


def synchroniser(config: Config, radio: StationRadio, devices: Devices) -> Synchroniser:
    """Return the synchroniser for the way of running, on these radios."""
    radios, scene = config.radios, config.scene
    if_aligned, otherwise = SYNCHRONISERS[radios.mode]
    followed = scene.rx_antennas if _follows_pilots(config) else 0
    segmenting = Segmenting(radios.sample_rate_hz, config.payload.piece_s, followed)
    band = SensedBand(radios.sample_rate_hz, scene.rx_antennas) if _senses(config) else Band()
    air = Exchanger(radio, devices, radios, scene.tx_antennas, band)
    kind = if_aligned if radio.rig.aligned else otherwise
    return kind(air, radios, scene.tx_antennas, segmenting)


def basis_of(config: Config, panel: Panel) -> Basis:
    """Return the terms in which the estimate describes the panel."""
    return Basis.of(panel) if config.sounding.source == "pilots" else Basis()


def sounding_plan(config: Config, panel: Panel, drifts: bool) -> Plan:
    """Return all the configurations. With tracking, each round picks its own from them."""
    settings = config.sounding
    return plan_sounding(
        live_elements(panel),
        settings.configurations,
        binary=panel.states is not None,
        reference_every=settings.reference_every if drifts and not _tracks(config, panel) else 0,
    )


def _senses(config: Config) -> bool:
    if config.radios.sensing is not None:
        return config.radios.sensing
    in_a_lab = config.radios.front_end == "hardware" or config.scene.fading == "room"
    return in_a_lab or config.impairments.needs_sensing


def _tracks(config: Config, panel: Panel) -> bool:
    return config.sounding.tracking and bool(live_elements(panel).any())


def _always_wideband(config: Config) -> bool:
    return config.sounding.echoes == "always" and config.sounding.source == "pilots"


def _follows_pilots(config: Config) -> bool:
    return config.receiver.combiner != "designed"


def _accuses(config: Config) -> bool:
    return config.screening.rule != "none"


def _probes(config: Config) -> int:
    """Return how many probes come before a flat payload."""
    settings, scene = config.sounding, config.scene
    if settings.source != "pilots":
        return 0
    crowded = scene.rx_antennas < (config.selection.devices or scene.devices)
    predicts = settings.tracking or (crowded and config.radios.mode == "free-running")
    return settings.probes or (_PREDICTING_PROBES if predicts else 0)


def _sounder(config: Config, sync: Synchroniser, ris: Surface) -> Sounder:
    antennas, check = (config.scene.rx_antennas, config.scene.tx_antennas), None
    if config.sounding.echoes != "never":
        check = FlatnessCheck(*antennas, _follows_pilots(config), config.receiver.sic != "paper")
    timed = config.sounding.timed and config.radios.mode != "sequential"
    return Sounder(sync, ris, config.radios, *antennas, timed, check)


def _single_groups(panel: Panel) -> IntArray:
    return np.where(live_elements(panel), np.arange(panel.elements), -1)


def _estimator(
    config: Config, stages: NamedStages, panel: Panel, plan: Plan, given: GivenEstimates | None
) -> ChannelEstimator:
    if not stages.scheme.traits.coherent:
        return NO_ESTIMATES
    if given is not None:
        return given
    assert stages.estimator is not None
    settings, tx = config.sounding, config.scene.tx_antennas
    common = stages.estimator, plan, Basis.of(panel), tx, _always_wideband(config)
    if not _tracks(config, panel):
        return PerRoundEstimator(*common)
    schedule = settings.revisits, settings.reference_every, _probes(config), config.seed
    return TrackingEstimator(*common, *schedule)


def _access(
    config: Config, stages: NamedStages, basis: Basis, designer: Designer
) -> MultipleAccess:
    traits, scene, mode = stages.scheme.traits, config.scene, config.radios.mode
    if not traits.coherent:
        return NoncoherentAccess(scene.rx_antennas, scene.tx_antennas)
    predictor = Predictor(
        probes=_probes(config),
        tx=scene.tx_antennas,
        free_running=mode != "shared-reference",
        simultaneous=mode != "sequential",
        follows_pilots=_follows_pilots(config),
    )
    precoder = Precoder(designer, predictor, basis, config.design, _flat_only(config, traits))
    if traits.orthogonal:
        return TimeDivision(precoder, scene.rx_antennas)
    receiver = CoherentReceiver(
        combiner=inverting if traits.inverting else stages.combiner,
        basis=basis,
        settings=config.design,
        follows_pilots=_follows_pilots(config),
        inverting=traits.inverting,
        paper_sic=config.receiver.sic == "paper",
        unbiased=config.receiver.unbiased,
    )
    weighted = partial(for_weighted_mean, rules=config.screening if _accuses(config) else None)
    power_control = weighted if traits.weighted else at_full_power
    return CoherentAccess(stages.scheme, power_control, precoder, receiver)


def _flat_only(config: Config, traits: SchemeTraits) -> str:
    """Name the changed settings that a design for multipath does not go by."""
    keys = ["sic", "min_sinr_db", "order", "on_infeasible"] * traits.audited
    keys += ["time_budget_s"] * (config.design.method == "fast")
    return ", ".join(f"design.{key}" for key in keys if is_changed(config, f"design.{key}"))


def _screening(config: Config, traits: SchemeTraits) -> Screening:
    judging = config.screening, _accuses(config)
    if not traits.separable:
        return Screening(blind_assessments, [truncation] if traits.inverting else [], [], *judging)
    if traits.orthogonal:
        return Screening(undecoded_assessments, [], ON_CODED_UPDATES, *judging)
    # A whole model hides its update, so it gives no hint.
    hidden = [contrary_payloads] if config.payload.content == "model" else []
    on_payload = [detector for detector in ON_PAYLOAD if detector not in hidden]
    return Screening(soft_assessments, on_payload, ON_AUDIT, *judging)


def _auditor(config: Config) -> Auditor:
    settings, design, rule = config.audit, config.design, config.screening.rule
    secret = config.radios.front_end == "hardware" if settings.secret is None else settings.secret

    def chance(purpose: RandomStream, index: int) -> np.random.Generator:
        return np.random.default_rng() if secret else purpose.generator(config.seed, index)

    by_stage = designs_by_stage(config)
    return Auditor(
        settings=settings,
        size=sample_size(config),
        widens=_accuses(config),
        min_sinr_db=design.min_sinr_db,
        needing_rule=None if rule in AVERAGING else rule,
        needs_feasible=design.sic and not (by_stage or design.on_infeasible == "audit"),
        by_stage=design.sic and by_stage,
        chance=chance,
        by_chance=lambda index: chance(RandomStream.AUDIT, index).random() < settings.probability,
    )


def _aggregator(config: Config, stages: NamedStages) -> Aggregator:
    if not stages.scheme.traits.separable:
        return SumAggregator(stages.scheme)
    rules = config.screening
    averages = rules.rule in AVERAGING
    return RuleAggregator(stages.scheme, stages.rule, averages, rules.attackers, _accuses(config))
