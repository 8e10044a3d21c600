"""What a panel is: its grid, its measured states, its dead elements and its wiring."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import RisInputError

MAX_ELEMENTS = 65_536
MAX_BITS = 8
MAX_SETTLE_S = 10.0

Codes: TypeAlias = NDArray[np.uint8]
Reflection: TypeAlias = NDArray[np.complex128]
# What a driver is given: uint8 codes, or float64 radians for a panel with continuous phases.
Pattern: TypeAlias = NDArray[Any]


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, or say why it is not one from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise RisInputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def _indices(name: str, values: Any, elements: int) -> tuple[int, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise RisInputError(f"{name} must be a list of element numbers, not {values!r}.")
    return tuple(whole_number(f"Each entry of {name}", v, 0, elements - 1) for v in values)


def _checked_states(values: ArrayLike) -> Reflection:
    try:
        states = np.array(values, dtype=np.complex128)
    except (TypeError, ValueError):
        raise RisInputError("states must be complex numbers, one for each code.") from None
    if states.ndim != 1 or not 2 <= states.size <= 2**MAX_BITS:
        raise RisInputError(
            f"states must list 2 to {2**MAX_BITS} values, one for each code, "
            f"but their shape is {states.shape}."
        )
    if not np.isfinite(states).all():
        raise RisInputError(f"State {np.argmin(np.isfinite(states))} is NaN or infinite.")
    if np.abs(states - states[0]).max() <= 1e-9 * np.abs(states).max():
        raise RisInputError("All states are the same, so no pattern would change the channel.")
    states.flags.writeable = False
    return states


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel's description. Elements count from 0 at the top left, from the front, by rows.

    Attributes:
        states: The complex reflection of each code, or None for continuous phases.
        dead: Elements that do not switch. They are sent code 0 and their reflection is given as
            0, since whatever they still reflect is constant and so part of the direct path.
        settle_s: The wait between the panel's confirmation and the acknowledgement.
        wiring: The element at each position of the data that a driver sends, or None when that
            is 0, 1, 2 and so on. Only drivers use it.
    """

    rows: int
    columns: int
    states: Reflection | None = None
    dead: tuple[int, ...] = ()
    settle_s: float = 0.0
    wiring: tuple[int, ...] | None = None
    name: str = ""

    def __post_init__(self) -> None:
        rows = whole_number("rows", self.rows, 1, MAX_ELEMENTS)
        columns = whole_number("columns", self.columns, 0, MAX_ELEMENTS)
        elements = whole_number("rows x columns", rows * columns, 0, MAX_ELEMENTS)
        settle_s: Any = self.settle_s
        is_number = isinstance(settle_s, Real) and not isinstance(settle_s, bool)
        if not (is_number and 0 <= self.settle_s <= MAX_SETTLE_S):
            raise RisInputError(f"settle_s must be 0 to {MAX_SETTLE_S:g} s, not {settle_s!r}.")
        if not isinstance(self.name, str):
            raise RisInputError(f"name must be text in quotes, not {self.name!r}.")
        checked = {
            "rows": rows,
            "columns": columns,
            "states": None if self.states is None else _checked_states(self.states),
            "dead": tuple(sorted(set(_indices("dead", self.dead, elements)))),
            "settle_s": float(settle_s),
            "wiring": self._checked_wiring(elements),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _checked_wiring(self, elements: int) -> tuple[int, ...] | None:
        if self.wiring is None:
            return None
        wiring = _indices("wiring", self.wiring, elements)
        counts = Counter(wiring)
        for element in range(elements):
            if counts[element] != 1:
                raise RisInputError(
                    f"wiring must name each of the {elements} elements once, "
                    f"but element {element} is there {counts[element]} times."
                )
        return None if wiring == tuple(range(elements)) else wiring

    @classmethod
    def ideal(cls, elements: int, bits: int | None = None) -> "Panel":
        """Return a lossless panel, as square as can be, with evenly spaced or continuous phases.

        >>> panel = Panel.ideal(40, bits=1)
        >>> panel.rows, panel.columns, panel.states.real.tolist()
        (5, 8, [1.0, -1.0])
        """
        elements = whole_number("elements", elements, 0, MAX_ELEMENTS)
        rows = max((n for n in range(1, math.isqrt(elements) + 1) if elements % n == 0), default=1)
        if bits is None:
            return cls(rows, elements // rows)
        count = 2 ** whole_number("bits", bits, 1, MAX_BITS)
        return cls(rows, elements // rows, np.exp(2j * np.pi * np.arange(count) / count))

    @property
    def elements(self) -> int:
        """The number of elements, M."""
        return self.rows * self.columns

    def to_dict(self) -> dict[str, Any]:
        """Return the description as JSON values; each state is [real, imaginary]."""
        states = self.states
        return {
            "name": self.name,
            "elements": self.elements,
            "rows": self.rows,
            "columns": self.columns,
            "states": None if states is None else [[s.real, s.imag] for s in states.tolist()],
            "dead": list(self.dead),
            "settle_s": self.settle_s,
            "wiring": None if self.wiring is None else list(self.wiring),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Panel":
        """Rebuild a panel from `to_dict`'s result. Keys that it does not know are ignored."""
        try:
            rows, columns, pairs = values["rows"], values["columns"], values.get("states")
            states = None if pairs is None else np.array([complex(re, im) for re, im in pairs])
        except (KeyError, TypeError, ValueError) as error:
            raise RisInputError(f"This is not a panel description: {error!r}.") from None
        rest = {key: values[key] for key in ("dead", "settle_s", "wiring", "name") if key in values}
        return cls(rows, columns, states, **rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Panel) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.rows, self.columns, self.dead, self.settle_s, self.wiring))

    @cached_property
    def _dead(self) -> NDArray[np.intp]:
        return np.array(self.dead, dtype=np.intp)

    @cached_property
    def _sectors(self) -> tuple[NDArray[np.float64], Codes]:
        """The edges between the states' angles, in turns from 0 to 1, and each sector's code."""
        if self.states is None:
            raise RisInputError("This panel takes continuous phases; it has no state codes.")
        # Of states that share an angle the strongest is kept; one that absorbs has no angle.
        by_strength = np.argsort(-np.abs(self.states), kind="stable")
        by_strength = by_strength[: np.count_nonzero(self.states)]
        turns = np.round(np.angle(self.states[by_strength]) / (2 * np.pi), 12) % 1
        turns, first = np.unique(turns, return_index=True)
        codes = by_strength[first].astype(np.uint8)
        ring = np.concatenate([turns[-1:] - 1, turns, turns[:1] + 1])
        return (ring[:-1] + ring[1:]) / 2, np.concatenate([codes[-1:], codes, codes[:1]])

    def nearest_codes(self, phases: ArrayLike) -> Codes:
        """Return the code of the state whose angle is nearest to each phase, in radians."""
        edges, codes = self._sectors
        turns = np.multiply(phases, 0.5 / np.pi)
        turns -= np.floor(turns)
        nearest: Codes = codes.take(edges.searchsorted(turns))
        return nearest

    def reflection(self, pattern: ArrayLike) -> Reflection:
        """Return the complex value of each element, shape (..., M).

        Args:
            pattern: Codes if the panel has states, or else radians, shape (..., M).
        """
        values: Reflection
        if self.states is None:
            values = np.exp(np.multiply(pattern, 1j))
        else:
            values = self.states.take(np.asarray(pattern))
        if self.dead:
            values[..., self._dead] = 0
        return values
