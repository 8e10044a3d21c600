"""From a sweep file to its points, each checked before anything starts."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..config import Config, change_config, load_config
from ..config.keys import anchored, flattened
from ..config.own import OwnStage, is_stage
from ..errors import InputError
from .file import (
    MAX_POINTS,
    Figure,
    Source,
    SweepFile,
    check_file,
    name_of,
    nearest,
    read_sweep,
)
from .outcomes import AIR_TIME, RESULTS, STEP

MAX_COMBINATIONS = 10_000
MAX_ROUNDS = 2_000_000

READ_BY_DESIGNS = re.compile(
    r"scene\.(?!true_panel_file).*|ris\.(elements|bits|panel_file)|sounding\.nmse"
    r"|design\.(?!on_infeasible).*"
)
# Names of the tables' own columns.
_TAKEN = {"seed", "status", "reason", "result", "mean", "low", "high", "n", "points", "failed"}


@dataclass(frozen=True)
class Axis:
    """One dimension of the grid: at each place, a value to show and the settings to change."""

    name: str
    values: tuple[int | float | str, ...]
    changes: tuple[dict[str, Any], ...]
    labelled: bool

    @property
    def numeric(self) -> bool:
        """Whether the values can stand on a scale."""
        return not any(isinstance(value, str) for value in self.values)

    @property
    def keys(self) -> set[str]:
        """The settings that it changes."""
        return {key for changes in self.changes for key in changes}


@dataclass(frozen=True)
class SweepPlan:
    """A checked sweep.

    Attributes:
        fixed: The keys that are set at every point.
        configs: For each combination of places on the axes, its settings or why it is impossible.
    """

    name: str
    title: str
    kind: str
    axes: tuple[Axis, ...]
    fixed: tuple[str, ...]
    seeds: tuple[int, ...]
    configs: dict[tuple[int, ...], Config | str]
    figure: Figure

    def points(self) -> Iterator[tuple[tuple[int, ...], int]]:
        """Yield each combination and seed, in the table's order."""
        return product(self.configs, self.seeds)

    def shown(self, places: tuple[int, ...]) -> list[int | float | str]:
        """Return a combination's value on each axis."""
        return [axis.values[place] for axis, place in zip(self.axes, places, strict=True)]

    @property
    def by_step(self) -> bool:
        """Whether the figure goes by round or iteration, or by the rounds' air time."""
        return self.figure.x in (STEP[self.kind], AIR_TIME)


def _shown(value: Any) -> int | float | str:
    if is_stage(value):
        return str(OwnStage.of(value))
    plain = isinstance(value, int | float | str) and not isinstance(value, bool)
    return value if plain else json.dumps(value, default=str)


def _axis(name: str, entries: Any, folder: Path) -> Axis:
    if not (isinstance(entries, list) and entries):
        raise InputError(
            f"[grid] {name} must be a list with at least one value, such as [1, 2]. "
            "A fixed value goes under [set]."
        )
    labelled = any(isinstance(entry, Mapping) for entry in entries)
    if labelled and not all(isinstance(entry, Mapping) and "label" in entry for entry in entries):
        raise InputError(
            f'[grid] {name}: each entry needs a label, as in {{label = "none", ris.elements = 0}}.'
        )
    results = {column for columns in RESULTS.values() for column in columns}
    if labelled and name in {*_TAKEN, *results, *STEP.values(), "model_sha256"}:
        raise InputError(f"[grid] {name} is also a column of the results. Give it another name.")
    values = tuple(_shown(entry["label"] if labelled else entry) for entry in entries)
    if len(set(values)) < len(values):
        raise InputError(f"[grid] {name} has the same entry twice, or two that need labels.")
    if any(isinstance(value, float) and not math.isfinite(value) for value in values):
        raise InputError(f"[grid] {name} has a value that is not finite.")
    tables = [
        {key: value for key, value in entry.items() if key != "label"}
        if labelled
        else {name: entry}
        for entry in entries
    ]
    return Axis(name, values, tuple(anchored(table, folder) for table in tables), labelled)


def _axes(file: SweepFile, overrides: Mapping[str, Any], folder: Path) -> tuple[Axis, ...]:
    axes: list[Axis] = []
    for name, entries in file.grid.items():
        axis = _axis(name, entries, folder)
        if name in overrides and not axis.labelled:
            axis = _axis(name, [overrides[name]], Path.cwd())
        elif fixed := sorted(axis.keys & overrides.keys()):
            raise InputError(f"--set cannot change {fixed[0]}, which the labels of {name} decide.")
        for other in axes:
            if both := sorted(axis.keys & other.keys):
                raise InputError(f"[grid] {other.name} and {name} both change {both[0]}.")
        axes.append(axis)
    if any("seed" in keys for keys in (file.set, overrides, *(axis.keys for axis in axes))):
        raise InputError(
            "A sweep takes seeds, not seed: write seeds = 5 or seeds = [3] at its top."
        )
    return tuple(axes)


def _config(base: Config, changes: Mapping[str, Any]) -> Config | str:
    """Return the settings, or why they do not go together. A bad key or value is an error."""
    try:
        return change_config(base, changes)
    except InputError as error:
        cause = error.__context__
        faults = cause.errors() if isinstance(cause, ValidationError) else []
        if faults and all(fault["type"] == "value_error" for fault in faults):
            return str(error)
        raise


def _figure(figure: Figure, kind: str, axes: tuple[Axis, ...]) -> Figure:
    """Return the figure with its defaults filled in."""
    names, results = [axis.name for axis in axes], list(RESULTS[kind])
    free = [axis for axis in axes if axis.name not in figure.panels]
    longest = max(free, key=lambda axis: (axis.numeric, len(axis.values)), default=None)
    x = figure.x or (longest.name if longest else STEP[kind])
    y = figure.y or (results[0],)
    for key, given, known in (
        ("x", [x], [*names, STEP[kind], *[AIR_TIME] * (kind == "run")]),
        ("y", y, results[:1] if x == "iteration" else results),
        ("panels", figure.panels, [name for name in names if name != x]),
    ):
        for name in given:
            if name not in known or given.count(name) > 1:
                others = [one for one in known if one != name]
                raise InputError(f"[figure] {key} cannot have {name}. {nearest(name, others)}")
    along = next((axis for axis in axes if axis.name == x), None)
    if figure.log_x and along and not (along.numeric and min(map(float, along.values)) > 0):
        raise InputError(f"[figure] log_x needs every value of {x} to be a number above 0.")
    return figure.model_copy(update={"x": x, "y": y})


def _refuse_past(limit: int, count: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it has {count:,} {what}; the limit is {limit:,}. Split it into parts.")


def _plan(file: SweepFile, path: Path, overrides: Mapping[str, Any], quick: bool) -> SweepPlan:
    axes = _axes(file, overrides, path.parent)
    combinations = math.prod(len(axis.values) for axis in axes)
    _refuse_past(MAX_COMBINATIONS, combinations, "combinations")
    base = load_config(file.base)
    seeds = file.seeds or (base.seed,)
    _refuse_past(MAX_POINTS, combinations * len(seeds), "points (combinations times seeds)")
    fixed, configs = file.set | anchored(overrides, Path.cwd()), {}
    for places in product(*(range(len(axis.values)) for axis in axes)):
        changes = dict(fixed)
        for axis, place in zip(axes, places, strict=True):
            changes |= axis.changes[place]
        configs[places] = _config(base, changes)
    possible = [config for config in configs.values() if isinstance(config, Config)]
    if not possible:
        raise InputError(f"no point can run. {next(iter(configs.values()))}")
    if file.kind == "run":
        _refuse_past(MAX_ROUNDS, len(seeds) * sum(one.rounds for one in possible), "rounds in all")
    for key in sorted(key for axis in axes for key in axis.keys):
        if file.kind == "design" and not READ_BY_DESIGNS.fullmatch(key):
            raise InputError(f'{key} has no effect on a design alone. Write kind = "run".')
    title = (file.title or path.stem) + " (quick)" * quick
    figure = _figure(file.figure, file.kind, axes)
    return SweepPlan(path.stem, title, file.kind, axes, tuple(fixed), seeds, configs, figure)


def plan_sweep(
    source: Source,
    overrides: Mapping[str, Any] | None = None,
    quick: bool = False,
    own_task: bool = False,
) -> SweepPlan:
    """Read a preset or a sweep file, and check all of its points.

    Args:
        overrides: Dotted keys of settings to change at every point, and perhaps `seeds`.
        own_task: It may have no accuracy, so the figure's default is its metric.
    """
    file, path = read_sweep(source, quick)
    if own_task and file.kind == "run" and not file.figure.y:
        file = file.model_copy(update={"figure": file.figure.model_copy(update={"y": ("metric",)})})
    changes = dict(flattened(overrides or {}))
    if "seeds" in changes:
        seeds = check_file({"seeds": changes.pop("seeds")}, "--set").seeds
        file = file.model_copy(update={"seeds": seeds})
    try:
        return _plan(file, path, changes, quick)
    except InputError as error:
        raise InputError(f"{name_of(source)}: {error}") from None
