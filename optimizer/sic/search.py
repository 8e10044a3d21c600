"""The global search of the `fast` method: many starts and decoding orders for the local solver.

The SIC constraints are often slack. So the search first finds local minima without them, and
looks for an f at each. Only where there is none does it descend with the constraints.
"""

import functools
import itertools
import math

import numpy as np

from ..arrays import Complex, Indices, Real
from ..model import ABANDONED, RUNNING
from ..scaled import Scaled, Space
from .descent import NONE_KNOWN, SETTLED, Budget, Point
from .newton import DAMPING, MSE, VIOLATION
from .starts import find_recovery, warm_up

# The relative gain in MSE at which a descent stops while exploring, and for the answer.
ROUGH, FINE = 3e-4, 1e-6
# A gain in MSE smaller than this is not worth another start.
WORTHWHILE = 1.001


_seed_sequence = functools.lru_cache(maxsize=8)(np.random.SeedSequence)


@functools.cache
def _thirds(sent: int, tx: int) -> Complex:
    """Return a factor for each transmit antenna that turns device k by k thirds of a turn."""
    return np.asarray(np.exp(2j * np.pi / 3 * (np.arange(sent) // tx)), complex)


@functools.cache
def _all_orders(devices: int) -> Indices:
    return np.array(list(itertools.permutations(range(devices))))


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
        self.rng = np.random.default_rng(_seed_sequence(seed))
        self.misses: list[Point] = []
        # With antennas to spare, b absorbs the stiffness that would slow L-BFGS down.
        self.roomy = scaled.rx >= 2 * scaled.devices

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
        phi = 2 * np.pi * self.rng.random(self.scaled.panel.groups if space.radius else 0)
        if rounds:
            return self.start(space, z, phi, rounds)
        return Point(space, z, phi, np.arange(self.scaled.devices), np.zeros(self.scaled.devices))

    def run(self, point: Point, rival: Point | None = None) -> Point:
        """Descend from `point`, giving up when it cannot beat `rival`."""
        cutoff = rival.mse if rival and rival.holds else math.inf
        light = not point.sic and self.roomy and point.space.diagonal
        if light and point.relax(self.budget, SETTLED, cutoff).status != RUNNING:
            return point
        return point.descend(self.gamma, self.budget, ROUGH, cutoff)

    def minima(self, space: Space, least: int, most: int) -> list[Point]:
        """Return distinct local minima without the SIC constraints, best first.

        It makes `least` starts if they all end alike, and otherwise `most`.
        """
        found: list[Point] = []
        known = NONE_KNOWN
        for count in range(1, self.tries(most) + 1):
            point = self.random_start(space, 0)
            if count in (2, 3):
                # Minima differ most in the devices' relative phases, so these starts set them as
                # far as they can be from the first minimum's.
                sent = self.scaled.sent
                point.z[:sent] = found[0].z[:sent] * _thirds(sent, self.scaled.tx) ** (count - 1)
            if self.roomy and space.diagonal:
                point.relax(self.budget, SETTLED, known=known)
            else:
                point.relax(self.budget, ROUGH, steps=30 + 10 * self.scaled.devices, known=known)
                point.status = ABANDONED if point.status == ABANDONED else RUNNING
            if point.status == RUNNING:
                point.state[DAMPING] = 0.01
                point.descend(self.gamma, self.budget, ROUGH)
            value = math.log(point.mse)
            seen = any(abs(value - math.log(other.mse)) < ROUGH for other in found)
            if not found or not (seen or point.status == ABANDONED):
                found.append(point)
                row = np.append(point.z, value)[None]
                known = np.concatenate([known, row]) if len(known) else row
            if self.budget.spent or (len(found) == 1 and count >= self.tries(least)):
                break
        return sorted(found, key=lambda point: point.mse)

    def recoveries(
        self, point: Point, tries: int, keep: int, order: Indices | None = None
    ) -> list[Point]:
        """Return up to `keep` branches of `point` with different f and orders, closest first.

        If one already meets the SIC constraints, it is returned alone.
        """
        devices, rx = self.scaled.devices, self.scaled.rx
        order = self.norm_order(point) if self.by_norm else order
        if order is not None:
            listed = order[None]
        elif devices <= 3 or (rx == 1 and devices == 4):
            listed = _all_orders(devices)
        else:
            listed = self.rng.random((tries, devices)).argsort(axis=1)
        count = len(listed) if rx == 1 else max(tries, len(listed))
        orders = listed[np.arange(count) % len(listed)]
        # Among many orders, each try sorts the devices by the power that its own f receives.
        sort = order is None and rx > 1 and devices > 3
        mixes = self.rng.standard_normal((count, 2 * devices)).view(complex)
        found, scores = find_recovery(
            point.space.model, point.z, point.phi, self.gamma, mixes, orders, sort
        )
        self.budget.work_s -= 1e-8 * count * devices**2 * (rx + devices + 10)
        branches: list[Point] = []
        seen: dict[bytes, list[float]] = {}
        for i in scores.argsort(kind="stable").tolist():
            alike = seen.setdefault(orders[i].tobytes(), [])
            if len(alike) < 2 and all(scores[i] > 1.1 * score for score in alike):
                alike.append(scores[i])
                branch = point.branch(found[i], orders[i], self.gamma)
                branch.state[MSE], branch.state[VIOLATION] = point.mse, math.sqrt(scores[i])
                branches.append(branch)
            if scores[i] == 0 or len(branches) == keep:
                break
        return branches

    def constrain(
        self, point: Point, best: Point | None, keep: int, order: Indices | None = None
    ) -> Point | None:
        """Return the best of `best` and the feasible designs that are found from `point`.

        `point` is a minimum without the SIC constraints, so none of them can be much better.
        """
        devices = self.scaled.devices
        tries = max(
            6, self.tries(12 if order is not None else 36 if devices <= 3 else 25 * devices)
        )
        for branch in self.recoveries(point, tries, self.tries(keep), order):
            best = self.better(branch if branch.holds else self.run(branch, best), best)
            if self.settled(best, point):
                break
        return best

    def settled(self, best: Point | None, bound: Point) -> bool:
        """Whether to stop: time is up, or the SIC constraints cost next to nothing."""
        return self.budget.spent or (best is not None and best.mse < WORTHWHILE * bound.mse)

    def reorder(self, best: Point) -> Point:
        """Improve the order of many devices by swapping neighbours, for as long as that helps."""
        pairs = 0 if self.by_norm or self.scaled.devices <= 3 else self.scaled.devices - 1
        place, failures = 0, 0
        while failures < pairs and not self.budget.spent:
            order, before = best.order.copy(), best.mse
            order[[place, place + 1]] = order[[place + 1, place]]
            swapped = self.run(self.recoveries(best, 12, 1, order)[0], best)
            best = self.better(swapped, best) or best
            failures = 1 if WORTHWHILE * best.mse < before else failures + 1
            place = (place + 1) % pairs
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

    def explore(self, space: Space, thorough: bool = True) -> tuple[list[Point], Point | None]:
        """Return the minima without the SIC constraints, and the best design that was found."""
        few = self.scaled.devices <= 3
        least, most = (3, 10) if self.roomy or self.scaled.rx == 1 else (10, 14)
        with self.budget.part(0.7 if self.sic else 1):
            minima = self.minima(
                space, *((least, most) if thorough else (least // 2 + 1, most // 2))
            )
        bound = minima[0]
        if not self.sic:
            return minima, bound
        self.budget.grant(0.5)
        best = self.constrain(bound, None, 4 if not few else 6 if self.roomy else 8)
        for point in minima[1 : None if few else 3]:
            if not self.settled(best, point):
                best = self.constrain(point, best, 6 if few else 2)
        if not (few or self.by_norm or self.settled(best, bound)):
            best = self.constrain(bound, best, 1, self.norm_order(bound))
        if not self.settled(best, bound):
            best = self.restart(bound, best, thorough)
        if best and not self.settled(best, bound):
            best = self.reorder(best)
        return minima, best

    def restart(self, bound: Point, best: Point | None, thorough: bool) -> Point | None:
        """Where SIC costs much, the best design may lie far from any minimum without it."""
        rx = self.scaled.rx
        # With one antenna there is no f to choose, and the orders were the only choice.
        costly = (1.15 if self.roomy else 1.01) * bound.mse if thorough and rx > 1 else math.inf
        for count in range(self.tries(4)):
            if self.budget.spent or (best and (best.mse < costly or count >= self.tries(2))):
                break
            for branch in self.recoveries(self.random_start(bound.space, 1), 6, 2):
                best = self.better(self.run(branch, best), best)
        # One order can have several minima, which differ in f.
        for _ in range(self.tries(2 if self.roomy else 6)):
            if self.budget.spent or best is None or best.mse < costly:
                break
            f = self.rng.standard_normal(2 * rx).view(complex)
            branch = self.random_start(bound.space, 1).branch(f, best.order, self.gamma)
            best = self.better(self.run(branch, best), best)
        return best

    def polish(self, point: Point) -> Point:
        """Return `point` converged to full precision, where that keeps it feasible."""
        slack = not point.multipliers[self.scaled.devices :].any()
        if slack and point.precise:
            return point
        if point.sic and slack:
            # The constraints are slack, and the descent without them is much the cheaper.
            relaxed = point.moved(point.space, point.phi.copy())
            relaxed.multipliers = relaxed.multipliers[: self.scaled.devices]
            relaxed.descend(self.gamma, self.budget, FINE)
            again = relaxed.branch(point.z[-self.scaled.rx :], point.order, self.gamma)
            again.descend(self.gamma, self.budget, FINE, steps=0)
            if again.holds:
                return self.better(again, point) or point
        refined = point.moved(point.space, point.phi.copy()).descend(self.gamma, self.budget, FINE)
        return self.better(refined, point) or point
