"""A sweep's CSV tables. They hold nothing that depends on where or when the points ran."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields

from .outcomes import AIR_TIME, FIRST_STEP, RESULTS, STEP, Value
from .plan import SweepPlan
from .statistics import Outcomes, Summary, step_count, summarise

Rows = Iterator[Sequence[Value]]


def _names(plan: SweepPlan) -> list[str]:
    return [axis.name for axis in plan.axes]


def point_rows(plan: SweepPlan, outcomes: Outcomes) -> Rows:
    """Yield a header, and a row for each combination and seed."""
    columns = [*RESULTS[plan.kind], *["model_sha256"] * (plan.kind == "run")]
    yield [*_names(plan), "seed", "status", *columns, "reason"]
    for places, seed in plan.points():
        one = outcomes[places, seed]
        yield [*plan.shown(places), seed, one.status, *map(one.values.get, columns), one.reason]


def step_rows(plan: SweepPlan, outcomes: Outcomes) -> Rows:
    """Yield a header, and a row for each round or iteration of each point."""
    columns = list(RESULTS["run"]) if plan.kind == "run" else ["mse"]
    yield [*_names(plan), "seed", STEP[plan.kind], *columns]
    for places, seed in plan.points():
        steps = outcomes[places, seed].steps
        for step in range(max(map(len, steps.values()), default=0)):
            values = [
                next(iter(steps.get(column, [])[step : step + 1]), None) for column in columns
            ]
            yield [*plan.shown(places), seed, step + FIRST_STEP[plan.kind], *values]


def summary_rows(plan: SweepPlan, outcomes: Outcomes) -> Rows:
    """Yield a header, and the numbers that the figure shows."""
    along = [STEP[plan.kind]] * plan.by_step
    yield [*_names(plan), *along, "result", *(field.name for field in fields(Summary))]
    for places in plan.configs:
        steps = range(step_count(plan, outcomes, places)) if plan.by_step else [None]
        for step in steps:
            number = [] if step is None else [step + FIRST_STEP[plan.kind]]
            for result in dict.fromkeys(
                [*plan.figure.y, *[AIR_TIME] * (plan.figure.x == AIR_TIME)]
            ):
                summary = summarise(plan, outcomes, places, result, step)
                yield [*plan.shown(places), *number, result, *astuple(summary)]
