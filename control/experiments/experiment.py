"""The base station, the devices and the world between them, put together to play rounds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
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
from ..learning.state import Scores
from ..learning.task import Task, image_task
from ..learning.trainer import Trainer
from ..messages.findings import Code, RoundLog
from ..messages.records import Round, ServerState, Truth
from ..network.hub import Member
from ..network.terms import OWN_TRAINING
from ..schemes.choice import in_effect
from ..screening.reputation import Reputation
from ..station.build import Station
from ..station.context import RoundContext
from ..station.outcome import RoundOutcome
from ..station.pool.remote import RemoteRig
from ..station.round import begin_round, run_round
from .assembly import FrontEndFactory, assemble, check_front_end
from .defending import backdoor_success, live_trusted, rule_in_effect
from .distributed import station_task
from .ideal import Twin, ideal_after
from .scoring import first_sums, score, truth_of

_HOLDING = "data of device "
_MOST_TRUSTED = 1_000_000


class Trained(NamedTuple):
    """A round whose devices are ready to send, and the error-free twin before it.

    Attributes:
        holdings: The checksum of each remote device's data, as last declared.
    """

    before: ServerState
    context: RoundContext
    twin: Twin | None
    holdings: Mapping[str, str] = MappingProxyType({})


@dataclass(frozen=True)
class Experiment:
    """Everything that stays the same from round to round."""

    config: Config
    task: Task
    own_task: bool
    trainer: Trainer
    station: Station
    devices: list[Device]
    front_end: FrontEnd

    def train(self, previous: Round | None) -> Trained:
        """Begin the round after `previous`. It depends on nothing else but the seed."""
        config, trainer, log = self.config, self.trainer, RoundLog()
        if previous is None:
            index, state = 1, ServerState(trainer.initial(), (Reputation(),) * config.scene.devices)
        else:
            index, state = previous.result.round + 1, previous.after
            if isinstance(self.front_end, SoftwareChannel):
                self.front_end.resume(previous.radios)
        norm = trainer.gradient_norm(state.model)
        begin = partial(
            begin_round,
            self.station.parts,
            state,
            index,
            log=log,
            trusted=live_trusted(trainer, config, state.model, index),
        )
        if isinstance(self.front_end, RemoteRig):
            members = self.front_end.assemble(log)
            holdings = _holdings(members, previous.inputs if previous else {}, log)
            own_way = any(OWN_TRAINING in one.hello.terms for one in members.values())
            context = begin(sorted(members), gradient_norm=None if own_way else norm)
            if context.ready:  # The trusted examples train for as long as a usual device does.
                trainer.sizes = tuple(min(x.size, _MOST_TRUSTED) for x in context.ready.values())
            return Trained(state, context, None, holdings)
        truth, twin = previous.truth if previous else None, None
        for number, device in enumerate(self.devices):
            assert device.learner is not None
            device.learner.memories = dict(truth.memories.get(number, {})) if truth else {}
        if truth and truth.ideal_model:
            twin = Twin(truth.ideal_model, truth.ideal_memories)
        return Trained(state, begin(range(config.scene.devices), gradient_norm=norm), twin)

    def play(self, trained: Trained) -> tuple[Round, Exception | None]:
        """Finish a round and score it. Also return what made it fail, if the radios or RIS did."""
        context, station, wanted = trained.context, self.station, self.config.record.iq
        outcome = run_round(station.parts, context)
        received, recovery, model = outcome.received, outcome.recovery, outcome.after.model
        with context.log.timed("score"):
            truth = self._truth(trained, outcome)
            context.log.note(*self.trainer.new_findings())
            result = score(outcome, context.state.model, truth, self.trainer.scores(model))
            success = backdoor_success(self.config, self.trainer, model)
        changes = {
            "backdoor_success": success,
            **context.log.reported,
            "air_time_s": station.sync.air.air_s,
        }
        played = Round(
            config=self.config,
            panel=station.ris.panel,
            own_task=self.own_task,
            before=trained.before,
            after=outcome.after,
            uplink=received.uplink if received else None,
            audit=recovery.audit if recovery else None,
            repeat=outcome.repeat.uplink if outcome.repeat else None,
            result=result.model_copy(update=changes),
            truth=truth,
            inputs=dict(trained.holdings),
            constellations=recovery.constellations if recovery else {},
            radios=station.sync.describe(),
            stage_s=context.log.stage_s,
            trusted=(context.trusted.answers or None) if context.trusted else None,
            gradient_norm=context.training.gradient_norm,
            codec=received.codec if received else None,
            has_iq=wanted == "all" or (wanted == "audited" and recovery is not None),
            traits=station.parts.scheme.traits,
            sums=first_sums(outcome, truth),
        )
        return played, outcome.fault

    def _revealed(self, remote: RemoteRig, outcome: RoundOutcome) -> Truth | None:
        """Return the updates of devices on their own computers, if scoring is asked for."""
        if not (self.config.network.scoring and (received := outcome.received)):
            return None
        senders = received.uplink.declared.devices.tolist()
        if (sent := remote.reveal(senders, received.codec)) is None:
            return None
        symbols, levels, updates = (
            np.array([getattr(one, name) for one in sent])
            for name in ("symbols", "levels", "exact")
        )
        return Truth(None, Scores(), symbols, levels, updates, {}, {})

    def _truth(self, trained: Trained, outcome: RoundOutcome) -> Truth | None:
        if isinstance(self.front_end, RemoteRig):
            return self._revealed(self.front_end, outcome)
        context, optimiser = trained.context, self.station.parts.optimiser
        config = in_effect(self.config, self.station.parts.scheme.traits)
        twin = ideal_after(self.trainer, config, optimiser, trained.twin, context)
        senders = outcome.received.uplink.declared.devices if outcome.received else ()
        sent = [update for k in senders if (update := self.devices[k].update)]
        context.log.note(*(finding for one in sent for finding in one.findings))
        simulated = self.front_end if isinstance(self.front_end, SoftwareChannel) else None
        return replace(
            truth_of(self.devices, outcome),
            ideal_model=twin.model if twin else None,
            ideal_memories=twin.memories if twin else {},
            ideal_scores=self.trainer.scores(twin.model) if twin else Scores(),
            channel=simulated.truth() if simulated and sent else {},
        )


def _holdings(
    members: Mapping[int, Member], inputs: Mapping[str, str], log: RoundLog
) -> dict[str, str]:
    """Return the checksum of each device's data, given the last round's `inputs`."""
    holdings = {key: value for key, value in inputs.items() if key.startswith(_HOLDING)}
    for number, member in sorted(members.items()):
        key, data = f"{_HOLDING}{number}", member.hello.data[:16]
        if holdings.get(key, data) != data:
            log.note(Code.OTHER_DATA(number))
        holdings[key] = data
    return holdings


@contextmanager
def open_experiment(
    config: Config,
    task: Task | None = None,
    front_end: FrontEndFactory | None = None,
    scratch: Path | None = None,
) -> Iterator[Experiment]:
    """Check everything, then start the RIS controller and open the radios.

    Args:
        scratch: The folder in which a large payload's captures wait.
    """
    count, apart, own = config.scene.devices, config.network.endpoint is not None, task is not None
    if task is not None and len(task.devices) != count and not apart:
        raise InputError(
            f"The task has {len(task.devices)} data sets, but scene.devices is {count}."
        )
    check_front_end(config, front_end)
    if apart:
        task = station_task(config, task, rule_in_effect(config).takes("trusted"))
    given = task or image_task(config.learning, count, config.seed)
    trainer = Trainer(given, config.learning, config.seed)
    if given.metric is not None:  # A fault in it shows before any radio is opened.
        trainer.scores(trainer.initial())
    learners = [Learner(number, trainer, config) for number in range(0 if apart else count)]
    with assemble(config, learners, front_end, trainer, scratch) as parts:
        yield Experiment(parts.config, given, own, trainer, *parts[1:])
