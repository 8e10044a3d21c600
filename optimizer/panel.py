"""What the RIS can do: its states, which elements switch together, and which do not switch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Complex, Indices, Real
from .problem import ProblemError, numbers

MAX_BITS = 8


@dataclass(frozen=True)
class Choices:
    """The choices open to a solver.

    Attributes:
        states: The table of reflection values, or None for continuous phases.
        live: The elements that can be switched.
        group: The group of each live element, counted from 0.
        groups: The number of groups.
        stuck: The reflection of each dead element, and 0 for the live ones, shape (M,).
    """

    states: Complex | None
    live: Indices
    group: Indices
    groups: int
    stuck: Complex

    @property
    def switches(self) -> bool:
        """Whether there are discrete states to choose among."""
        table = self.states
        return table is not None and self.groups > 0 and bool((table != table[0]).any())

    def reflection(self, values: Complex) -> Complex:
        """Return all M reflections, given one value for each group."""
        reflection = self.stuck.copy()
        reflection[self.live] = values[self.group]
        return reflection

    def nearest(self, values: Complex) -> Indices:
        """Return the code of the state that is closest to each value."""
        assert self.states is not None
        return np.asarray(np.abs(values[:, None] - self.states).argmin(axis=1), np.int64)

    def codes(self, reflection: Complex) -> Indices:
        """Return all M codes. A dead element's is 0."""
        codes = np.zeros(len(reflection), np.int64)
        codes[self.live] = self.nearest(reflection[self.live])
        return codes

    def group_means(self, values: Complex) -> Complex:
        """Return the mean over each group of `values`, which has shape (M,)."""
        return self.group_sums(values) / np.bincount(self.group)

    def closest(self, reflection: Complex) -> Complex:
        """Return the M reflections that the panel can do and that are closest to these."""
        values = self.group_means(reflection)
        if self.states is None:
            return self.reflection(np.exp(1j * np.angle(values)))
        return self.reflection(self.states[self.nearest(values)])

    def group_sums(self, values: Complex | Real) -> Complex:
        """Return the sum over each group of `values`, which has shape (M,)."""
        sums = np.zeros(self.groups, complex)
        np.add.at(sums, self.group, values[self.live])
        return sums


def describe_panel(
    elements: int,
    bits: int | None,
    states: ArrayLike | None,
    groups: ArrayLike | None,
    dead: ArrayLike | Mapping[int, complex] | None,
) -> Choices:
    """Check the options of `solve` that describe the panel."""
    table = _table(bits, states)
    stuck, live = np.zeros(elements, complex), np.arange(elements)
    if dead is not None:
        if isinstance(dead, Mapping):
            indices = _dead_indices(list(dead), elements)
            stuck[indices] = numbers("dead", list(dead.values()), complex)
        else:
            indices = _dead_indices(sorted(dead) if isinstance(dead, set) else dead, elements)
            stuck[indices] = 1 if table is None else table[0]
        live = np.setdiff1d(live, indices)
    if groups is None:
        return Choices(table, live, np.arange(len(live)), len(live), stuck)
    labels = _whole_numbers("groups", groups)
    if labels.shape != (elements,):
        raise ProblemError(
            f"groups must have one label for each of the {elements} elements, "
            f"not shape {labels.shape}."
        )
    # Numbering groups by their first element makes the labels' values irrelevant.
    _, first, group = np.unique(labels[live], return_index=True, return_inverse=True)
    return Choices(table, live, np.argsort(np.argsort(first))[group], len(first), stuck)


def _table(bits: int | None, states: ArrayLike | None) -> Complex | None:
    if bits is not None and not (isinstance(bits, int | np.integer) and 1 <= bits <= MAX_BITS):
        raise ProblemError(
            f"bits must be a whole number from 1 to {MAX_BITS}, not {bits!r}. "
            "Leave it out for continuous phases."
        )
    if states is None:
        if bits is None:
            return None
        turns = np.linspace(0, 1, 2 ** int(bits), endpoint=False)
        # Rounding makes the states on the axes exact.
        return np.asarray(np.exp(2j * np.pi * turns).round(15) + 0.0, complex)
    table = numbers("states", states, complex)
    if table.ndim != 1 or not 1 <= len(table) <= 2**MAX_BITS:
        raise ProblemError(
            f"states must be a list of 1 to {2**MAX_BITS} complex values, not shape {table.shape}."
        )
    if bits is not None and len(table) != 2 ** int(bits):
        raise ProblemError(f"bits is {bits}, but states has {len(table)} values. Give one of them.")
    return table


def _whole_numbers(name: str, value: ArrayLike) -> Indices:
    array = numbers(name, value, float)
    if (array != np.round(array)).any() or (np.abs(array) > 2**53).any():
        raise ProblemError(f"{name} must hold whole numbers.")
    return array.astype(np.int64)


def _dead_indices(dead: Any, elements: int) -> Indices:
    if np.asarray(dead).dtype == bool:
        if np.shape(dead) != (elements,):
            raise ProblemError(f"a mask of dead elements must have shape ({elements},).")
        return np.flatnonzero(dead)
    indices = _whole_numbers("dead", dead).ravel()
    for index in indices[(indices < 0) | (indices >= elements)]:
        raise ProblemError(
            f"dead names element {index}, but there are {elements} elements, counted from 0."
        )
    return indices
