"""A run: round after round, each one on disk before the next goes on the air."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from ..config import Config, load_config
from ..errors import InputError, RunError
from ..learning.task import Task
from ..traces.folder import RunFolder, open_run
from .bench import Bench, FrontEndFactory, open_bench
from .records import Round
from .results import RunResult

_FAILURES_IN_A_ROW = 3


def _rounds(bench: Bench, folder: RunFolder | None, writer: ThreadPoolExecutor) -> Iterator[Round]:
    """Yield the rounds that the folder holds, then new ones, each once it is safely recorded."""
    last, memory, ideal, done = bench.config.rounds, bench.first_memory(), None, 0
    for past in folder.begin(bench.config, memory.model) if folder else ():
        memory, done = past.after, past.result.round
        ideal = past.truth.ideal_model if past.truth else None
        yield past
    failures = 0
    trained = bench.train(done + 1, memory) if done < last else None
    while trained is not None:
        played = bench.play(trained, ideal)
        index, ideal = played.result.round, played.truth.ideal_model if played.truth else None
        # The disk works while the devices train, when there is no new capture to lose.
        writing = writer.submit(folder.write, played) if folder else None
        trained = bench.train(index + 1, played.after) if index < last else None
        if writing is not None:
            writing.result()
        failures = failures + 1 if played.result.status == "failed" else 0
        if failures == min(_FAILURES_IN_A_ROW, last):
            cause = played.result.warnings[-1]
            raise RunError(f"Stopped at round {index}, with {failures} failed in a row. {cause}")
        yield played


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
        out: The folder for the traces and the report. Without one, nothing is recorded.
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
        for played in _rounds(bench, folder, stack.enter_context(ThreadPoolExecutor(1))):
            results.append(played.result)
            model = played.after.model
            if progress is not None:
                progress(played.result.round, settings.rounds)
    if out is not None:
        from ..reports.page import write_report

        write_report(Path(out))
    return RunResult(
        accuracy=results[-1].accuracy,
        ideal_accuracy=results[-1].ideal_accuracy,
        mode=settings.radios.mode,
        folder=None if out is None else str(out),
        rounds=tuple(results),
        state_dict=bench.trainer.state_dict(model),
    )
