"""One recorded round through the live round's code, reading nothing of its truth."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ..config import Config
from ..config.own import OwnStage
from ..config.roles import value_of
from ..errors import InputError
from ..learning.trusted import Trusted
from ..messages.findings import Code, Finding, RoundLog
from ..messages.records import Round
from ..schemes.choice import in_effect, recorded_scheme, scheme_of
from ..schemes.scheme import Scheme
from ..stages import Memories
from ..station.build import recorded_parts
from ..station.outcome import RoundOutcome
from ..station.round import begin_round, run_round
from ..station.stages import NamedStages
from .defending import replayed_trusted


class Replayable(NamedTuple):
    """A kind of stage that acts on the captures, and what stands in if it may not be imported.

    Attributes:
        what: Its name in a sentence.
        answers: What the round file holds of it.
        sources: The steps that depend on it, by `step_from`.
        inputs: The starts of the keys of the settings that can change what it is given.
    """

    what: str
    answers: str
    sources: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()


_OF_A_SUM, _OF_UPDATES = ("air", "repeat"), ("soft", "decoded")
_SERVER = "learning.server_"
REPLAYABLE = {
    "receiver.estimator": Replayable("estimator", "estimates"),
    "receiver.combiner": Replayable("combiner", "steps", _OF_A_SUM, ("screening.", _SERVER)),
    "payload.scheme": Replayable("scheme", "steps", _OF_A_SUM, ("receiver.", _SERVER)),
    "screening.rule": Replayable(
        "rule", "steps", _OF_UPDATES, ("screening.", "receiver.sic", _SERVER)
    ),
    "learning.server_optimizer": Replayable(
        "server optimiser", "steps", _OF_A_SUM + _OF_UPDATES, ("receiver.", "screening.", _SERVER)
    ),
}


def unnamed(played: Round, config: Config) -> list[str]:
    """Return the keys of the user's stages that would act here, and that only the trace names."""
    config = in_effect(config, played.traits)
    stages = {key: value_of(config, key) for key in REPLAYABLE}
    if played.traits.separable:  # A function as the scheme ran on the devices alone.
        del stages["payload.scheme"]
    return [key for key, one in stages.items() if isinstance(one, OwnStage) and one.recorded]


def _scheme(played: Round, config: Config) -> Scheme:
    """Return the scheme to decode with: the user's if it is named now, else the recorded one."""
    recorded, name = recorded_scheme(config, played.traits), config.payload.scheme
    if not recorded.decoder.is_own or "payload.scheme" in unnamed(played, config):
        return recorded
    if (scheme := scheme_of(config)).traits != played.traits:
        kind = "coherent" if played.traits.coherent else "not coherent"
        kind += " and weighted" if played.traits.weighted else ""
        raise InputError(
            f"payload.scheme = {name} cannot decode this round. That takes an object with encode "
            f"and decode that is {kind}, as the run's was."
        )
    return scheme


def _other_suspensions(played: Round, outcome: RoundOutcome, config: Config) -> Iterator[Finding]:
    """Yield how other screening settings would have changed who sends."""
    rules = in_effect(config, played.traits).screening
    if rules == in_effect(played.config, played.traits).screening:
        return
    ends = played.before.reputations, played.after.reputations, outcome.after.reputations
    for device, (before, live, replayed) in enumerate(zip(*ends, strict=True)):
        if before.suspended(played.result.round) and rules.rule == "none":
            yield Code.WOULD_SEND(device)
        elif replayed.returns_in > live.returns_in:
            yield Code.WOULD_SUSPEND(device)
        elif replayed.returns_in < live.returns_in:
            yield Code.WOULD_NOT_SUSPEND(device)


def _with_recorded_step(outcome: RoundOutcome, played: Round, key: str) -> RoundOutcome:
    """Put the live round's step in place of one that only the user's stage could make."""
    live, result = played.result, outcome.result
    if [one.flagged for one in result.devices] != [one.flagged for one in live.devices]:
        raise InputError(
            f"Round {live.round} now flags other devices, so its recorded step does not hold. To "
            f"run the {REPLAYABLE[key].what} again, name it: "
            f"--set {key}={value_of(played.config, key)}"
        )
    devices = tuple(
        new.model_copy(update={"included": old.included})
        for new, old in zip(result.devices, live.devices, strict=True)
    )
    changes = {"devices": devices, "model_sha256": live.model_sha256, "step_nmse": live.step_nmse}
    after = replace(outcome.after, model=played.after.model)
    return replace(outcome, after=after, averaged=None, result=result.model_copy(update=changes))


def _with_recorded_error(outcome: RoundOutcome, played: Round) -> RoundOutcome:
    """Put the live round's errors in place of those of a combiner that only stood in."""
    assert outcome.received is not None
    errors = played.result.model_dump(
        include={"mse_measured", "mse_predicted", "mse_estimated", "budget"}
    )
    received = replace(outcome.received, total=None)
    return replace(outcome, received=received, result=outcome.result.model_copy(update=errors))


def run_recorded(
    played: Round, config: Config, memories: Memories | None = None, trusted: Trusted | None = None
) -> RoundOutcome:
    """Work a round out again from its IQ and control messages.

    For a stage that only the trace names, its recorded answer stands in.

    Args:
        memories: For stages that the live round did not have.
        trusted: The trusted examples, if more than their recorded answers is at hand.
    """
    state = replace(played.before, memories=played.before.memories | (memories or {}))
    if played.uplink is None:
        return RoundOutcome(state, played.result)
    absent, log = unnamed(played, config), RoundLog()
    parts = recorded_parts(played, config, NamedStages.of(config, _scheme(played, config), absent))
    trusted = trusted or replayed_trusted(played, config)
    context = begin_round(parts, state, played.result.round, (), log, trusted, played.gradient_norm)
    outcome = run_round(parts, context)
    if needed := [key for key in absent if outcome.result.step_from in REPLAYABLE[key].sources]:
        outcome = _with_recorded_step(outcome, played, needed[0])
    if "receiver.combiner" in absent:
        outcome = _with_recorded_error(outcome, played)
    log.note(*_other_suspensions(played, outcome, config))
    changes = {**log.reported, "air_time_s": played.result.air_time_s}
    return replace(outcome, result=outcome.result.model_copy(update=changes))
