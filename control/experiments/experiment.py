"""The base station, the devices and the world between them, put together to play rounds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...hil.frontend import FrontEnd
from ...hil.software import SoftwareChannel
from ..config import Config
from ..device.device import Device
from ..device.update import Learner
from ..errors import InputError
from ..learning.state import ModelState, Scores
from ..learning.task import Task, builtin_task
from ..learning.trainer import Trainer
from ..messages.commands import Ready
from ..messages.records import Repeat, Round, ServerState, Truth
from ..messages.stored import Spool
from ..screening.reputation import Reputation
from ..station.conclusion import Decision
from ..station.remote import RemoteRig
from ..station.station import Station, rule_stage
from ..station.turn import Turn
from .assembly import FrontEndFactory, assemble, check_front_end
from .defending import backdoor_success, live_trusted
from .distributed import station_task
from .ideal import ideal_after
from .scoring import score, truth_of

_HOLDING = "data of device "
_MOST_TRUSTED = 1_000_000


class Trained(NamedTuple):
    """A round whose devices are ready to send, and the error-free twin's model before it.

    Attributes:
        holdings: The checksum of each remote device's data, as last declared.
    """

    turn: Turn
    ready: dict[int, Ready]
    ideal: ModelState | None
    holdings: Mapping[str, str] = MappingProxyType({})


@dataclass(frozen=True)
class Experiment:
    """Everything that stays the same from round to round.

    Attributes:
        scratch: The folder in which a large payload's captures wait.
    """

    config: Config
    task: Task
    own_task: bool
    trainer: Trainer
    station: Station
    devices: list[Device]
    front_end: FrontEnd
    scratch: Path | None = None

    def train(self, previous: Round | None) -> Trained:
        """Begin the round after `previous`. It depends on nothing else but the seed."""
        if previous is None:
            reputations = (Reputation(),) * self.config.scene.devices
            turn = Turn(self.config, 1, ServerState(self.trainer.initial(), reputations))
        else:
            turn = Turn(self.config, previous.result.round + 1, previous.after)
            if isinstance(self.front_end, SoftwareChannel):
                self.front_end.resume(previous.radios)
        turn.spool = Spool(self.scratch)
        turn.trusted = live_trusted(self.trainer, turn)
        turn.gradient_norm = self.trainer.gradient_norm(turn.before.model)
        if isinstance(self.front_end, RemoteRig):
            return self._train_apart(self.front_end, turn, previous.inputs if previous else {})
        truth = previous.truth if previous else None
        for number, device in enumerate(self.devices):
            assert device.learner is not None
            device.learner.memories = dict(truth.memories.get(number, {})) if truth else {}
        return Trained(turn, self.station.train(turn), truth.ideal_model if truth else None)

    def _train_apart(self, remote: RemoteRig, turn: Turn, inputs: Mapping[str, str]) -> Trained:
        holdings = {key: value for key, value in inputs.items() if key.startswith(_HOLDING)}
        members = remote.assemble(turn.warnings)
        for number, member in sorted(members.items()):
            key, data = f"{_HOLDING}{number}", member.hello.data[:16]
            if holdings.get(key, data) != data:
                turn.warnings.append(f"Device {number} holds other data than in earlier rounds.")
            holdings[key] = data
        if ready := self.station.train(turn, sorted(members)):
            # The trusted examples train for as long as a usual device does.
            self.trainer.sizes = tuple(min(one.size, _MOST_TRUSTED) for one in ready.values())
        return Trained(turn, ready, None, holdings)

    def play(self, trained: Trained) -> tuple[Round, Exception | None]:
        """Finish a round and score it. Also return what made it fail, if the radios or RIS did."""
        turn, air = trained.turn, self.station.link.air
        air.air_s = 0.0
        decision = self.station.play(turn, trained.ready)
        heard, recovery, repeat = decision.heard, decision.recovery, decision.repeat
        with turn.timed("score"):
            truth = self._truth(trained, decision)
            scores = self.trainer.scores(decision.after.model)
            success = backdoor_success(self.config, self.trainer, decision.after.model)
            result = score(decision, turn.before.model, truth, scores)
            result = result.model_copy(update={"backdoor_success": success})
        again, wanted = repeat.uplink if repeat else None, self.config.record.iq
        played = Round(
            config=self.config,
            panel=self.station.ris.panel,
            own_task=self.own_task,
            before=turn.before,
            after=decision.after,
            uplink=heard.uplink if heard else None,
            audit=recovery.audit if recovery else None,
            repeat=Repeat(again.declared, tuple(x.payload for x in again.parts)) if again else None,
            result=result.model_copy(
                update={"warnings": (*turn.warnings, *result.warnings), "air_time_s": air.air_s}
            ),
            truth=truth,
            inputs=dict(trained.holdings),
            constellations=recovery.constellations if recovery else {},
            radios=self.station.link.describe(),
            stage_s=turn.stage_s,
            trusted=(turn.trusted.answers or None) if turn.trusted else None,
            gradient_norm=turn.gradient_norm,
            codec=heard.codec if heard else None,
            has_iq=wanted == "all" or (wanted == "audited" and recovery is not None),
        )
        return played, decision.fault

    def _revealed(self, remote: RemoteRig, decision: Decision) -> Truth | None:
        """Return the updates of devices on their own computers, if scoring is asked for."""
        if not (self.config.network.scoring and (heard := decision.heard)):
            return None
        senders, codec = heard.uplink.declared.devices.tolist(), heard.codec
        if (sent := remote.reveal(senders, codec.symbol_count, codec.size)) is None:
            return None
        symbols, levels, updates = (
            np.array([getattr(one, name) for one in sent])
            for name in ("symbols", "levels", "exact")
        )
        return Truth(None, Scores(), symbols, levels, updates, {}, {})

    def _truth(self, trained: Trained, decision: Decision) -> Truth | None:
        if isinstance(self.front_end, RemoteRig):
            return self._revealed(self.front_end, decision)
        ideal = ideal_after(self.trainer, trained.turn, trained.ideal)
        senders = decision.heard.uplink.declared.devices if decision.heard else ()
        sent = [update for k in senders if (update := self.devices[k].update)]
        trained.turn.warnings.extend(text for one in sent for text in one.warnings)
        simulated = self.front_end if isinstance(self.front_end, SoftwareChannel) else None
        return replace(
            truth_of(self.devices, decision),
            ideal_model=ideal,
            ideal_scores=Scores() if ideal is None else self.trainer.scores(ideal),
            channel=simulated.truth() if simulated and sent else {},
        )


@contextmanager
def open_experiment(
    config: Config,
    task: Task | None = None,
    front_end: FrontEndFactory | None = None,
    scratch: Path | None = None,
) -> Iterator[Experiment]:
    """Check everything, then start the RIS controller and open the radios."""
    count, apart, own = config.scene.devices, config.network.endpoint is not None, task is not None
    if task is not None and len(task.devices) != count and not apart:
        raise InputError(
            f"The task has {len(task.devices)} data sets, but scene.devices is {count}."
        )
    check_front_end(config, front_end)
    if apart:
        task = station_task(config, task, rule_stage(config).takes("trusted"))
    given = task or builtin_task(config.learning, count, config.seed)
    trainer = Trainer(given, config.learning, config.seed)
    if given.metric is not None:  # A fault in it shows before any radio is opened.
        trainer.scores(trainer.initial())
    learners = [Learner(number, trainer, config) for number in range(0 if apart else count)]
    with assemble(config, learners, front_end, trainer) as parts:
        yield Experiment(parts.config, given, own, trainer, *parts[1:], scratch)
