"""One run of the local solver, and the budget that all the runs of a solve share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from ..arrays import Complex, Indices, Real
from ..model import CONVERGED, MARGIN, RUNNING
from ..scaled import Space
from .newton import DAMPING, MSE, PENALTY, VIOLATION, descend
from .relaxed import relax

# Exploration stops after this much estimated work, which bounds a large or hopeless solve
# without a look at the clock.
_WORK_S = 0.5
OVERTIME_S = 0.02
# When L-BFGS ends within _BRISK steps on five that gain less than SETTLED, about a millionth of
# the MSE is left to gain. A slower descent may have stalled, and needs Newton steps to be sure.
SETTLED, _BRISK = 5e-5, 70
# A warm start whose MSE is within this ratio of the minimum that it leads to is still current.
CURRENT = 1.5
NONE_KNOWN = np.zeros((0, 1), complex)


class Budget:
    """The time left to a solve: estimated work, which repeats exactly, and an optional deadline."""

    def __init__(self, time_budget_s: float | None, effort: float) -> None:
        self.deadline = None if time_budget_s is None else perf_counter() + time_budget_s
        self.work_s = self._whole_s = _WORK_S * effort
        self.timed_out = False

    @property
    def late(self) -> bool:
        """Whether the deadline has passed."""
        late = self.deadline is not None and perf_counter() >= self.deadline
        self.timed_out |= late
        return late

    @property
    def left_s(self) -> float:
        """The time to the deadline."""
        return math.inf if self.deadline is None else self.deadline - perf_counter()

    @property
    def spent(self) -> bool:
        """Whether it is time to stop trying further starts."""
        return self.work_s <= 0 or self.late

    def steps(self, wanted: int, cost_s: float) -> int:
        """Return how many steps may be taken before the clock is read again."""
        # Even with no work left, a descent that was begun gets the chance to finish.
        wanted = min(wanted, max(8, int((max(self.work_s, 0) + _WORK_S / 2) / cost_s)))
        if self.deadline is None:
            return wanted
        left_s = self.deadline - perf_counter()
        self.timed_out |= left_s <= 0
        return 0 if left_s <= 0 else math.ceil(min(wanted, left_s / (3 * cost_s)))

    def grant(self, share: float) -> None:
        """Make sure that the next stage of the solve has some work left to it."""
        self.work_s = max(self.work_s, share * self._whole_s)

    @contextmanager
    def part(self, share: float) -> Iterator[None]:
        """Give a stage this share of the time that is left, and keep the rest for later ones."""
        deadline = self.deadline
        if deadline is not None:
            self.deadline = deadline - (1 - share) * max(deadline - perf_counter(), 0)
        yield
        self.deadline = deadline

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Let the search for a first feasible design run a little past the deadline."""
        deadline = self.deadline
        if deadline is not None:
            self.deadline = max(deadline, perf_counter() + OVERTIME_S)
        yield
        self.deadline = deadline


@dataclass(slots=True)
class Point:
    """Where a descent stands. It heeds the SIC constraints if it has multipliers for them."""

    space: Space
    z: Complex
    phi: Real
    order: Indices
    multipliers: Real
    state: Real = field(default_factory=lambda: np.array([0.1, 2.0, np.inf, np.inf]))
    history: list[Real] = field(default_factory=list)
    status: int = RUNNING
    precise: bool = False

    @property
    def mse(self) -> float:
        return float(self.state[MSE])

    @property
    def violation(self) -> float:
        """The sum of the logarithms by which the constraints that it heeds are missed."""
        return float(self.state[VIOLATION])

    @property
    def holds(self) -> bool:
        """Whether the constraints that it heeds are met."""
        return self.violation < MARGIN / 2

    @property
    def sic(self) -> bool:
        return len(self.multipliers) > len(self.order)

    def branch(self, f: Complex, order: Indices, gamma: float) -> "Point":
        """Return a copy that heeds the SIC constraints, with this f and order."""
        devices = len(order)
        # An SINR of 1 or more implies the power gap.
        multipliers = np.zeros(2 * devices if gamma >= 1 else 3 * devices - 1)
        multipliers[:devices] = self.multipliers[:devices]
        z = np.concatenate([self.z[: -len(f)], f])
        point = Point(self.space, z, self.phi.copy(), order.copy(), multipliers)
        point.history, point.precise = self.history.copy(), self.precise
        return point

    def moved(self, space: Space, phi: Real) -> "Point":
        """Return a copy that goes on from these beamformers in another space."""
        point = Point(space, self.z.copy(), phi, self.order, self.multipliers.copy())
        point.state[DAMPING] = 1e-3
        point.state[PENALTY] = max(2.0, 2 * self.multipliers[len(self.order) :].max(initial=0))
        point.history = self.history.copy()
        return point

    def descend(
        self,
        gamma: float,
        budget: Budget,
        tolerance: float,
        cutoff: float = math.inf,
        steps: int = 200,
    ) -> "Point":
        """Take Newton steps until they converge, cannot beat the MSE `cutoff`, or time is up.

        With no steps, this only scores the point.
        """
        cost_s = self._step_cost_s()
        self.precise = False
        while True:
            history = np.empty(budget.steps(steps, cost_s))
            self.status, taken = descend(
                self.space.model,
                self.z,
                self.phi,
                self.order,
                gamma,
                self.multipliers,
                self.state,
                tolerance,
                math.log(cutoff),
                history,
            )
            self.history.append(history[:taken])
            budget.work_s -= (taken + 1) * cost_s
            steps -= taken
            if self.status != RUNNING or not taken or not steps or budget.work_s <= 0:
                return self

    def relax(
        self,
        budget: Budget,
        tolerance: float,
        cutoff: float = math.inf,
        steps: int = 1000,
        known: Complex = NONE_KNOWN,
    ) -> "Point":
        """Take L-BFGS steps, which heed only the power limit, and give up near `known` minima."""
        model, devices = self.space.model, len(self.order)
        rx, sent = model.direct.shape
        cost_s = 1e-6 + 1e-9 * (len(model.group) + devices + 4) * (60 + 4 * sent + devices * rx / 4)
        while True:
            history = np.empty(budget.steps(steps, cost_s))
            self.status, taken, mse = relax(
                model, self.z, self.phi, tolerance, math.log(cutoff), known, history
            )
            self.state[MSE], self.state[VIOLATION] = mse, 0
            self.precise = self.status == CONVERGED and tolerance <= SETTLED and taken <= _BRISK
            self.history.append(history[:taken])
            budget.work_s -= 2e-5 + taken * cost_s
            steps -= taken
            if self.status != RUNNING or not steps or taken < len(history) or budget.spent:
                return self

    def _step_cost_s(self) -> float:
        """Estimate one step's time on a desktop core, from the size of its matrices."""
        rx, sent = self.space.model.direct.shape
        size: int = 2 * sent + (2 if self.sic else 1) * 2 * (rx + len(self.order))
        elements = len(self.space.model.group)
        return 1e-5 + 4e-9 * size * (size + elements) + 4e-11 * size**2 * (size + elements)
