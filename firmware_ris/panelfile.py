"""Panel description files: TOML, with the measured states inline or in a CSV file."""

import cmath
import difflib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .errors import RisInputError
from .panel import MAX_BITS, MAX_ELEMENTS, Panel, Reflection, whole_number
from .textfiles import CsvFile, read_csv, read_toml

_KEYS = ("name", "rows", "columns", "bits", "states", "dead", "settle_s", "wiring")
_WIRING_KEYS = ("start", "along", "serpentine")
_CORNERS = ("top-left", "top-right", "bottom-left", "bottom-right")
_FORMS = "gain_db or magnitude with phase_deg or phase_rad, or else real and imag"
_LEVELS = ("gain_db", "loss_db", "magnitude")
_ANGLES = {"phase_deg": math.pi / 180, "phase_rad": 1.0}
_HEADINGS = {
    "code": "code|state|index",
    "gain_db": "(gain|mag|magnitude|amplitude|s11|s21)db",
    "loss_db": "lossdb",
    "magnitude": "(mag|magnitude|amplitude)(lin|linear)?",
    "phase_deg": "(phase|angle)(deg|degrees?)",
    "phase_rad": "(phase|angle)(rad|radians?)",
    "real": "re|real",
    "imag": "im|imag|imaginary",
}
_MAX_GAIN_DB = 60
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


def _refuse_unknown(table: Mapping[str, Any], known: tuple[str, ...], where: str = "") -> None:
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
            raise RisInputError(f"{where}{key} is not a key of a panel file. {hint}")


def _magnitude(key: str, level: float) -> float:
    if key != "gain_db" and level < 0:
        raise RisInputError(f"{key} is {level:g}, below zero. For a gain in dB, use gain_db.")
    if key == "gain_db" and level > _MAX_GAIN_DB:
        raise RisInputError(f"gain_db is {level:g}; the limit is {_MAX_GAIN_DB}.")
    return level if key == "magnitude" else 10 ** ((level if key == "gain_db" else -level) / 20)


def _state(values: Mapping[str, float]) -> complex:
    """Return one state. If it is given in several forms, they must agree to within rounding."""
    magnitudes = [_magnitude(key, values[key]) for key in _LEVELS if key in values]
    angles = [values[key] * unit for key, unit in _ANGLES.items() if key in values]
    if ("real" in values) != ("imag" in values) or not (angles or "real" in values):
        raise RisInputError(f"a state needs {_FORMS}.")
    forms = [complex(values["real"], values["imag"])] if "real" in values else []
    magnitudes = magnitudes or [abs(forms[0]) if forms else 1.0]
    forms += [
        cmath.rect(r, angle) for r in magnitudes for angle in angles or [cmath.phase(forms[0])]
    ]
    if not all(cmath.isclose(form, forms[0], rel_tol=0.05) for form in forms):
        raise RisInputError("this state is given in two forms that disagree. Keep one.")
    return forms[0]


def _state_table(entries: list[tuple[str, dict[str, float]]]) -> Reflection:
    """Return the states in order of code, from each entry's place in its file and its values."""
    states: dict[int, complex] = {}
    for position, (place, values) in enumerate(entries):
        code = values.get("code", position)
        try:
            if code != int(code) or not 0 <= code < len(entries) or int(code) in states:
                raise RisInputError(
                    f"code {code:g} is repeated or out of range: {len(entries)} states take "
                    f"the codes 0 to {len(entries) - 1}, once each."
                )
            states[int(code)] = _state(values)
        except RisInputError as error:
            raise RisInputError(f"{place}: {error}") from None
    return np.array([states[code] for code in range(len(entries))], dtype=np.complex128)


def _heading(cell: str) -> str | None:
    plain = re.sub("[^a-z0-9]", "", re.sub("[\u00b0\u00ba\ufffd]", "deg", cell.lower()))
    return next((key for key, names in _HEADINGS.items() if re.fullmatch(names, plain)), None)


def _without_phase(table: CsvFile) -> str:
    """Say why no row names a phase. Of titles, names and units, the names are the widest row."""
    is_data = [any(_NUMBER.fullmatch(cell) for cell in cells) for _, cells in table.rows]
    above = table.rows[: is_data.index(True)] if any(is_data) else table.rows
    line, cells = max(above, key=lambda row: len(row[1]), default=(0, ()))
    if not cells or len(cells) == 1 < max(len(row) for _, row in table.rows):
        return f"{table.path} has no header row. Name its columns {_FORMS}."
    unknown = [cell for cell in cells if cell and not _heading(cell)]
    if bare := [cell for cell in unknown if cell.lower() in ("phase", "angle", "phi", "theta")]:
        fault = f"the column {bare[0]!r} does not say whether it is in degrees or radians"
    elif unknown:
        listed = ", ".join(repr(cell[:40]) for cell in unknown[:8])
        names = f"names {listed} are" if len(unknown) > 1 else f"name {listed} is"
        fault = f"the column {names} not understood, and none gives the phase"
    else:
        fault = "no column gives the phase"
    return f"{table.path}, line {line}: {fault}. Name the columns {_FORMS}."


def _csv_states(path: Path) -> Reflection:
    table = read_csv(path, headed=True)
    for start, (line, cells) in enumerate(table.rows):  # noqa: B007
        headings = [_heading(cell) for cell in cells]
        if {*_ANGLES, "imag"} & set(headings):
            break
    else:
        raise RisInputError(_without_phase(table))
    if repeated := [key for key in headings if key and headings.count(key) > 1]:
        raise RisInputError(f"{path}, line {line}: there are two {repeated[0]} columns.")
    unknown = [cell for cell, key in zip(cells, headings, strict=True) if cell and not key]
    if unknown and not {*_LEVELS, "real"} & set(headings):
        raise RisInputError(
            f"{path}, line {line}: the column {unknown[0]!r} is not understood, and none "
            f"gives the level. Name the columns {_FORMS}."
        )
    entries = []
    for line, row in table.rows[start + 1 :]:
        if len(row) > len(cells):
            raise RisInputError(
                f"{path}, line {line}: {len(row)} cells under {len(cells)} headings. "
                "With decimal commas, separate the cells with semicolons."
            )
        padded = zip(headings, row + ("",) * (len(cells) - len(row)), strict=True)
        values = {key: table.number(cell, line) for key, cell in padded if key}
        entries.append((f"{path}, line {line}", values))
    if len(entries) < 2:
        raise RisInputError(f"{path} needs a row for each state under its headings: two or more.")
    return _state_table(entries)


def _states(value: Any, folder: Path) -> Reflection:
    if isinstance(value, str):
        return _csv_states(folder / os.path.expanduser(value.replace("\\", "/")))  # noqa: PTH111
    if not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        raise RisInputError(
            "states must be a CSV file's name, or a list such as "
            "[{ gain_db = -5, phase_deg = 0 }, { gain_db = -5, phase_deg = 92 }]."
        )
    for index, entry in enumerate(value):
        _refuse_unknown(entry, tuple(_HEADINGS), f"states[{index}].")
        for key, number in entry.items():
            if type(number) not in (int, float) or not abs(number) < 1e300:
                raise RisInputError(f"states[{index}].{key} must be a number, not {number!r}.")
    return _state_table([(f"states[{index}]", entry) for index, entry in enumerate(value)])


def _wiring(value: Any, rows: int, columns: int) -> Any:
    """Expand a table that describes a scan over the grid; a list is already the order."""
    if not isinstance(value, dict):
        return value
    _refuse_unknown(value, _WIRING_KEYS, "wiring.")
    choices = {"start": _CORNERS, "along": ("rows", "columns"), "serpentine": (False, True)}
    scan = {key: value.get(key, allowed[0]) for key, allowed in choices.items()}
    for key, allowed in choices.items():
        if scan[key] not in allowed:
            listed = ", ".join(str(choice).lower() for choice in allowed)
            raise RisInputError(f"wiring.{key} must be one of {listed}, not {scan[key]!r}.")
    grid = np.arange(rows * columns).reshape(rows, columns)
    grid = grid[:: -1 if "bottom" in scan["start"] else 1, :: -1 if "right" in scan["start"] else 1]
    grid = (grid if scan["along"] == "rows" else grid.T).copy()
    if scan["serpentine"]:
        grid[1::2] = grid[1::2, ::-1]
    return grid.ravel().tolist()


def _dead(value: Any, rows: int, columns: int) -> Any:
    """Turn each [row, column] into its element's number."""
    if not isinstance(value, list):
        return value
    return [
        whole_number("A dead element's row", entry[0], 0, rows - 1) * columns
        + whole_number("A dead element's column", entry[1], 0, columns - 1)
        if isinstance(entry, list) and len(entry) == 2
        else entry
        for entry in value
    ]


def _panel(table: dict[str, Any], folder: Path) -> Panel:
    _refuse_unknown(table, _KEYS)
    for key in ("rows", "columns"):
        if key not in table:
            raise RisInputError(f"{key} is missing. A panel file needs rows and columns.")
    rows, columns = (whole_number(key, table[key], 1, MAX_ELEMENTS) for key in ("rows", "columns"))
    panel = Panel(rows, columns, settle_s=table.get("settle_s", 0.0), name=table.get("name", ""))
    bits = whole_number("bits", table["bits"], 1, MAX_BITS) if "bits" in table else None
    states = _states(table["states"], folder) if "states" in table else Panel.ideal(1, bits).states
    if bits is not None and states is not None and states.size != 2**bits:
        raise RisInputError(f"bits = {bits} means {2**bits} states, but {states.size} are given.")
    return replace(
        panel,
        states=states,
        dead=_dead(table.get("dead", []), rows, columns),
        wiring=_wiring(table.get("wiring"), rows, columns),
    )


def load_panel(path: str | PathLike[str]) -> Panel:
    """Read a panel file. A CSV file of states is looked for beside it."""
    table = read_toml(path)
    try:
        return _panel(table, Path(path).parent)
    except RisInputError as error:
        raise RisInputError(f"{path}: {error}") from None
