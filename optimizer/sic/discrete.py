"""The search over a real panel's states. Every pattern is judged with its beamformers re-solved."""

import math
import operator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices, Real
from ..model import Model, measure, outer_derivatives
from ..scaled import Space
from .descent import Point
from .search import Search

_NO_PHASES = np.zeros(0)
_LEAST_GAIN = 1e-4


class Pattern(NamedTuple):
    """A code for each group, and the beamformers solved for it."""

    codes: Indices
    point: Point

    @property
    def cost(self) -> float:
        """Any feasible pattern ranks before any other."""
        return math.log(self.point.mse) if self.point.holds else 1e3 + self.point.violation


_cost = operator.attrgetter("cost")


def _coarse(values: NDArray[Any]) -> NDArray[Any]:
    """Round to 28 bits of the largest entry."""
    unit = 2.0 ** (round(math.log2(max(np.abs(values).max(), 1e-200))) - 28)
    return np.asarray(np.round(values / unit) * unit)


class StateSearch:
    """Rounds continuous designs onto the table of states, and improves them by switching groups."""

    def __init__(self, search: Search) -> None:
        self.search, self.scaled, self.panel = search, search.scaled, search.scaled.panel
        assert self.panel.states is not None
        self.states = self.panel.states
        self.centre = complex(self.states.mean())
        self.radius = float(np.sqrt((np.abs(self.states - self.centre) ** 2).mean()))
        self._small = self.panel.groups * math.log2(len(self.states)) <= 24
        self._judged: dict[tuple[bytes, bytes], float] = {}

    def circle(self) -> Space:
        """Return the continuous space whose circle passes through the states, roughly.

        A long descent magnifies the last bits of its input, which depend on the user's units.
        This space only guides the search, so it can do without them.
        """
        space = self.scaled.free(self.centre, self.radius)
        model, hop = space.model, float(np.linalg.norm(space.model.from_ris)) or 1.0
        coarse = Model(
            _coarse(model.direct),
            _coarse(model.to_ris * hop),
            _coarse(model.from_ris / hop),
            model.group,
            _coarse(model.C),
            _coarse(model.R / hop**2),
            _coarse(model.d * hop**2),
        )
        return replace(space, model=coarse)

    def judge(self, codes: Indices, near: Point, rival: Pattern | None = None) -> Pattern:
        """Solve the beamformers for a pattern, starting from those of `near`."""
        space = self.scaled.fixed(self.panel.reflection(self.states[codes]))
        point = near.moved(space, _NO_PHASES)
        point.history = point.history if rival is None else []
        if self.search.by_norm and point.sic:
            point.order = self.scaled.norm_order(space.base)
        self.search.start(space, point.z, point.phi)
        self.search.run(point, rival.point if rival else None)
        if rival is not None:
            point.history = [*near.history, np.array([point.mse])]
        return Pattern(codes, point)

    def roundings(self, point: Point) -> list[Pattern]:
        """Round a continuous design after turning all its phases by each of a few angles."""
        step, count = 2 * np.pi / len(self.states), self.search.tries(4)
        patterns, phi = [], point.phi
        if not len(phi):  # Holding the paper's order can freeze the phases into the space.
            phi = np.angle(self.panel.group_sums(point.space.base - self.centre))
        for turn in step * ((np.arange(count) / count + 0.5) % 1 - 0.5):
            values = self.centre + self.radius * np.exp(1j * (phi + turn))
            patterns.append(self.judge(self.panel.nearest(values), point))
            if self.search.budget.spent:
                break
        return patterns

    def slopes(self, pattern: Pattern) -> Real:
        """Return the first-order change in log(MSE) for each group in each state.

        With the beamformers at their optimum, that is the change in the Lagrangian.
        """
        scaled, point, panel = self.scaled, pattern.point, self.panel
        devices, receivers, model = scaled.devices, 1 + point.sic, point.space.model
        features = np.empty(receivers * (2 * devices + 1) + devices)
        mse = measure(model, model.direct, point.z, receivers, features)
        weights = outer_derivatives(features, point.order, mse, point.multipliers)[2]
        on_outputs = weights[: 2 * receivers * devices].view(complex).reshape(receivers, devices)
        on_floors = weights[2 * receivers * devices :][:receivers]
        a, w = point.z[: scaled.sent], point.z[scaled.sent :].reshape(2, -1)[:receivers]
        incident = (scaled.to_ris * a).reshape(-1, devices, scaled.tx).sum(axis=2)
        heard = scaled.from_ris @ w.conj().T
        linear = ((heard @ on_outputs.conj()) * incident).sum(axis=1)
        # A stronger reflection also lets more of the estimation error through.
        ris_error = scaled.var_r.repeat(scaled.tx) @ np.abs(a) ** 2
        white = scaled.problem.var_g * (on_floors @ (np.abs(w) ** 2).sum(axis=1))
        leak = ris_error * (np.abs(heard) ** 2 @ on_floors)
        leak += white * ((np.abs(incident) ** 2).sum(axis=1) + ris_error)
        levels = (panel.group_sums(linear)[:, None] * self.states).real
        levels += panel.group_sums(leak).real[:, None] * np.abs(self.states) ** 2
        return np.asarray(levels - levels[np.arange(panel.groups), pattern.codes][:, None])

    def improve(self, pattern: Pattern) -> Pattern:
        """Switch the groups that promise most, many at once while that works, then one by one."""
        batch, groups = self.panel.groups, np.arange(self.panel.groups)
        while not self.search.budget.spent:
            slopes = self.slopes(pattern)
            slopes[groups, pattern.codes] = np.inf
            choice, promise = slopes.argmin(axis=1), slopes.min(axis=1)
            ranked, promising = promise.argsort(kind="stable"), int((promise < -_LEAST_GAIN).sum())
            moves, size = [], min(2 * batch, promising)
            while size > 1:
                moves.append(ranked[:size])
                size //= 3
            # On a small panel one switch changes so much that a slope says little about it.
            singles = max(promising, 3 if self._small else 0)
            moves += list(ranked[: min(singles, self.search.tries(8)), None])
            for move in moves:
                codes = pattern.codes.copy()
                codes[move] = choice[move]
                key = codes.tobytes(), pattern.point.order.tobytes() if pattern.point.sic else b""
                if self._judged.get(key, -math.inf) >= pattern.cost or self.search.budget.spent:
                    continue
                trial = self.judge(codes, pattern.point, pattern)
                self._judged[key] = trial.cost
                if trial.cost < pattern.cost - _LEAST_GAIN:
                    pattern, batch = trial, len(move)
                    break
            else:
                break
        return pattern

    def shake(self, best: Pattern) -> Pattern:
        """Leave a local minimum: set some groups at random, improve, and keep what is better."""
        rng, groups = self.search.rng, self.panel.groups
        for _ in range(self.search.tries(8) if self._small else self.search.tries(1) - 1):
            if self.search.budget.spent:
                break
            codes = best.codes.copy()
            chosen = rng.permutation(groups)[: rng.integers(2, 3 + groups // 2)]
            codes[chosen] += rng.integers(1, len(self.states), len(chosen))
            trial = self.improve(self.judge(codes % len(self.states), best.point))
            best = min(best, trial, key=_cost)
        return best

    def explore(self, warm: Pattern | None) -> Pattern | None:
        """Return the best feasible pattern that was found."""
        search = self.search
        with search.budget.part(0.6):
            minima, continuous = search.explore(self.circle(), thorough=False)
        guide = continuous or min(search.misses, key=lambda point: point.violation, default=None)
        # Those misses are not on the panel's states.
        search.misses = []
        search.budget.grant(0.5)
        with search.budget.part(0.6 if search.sic else 1):
            bound = self._improve_best([p for x in minima for p in self.roundings(x)])[0]
        if not search.sic:
            return min(bound, warm or bound, key=_cost)
        search.budget.grant(0.25)
        best = self.constrain(bound, warm)
        if best and search.settled(best.point, bound.point):
            return best
        pool = (self.roundings(guide) if guide else []) + ([best] if best else [])
        for pattern in self._improve_best(pool):
            best = self.constrain(pattern, self._better(pattern, best))
        return best

    def constrain(self, pattern: Pattern, best: Pattern | None) -> Pattern | None:
        """Search f and the decoding orders for one pattern."""
        point = self.search.constrain(pattern.point, best.point if best else None, 6)
        if point is None or (best and point is best.point):
            return best
        return Pattern(pattern.codes, point)

    def _better(self, pattern: Pattern, best: Pattern | None) -> Pattern | None:
        point = self.search.better(pattern.point, best.point if best else None)
        return pattern if point is pattern.point else best

    def _improve_best(self, pool: list[Pattern]) -> list[Pattern]:
        """Improve the best few patterns of `pool`, and return the best few that come of it."""
        distinct = {p.codes.tobytes(): p for p in sorted(pool, key=_cost, reverse=True)}
        chosen = sorted(distinct.values(), key=_cost)[: self.search.tries(3)]
        improved = sorted(map(self.improve, chosen), key=_cost)
        return [self.shake(best) for best in improved[:1]] + improved[1:2]
