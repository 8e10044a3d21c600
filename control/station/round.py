"""The base station's round, from the trained devices to the next model.

synchronise -> sound -> design the phases -> probe -> design the beams -> transmit -> receive
            -> screen -> audit -> screen -> step
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Protocol

from ..messages.commands import Ready
from ..messages.records import Uplink
from ..stages import Stage
from .attempt import Attempt
from .audit import Recovery, audit_reason
from .conclusion import Decision, conclude
from .receiver import Arrival, Reception
from .stepping import needs_repeat, take_step
from .turn import Turn
from .verdict import Verdict, screen, screen_again, screen_decoded, unscreened


class FollowUp(Protocol):
    """What the base station can ask for after the payload: live, or as it was recorded."""

    def by_chance(self) -> bool:
        """Return whether `audit.probability` falls on this round."""

    def audit(self, heard: Reception, reason: str | None, verdict: Verdict) -> Recovery | None:
        """Decode each device's update, or a sample's, if there is a reason to."""

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        """Receive the payload once more, from these rows' devices alone."""


def hear(air: Attempt, ready: Mapping[int, Ready]) -> Arrival:
    """Make one attempt at receiving the devices' sum."""
    senders = air.synchronise(ready)
    channel = air.sound(senders)
    setting = air.configure(air.design_phases(channel))

    def deliver(*earlier: Uplink) -> Uplink:
        probed = air.probe(senders)
        beams = air.design_beams(setting, probed)
        return air.transmit(ready, channel, probed, beams, earlier)

    parts: list[Uplink] = []
    for _ in range(air.turn.codec.parts):
        parts.append(air.promptly(partial(deliver, *parts)))
    return air.receive(replace(parts[0], later=tuple(parts[1:])))


def _judge(
    turn: Turn, heard: Reception, follow_up: FollowUp
) -> tuple[Verdict, Recovery | None, Reception | None]:
    """Screen a payload, with an audit and a repeat if they are called for."""
    with turn.timed("screen"):
        verdict = screen(heard, turn)
    reason = audit_reason(turn, heard, verdict, follow_up.by_chance())
    if recovery := follow_up.audit(heard, reason, verdict):
        with turn.timed("screen"):
            verdict = screen_again(
                verdict, heard, recovery.audit, recovery.decoded, recovery.pilots, turn
            )
    repeat = follow_up.repeat(heard, verdict.kept) if needs_repeat(verdict, heard) else None
    return verdict, recovery, repeat


def decide(
    turn: Turn, heard: Arrival, follow_up: FollowUp, rule: Stage, recovery: Recovery | None = None
) -> Decision:
    """Judge the devices and move the model. Live and replayed rounds both come through here.

    Args:
        recovery: What was decoded in place of a payload, in the digital baseline.
    """
    repeat = None
    if recovery is not None:
        with turn.timed("screen"):
            verdict = screen_decoded(heard, recovery.audit, recovery.decoded, turn)
    elif isinstance(heard, Reception):
        verdict, recovery, repeat = _judge(turn, heard, follow_up)
    else:
        verdict = unscreened(heard)
    with turn.timed("step"):
        step = take_step(turn, heard, repeat, verdict, rule)
    return conclude(turn, heard, recovery, repeat, verdict, step)
