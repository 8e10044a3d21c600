"""What a user should know about a sweep: settings that do nothing, and points that went wrong."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from ..config import Config
from ..config.roles import is_changed, sentences
from ..experiments.notices import simplifications, without_effect
from .measure import Tasks
from .plan import READ_BY_DESIGNS, SweepPlan
from .statistics import Outcomes

_REASONS_SHOWN = 3


def _as_run(plan: SweepPlan, config: Config) -> Config:
    """A design is made for simulated channels under the error model, whatever the base says."""
    if plan.kind == "run":
        return config
    sounding = config.sounding.model_copy(update={"source": "error-model"})
    radios = config.radios.model_copy(update={"front_end": "software"})
    return config.model_copy(update={"sounding": sounding, "radios": radios})


def _idle(plan: SweepPlan, config: Config, named: set[str], task: Tasks) -> dict[str, str]:
    found = without_effect(config, None if callable(task) else task, named)
    if plan.kind == "run":
        return found
    unread = (key for key in plan.fixed if not READ_BY_DESIGNS.fullmatch(key))
    read = {key: cause for key, cause in found.items() if READ_BY_DESIGNS.fullmatch(key)}
    return read | dict.fromkeys(unread, 'kind is "design"')


def idle_everywhere(plan: SweepPlan, task: Tasks = None) -> dict[str, str]:
    """Return each setting that has an effect at no point of the grid, with the cause.

    One that only some curves use, as the RIS's bits beside a curve without a RIS, is in order.
    """
    named = {*plan.fixed, *(key for axis in plan.axes for key in axis.keys)}
    configs = _configs(plan)
    idle = [_idle(plan, config, named, task) for config in configs]
    causes = {key: cause for found in reversed(idle) for key, cause in found.items()}
    return {
        key: cause
        for key, cause in causes.items()
        if all(
            key in found or not is_changed(one, key)
            for found, one in zip(idle, configs, strict=True)
        )
    }


def _configs(plan: SweepPlan) -> list[Config]:
    return [_as_run(plan, one) for one in plan.configs.values() if isinstance(one, Config)]


def before_work(plan: SweepPlan, idle: Mapping[str, str]) -> list[str]:
    """Return what to know before a sweep starts, given `idle_everywhere`."""
    simpler = dict.fromkeys(text for one in _configs(plan) for text in simplifications(one))
    return [*sentences(idle), *simpler]


def _flat_axes(plan: SweepPlan, outcomes: Outcomes) -> Iterator[str]:
    """Yield the axes along which no result changes."""
    for number, axis in enumerate(plan.axes):
        lines = defaultdict(list)
        for (places, seed), one in outcomes.items():
            if one.status == "ok":
                lines[places[:number], places[number + 1 :], seed].append(one.values)
        compared = [line for line in lines.values() if len(line) > 1]
        if compared and all(line.count(line[0]) == len(line) for line in compared):
            yield axis.name


def after_work(plan: SweepPlan, outcomes: Outcomes, idle: Mapping[str, str]) -> list[str]:
    """Return the commonest reasons that points gave, and the other axes that changed nothing."""
    found = [
        f"Every value of {name} gave the same results."
        for name in _flat_axes(plan, outcomes)
        if name not in idle
    ]
    reasons = Counter((one.status, one.reason) for one in outcomes.values() if not one.settled)
    for (status, reason), count in reasons.most_common(_REASONS_SHOWN):
        found.append(f"{count:,} of {len(outcomes):,} points {status}: {reason}")
    if warned := [one.reason for one in outcomes.values() if one.status == "ok" and one.reason]:
        found.append(f"{len(warned):,} of {len(outcomes):,} points have a warning, as: {warned[0]}")
    return found
