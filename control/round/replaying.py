"""Replay: recorded IQ through the live receiver, perhaps with other settings."""

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from ...dsp.detection import FrameError
from ..config import Config, change_config
from ..config.loading import differences
from ..errors import InputError
from ..learning.settings import Learning
from ..learning.state import ModelState
from ..traces.folder import round_files
from ..traces.roundfile import read_round
from ..traces.storage import TraceError
from ..workers import execute
from .audit import rehear
from .conclusion import Hearing, conclude, score
from .devices import codec_for
from .planning import estimate_from
from .receiver import receive
from .records import Round
from .results import ReplayResult, RoundResult
from .verdict import Case

if TYPE_CHECKING:
    from ..learning.task import Task
    from ..learning.trainer import Trainer

_RECEIVER_ONLY = (
    "receiver.",
    "screening.rule",
    "screening.attackers",
    "screening.distance_ratio",
    "screening.norm_ratio",
    "learning.data_dir",
)
_DECIDED = {
    "ris": "the RIS states under which the IQ was captured",
    "sounding": "the pilots that were sent",
    "design": "the beamformers that the devices sent through",
    "payload": "the symbols that were sent",
    "audit": "which redundancy the devices were asked to send",
    "screening": "which devices were allowed to send",
    "attack": "the updates that were sent",
    "learning": "the updates that were sent",
}


def replay_config(recorded: Config, overrides: Mapping[str, Any]) -> Config:
    """Return the recorded settings with `overrides`, which must not reach the transmitters."""
    config = change_config(recorded, overrides)
    for key in differences(recorded, config):
        if not key.startswith(_RECEIVER_ONLY):
            what = _DECIDED.get(key.partition(".")[0], "the signals that were on the air")
            raise InputError(
                f"{key} cannot change in a replay: it decided what was transmitted, namely {what}. "
                "A replay can change receiver.* and the screening rule."
            )
    return config


def hear_again(recorded: Round, config: Config) -> Hearing | None:
    """Work a round out again from its IQ and control messages, reading nothing of its truth."""
    uplink, model = recorded.uplink, recorded.before.model
    if uplink is None:
        return None
    if uplink.sounding is not None:
        devices = uplink.messages.devices.tolist()
        estimate = estimate_from(uplink.sounding, devices, recorded.panel, config)
        uplink = replace(uplink, estimate=estimate)
    codec = codec_for(config, model, recorded.result.round)
    reception = receive(uplink, codec, recorded.panel, config)
    hearing = Hearing(
        uplink, codec, reception, Case(reception, uplink.messages, codec, model, config)
    )
    if recorded.audit is None:
        return hearing
    return hearing.audited(recorded.audit, rehear(recorded.audit, reception, codec))


@lru_cache(maxsize=1)
def _trainer(learning: str, devices: int, seed: int, task: "Task | None") -> "Trainer":
    from ..learning.task import builtin_task
    from ..learning.trainer import Trainer

    settings = Learning.model_validate_json(learning).model_copy(update={"download": False})
    return Trainer(task or builtin_task(settings, devices, seed), settings, seed)


def _accuracy(
    recorded: Round, config: Config, model: ModelState, task: "Task | None"
) -> tuple[float | None, tuple[str, ...]]:
    """Return the model's accuracy, or None and the reason if the test data are not at hand."""
    if recorded.own_task and task is None:
        return None, ("The run used its own task; pass it to replay() to measure accuracy.",)
    try:
        trainer = _trainer(
            config.learning.model_dump_json(), config.scene.devices, config.seed, task
        )
        return trainer.accuracy(model), ()
    except InputError as error:
        return None, (f"Accuracy is unknown. {error}",)


@dataclass(frozen=True)
class Replayed:
    """One round file's outcome: its mode and both results, or why there are none."""

    mode: str = ""
    recorded: RoundResult | None = None
    result: RoundResult | None = None
    error: str | None = None
    exit_status: int = 0


def replay_round(path: Path, overrides: Mapping[str, Any], task: "Task | None" = None) -> Replayed:
    """Replay one file, starting from the model that the live round started from."""
    try:
        recorded = read_round(path)
    except TraceError as error:
        return Replayed(error=str(error), exit_status=error.exit_status)
    config = replay_config(recorded.config, overrides)
    try:
        with threadpool_limits(1, "blas"):
            hearing = hear_again(recorded, config)
            if hearing is None:
                after, result = recorded.before, recorded.result
            else:
                index = recorded.result.round
                after, result = conclude(hearing, index, recorded.before, config.screening)
    except FrameError as error:
        return Replayed(
            config.radios.mode, error=f"{path}: {error}.", exit_status=error.exit_status
        )
    accuracy, warnings = _accuracy(recorded, config, after.model, task)
    result = score(result, hearing, recorded.truth, accuracy)
    result = result.model_copy(update={"warnings": result.warnings + warnings})
    return Replayed(config.radios.mode, recorded.result, result)


def gather(source: Path, outcomes: list[Replayed]) -> ReplayResult:
    """Put the outcomes of a folder's files together."""
    rounds = tuple(one.result for one in outcomes if one.result)
    return ReplayResult(
        accuracy=rounds[-1].accuracy if rounds else None,
        ideal_accuracy=rounds[-1].ideal_accuracy if rounds else None,
        mode=next((one.mode for one in outcomes if one.mode), None),
        folder=str(source if source.is_dir() else source.parent),
        rounds=rounds,
        recorded=tuple(one.recorded for one in outcomes if one.recorded),
        errors=tuple(one.error for one in outcomes if one.error),
        exit_status=max(one.exit_status for one in outcomes),
    )


def replay(
    source: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    task: "Task | None" = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ReplayResult:
    """Replay a run's folder or one round file. A bad file is reported, and the others go on.

    Args:
        overrides: Dotted keys of receiver and screening settings to change.
        task: The run's own task, if it had one; only accuracy needs it.
        workers: Local processes to share the rounds among; by default this one does them all.
        scheduler: The address of a Dask cluster to use instead.
        progress: Called with the rounds done and their total.
    """
    paths, outcomes = round_files(Path(source)), {}
    if scheduler is not None:  # Its workers have another current folder.
        paths = [path.absolute() for path in paths]
    job = partial(replay_round, overrides=dict(overrides or {}), task=task)
    workers = 1 if workers is None and scheduler is None else workers
    with closing(execute(job, paths, workers=workers, scheduler=scheduler)) as finished:
        for index, outcome in finished:
            outcomes[index] = outcome
            if progress is not None:
                progress(len(outcomes), len(paths))
    return gather(Path(source), [outcomes[index] for index in range(len(paths))])
