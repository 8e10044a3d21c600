"""The base station's round, from the trained devices to the next model.

synchronise -> sound -> design the phases -> probe -> design the beams -> transmit -> receive
            -> screen -> audit -> screen -> step
"""

from collections.abc import Mapping
from typing import Protocol

from ..messages.commands import Ready
from ..messages.records import Uplink
from ..stages import Stage
from .attempt import Attempt
from .audit import Recovery, audit_reason
from .conclusion import Decision, conclude
from .receiver import Reception
from .stepping import needs_repeat, take_step
from .turn import Turn
from .verdict import Verdict, screen, screen_again


class FollowUp(Protocol):
    """What the base station can ask for after the payload: live, or as it was recorded."""

    def by_chance(self) -> bool:
        """Return whether `audit.probability` falls on this round."""

    def audit(self, heard: Reception, reason: str | None, verdict: Verdict) -> Recovery | None:
        """Decode each device's update, or a sample's, if there is a reason to."""

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        """Receive the payload once more, from these rows' devices alone."""


def hear(air: Attempt, ready: Mapping[int, Ready]) -> Reception:
    """Make one attempt at receiving the devices' sum."""
    senders = air.synchronise(ready)
    channel = air.sound(senders)
    setting = air.configure(air.design_phases(channel))

    def deliver() -> Uplink:
        probed = air.probe(senders)
        beams = air.design_beams(setting, probed)
        return air.transmit(ready, channel, probed, beams)

    return air.receive(air.promptly(deliver))


def decide(turn: Turn, heard: Reception, follow_up: FollowUp, rule: Stage) -> Decision:
    """Judge the devices and move the model. Live and replayed rounds both come through here."""
    with turn.timed("screen"):
        verdict = screen(heard, turn)
    reason = audit_reason(turn, heard, verdict, follow_up.by_chance())
    if recovery := follow_up.audit(heard, reason, verdict):
        with turn.timed("screen"):
            verdict = screen_again(
                verdict, heard, recovery.audit, recovery.decoded, recovery.pilots, turn
            )
    repeat = follow_up.repeat(heard, verdict.kept) if needs_repeat(verdict, heard) else None
    with turn.timed("step"):
        step = take_step(turn, heard, repeat, verdict, rule)
    return conclude(turn, heard, recovery, repeat, verdict, step)
