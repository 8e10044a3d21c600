"""Whether a watched run is under way, has ended, has stalled or has failed."""

import time
from dataclasses import dataclass
from itertools import pairwise

from ..traces.locks import Life
from .summary import count
from .watched import WatchedRun

_RECENT = 10
_STALL_ROUNDS, _LEAST_STALL_S = 3, 20.0
_FIRST_ROUND_S = 300.0  # It may have to compile the solver.
_RESUME = "It can go on with --resume."


@dataclass(frozen=True)
class RunStatus:
    """A word, which is waiting, running, stalled, ended, stopped or failed, and what it means."""

    word: str
    text: str


def _duration(seconds: float) -> str:
    for unit_s, unit in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit_s:
            return f"{seconds // unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def _unfinished(run: WatchedRun, alive: bool, done: str) -> RunStatus:
    """A run has stalled when a round takes several times as long as the slowest recent one."""
    if not (signs_s := run.signs_s(_RECENT)):
        return RunStatus("waiting", "This folder holds no run yet.")
    took_s = [later - earlier for earlier, later in pairwise(signs_s)]
    patience_s = max(_STALL_ROUNDS * max(took_s), _LEAST_STALL_S) if took_s else _FIRST_ROUND_S
    if (silent_s := time.time() - signs_s[-1]) > patience_s:
        process = "Its process is still there." if alive else "It may have been ended."
        return RunStatus("stalled", f"No round for {_duration(silent_s)}, after {done}. {process}")
    if not run.files:
        return RunStatus("waiting", "The run has begun, and its first round is not there yet.")
    return RunStatus("running", f"{done} so far.")


def status_of(run: WatchedRun, life: Life) -> RunStatus:
    """Return a run's status, given what its status file showed before the folder was read."""
    if not run.folder.is_dir():
        return RunStatus("failed", "The run's folder is gone.")
    latest = max(run.files, default=0)
    done = f"{latest:,} of {count(run.planned, 'round')}" if run.planned else count(latest, "round")
    if life.state == "failed":
        return RunStatus("failed", life.cause)
    last = run.files[latest].row if latest else None
    failed = last is not None and last.status == "failed"
    complete = run.planned is not None and latest >= run.planned
    if complete and failed and life.state != "alive":
        return RunStatus("failed", f"Its last round, {latest:,}, failed. {_RESUME}")
    if complete and not failed:
        return RunStatus("ended", f"{done}.")
    if life.state == "killed":
        return RunStatus("failed", f"Its process was killed after {done}. {_RESUME}")
    if life.state == "stopped":
        return RunStatus("stopped", f"It was interrupted after {done}. {_RESUME}")
    return _unfinished(run, life.state == "alive", done)
