"""A sweep file: what it may say, and reading it."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ...firmware_ris.textfiles import read_toml
from ..config import Config
from ..config import preset_names as run_presets
from ..config.keys import anchored, flattened
from ..errors import InputError

MAX_POINTS = 100_000
UNNAMED = "sweep"

Source = str | os.PathLike[str] | Mapping[str, Any]

_PRESETS = Path(__file__).with_name("presets")
_Kind = Literal["design", "run"]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Figure(_Table):
    """What to draw. Each axis of the grid that is not named here makes curves.

    Attributes:
        x: An axis of the grid, or round, or iteration.
        y: Results; each has a row of panels.
        panels: Axes of the grid; each combination has a column of panels.
    """

    x: str | None = None
    y: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    log_x: bool = False

    @field_validator("y", "panels", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value


class Grid(_Table):
    """The part of a sweep that `[quick]` may replace."""

    seeds: tuple[Annotated[int, Field(ge=0, lt=2**63, strict=True)], ...] | None = None
    set: dict[str, Any] = {}
    grid: dict[str, Any] = {}

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_or_list(cls, value: Any) -> Any:
        if type(value) is int and 1 <= value <= MAX_POINTS:
            return list(range(value))
        if not (isinstance(value, list | tuple) and value):
            raise ValueError(f"a count from 1 to {MAX_POINTS:,}, or a list such as [0, 1, 2]")
        if len(set(map(str, value))) < len(value):
            raise ValueError("a list with no seed in it twice")
        return value


class SweepFile(Grid):
    """A whole file. Once read, `set` and `grid` have dotted keys, and paths are absolute."""

    title: str = Field(default="", max_length=200)
    kind: _Kind = "design"
    base: str = "paper"
    figure: Figure = Figure()
    quick: Grid = Grid()


def preset_names() -> list[str]:
    """Return the names of the built-in sweeps."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def nearest(word: str, known: list[str]) -> str:
    """Return a sentence that suggests one of `known`, or lists them."""
    near = difflib.get_close_matches(word, known, 1, 0.7)
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(known) or 'none'}."


def _explain(error: Any) -> str:
    *tables, last = place = [str(part) for part in error["loc"]]
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        model: type[BaseModel] = Figure if "figure" in tables else Grid if tables else SweepFile
        hint = nearest(last, list(model.model_fields))
        if last in Config.model_fields and last != "seed":
            hint = "A run's settings go under [set] or [grid]."
        elif last == "preset":
            hint = "Did you mean base?"
        return f"{key} is not part of a sweep file. {hint}"
    wanted = error["msg"].replace("Input should be ", "").removeprefix("Value error, ")
    wanted = "a table" if error["type"] in ("model_type", "dict_type") else wanted
    return f"{key} is {repr(error['input'])[:80]}, but should be {wanted}."


def check_file(document: Mapping[str, Any], where: str) -> SweepFile:
    """Return a sweep file's tables as a checked value."""
    try:
        return SweepFile.model_validate(document)
    except ValidationError as error:
        raise InputError(f"{where}: " + "\n".join(map(_explain, error.errors()[:10]))) from None


def _document(source: Source) -> tuple[Mapping[str, Any], Path]:
    if isinstance(source, Mapping):
        return source, Path(UNNAMED)
    names = preset_names()
    path = _PRESETS / f"{source}.toml" if source in names else Path(source)
    if source not in names and not (path.suffix or path.is_file()):
        raise InputError(f"{source} is neither a file nor a sweep. {nearest(str(source), names)}")
    return read_toml(path), path


def name_of(source: Source) -> str:
    """Return what to call a sweep in an error."""
    return UNNAMED if isinstance(source, Mapping) else str(source)


def read_sweep(given: Source, quick: bool) -> tuple[SweepFile, Path]:
    """Return a preset, a file or its tables, made small if `quick`, and the file's whole path."""
    (document, path), source = _document(given), name_of(given)
    if not document:
        raise InputError(f"{source} is empty. A sweep file needs a [grid] or seeds.")
    file, path = check_file(document, source), path.absolute()
    changes, grid, seeds = anchored(file.set, path.parent), dict(flattened(file.grid)), file.seeds
    if quick:
        for name in dict(flattened(file.quick.grid)).keys() - grid.keys():
            raise InputError(f"{source}: [quick.grid] has {name}, which is not in [grid].")
        changes |= anchored(file.quick.set, path.parent)
        grid |= flattened(file.quick.grid)
        seeds = file.quick.seeds or (seeds and seeds[:3])
    base = file.base
    if base not in run_presets() and Path(base).suffix:
        base = str(path.parent / base.replace("\\", "/"))
    update = {"set": changes, "grid": grid, "seeds": seeds, "base": base}
    return file.model_copy(update=update), path
