"""The base station, the devices and the world between them, put together to play rounds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...dsp.arrays import ComplexArray
from ...dsp.estimation import Estimate
from ...dsp.frame import OCCUPANCY
from ...hil.frontend import FrontEnd
from ...hil.software import SoftwareChannel
from ..config import Config
from ..device.device import Device, Fleet
from ..device.update import Learner
from ..errors import InputError
from ..learning.state import ModelState, Scores
from ..learning.task import Task, builtin_task
from ..learning.trainer import Trainer
from ..messages.commands import Ready
from ..messages.records import Carryover, Repeat, Round, Truth
from ..screening.standing import Standing
from ..station.bursts import MAX_CAPTURE_BYTES
from ..station.conclusion import Decision
from ..station.estimating import sounding_plan
from ..station.frames import payload_frame, pilot_frame
from ..station.link import Link
from ..station.planning import design_stage
from ..station.remote import RemoteRig
from ..station.station import Station, estimator_stage, rule_stage
from ..station.surface import Surface, open_surface
from ..station.turn import Turn
from ..station.warming import load_kernels
from .apart import open_remote, station_task
from .defending import backdoor_success, live_trusted
from .ideal import ideal_after
from .rig import Ends, check_rig, open_radios
from .scoring import score

FrontEndFactory = Callable[[Callable[[], ComplexArray]], FrontEnd]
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
        if previous is None:
            standings = (Standing(),) * self.config.scene.devices
            turn = Turn(self.config, 1, Carryover(self.trainer.initial(), standings))
        else:
            turn = Turn(self.config, previous.result.round + 1, previous.after)
            if isinstance(self.front_end, SoftwareChannel):
                self.front_end.resume(previous.radios)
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
        shown = recovery.constellations if recovery else {}
        played = Round(
            config=self.config,
            panel=self.station.ris.panel,
            own_task=self.own_task,
            before=turn.before,
            after=decision.after,
            uplink=heard.uplink if heard else None,
            audit=recovery.audit if recovery else None,
            repeat=Repeat(repeat.uplink.declared, repeat.uplink.payload) if repeat else None,
            result=result.model_copy(
                update={"warnings": (*turn.warnings, *result.warnings), "air_time_s": air.air_s}
            ),
            truth=truth,
            inputs=dict(trained.holdings),
            constellations={device: np.array(pair) for device, pair in shown.items()},
            radios=self.station.link.describe(),
            stage_s=turn.stage_s,
            trusted=(turn.trusted.answers or None) if turn.trusted else None,
            gradient_norm=turn.gradient_norm,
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
        learners = {k: one.learner for k, one in enumerate(self.devices) if one.learner}
        return Truth(
            ideal_model=ideal,
            ideal_scores=Scores() if ideal is None else self.trainer.scores(ideal),
            symbols=np.array([one.symbols for one in sent]) if sent else None,
            levels=np.array([one.levels for one in sent]) if sent else None,
            updates=np.array([one.exact for one in sent]) if sent else None,
            memories={k: dict(one.memories) for k, one in learners.items() if one.memories},
            channel=simulated.truth() if simulated and sent else {},
        )


def _error_model(channel: SoftwareChannel, nmse: float, devices: Sequence[int]) -> Estimate:
    """Return the paper's noisy estimate, the one thing that the station is told of the truth."""
    told, rows = channel.report(nmse), list(devices)
    links = told.H_d[rows], told.H_r[rows], told.G
    return Estimate(*links, told.var_d[rows], told.var_r[rows], told.var_g, told.noise * OCCUPANCY)


def _check_size(config: Config, surface: Surface, parameters: int) -> None:
    wideband = config.sounding.echoes == "always"
    plan, frame = sounding_plan(config, surface.panel, drifts=True), pilot_frame(config, wideband)
    sounded = config.sounding.source == "pilots"
    lengths = {
        "Lower ris.elements or sounding.configurations": sounded
        * len(plan.patterns)
        * frame.samples,
        "Use a smaller model": payload_frame(config, parameters // 2 + 1, True, wideband).samples,
    }
    for advice, samples in lengths.items():
        size = 8 * config.scene.rx_antennas * samples
        if size > MAX_CAPTURE_BYTES:
            raise InputError(
                f"With scene.rx_antennas = {config.scene.rx_antennas}, a round would capture "
                f"{size / 2**30:.1f} GiB; the limit is {MAX_CAPTURE_BYTES >> 30} GiB. {advice}."
            )


@contextmanager
def open_experiment(
    config: Config, task: Task | None = None, front_end: FrontEndFactory | None = None
) -> Iterator[Experiment]:
    """Check everything, then start the RIS controller and open the radios."""
    count, tx = config.scene.devices, config.scene.tx_antennas
    apart, own = config.network.endpoint is not None, task is not None
    if apart and front_end is not None:
        raise InputError(
            "A front end of your own drives every transmitter. Unset network.endpoint."
        )
    if task is not None and len(task.devices) != count and not apart:
        raise InputError(
            f"The task has {len(task.devices)} data sets, but scene.devices is {count}."
        )
    if front_end is None:
        check_rig(config)
    stages = estimator_stage(config), design_stage(config), rule_stage(config)
    if apart:
        task = station_task(config, task, rule_stage(config).takes("trusted"))
    given = task or builtin_task(config.learning, count, config.seed)
    trainer = Trainer(given, config.learning, config.seed)
    if given.metric is not None:  # A fault in it shows before any radio is opened.
        trainer.scores(trainer.initial())
    learners = [Learner(number, trainer, config) for number in range(0 if apart else count)]
    with ExitStack() as stack:
        # The matrices are small, and threads would change the last bits of the result.
        stack.enter_context(threadpool_limits(1, "blas"))
        ris = stack.enter_context(open_surface(config.ris, config.scene.panel_write_s))
        sized = config.ris.model_copy(update={"elements": ris.panel.elements})
        config = config.model_copy(update={"ris": sized})
        _check_size(config, ris, len(trainer.initial().weights))
        if front_end is not None or config.radios.front_end == "hardware":
            load_kernels(config, ris.panel)
        radios: FrontEnd
        if apart:
            radios = stack.enter_context(open_remote(config, trainer))
        elif front_end is None:
            radios = stack.enter_context(open_radios(config, ris))
        else:
            radios = front_end(ris.reflection)
            stack.callback(radios.stop)
        if isinstance(radios, SoftwareChannel):
            ris.allow_playing(radios.play)
        elif front_end is None:  # Real radios see what the panel does. A user's own may not.
            ris.allow_playing(lambda *_: None)
        told = None
        if config.sounding.source == "error-model":
            if not isinstance(radios, SoftwareChannel):
                raise InputError('sounding.source "error-model" needs the software channel.')
            told = partial(_error_model, radios, config.sounding.nmse)
        ends, shared = Ends(radios), config.radios.mode == "sequential"
        devices = [
            Device(k, tx, ends.transmitter(0 if shared else k), learner, not radios.rig.aligned)
            for k, learner in enumerate(learners)
        ]
        remote = radios if isinstance(radios, RemoteRig) else None
        fleet = remote or Fleet(devices)
        station = Station(fleet, Link(remote or ends, fleet, config.radios, tx), ris, *stages, told)
        yield Experiment(config, given, own, trainer, station, devices, radios)
