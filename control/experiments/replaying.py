"""Replay: recorded IQ through the live receiver, perhaps with other settings."""

import os
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from ...dsp.sync.detection import FrameError
from ..config import Config, change_config
from ..config.keys import anchored
from ..config.learning import Learning
from ..config.loading import differences
from ..config.own import OwnStage, has_both_ends
from ..config.roles import idle_settings, own_stages, role, sentences, value_of
from ..errors import InputError, StageError
from ..learning.state import ModelState, Scores
from ..messages.findings import Code, Finding
from ..messages.records import Round
from ..messages.results import ReplayResult, RoundResult
from ..schemes.choice import recorded_scheme
from ..screening.rules import RULES
from ..stages import Memories, Stage
from ..traces.chain import Seam, breaks, strangers
from ..traces.folder import round_files
from ..traces.roundfile import NoIqError, read_captures
from ..traces.storage import TraceError
from ..workers import execute
from .defending import backdoor_success, replayed_trusted, without_trusted
from .notices import idle_under_scheme
from .recorded_round import REPLAYABLE, run_recorded, unnamed
from .scoring import score

if TYPE_CHECKING:
    from ..learning.task import Task
    from ..learning.trainer import Trainer

_READ = ("receiver.", "screening.", "payload.scheme", "learning.data_dir", "learning.server_")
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


def replay_config(played: Round, overrides: Mapping[str, Any]) -> Config:
    """Return the recorded settings with `overrides`, which must not reach the transmitters."""
    config = change_config(played.config, overrides, recorded=True)
    decodes = recorded_scheme(played.config, played.traits).decoder.is_own
    for key in differences(played.config, config):
        # Of a user's scheme only `decode` runs, so another of theirs may be tried.
        other_decoder = key == "payload.scheme" and decodes and key in own_stages(config)
        if role(key).transmitted is True and not other_decoder:
            what = _DECIDED.get(key.partition(".")[0], "the signals that were on the air")
            raise InputError(
                f"{key} cannot change in a replay: it decided what was transmitted, namely {what}. "
                "A replay can change receiver.* and the screening rule."
            )
        for absent in unnamed(played, config):
            if key.startswith((stage := REPLAYABLE[absent]).inputs):
                raise InputError(
                    f"{key} can change what the run's own {stage.what} is given, so its recorded "
                    f"steps do not hold. To run the {stage.what} again, name it: "
                    f"--set {absent}={value_of(config, absent)}"
                )
    return config


def _notices(played: Round, config: Config) -> tuple[str, ...]:
    """Return what to know about a replay as a whole."""
    changed = differences(played.config, config)
    found = [
        f"{key} = {value_of(config, key)} was not run, and its recorded {REPLAYABLE[key].answers} "
        f"stand in for it. To run it, name it: --set {key}={value_of(config, key)}"
        for key in unnamed(played, config)
    ]
    idle = idle_under_scheme(config, recorded_scheme(config, played.traits)) | idle_settings(config)
    found += sentences({key: idle[key] for key in changed if key in idle})
    found += [f"{key} has no effect on a replay." for key in changed if not key.startswith(_READ)]
    if "receiver.estimator" in changed and "receiver.estimator" not in idle:
        found.append("The beams stay those that were designed for the recorded estimates.")
    if "payload.scheme" in changed:
        found.append(f"The symbols stay those that {played.config.payload.scheme} encoded.")
    return tuple(found)


@lru_cache(maxsize=1)
def _trainer(learning: str, devices: int, seed: int, task: "Task | None") -> "Trainer":
    from ..learning.task import image_task
    from ..learning.trainer import Trainer

    here = {"download": False, "device": "cpu"}
    settings = Learning.model_validate_json(learning).model_copy(update=here)
    return Trainer(task or image_task(settings, devices, seed), settings, seed)


def _scores(
    recorded: Round, config: Config, model: ModelState, task: "Task | None"
) -> tuple[Scores, list[Finding]]:
    """Return the model's scores, or none and the reason if the test data are not at hand."""
    if recorded.own_task and task is None:
        return Scores(), [Code.NO_TASK()]
    try:
        trainer = _trainer(
            config.learning.model_dump_json(), config.scene.devices, config.seed, task
        )
        return trainer.scores(model), []
    except InputError as error:
        return Scores(), [Code.NO_ACCURACY(why=error)]


@dataclass(frozen=True)
class Replayed:
    """One round file's outcome: both results, or why there are none.

    Attributes:
        memories: What the stages that the live run did not have leave to the next round.
        without_iq: Why it holds nothing to replay.
    """

    seam: Seam | None = None
    recorded: RoundResult | None = None
    result: RoundResult | None = None
    notices: tuple[str, ...] = ()
    memories: Memories | None = None
    error: str | None = None
    exit_status: int = 0
    without_iq: str | None = None


def replay_round(
    path: Path,
    overrides: Mapping[str, Any],
    task: "Task | None" = None,
    memories: Memories | None = None,
) -> Replayed:
    """Replay one file, starting from the model that the live round started from."""
    try:
        recorded = read_captures(path)
    except NoIqError as error:
        return Replayed(without_iq=str(error))
    except TraceError as error:
        return Replayed(error=str(error), exit_status=error.exit_status)
    config, seam = replay_config(recorded, overrides), Seam.of(recorded)
    new = [key for key in REPLAYABLE if value_of(config, key) != value_of(recorded.config, key)]

    def trainer() -> "Trainer | None":
        given = config.learning.model_dump_json(), config.scene.devices, config.seed, task
        return None if recorded.own_task and task is None else _trainer(*given)

    try:
        with threadpool_limits(1, "blas"):
            kept = {key: (memories or {}).get(key, {}) for key in new}
            trusted = replayed_trusted(recorded, config, trainer)
            outcome = run_recorded(recorded, config, kept, trusted)
    except TraceError as error:  # Some captures are read only now.
        return Replayed(seam, error=str(error), exit_status=error.exit_status)
    except (FrameError, StageError) as error:
        return Replayed(
            seam, error=f"{path}: {str(error).rstrip('.')}.", exit_status=error.exit_status
        )
    scores, findings = _scores(recorded, config, outcome.after.model, task)
    result = score(outcome, recorded.before.model, recorded.truth, scores)
    more = {
        "warnings": (*result.warnings, *(one.text for one in findings)),
        "findings": (*result.findings, *(one.result() for one in findings)),
    }
    result = result.model_copy(update=more)
    if scores.accuracy is not None and (found := trainer()):
        success = backdoor_success(config, found, outcome.after.model)
        result = result.model_copy(update={"backdoor_success": success})
    left = {key: outcome.after.memories[key] for key in new}
    notices = _notices(recorded, config)
    if trusted is None and config.screening.rule == "recommended":
        notices += (without_trusted(config),)
    return Replayed(seam, recorded.result, result, notices, left)


def _gather(source: Path, outcomes: dict[Path, Replayed], notices: list[str]) -> ReplayResult:
    """Put the outcomes of a folder's files together, leaving out those of another run."""
    bare = [one.without_iq for one in outcomes.values() if one.without_iq]
    if len(bare) == len(outcomes):
        raise InputError(f'There is nothing to replay: {bare[0]} Run again with record.iq = "all".')
    if bare:
        notices.append(f"{len(bare):,} of {len(outcomes):,} rounds are left out: {bare[0]}")
    seams = {path: one.seam for path, one in outcomes.items() if one.seam}
    foreign = strangers(seams) if source.is_dir() else {}
    seams = {path: seam for path, seam in seams.items() if path not in foreign}
    faults = [*foreign.values(), *(breaks(list(outcomes), seams) if source.is_dir() else ())]
    own = [one for path, one in outcomes.items() if path not in foreign]
    rounds = tuple(one.result for one in own if one.result)
    last = next(reversed(seams.values()), None)
    if last and source.is_dir() and len(outcomes) == last.round < last.config.rounds:
        notices.append(f"The folder ends at round {last.round:,} of {last.config.rounds:,}.")
    return ReplayResult(
        accuracy=rounds[-1].accuracy if rounds else None,
        ideal_accuracy=rounds[-1].ideal_accuracy if rounds else None,
        metric=rounds[-1].metric if rounds else None,
        ideal_metric=rounds[-1].ideal_metric if rounds else None,
        mode=last.config.radios.mode if last else None,
        folder=str(source if source.is_dir() else source.parent),
        rounds=rounds,
        warnings=tuple(dict.fromkeys([*(text for one in own for text in one.notices), *notices])),
        recorded=tuple(one.recorded for one in own if one.recorded),
        errors=(*(one.error for one in own if one.error), *faults),
        exit_status=InputError.exit_status if faults else max(one.exit_status for one in own),
    )


def _remembering(changes: Mapping[str, Any]) -> list[str]:
    """Import the stages that the user names now, and return those that keep a memory."""
    found = []
    for key in (key for key in REPLAYABLE if key in changes):
        given = changes[key]
        function = given.function(key) if isinstance(given, OwnStage) else given
        if key == "screening.rule" and type(given) is str:
            function = RULES.get(given)
        elif key == "payload.scheme":
            function = function.decode if has_both_ends(function) else None
        remembers = callable(function) and Stage(key, "", function).takes("memory")
        if remembers or (key == "learning.server_optimizer" and given not in (None, "sgd")):
            found.append(key)
    return found


def _in_order(
    paths: list[Path], job: Callable[..., Replayed]
) -> Generator[tuple[int, Replayed], None, None]:
    memories = None
    for index, path in enumerate(paths):
        yield index, (outcome := job(path, memories=memories))
        memories = outcome.memories or memories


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
        overrides: Dotted keys of the settings to change: the receiver's, screening's and the server
            optimiser's. A stage of the user's runs only if it is named here.
        task: The run's own task, if it had one; only accuracy needs it.
        workers: Local processes to share the rounds among; by default this one does them all.
        scheduler: The address of a Dask cluster to use instead.
        progress: Called with the rounds done and their total.
    """
    paths, outcomes = round_files(Path(source)), {}
    if scheduler is not None:  # Its workers have another current folder.
        paths = [path.absolute() for path in paths]
    changes, notices = anchored(overrides or {}, Path.cwd()), []
    job = partial(replay_round, overrides=changes, task=task)
    shared = scheduler is not None or workers not in (None, 1)
    if (remembering := _remembering(changes)) and shared:
        notices.append(f"{remembering[0]} keeps a memory, so one process took the rounds in order.")
    if shared and not remembering:
        work = execute(job, paths, workers=workers, scheduler=scheduler)
    else:
        work = _in_order(paths, job)
    with closing(work) as finished:
        for index, outcome in finished:
            outcomes[index] = outcome
            if progress is not None:
                progress(len(outcomes), len(paths))
    return _gather(Path(source), {path: outcomes[n] for n, path in enumerate(paths)}, notices)
