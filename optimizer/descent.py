"""One run of the local solver, and the budget that all the runs of a solve share."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from .arrays import Complex, Indices, Real
from .model import MARGIN
from .newton import DAMPING, MSE, PENALTY, RUNNING, VIOLATION, descend
from .scaled import Space

# Exploration stops after this much estimated work, which bounds a large or hopeless solve
# without a look at the clock.
_WORK_S = 0.5
# With a deadline, the clock is read about this often.
_SLICE_S = 2e-4


class Budget:
    """The time left to a solve: estimated work, which repeats exactly, and an optional deadline."""

    def __init__(self, time_budget_s: float | None, effort: float) -> None:
        self.deadline = None if time_budget_s is None else time.perf_counter() + time_budget_s
        self.work_s = _WORK_S * effort

    @property
    def late(self) -> bool:
        """Whether the deadline has passed."""
        return self.deadline is not None and time.perf_counter() >= self.deadline

    @property
    def spent(self) -> bool:
        """Whether it is time to stop trying further starts."""
        return self.work_s <= 0 or self.late

    def grant(self, share: float) -> None:
        """Make sure that the next stage of the solve has some work left to it."""
        self.work_s = max(self.work_s, share * _WORK_S)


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
        point.history = self.history.copy()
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
        self.status = RUNNING
        while True:
            count = steps if budget.deadline is None else min(steps, 1 + int(_SLICE_S / cost_s))
            history = np.empty(0 if budget.late else count)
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
            if self.status != RUNNING or not taken or not steps:
                return self

    def _step_cost_s(self) -> float:
        """Estimate one step's time on a desktop core, from the size of its matrices."""
        rx, sent = self.space.model.direct.shape
        size = 2 * sent + (2 if self.sic else 1) * 2 * (rx + len(self.order))
        return 1e-5 + 2e-9 * size**2 + 6e-11 * size**2 * (size + len(self.space.model.group))
