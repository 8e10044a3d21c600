"""`run`: an experiment's rounds, and then their report."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .config import Config, load_config
from .errors import InputError, RunError
from .experiments.assembly import FrontEndFactory
from .experiments.running import run_rounds
from .learning.task import Task
from .messages.results import RoundResult, RunResult
from .reports.following import Follower
from .station.warming import compiling_ahead


@contextmanager
def reported(folder: Path | None, rounds: int) -> Iterator[Callable[[RoundResult], None]]:
    """Yield the function that follows a run's rounds, and report it at its end or its fault."""
    if folder is None:
        yield lambda _: None
        return
    follower = Follower(folder, rounds)
    try:
        yield follower.add
    except RunError:
        with suppress(InputError, RunError):
            follower.finish()
        raise
    follower.finish()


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
        resume: Go on after the last round in `out` that did not fail.
        progress: Called with the rounds done and their total.

    Raises:
        RunError: The last round failed, or three in a row did, or a stage of the user's did.
    """
    settings = config if isinstance(config, Config) else load_config(config)
    folder = None if out is None else Path(out)
    with compiling_ahead(), reported(folder, settings.rounds) as follow:
        return run_rounds(
            settings,
            folder,
            task=task,
            front_end=front_end,
            resume=resume,
            progress=progress,
            follow=follow,
        )
