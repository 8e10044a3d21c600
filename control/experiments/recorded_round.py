"""One recorded round through the live receiver, reading nothing of its truth."""

from dataclasses import dataclass, replace

import numpy as np

from ..config import Config
from ..config.model import as_played
from ..config.own import OwnStage
from ..config.roles import value_of
from ..errors import InputError
from ..learning.trusted import Trusted
from ..messages.records import ChannelHistory, Round
from ..screening.rules import mean
from ..stages import Memories, Stage
from ..station.audit import Recovery, rehear
from ..station.conclusion import Decision
from ..station.estimating import estimate_from, forecast_from, with_estimates
from ..station.receiver import Arrival, Reception, assign_amplitudes, receive, receive_repeat
from ..station.round import decide
from ..station.station import estimator_stage, rule_stage
from ..station.turn import Turn
from ..station.verdict import Verdict
from .defending import replayed_trusted

_OTHERWISE = "With these settings the round would have transmitted differently: "


def unnamed(config: Config, key: str) -> bool:
    """Return whether a stage is the user's own, and is named only by the trace."""
    stage = value_of(config, key)
    return isinstance(stage, OwnStage) and stage.recorded


@dataclass(frozen=True)
class _Recorded:
    """The follow-up that a trace can give: what the live round asked for, and no more."""

    played: Round
    turn: Turn

    def by_chance(self) -> bool:
        return self.played.audit is not None and self.played.audit.reason == "random"

    def audit(self, heard: Reception, reason: str | None, verdict: Verdict) -> Recovery | None:
        recorded = self.played.audit
        if (reason is None) != (recorded is None):
            would = f"been audited ({reason})" if reason else "had no audit, but its audit is used"
            self.turn.warnings.append(f"{_OTHERWISE}it would have {would}.")
        return rehear(recorded, heard.uplink, heard.codec, heard.fixed) if recorded else None

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        recorded, wanted = self.played.repeat, heard.uplink.declared.devices[rows]
        if recorded and np.array_equal(recorded.declared.devices, wanted):
            return receive_repeat(heard, recorded, self.played.panel, self.turn.config)
        devices = ", ".join(map(str, wanted))
        self.turn.warnings.append(f"{_OTHERWISE}devices {devices} would have sent again.")
        return None


def _departures(played: Round, decision: Decision, turn: Turn) -> list[str]:
    """Return how other screening settings would have changed who sends, and how strongly."""
    config = turn.config
    if played.uplink is None or config.screening == as_played(played.config).screening:
        return []
    sent, index, found = played.uplink.declared, played.result.round, []
    anew = assign_amplitudes(sent.devices.tolist(), sent.sizes, sent.scales, sent.buffers, turn)
    if config.payload.scheme != "digital" and not np.allclose(
        anew.amplitudes, sent.amplitudes, rtol=1e-6, atol=0
    ):
        found.append("the devices would have been given other amplitudes")
    ends = zip(
        played.before.reputations, played.after.reputations, decision.after.reputations, strict=True
    )
    for device, (before, live, replayed) in enumerate(ends):
        if before.suspended(index) and config.screening.rule == "none":
            found.append(f"device {device} would not have been suspended")
        elif live.returns_in != replayed.returns_in:
            would = "would" if replayed.returns_in > live.returns_in else "would not"
            found.append(f"device {device} {would} have been suspended after it")
    return [f"{_OTHERWISE}{one}." for one in found]


def _with_recorded_step(decision: Decision, played: Round) -> Decision:
    """Put the live round's step in place of one that only the user's rule could make."""
    live, result = played.result, decision.result
    if result.step_from not in ("soft", "decoded"):
        return decision
    if [one.flagged for one in result.devices] != [one.flagged for one in live.devices]:
        raise InputError(
            f"Round {live.round} now flags other devices, so its recorded step does not hold. To "
            f"run the rule again, name it: --set screening.rule={played.config.screening.rule}"
        )
    devices = tuple(
        new.model_copy(update={"included": old.included})
        for new, old in zip(result.devices, live.devices, strict=True)
    )
    result = result.model_copy(
        update={"devices": devices, "model_sha256": played.after.model.sha256()}
    )
    return replace(decision, after=replace(decision.after, model=played.after.model), result=result)


def hear_again(
    played: Round, config: Config, memories: Memories | None = None, trusted: Trusted | None = None
) -> Decision:
    """Work a round out again from its IQ and control messages.

    For a stage that only the trace names, its recorded answer stands in.

    Args:
        memories: For stages that the live round did not have.
        trusted: The trusted examples, if more than their recorded answers is at hand.
    """
    before = replace(played.before, memories=played.before.memories | (memories or {}))
    uplink, turn = played.uplink, Turn(config, played.result.round, before)
    turn.selected, turn.gradient_norm = played.result.selected, played.gradient_norm
    kept = played.after.memories  # The choice shaped the air, so its rule is not run again.
    turn.selection_memories = {key: kept[key] for key in kept.keys() & {"selection.rule"}}
    turn.rewind()
    turn.trusted = trusted or replayed_trusted(played, config)
    if uplink is None or played.codec is None:
        return Decision(before, played.result)
    turn.codec, config = played.codec, turn.config
    devices = uplink.declared.devices.tolist()
    if uplink.payload.frame.wideband and not turn.wideband:
        turn.known = ChannelHistory(echoes=True)
    if uplink.sounding is not None and not unnamed(config, "receiver.estimator"):
        stage = estimator_stage(config)
        if estimates := estimate_from(turn, uplink.sounding, devices, played.panel, stage):
            uplink = with_estimates(uplink, estimates)
    if uplink.probes is not None:
        uplink = replace(uplink, forecast=forecast_from(turn, uplink.probes, devices))
    follow_up, recovery = _Recorded(played, turn), None
    if config.payload.scheme == "digital" and played.audit:
        recovery = rehear(played.audit, uplink, turn.codec, None)
        heard = Arrival(uplink, turn.codec, recovery.sinrs)
    else:
        heard = receive(uplink, turn.codec, played.panel, config)
    if unnamed(config, "screening.rule"):
        stand_in = Stage("screening.rule", "outlier", mean)
        decision = _with_recorded_step(decide(turn, heard, follow_up, stand_in, recovery), played)
    else:
        decision = decide(turn, heard, follow_up, rule_stage(config), recovery)
    warnings = (*_departures(played, decision, turn), *turn.warnings, *decision.result.warnings)
    changes = {"warnings": warnings, "air_time_s": played.result.air_time_s}
    return replace(decision, result=decision.result.model_copy(update=changes))
