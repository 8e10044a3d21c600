"""A sweep from start to end: check, resume, work, and write the tables and the figure."""

import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby, islice, product
from operator import itemgetter
from pathlib import Path
from typing import Any

from ... import __version__
from ..config import Config
from ..config.fingerprint import fingerprint
from ..config.roles import own_stages
from ..errors import InputError
from ..traces.storage import write_atomically
from ..traces.tables import as_csv
from ..workers import check_place, cores, execute
from . import tables
from .file import Source
from .journal import Journal, open_journal, settings_digest
from .measure import Job, Tasks, measure
from .notices import after_work, before_work, idle_everywhere
from .outcomes import Outcome
from .plan import SweepPlan, plan_sweep
from .statistics import Outcomes

_Key = tuple[str, int]
_LOST = Outcome(status="failed", reason="Every worker that tried it died; memory may have run out.")
_LEAKED = (
    "A stage of yours keeps state elsewhere than in `memory`, so one point may have changed the "
    "next, and the same command will work the points out again."
)
_FEWEST_BATCHES, _LARGEST_BATCH = 128, 50


@dataclass(frozen=True)
class SweepResult:
    """A finished sweep.

    Attributes:
        points: Combinations times seeds; each is ok, infeasible, failed or skipped.
        reused: Points that the folder held already.
        table: The CSV file with a row for each point.
        summary: The CSV file with the figure's numbers.
        steps: The CSV file with a row for each round or iteration, if there is one.
        figure: The PNG file, unless it would have too many curves.
        pdf: The same figure at the size of a paper's column, or of its page for several panels.
    """

    name: str
    points: int
    ok: int
    infeasible: int
    failed: int
    skipped: int
    reused: int
    table: str
    summary: str
    steps: str | None
    figure: str | None
    warnings: tuple[str, ...]
    pdf: str | None = None


def _task_digest(plan: SweepPlan, task: Tasks) -> str | None:
    """Return what stands for a user's task in the journal: its code and its data."""
    if task is None:
        return None
    from ..learning.task import Task

    if not (isinstance(task, Task) or callable(task)):
        raise InputError(
            f"task is a {type(task).__name__}. Give a Task, or a function that returns one for a "
            "point's settings."
        )
    if plan.kind != "run":
        raise InputError(
            f'{plan.name} solves designs alone, so it has no task. Write kind = "run".'
        )
    return fingerprint(task)


class Sweep:
    """A sweep that has passed every check, and has touched nothing yet.

    Attributes:
        notices: The settings that will have no effect. They open the result's warnings.
    """

    def __init__(
        self,
        plan: SweepPlan,
        folder: Path,
        workers: int | None,
        scheduler: str | None,
        task: Tasks = None,
    ) -> None:
        check_place(workers, scheduler)
        own = _task_digest(plan, task)
        self._task, self._task_digest = task, own
        self.plan, self._folder, self._scheduler = plan, folder, scheduler
        self._history = plan.kind == "design" and plan.by_step
        possible = {at: one for at, one in plan.configs.items() if isinstance(one, Config)}
        self._digests = {
            at: settings_digest(plan.kind, one, self._history, own) for at, one in possible.items()
        }
        self._configs = {self._digests[at]: one for at, one in possible.items()}
        self._idle = idle_everywhere(plan, task)
        self.notices = before_work(plan, self._idle)
        rig = plan.kind == "run" and any(
            one.ris.endpoint or one.radios.front_end != "software" for one in possible.values()
        )
        if rig and (scheduler or (workers or 1) > 1):
            raise InputError(
                f"{plan.name} uses real radios or a running RIS controller, which serve one run "
                "at a time. Leave out --workers and --scheduler."
            )
        self._workers = 1 if rig else workers
        self._paths = {
            "table": folder / f"{plan.name}.csv",
            "summary": folder / f"{plan.name}.summary.csv",
            "steps": folder / f"{plan.name}.steps.csv",
            "figure": folder / f"{plan.name}.png",
            "pdf": folder / f"{plan.name}.pdf",
        }
        self._journal = folder / f"{plan.name}.jsonl"
        for path in self._paths.values():
            if path.exists() and not self._journal.exists():
                raise InputError(
                    f"{path} would be overwritten, and has no {self._journal.name} to show that "
                    "this sweep wrote it. Choose another --out."
                )

    def _resume(self, journal: Journal) -> tuple[dict[_Key, Outcome], list[str]]:
        """Return the stored points that are settled and part of this sweep, and any warnings."""
        done, releases, others, seeds = {}, set(), set(), set(self.plan.seeds)
        for key, outcome, release in journal.read():
            if key[0] not in self._configs or key[1] not in seeds:
                others.add(key)
            elif outcome.settled:
                done[key] = outcome
                releases.add(release)
        warnings = [
            f"Some points were made by airfl {release}. Delete {self._journal} to make them again."
            for release in sorted(releases - {__version__})
        ]
        if others:
            warnings.append(
                f"{self._journal} also holds {len(others):,} points with other settings or seeds. "
                "They are kept, but are not in the tables."
            )
        return done, warnings

    def _batches(self, keys: list[_Key], size: int) -> Iterator[list[_Key]]:
        """Group the seeds of fast designs, which take less time to solve than to hand out."""
        for digest, group in groupby(keys, itemgetter(0)):
            brief = self.plan.kind == "design" and self._configs[digest].design.method == "fast"
            while batch := list(islice(group, size if brief else 1)):
                yield batch

    def _outcomes(self, keys: list[_Key]) -> Generator[tuple[_Key, Outcome], None, None]:
        """Yield the outcomes of these points as they finish."""
        local = self._scheduler is None
        workers = (self._workers or min(cores(), len(keys))) if local else None
        size = 1 if workers == 1 else max(1, min(len(keys) // _FEWEST_BATCHES, _LARGEST_BATCH))
        batches, kind = list(self._batches(keys, size)), self.plan.kind
        while batches:
            jobs = (
                Job(
                    kind,
                    self._configs[one[0][0]],
                    [seed for _, seed in one],
                    self._history,
                    task=self._task,
                )
                for one in batches
            )
            results = execute(
                measure, jobs, workers=workers, scheduler=self._scheduler, lost=lambda _: []
            )
            suspects = []
            with closing(results):
                for index, outcomes in results:
                    if outcomes or len(batches[index]) == 1:
                        yield from zip(batches[index], outcomes or [_LOST], strict=True)
                    else:
                        suspects += [[key] for key in batches[index]]
            batches = suspects

    def _work(
        self, journal: Journal, done: dict[_Key, Outcome], progress: Callable[[int, int], None]
    ) -> None:
        keys = list(product(self._configs, self.plan.seeds))
        progress(len(done), len(keys))
        with closing(self._outcomes([key for key in keys if key not in done])) as outcomes:
            for key, outcome in outcomes:
                journal.append(key, outcome)
                done[key] = outcome
                progress(len(done), len(keys))

    def _write(self, outcomes: Outcomes, warnings: list[str]) -> dict[str, Any]:
        """Write the tables and the figure, and remove any that no longer belong to the sweep."""
        from .figures import Chart

        plan, chart, written = self.plan, Chart(self.plan, outcomes), dict.fromkeys(self._paths)
        refusal = chart.too_large()
        warnings += [refusal] if refusal else []
        makers: dict[str, Callable[[], bytes] | None] = {
            "table": lambda: as_csv(tables.point_rows(plan, outcomes)),
            "summary": lambda: as_csv(tables.summary_rows(plan, outcomes)),
            "steps": lambda: as_csv(tables.step_rows(plan, outcomes)),
            "figure": None if refusal else chart.png,
            "pdf": None if refusal else chart.pdf,
        }
        if plan.kind == "design" and not self._history:
            makers["steps"] = None
        for name, make in makers.items():
            if make is None:
                self._paths[name].unlink(missing_ok=True)
            else:
                write_atomically(self._paths[name], make())
                written[name] = str(self._paths[name])
        return written

    def run(self, progress: Callable[[int, int], None] | None = None) -> SweepResult:
        """Work out the points that the folder lacks, and write the results."""
        with open_journal(self._journal) as journal:
            done, warnings = self._resume(journal)
            stored, warnings = set(done), self.notices + warnings
            self._work(journal, done, progress or (lambda *_: None))
            outcomes, reused = {}, 0
            for places, seed in self.plan.points():
                if places in self._digests:
                    outcomes[places, seed] = done[key := (self._digests[places], seed)]
                    reused += key in stored
                else:
                    reason = str(self.plan.configs[places])
                    outcomes[places, seed] = Outcome(status="failed", reason=reason)
            written = self._write(outcomes, warnings)
        counts = Counter(one.status for one in outcomes.values())
        warnings += after_work(self.plan, outcomes, self._idle)
        leaked = (
            settings_digest(self.plan.kind, config, self._history, self._task_digest) != digest
            for digest, config in self._configs.items()
            if own_stages(config)
        )
        warnings += [_LEAKED] * any(leaked)
        return SweepResult(
            name=self.plan.name,
            points=len(outcomes),
            reused=reused,
            warnings=tuple(warnings),
            ok=counts["ok"],
            infeasible=counts["infeasible"],
            failed=counts["failed"],
            skipped=counts["skipped"],
            **written,
        )


def sweep(
    source: Source,
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    task: Tasks = None,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> SweepResult:
    """Work through a grid of settings and seeds, going on from what `out` holds already.

    Args:
        source: A sweep preset's name, a TOML file, or a mapping with such a file's keys.
        overrides: Dotted keys of settings to change at every point, and perhaps `seeds`.
        task: A model and data of your own, or a function that makes them from a point's `Config`.
        quick: Use the file's `[quick]` table.
        workers: Local processes; one for each core if unset.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called with the points done and their total.
    """
    plan = plan_sweep(source, overrides, quick, own_task=task is not None)
    return Sweep(plan, Path(out), workers, scheduler, task).run(progress)
