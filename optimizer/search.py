"""The global search of the `fast` method: many starts and decoding orders for the local solver.

The SIC constraints are often slack. So the search first finds local minima without them, and
looks for an f at each. Only where there is none does it descend with the constraints.
"""

import itertools
import math

import numpy as np

from .arrays import Complex, Indices, Real
from .descent import Budget, Point
from .newton import MSE, VIOLATION
from .scaled import Scaled, Space
from .starts import find_recovery, warm_up

# The relative gain in MSE at which a descent stops while exploring, and for the answer.
ROUGH, FINE = 3e-4, 1e-7
# A gain in MSE smaller than this is not worth another start.
WORTHWHILE = 1.001


class Search:
    """The state that the stages of one solve share.

    Attributes:
        misses: Descents that ended short of the SIC constraints, for `reach` to go on from.
    """

    def __init__(
        self, scaled: Scaled, sic: bool, by_norm: bool, budget: Budget, effort: float, seed: int
    ) -> None:
        self.scaled, self.sic, self.by_norm = scaled, sic, by_norm
        self.budget, self.effort, self.gamma = budget, effort, scaled.gamma
        self.rng = np.random.default_rng(seed)
        self.misses: list[Point] = []

    def tries(self, count: int) -> int:
        """Scale a number of starts by the effort that was asked for."""
        return math.ceil(count * self.effort)

    def start(self, space: Space, z: Complex, phi: Real, rounds: int = 0) -> Point:
        """Return a point without SIC constraints, after `rounds` rough updates and a fresh b."""
        devices = self.scaled.devices
        point = Point(space, z, phi, np.arange(devices), np.zeros(devices))
        point.state[MSE], point.state[VIOLATION] = warm_up(space.model, z, phi, rounds), 0
        return point

    def random_start(self, space: Space, rounds: int) -> Point:
        z = self.rng.standard_normal(2 * (self.scaled.sent + 2 * self.scaled.rx)).view(complex)
        phi = self.rng.uniform(0, 2 * np.pi, self.scaled.panel.groups if space.radius else 0)
        return self.start(space, z, phi, rounds)

    def run(self, point: Point, rival: Point | None = None, tolerance: float = ROUGH) -> Point:
        """Descend from `point`, giving up when it cannot beat `rival`."""
        cutoff = rival.mse if rival and rival.holds else math.inf
        return point.descend(self.gamma, self.budget, tolerance, cutoff)

    def minima(self, space: Space, starts: int) -> list[Point]:
        """Return distinct local minima without the SIC constraints, best first."""
        found: list[Point] = []
        for _ in range(max(starts, 1)):
            point = self.run(self.random_start(space, 3))
            if all(abs(math.log(point.mse / other.mse)) > 3 * ROUGH for other in found):
                found.append(point)
            if self.budget.spent:
                break
        return sorted(found, key=lambda point: point.mse)

    def recoveries(self, point: Point, tries: int, keep: int) -> list[Point]:
        """Return up to `keep` branches of `point` with different f and orders, closest first.

        If one already meets the SIC constraints, it is returned alone.
        """
        devices, rx = self.scaled.devices, self.scaled.rx
        if self.by_norm:
            listed = self.norm_order(point)[None]
        elif devices <= 3 or (rx == 1 and devices == 4):
            listed = np.array(list(itertools.permutations(range(devices))))
        else:
            listed = self.rng.random((tries, devices)).argsort(axis=1)
        count = len(listed) if rx == 1 else max(tries, len(listed))
        orders = listed[np.arange(count) % len(listed)]
        # Otherwise a try sorts the devices by the power that its own f receives.
        fixed = count if self.by_norm or rx == 1 or devices <= 3 else 0
        mixes = self.rng.standard_normal((count, 2 * devices)).view(complex)
        found, scores = find_recovery(
            point.space.model, point.z, point.phi, self.gamma, mixes, orders, fixed
        )
        self.budget.work_s -= 1e-8 * count * devices**2 * (rx + devices + 10)
        branches: list[Point] = []
        seen: dict[bytes, list[float]] = {}
        for i in scores.argsort(kind="stable").tolist():
            alike = seen.setdefault(orders[i].tobytes(), [])
            if len(alike) < 2 and all(scores[i] > 1.1 * score for score in alike):
                alike.append(scores[i])
                branches.append(point.branch(found[i], orders[i], self.gamma))
                branches[-1].state[MSE], branches[-1].state[VIOLATION] = point.mse, np.inf
            if scores[i] == 0:
                branches[-1].state[VIOLATION] = 0
            if scores[i] == 0 or len(branches) == keep:
                break
        return branches

    def constrain(self, point: Point, best: Point | None, tries: int, keep: int) -> Point | None:
        """Return the best of `best` and the feasible designs that are found from `point`."""
        for branch in self.recoveries(point, tries, keep):
            best = self.better(branch if branch.holds else self.run(branch, best), best)
            if self.budget.spent or (best and best.mse < WORTHWHILE * point.mse < math.inf):
                break
        return best

    def better(self, point: Point, best: Point | None) -> Point | None:
        """Return `point` if it is feasible and beats `best`, else `best`."""
        if point.holds and (best is None or point.mse < best.mse):
            point = self.in_order(point)
        if not point.holds:
            self.misses.append(point)
        return point if point.holds and (best is None or point.mse < best.mse) else best

    def norm_order(self, point: Point) -> Indices:
        return self.scaled.norm_order(self.scaled.reflection(point.space, point.phi))

    def in_order(self, point: Point) -> Point:
        """Make the paper's order, if that was asked for, true of the phases that were reached."""
        if not (self.by_norm and point.sic) or (self.norm_order(point) == point.order).all():
            return point
        frozen = self.scaled.fixed(self.scaled.reflection(point.space, point.phi))
        base, best = point.moved(frozen, np.zeros(0)), None
        base.state[MSE] = point.mse
        branches = [b if b.holds else self.run(b) for b in self.recoveries(base, 12, 2)]
        for branch in branches:
            best = self.better(branch, best)
        return best or branches[0]

    def explore(self, space: Space) -> tuple[list[Point], Point | None]:
        """Return the minima without the SIC constraints, and the best design that was found."""
        scaled = self.scaled
        minima = self.minima(space, self.tries(3 if scaled.rx >= 4 * scaled.devices else 8))
        if not self.sic:
            return minima, minima[0]
        best = None
        for point in minima:
            if best and (best.mse < WORTHWHILE * point.mse or self.budget.spent):
                break
            self.budget.grant(0.5 if point is minima[0] else 0)
            best = self.constrain(point, best, 12 * scaled.devices, 8)
        for _ in range(self.tries(6)):
            if self.budget.spent or (best and best.mse < 1.005 * minima[0].mse):
                break
            start = self.random_start(space, 1)
            for branch in self.recoveries(start, 6, 2):
                best = self.better(self.run(branch, best), best)
        return minima, best

    def polish(self, point: Point) -> Point:
        """Return `point` converged to full precision, where that keeps it feasible."""
        if point.sic and not point.multipliers[self.scaled.devices :].any():
            # The constraints are slack, and the descent without them is much the cheaper.
            relaxed = point.moved(point.space, point.phi.copy())
            relaxed.multipliers = relaxed.multipliers[: self.scaled.devices]
            self.run(relaxed, None, FINE)
            again = relaxed.branch(point.z[-self.scaled.rx :], point.order, self.gamma)
            again.descend(self.gamma, self.budget, FINE, steps=0)
            if again.holds:
                return self.better(again, point) or point
        refined = self.run(point.moved(point.space, point.phi.copy()), None, FINE)
        return self.better(refined, point) or point
