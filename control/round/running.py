"""A run: round after round, each one recorded before the next begins."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ...dsp.arrays import ComplexArray
from ...hil.frontend import FrontEnd
from ...hil.software import SoftwareChannel
from ..config import Config, change_config, load_config
from ..errors import InputError, RunError
from ..learning.state import ModelState
from ..learning.task import Task, builtin_task
from ..learning.trainer import Trainer
from ..screening.standing import Standing
from ..traces.folder import RunFolder, open_run
from .air import Airtime, Stopwatch, sounding_plan
from .conclusion import conclude, idle_result, score
from .devices import prepare
from .ideal import ideal_round
from .records import Memory, Round, Truth
from .results import RoundResult, RunResult
from .surface import Surface, check_rig, open_radios, open_surface

MAX_CAPTURE_BYTES = 2 << 30
_FAILURES_IN_A_ROW = 3

FrontEndFactory = Callable[[Callable[[], ComplexArray]], FrontEnd]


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

    def play(self, index: int, before: Memory, ideal: ModelState | None) -> Round:
        """Play one round. It depends on nothing but the seed and these arguments."""
        config, trainer, stage = self.config, self.trainer, Stopwatch()
        numbers = [k for k, one in enumerate(before.standings) if not one.suspended(index)]
        with stage("train"):  # First, so that the channel estimate is fresh when it is used.
            ready = {k: prepare(trainer, config, before.model, k, index) for k in numbers}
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
    audits = config.audit.every or config.audit.probability or config.audit.on_suspicion
    lengths = {
        "sounding; lower ris.elements, sounding.configurations or sounding.pilot_sections": (
            len(plan.patterns) * frame.samples * (config.sounding.source == "pilots")
        ),
        "the payload; use a smaller model": parameters,
        "an audit; lower audit.budget_payloads": bool(audits)
        * parameters
        * config.audit.budget_payloads
        / 4,
    }
    for what, samples in lengths.items():
        size = 8 * config.scene.rx_antennas * samples
        if size > MAX_CAPTURE_BYTES:
            raise InputError(
                f"With scene.rx_antennas = {config.scene.rx_antennas}, a round would capture "
                f"{size / 2**30:.1f} GiB, past the limit of {MAX_CAPTURE_BYTES >> 30} GiB, for {what}."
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


def _rounds(bench: Bench, folder: RunFolder | None) -> Iterator[tuple[RoundResult, Memory]]:
    memory, ideal, done = bench.first_memory(), None, 0
    if folder is not None:
        for past in folder.begin(bench.config, memory.model):
            memory, done = past.after, past.result.round
            ideal = past.truth.ideal_model if past.truth else None
            yield past.result, memory
    failures = 0
    for index in range(done + 1, bench.config.rounds + 1):
        played = bench.play(index, memory, ideal)
        failures = failures + 1 if played.result.status == "failed" else 0
        if folder is not None:
            folder.write(played)
        if failures == min(_FAILURES_IN_A_ROW, bench.config.rounds):
            raise RunError(
                f"Round {index} failed, which makes {failures} in a row. {played.result.warnings[-1]}"
            )
        memory, ideal = played.after, played.truth.ideal_model if played.truth else None
        yield played.result, memory


def run(
    config: Config | str | os.PathLike[str] = "demo",
    out: str | os.PathLike[str] | None = None,
    *,
    task: Task | None = None,
    front_end: FrontEndFactory | None = None,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> RunResult:
    """Train over the air.

    Args:
        config: Settings, a preset's name or a TOML file.
        out: The folder for the traces. Without one, nothing is recorded.
        task: A model and data to use in place of the built-in ones.
        front_end: Makes a front end to use in place of the configured one. It is given a function
            that returns the RIS's acknowledged reflections.
        resume: Go on after the last round in `out`.
        progress: Called with the rounds done and their total.
    """
    settings = config if isinstance(config, Config) else load_config(config)
    if resume and out is None:
        raise InputError("To resume, name the run's folder.")
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(open_run(Path(out), resume))
        bench = stack.enter_context(open_bench(settings, task, front_end))
        results = []
        for result, memory in _rounds(bench, folder):
            results.append(result)
            model = memory.model
            if progress is not None:
                progress(result.round, settings.rounds)
    return RunResult(
        accuracy=results[-1].accuracy,
        ideal_accuracy=results[-1].ideal_accuracy,
        mode=settings.radios.mode,
        folder=None if out is None else str(out),
        rounds=tuple(results),
        state_dict=bench.trainer.state_dict(model),
    )
