"""A pattern as text, seen from the front of the panel."""

import numpy as np
from numpy.typing import ArrayLike

from .panel import Panel


def draw(panel: Panel, pattern: ArrayLike) -> str:
    """Return one line for each row of elements, and a key. The pattern is codes, or radians.

    >>> print(draw(Panel(2, 3, np.array([1, -1]), dead=(5,)), [0, 1, 1, 1, 0, 0]))
    . # #
    # . x
    (. code 0, # code 1, x dead)
    """
    values = np.asarray(pattern)
    if panel.states is None:
        degrees = np.rint(np.degrees(values % (2 * np.pi))).astype(int) % 360
        cells, key = [str(angle) for angle in degrees], "phases in degrees"
    elif panel.states.size == 2:
        cells, key = [".#"[code] for code in values], ". code 0, # code 1"
    else:
        cells, key = [str(code) for code in values], "state codes"
    for element in panel.dead:
        cells[element] = "x"
    width = max(map(len, cells), default=1)
    rows = np.array([cell.rjust(width) for cell in cells]).reshape(panel.rows, panel.columns)
    return "\n".join([*map(" ".join, rows), f"({key}{', x dead' if panel.dead else ''})"])
