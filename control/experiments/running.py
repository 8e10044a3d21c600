"""A run: round after round, each one on disk before the next goes on the air."""

import logging
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ...firmware_ris import RisError, StateLostError
from ..config import Config
from ..config.inputs import input_digests
from ..config.roles import own_stages, sentences, value_of
from ..errors import InputError, RunError, StageError
from ..learning.state import ModelState
from ..learning.task import Task, data_digest
from ..learning.trainer import Trainer
from ..messages.records import Round
from ..messages.results import RoundResult, RunResult
from ..schemes.choice import scheme_of
from ..stages import Stage
from ..traces.folder import Past, RunFolder, open_run
from .assembly import FrontEndFactory
from .defending import check_defence
from .distributed import what_is_unknown
from .experiment import Experiment, open_experiment
from .notices import simplifications, without_effect

_FAILURES_IN_A_ROW = 3
_GO_ON = " Earlier rounds are safe; go on with --resume."
_log = logging.getLogger(__name__)


def _data_digest(trainer: Trainer, own: bool) -> str:
    trusted = trainer.trusted() if own else None
    return data_digest([*trainer.examples, *([trusted] if trusted else [])])


def _check_devices_memory(config: Config, last: Round | None) -> None:
    if last is None or last.truth or config.network.endpoint is not None:
        return
    scheme = scheme_of(config)
    stages = [scheme.compression or scheme.encoder]
    if "attack.kind" in own_stages(config):
        stages.insert(0, Stage.of(config, "attack.kind", {}))
    kept = [stage.key for stage in stages if stage.takes("memory")]
    for key in kept + ["payload.keep"] * (config.payload.keep < 1):
        raise InputError(
            f"Round {last.result.round} has lost its /truth, and with it the memory of "
            f"{key} = {value_of(config, key)}, so the run cannot resume."
        )


def _reason_to_stop(played: Round, fault: Exception | None, failures: int) -> str | None:
    """Return one if a failed round is the last, one too many, or without a RIS controller."""
    result, gone = (
        played.result,
        isinstance(fault, RisError) and not isinstance(fault, StateLostError),
    )
    if (
        gone
        or failures == _FAILURES_IN_A_ROW
        or (failures and result.round == played.config.rounds)
    ):
        cause = result.warnings[-1]
        return f"Stopped at round {result.round}, with {failures} failed in a row. {cause}"
    return None


@contextmanager
def _naming_the_round(index: Callable[[], int]) -> Iterator[None]:
    try:
        yield
    except StageError as error:
        error.args = (f"Stopped in round {index()}: {error}",)
        raise


def _new_rounds(
    experiment: Experiment, previous: Round | None, record: Callable[[Round], None]
) -> Iterator[tuple[RoundResult, ModelState]]:
    """Yield the result and the model of each round after `previous`, once it is recorded."""
    last, failures = experiment.config.rounds, 0
    index = previous.result.round + 1 if previous else 1
    with ThreadPoolExecutor(1) as writer, _naming_the_round(lambda: index):
        trained = experiment.train(previous) if index <= last else None
        while trained is not None:
            played, fault = experiment.play(trained)
            index, outcome = index + 1, (played.result, played.after.model)
            failures = failures + 1 if played.result.status == "failed" else 0
            stop = _reason_to_stop(played, fault, failures)
            # The disk works while the devices train, when there is no new capture to lose.
            writing = writer.submit(record, played)
            try:
                trained = experiment.train(played) if index <= last and not stop else None
            finally:
                writing.result()
            del played  # A large model's would stay in memory beside the next one's.
            yield outcome
            if stop:
                raise RunError(stop)


def _recorder(
    experiment: Experiment, folder: RunFolder | None
) -> tuple[Past, Callable[[Round], None]]:
    """Return the rounds that the folder holds, and the function that adds one."""
    if folder is None:
        return Past(), lambda _: None
    config, data = (
        experiment.config,
        {"data": _data_digest(experiment.trainer, experiment.own_task)},
    )
    past = folder.begin(
        config,
        experiment.station.ris.panel,
        experiment.trainer.initial(),
        experiment.own_task,
        input_digests(config) | data,
    )
    _check_devices_memory(config, past.last)
    # A stage's digest is taken anew in each round, as it shows state that a resume would lose.
    return past, lambda played: folder.write(
        replace(played, inputs=played.inputs | input_digests(config) | data)
    )


def run_rounds(
    config: Config,
    out: Path | None = None,
    *,
    task: Task | None = None,
    front_end: FrontEndFactory | None = None,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
    follow: Callable[[RoundResult], None] | None = None,
    named: Collection[str] = (),
    warn: Callable[[str], None] = _log.warning,
) -> RunResult:
    """Do what `airfl.control.run` does, but for the report.

    Args:
        follow: Called with each round's result once its file is there, earlier rounds' too.
        named: The keys that the user has just given.
        warn: Called at once with each warning on the run as a whole.
    """
    if resume and out is None:
        raise InputError("To resume, name the run's folder.")
    with ExitStack() as stack:
        folder = None if out is None else stack.enter_context(open_run(out, resume))
        experiment = stack.enter_context(open_experiment(config, task, front_end, out))
        defence = check_defence(config, experiment.trainer)
        past, record = _recorder(experiment, folder)
        notices = without_effect(experiment.config, task, named)
        warnings = [
            *sentences(notices),
            *simplifications(config),
            *what_is_unknown(config),
            *defence,
            *past.warnings,
        ]
        for warning in warnings:
            warn(warning)
        results: list[RoundResult] = []
        model = past.last.after.model if past.last else experiment.trainer.initial()

        def note(result: RoundResult) -> None:
            results.append(result)
            if follow is not None:
                follow(result)
            if progress is not None:
                progress(result.round, config.rounds)

        for result in past.results:
            note(result)
        try:
            for result, model in _new_rounds(experiment, past.last, record):  # noqa: B007
                note(result)
        except RunError as error:
            error.args = (f"{error}{_GO_ON * (folder is not None)}",)
            raise
    return RunResult(
        accuracy=results[-1].accuracy,
        ideal_accuracy=results[-1].ideal_accuracy,
        metric=results[-1].metric,
        ideal_metric=results[-1].ideal_metric,
        mode=config.radios.mode,
        folder=None if out is None else str(out),
        rounds=tuple(results),
        warnings=tuple(warnings),
        state_dict=experiment.trainer.state_dict(model),
    )
