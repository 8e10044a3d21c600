"""A run whose devices are on their own computers: opening the station's end, or a device's."""

import logging
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from ...hil.opening import open_radio_part
from ...hil.radios.plan import Part, plan_units
from ..config import Config, load_config
from ..errors import InputError
from ..learning.state import ModelState
from ..network.hub import open_hub
from ..network.line import Line
from ..network.protocol import SMALL_BYTES
from ..network.sockets import endpoint_of
from ..network.terms import OWN_TRAINING, demanded, offered
from ..screening.attacks import INFORMED

if TYPE_CHECKING:
    from ..learning.task import Task
    from ..learning.trainer import Trainer
    from ..station.pool.remote import RemoteRig

_REVEALED_BYTES = 12  # For each weight: the symbols, the levels and the exact update.
_log = logging.getLogger(__name__)


def check_part(config: Config, part: Part) -> None:
    """Refuse settings that cannot be spread over computers, without touching a radio."""
    endpoint_of(config.network)
    if config.radios.front_end != "hardware":
        raise InputError(
            "network.endpoint needs radios: with the software channel the samples would go by "
            "wire. Try it without any: airfl virtual-lab --devices --write-config lab.toml"
        )
    if config.radios.mode == "sequential":
        raise InputError(
            'In radios.mode "sequential" one transmitter plays every device, so the updates would '
            "go to it by wire. Choose another mode, or unset network.endpoint."
        )
    if isinstance(part, int) and not 0 <= part < config.scene.devices:
        count = config.scene.devices
        raise InputError(f"There is no device {part}: the {count} are numbered 0 to {count - 1}.")
    plan_units(config.scene, config.radios, part)


def what_is_unknown(config: Config) -> list[str]:
    """Return what a run loses by leaving the data and the updates on the devices."""
    if config.network.endpoint is None:
        return []
    lost = {
        "the station has no training data, so there is no error-free learning to compare with": (
            config.learning.compare_ideal
        ),
        "no update goes by wire unless network.scoring is true, so the MSE is not measured": (
            not config.network.scoring
        ),
        "an attacker knows no honest update, so its own stands in for them": (
            config.attack.kind in INFORMED
        ),
    }
    found = "; ".join(what for what, holds in lost.items() if holds)
    return [f"With devices on their own computers, {found}."] * bool(found)


def _bytes(model: ModelState) -> int:
    return model.weights.nbytes + model.buffers.nbytes


def station_task(config: Config, task: "Task | None", trusting: bool) -> "Task":
    """Return the task without the devices' data.

    Args:
        trusting: The rule consults trusted examples, which the built-in task takes from its pool.
    """
    from ..learning.task import builtin_station_task, image_task

    if task is None and trusting and config.learning.trusted_examples:
        task = image_task(config.learning, config.scene.devices, config.seed)
    return replace(task, devices=[task.test]) if task else builtin_station_task(config.learning)


@contextmanager
def open_remote(config: Config, trainer: "Trainer | None" = None) -> Iterator["RemoteRig"]:
    """Bind the endpoint and open the receiver. Without a trainer, any device's model will do."""
    from ..station.pool.remote import RemoteRig

    network, largest = config.network, SMALL_BYTES
    if trainer is not None:
        model = trainer.initial()
        largest += model.buffers.nbytes + network.scoring * _REVEALED_BYTES * model.weights.size
        largest += (config.payload.keep < 1) * model.weights.size // 8
    outline: Mapping[str, str] = trainer.outline if trainer else {}
    terms = [demanded(config, outline, number) for number in range(config.scene.devices)]
    with (
        open_hub(network, terms, largest, final=trainer is not None) as hub,
        open_radio_part(config.scene, config.radios, "receiver") as radio,
    ):
        yield RemoteRig(hub, radio, config)


def _own_task(config: Config, number: int, task: "Task | None") -> "Task":
    """Return a task that holds one device's data, under its number."""
    from ..learning.task import image_task

    count = config.scene.devices
    whole = task or image_task(config.learning, count, config.seed)
    if len(whole.devices) not in (1, count):
        raise InputError(
            f"The task has {len(whole.devices)} data sets. Give this device's alone, with "
            f"Task.for_device, or one for each of scene.devices = {count}."
        )
    own = whole.devices[number if len(whole.devices) > 1 else 0]
    return replace(whole, devices=[own] * (number + 1), trusted=None)


def run_device(
    config: Config | str | os.PathLike[str],
    number: int,
    *,
    task: "Task | None" = None,
    until: threading.Event | None = None,
) -> None:
    """Be one device of the station at `network.endpoint`, through any number of its runs.

    Args:
        config: Settings, or a TOML file.
        task: This device's model and data, from `Task.for_device`, in place of the built-in ones.
        until: Return once this is set. Otherwise only an exception, such as Ctrl-C, ends it.

    Raises:
        InputError: The settings cannot be used, or the station refuses this device.
    """
    settings = config if isinstance(config, Config) else load_config(config)
    if isinstance(number, bool) or not hasattr(number, "__index__"):
        raise InputError(f"A device's number is a whole number from 0, not {number!r}.")
    check_part(settings, number := number.__index__())
    with ExitStack() as stack:
        # First of all, so that a station knows to wait while torch and the data are loaded.
        line = stack.enter_context(Line(settings.network, number))
        from threadpoolctl import threadpool_limits

        from ..device.service import Service, serve
        from ..device.update import Learner
        from ..learning.task import data_digest, unused_settings
        from ..learning.trainer import Trainer

        trainer = Trainer(_own_task(settings, number, task), settings.learning, settings.seed)
        learner, model = Learner(number, trainer, settings), trainer.initial()
        stack.enter_context(threadpool_limits(1, "blas"))
        names = unused_settings(task, settings.learning) if task else []
        unused = tuple(f"learning.{name}" for name in names)
        data = data_digest(trainer.examples[:1])
        terms = offered(settings, trainer.outline, unused)
        terms |= {OWN_TRAINING: "yes"} if trainer.task.train else {}
        line.offer(terms, data, _bytes(model))
        _log.info(
            "Device %d holds %d examples, and waits for the station at %s.%s",
            *(number, trainer.sizes[number], line.endpoint),
            " Its keys must be the station's." * (settings.network.keys is not None),
        )

        def open_service() -> Service:
            patience_s = settings.network.timeout_s
            radio = open_radio_part(settings.scene, settings.radios, number, patience_s)
            return Service(settings, number, learner, model, stack.enter_context(radio))

        serve(line, open_service, until or threading.Event())
