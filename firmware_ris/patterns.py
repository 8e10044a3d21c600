"""Patterns that a person types, or keeps in a spreadsheet."""

import os
import re

import numpy as np
from numpy.typing import NDArray

from .errors import RisInputError
from .panel import Codes, Panel
from .textfiles import read_csv

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_FILE_LIMIT_BYTES = 2 << 20


def _from_file(path: str, panel: Panel) -> list[float]:
    table = read_csv(path, _FILE_LIMIT_BYTES)
    rows = list(table.rows)
    # A title or headings: rows before the first that has a number in it.
    while rows and not any(re.fullmatch(r"\W*\d[\d.,eE+-]*", cell) for cell in rows[0][1]):
        rows.pop(0)
    grid = [[table.number(cell, line) for cell in cells] for line, cells in rows]
    widths = {len(row) for row in grid}
    is_grid = len(grid) == panel.rows and widths == {panel.columns}
    is_list = sum(map(len, grid)) == panel.elements and (len(grid) == 1 or widths == {1})
    if not (is_grid or is_list):
        found = " or ".join(map(str, sorted(widths))) or "no"
        raise RisInputError(
            f"{path} has {len(grid)} rows of {found} numbers. This panel needs {panel.rows} rows "
            f"of {panel.columns}, or all {panel.elements} in one row or column."
        )
    return [value for row in grid for value in row]


def parse_values(text: str, panel: Panel) -> NDArray[np.float64]:
    """Return M numbers from a CSV file's name, or from a list for one element, a row or all.

    >>> parse_values("0,1", Panel.ideal(4)).tolist()
    [0.0, 1.0, 0.0, 1.0]
    """
    cells = re.split(r"[\s,;]+", text.strip(" [],;"))
    if not all(re.fullmatch(_NUMBER, cell) for cell in cells):
        if not text or not os.path.lexists(text):
            raise RisInputError(f"{text[:100]!r} is neither a list of numbers nor a file.")
        return np.array(_from_file(text, panel))
    if len(cells) not in (1, panel.columns, panel.elements):
        raise RisInputError(
            f"Give 1 value for all elements, {panel.columns} for every row, or {panel.elements} "
            f"for the whole panel; {len(cells)} were given."
        )
    return np.resize(np.array(cells, dtype=float), panel.elements)


def parse_hex(text: str, panel: Panel) -> Codes:
    """Return a two-state panel's codes from hex digits, whose top bit is the top-left element."""
    if panel.states is None or panel.states.size != 2:
        raise RisInputError("A pattern in hex is for a panel with two states.")
    digits = "".join(text.split()).lower().removeprefix("!").removeprefix("0x")
    needed = -(-panel.elements // 4)
    if not re.fullmatch(f"[0-9a-f]{{{needed}}}", digits):
        raise RisInputError(f"This panel's pattern is {needed} hex digits, which {text!r} is not.")
    data = bytes.fromhex(digits + "0" * (needed % 2))
    return np.unpackbits(np.frombuffer(data, np.uint8), count=panel.elements)
