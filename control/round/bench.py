"""The devices, the radios and the RIS, put together to play rounds."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...dsp.arrays import ComplexArray
from ...hil.frontend import FrontEnd
from ...hil.software import SoftwareChannel
from ..config import Config, change_config
from ..errors import InputError
from ..learning.state import ModelState
from ..learning.task import Task, builtin_task
from ..learning.trainer import Trainer
from ..screening.standing import Standing
from .air import MAX_CAPTURE_BYTES, Airtime, Stopwatch, sounding_plan
from .conclusion import conclude, idle_result, score
from .devices import Device, prepare
from .ideal import ideal_round
from .link import payload_frame
from .records import Memory, Round, Truth
from .surface import Surface, check_rig, open_radios, open_surface

FrontEndFactory = Callable[[Callable[[], ComplexArray]], FrontEnd]


class Trained(NamedTuple):
    """A round whose devices are ready to send; None stands for one whose training diverged."""

    number: int
    before: Memory
    devices: dict[int, Device | None]
    stage: Stopwatch


@dataclass(frozen=True)
class Bench:
    """Everything that stays the same from round to round."""

    config: Config
    trainer: Trainer
    surface: Surface
    front_end: FrontEnd
    own_task: bool

    def first_memory(self) -> Memory:
        """Return what the first round starts from."""
        return Memory(self.trainer.initial(), (Standing(),) * self.config.scene.devices)

    def train(self, index: int, before: Memory) -> Trained:
        """Begin a round. Training comes first, so the channel estimate is fresh when it is used."""
        stage = Stopwatch()
        numbers = [k for k, one in enumerate(before.standings) if not one.suspended(index)]
        with stage("train"):
            ready = {k: prepare(self.trainer, self.config, before.model, k, index) for k in numbers}
        return Trained(index, before, ready, stage)

    def play(self, trained: Trained, ideal: ModelState | None) -> Round:
        """Finish a round. It depends on nothing but the seed and these arguments."""
        config, trainer = self.config, self.trainer
        index, before, ready, stage = trained
        devices = {k: device for k, device in ready.items() if device is not None}
        warnings = [f"Training diverged on device {k}." for k in ready.keys() - devices]

        air = Airtime(config, self.front_end, self.surface, index, before, stage)
        hearing = air.play(devices) if devices else None
        if hearing is None:
            failed = bool(devices) and not air.infeasible
            after, result = before, idle_result(index, before, "failed" if failed else "skipped")
            result = result.model_copy(update={"feasible": False if air.infeasible else None})
        else:
            with stage("screen"):
                after, result = conclude(hearing, index, before, config.screening)
        result = result.model_copy(
            update={"warnings": (*warnings, *air.warnings, *result.warnings)}
        )

        with stage("score"):
            ideal = ideal_round(trainer, config, ideal, index)
            senders = [devices[k] for k in hearing.uplink.messages.devices] if hearing else []
            simulated = self.front_end if isinstance(self.front_end, SoftwareChannel) else None
            truth = Truth(
                ideal_model=ideal,
                ideal_accuracy=None if ideal is None else trainer.accuracy(ideal),
                symbols=np.array([device.symbols for device in senders]) if senders else None,
                levels=np.array([device.levels for device in senders]) if senders else None,
                channel=simulated.truth() if simulated and hearing else {},
            )
            result = score(result, hearing, truth, trainer.accuracy(after.model))
        shown = hearing.canceller.constellations if hearing and hearing.canceller else {}
        return Round(
            config=config,
            panel=self.surface.panel,
            own_task=self.own_task,
            before=before,
            after=after,
            uplink=hearing.uplink if hearing else None,
            audit=hearing.audit if hearing else None,
            result=result,
            truth=truth,
            constellations={device: np.array(pair) for device, pair in shown.items()},
            radios=air.describe(),
            stage_s=stage.seconds,
        )


def _check_size(config: Config, surface: Surface, parameters: int) -> None:
    plan, frame = sounding_plan(config, surface.panel, drifts=True)
    sounded = config.sounding.source == "pilots"
    lengths = {
        "Lower ris.elements or sounding.configurations": sounded
        * len(plan.patterns)
        * frame.samples,
        "Use a smaller model": payload_frame(config, parameters // 2 + 1, drifts=True).samples,
    }
    for advice, samples in lengths.items():
        size = 8 * config.scene.rx_antennas * samples
        if size > MAX_CAPTURE_BYTES:
            raise InputError(
                f"With scene.rx_antennas = {config.scene.rx_antennas}, a round would capture "
                f"{size / 2**30:.1f} GiB; the limit is {MAX_CAPTURE_BYTES >> 30} GiB. {advice}."
            )


@contextmanager
def open_bench(
    config: Config, task: Task | None = None, front_end: FrontEndFactory | None = None
) -> Iterator[Bench]:
    """Check everything, then start the RIS controller and open the radios."""
    if task is not None and len(task.devices) != config.scene.devices:
        raise InputError(
            f"The task has {len(task.devices)} data sets, but scene.devices is "
            f"{config.scene.devices}."
        )
    if front_end is None:
        check_rig(config)
    given = task or builtin_task(config.learning, config.scene.devices, config.seed)
    trainer = Trainer(given, config.learning, config.seed)
    with ExitStack() as stack:
        # The matrices are small, and threads would change the last bits of the result.
        stack.enter_context(threadpool_limits(1, "blas"))
        surface = stack.enter_context(open_surface(config.ris))
        elements = surface.panel.elements
        config = change_config(config, {"ris.elements": elements})
        _check_size(config, surface, len(trainer.initial().weights))
        if front_end is None:
            radios = stack.enter_context(open_radios(config, surface))
        else:
            radios = front_end(surface.reflection)
            stack.callback(radios.stop)
        yield Bench(config, trainer, surface, radios, own_task=task is not None)
