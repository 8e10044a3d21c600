"""The search for many devices without the SIC constraints: which descents start, go on, and breed.

Descents start at random against soft walls, which harden in stages while the worse descents drop
out. Unless several end at the best minimum, the best few are shaken and descend again. On a panel
of states the groups are then frozen a share at a time, so that those still free can make up for
them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Complex
from ..scaled import Scaled
from ..sic.descent import CURRENT, Budget
from .batch import BatchedModel, Descents
from .ellipse import Ellipse


class Pass(NamedTuple):
    """Rounds of steps against walls of one hardness."""

    hardness: float
    rounds: int
    steps: int = 6


# Soft walls draw the descents to a few broad valleys, and harder ones keep them apart. Either may
# win.
_SOFT, _HARD = (Pass(0.05, 3), Pass(0.3, 3)), (Pass(1, 3), Pass(2.5, 4))
_SORTING, _RANKING, _FINISH = Pass(2, 3), Pass(10, 4, 8), Pass(20, 5, 10)
_FREEZING = Pass(1.5, 2)
_STILL_FREE = (0.5, 0.25, 0.12, 0.05, 0)  # The share of the groups, after each freezing.
_WIDE, _NARROW = 32, 8  # Descents in a cohort, at most and at least.
_STEPS = 400  # About the steps of one search, counted for each descent of a cohort.
_WORK_S = (
    1.0  # Breeding stops after this much estimated work, and large problems get fewer descents.
)
_FEWER_MINIMA = 32  # Up to so many devices, the first hard cohort is enough.
_SAME = 2e-3  # MSEs that differ by less than this share count as equal.
_CONFIRMED = 4  # So many descents at the best minimum end the search.
_PARENTS, _SHAKE, _THAW = 4, 0.7, 0.3
_GENERATIONS, _PATIENCE = 30, 2

_Reflect = Callable[[Complex], Complex]  # From a descent's turns to its M reflections.


class Solution(NamedTuple):
    """A design in the kernels' units and numbering."""

    mse: float
    a: Complex
    b: Complex
    reflection: Complex
    history: Sequence[float] = ()


def _lowest(designs: Sequence[Solution]) -> Solution:
    return min(designs, key=lambda found: found.mse)


def _scored(batched: BatchedModel, descents: Descents, reflection: _Reflect) -> Solution:
    """Return the descent with the lowest exact MSE."""
    mse, a, b = batched.exact(descents)
    i = int(mse.argmin())
    return Solution(float(mse[i]), a[..., i], b[:, i], reflection(descents.turn[:, i]))


def _best(descents: Descents, count: int) -> Descents:
    """Return the lowest descents, with those that repeat another last."""
    descents = descents[descents.cost.argsort(kind="stable")]
    w, cost, norms = descents.w, descents.cost, np.linalg.norm(descents.w, axis=0)
    parallel = np.abs((w[:, 1:] * w[:, :-1].conj()).sum(axis=0)) > 0.99 * norms[1:] * norms[:-1]
    repeats = np.append(False, parallel & (cost[1:] < cost[:-1] * (1 + _SAME)))
    return descents[repeats.argsort(kind="stable")[:count]]


class MultiStart:
    """The state that the stages of one solve share."""

    def __init__(self, scaled: Scaled, budget: Budget, effort: float, seed: int) -> None:
        self.scaled, self.panel, self.budget, self.effort = scaled, scaled.panel, budget, effort
        self.rng, self.work_s = np.random.default_rng(seed), _WORK_S * effort
        self.ellipse = None
        if self.panel.states is not None and self.panel.switches:
            self.ellipse = Ellipse.around(self.panel.states)
            self.batched = self.ellipse.landscape(scaled)
        else:
            self.batched = BatchedModel(scaled.plain().model)
        # A deadline must leave time for more than the first search.
        affordable = min(self.work_s, budget.left_s / 2) / (_STEPS * self.batched.step_s)
        self.width = _NARROW * max(int(min(_WIDE * min(effort, 1), affordable) / _NARROW), 1)

    def solve(self, warm: Solution | None) -> Solution:
        """Return the best design that is found, which is no worse than `warm`."""
        designs = []
        if warm is not None:
            designs = [self._finish(self._resume(warm)), self._held(warm)]
            if warm.mse < CURRENT * designs[0].mse:
                return _lowest(designs)
        with self.budget.part(0.7):
            descents = self._explore()
            for _ in range(1, math.ceil(self.effort)):
                if not self._spent:
                    descents = _best(descents + self._explore(), self.width)
        return _lowest([*designs, self._finish(descents)])

    def sketch(self) -> Solution:
        """Return a rough design, for a small part of the work."""
        descents = self._run(self.batched.random(self.rng, _NARROW), _HARD[0], _SORTING)
        descents = self._freeze(descents, [0]) if self.ellipse else descents
        return _scored(self.batched, descents, self._reflection)

    @property
    def _spent(self) -> bool:
        return self.work_s <= 0 or self.budget.late

    def _run(
        self, descents: Descents, *stages: Pass, batched: BatchedModel | None = None
    ) -> Descents:
        """Descend through `stages`, or as far as the deadline allows."""
        batched = batched or self.batched
        for hardness, rounds, steps in stages:
            round_s, left = (steps + 1) * max(len(descents), 2 * _NARROW) * batched.step_s, rounds
            while left and not self.budget.late:
                taken = int(min(max(self.budget.left_s / (3 * round_s), 1), left))
                descents = batched.descend(descents, hardness, taken, steps)
                self.work_s -= taken * round_s
                left -= taken
        return descents

    def _explore(self) -> Descents:
        """Return descents from fresh starts, near their minima and on the panel's states."""
        with self.budget.part(0.6 if self.ellipse else 1):
            width = self.width
            descents = _best(self._run(self.batched.random(self.rng, width), *_SOFT), width // 2)
            for stage in _HARD[: 1 if self.batched.devices <= _FEWER_MINIMA else None]:
                hard = self._run(self.batched.random(self.rng, 4 * width), stage)
                descents += hard[hard.cost.argsort(kind="stable")[:width]]
            descents = self._run(descents, _SORTING, _RANKING)
            # Descents that soft walls drew together confirm nothing.
            if (descents.cost[width // 2 :] < descents.cost.min() * (1 + _SAME)).sum() < _CONFIRMED:
                descents = self._breed(descents, self._shaken, _PATIENCE)
        if self.ellipse is None:
            return descents
        copies = _best(descents, self.width // 2)[np.arange(2 * self.width) // 4]
        self.work_s = max(self.work_s, _WORK_S / 2 * min(self.effort, 1))
        return self._breed(self._freeze(copies, _STILL_FREE), self._thawed, _PATIENCE + 1)

    def _breed(
        self, descents: Descents, children: Callable[[Descents], Descents], patience: int
    ) -> Descents:
        """Add generations from the best few descents, until `patience` in a row bring nothing.

        A generation that brings something shows that minima are many, and adds to the patience.
        """
        failures = 0
        for _ in range(_GENERATIONS):
            if failures >= patience or self._spent:
                break
            descents = _best(descents, self.width)
            young = children(descents[np.arange(self.width) % min(_PARENTS, len(descents))])
            gained = bool(young.cost.min() < descents.cost[0] * (1 - _SAME))
            failures, patience = (0, patience + 1) if gained else (failures + 1, patience)
            descents += young
        return descents

    def _shaken(self, parents: Descents) -> Descents:
        """Return the descents after a random push and a new descent."""
        noise = self.batched.random(self.rng, len(parents))
        size = _SHAKE * self.rng.uniform(0.5, 1.5, len(parents))
        w = (parents.w + size * np.linalg.norm(parents.w, axis=0) * noise.w) / np.hypot(1, size)
        turn = np.exp(1j * np.angle(parents.turn + 1.4 * size * noise.turn))
        return self._run(replace(noise, w=w, turn=turn), *_SOFT, _SORTING, _RANKING)

    def _thawed(self, parents: Descents) -> Descents:
        """Return frozen descents after some groups were set loose at random, and frozen again."""
        noise = self.batched.random(self.rng, len(parents))
        free = self.rng.random(noise.turn.shape) < _THAW * self.rng.uniform(0.1, 1.9, len(parents))
        descents = replace(parents, turn=np.where(free, noise.turn, parents.turn), free=free)
        return self._freeze(self._run(descents, _FREEZING), _STILL_FREE[2:])

    def _freeze(self, descents: Descents, shares: Sequence[float]) -> Descents:
        """Put the groups on states, mostly the nearest first, with a descent after each share."""
        assert self.ellipse is not None
        for share in shares:
            codes, distance = self.ellipse.nearest(descents.turn)
            doubt = descents.free * (1e-3 + distance) * self.rng.random(distance.shape)
            free = descents.free & (doubt > np.sort(doubt, axis=0)[-1 - int(share * len(doubt))])
            turn = np.where(free, descents.turn, self.ellipse.turns(codes))
            unknown = np.full(len(descents), np.inf)
            descents = self._run(
                Descents(descents.w, turn, free, descents.miss, unknown), _FREEZING
            )
        return self._run(descents, _RANKING)

    def _resume(self, warm: Solution) -> Descents:
        """Return the descents that a warm start leads to."""
        values = self.panel.group_means(warm.reflection)[: self.batched.groups]
        if self.ellipse is None:
            return self._run(self.batched.descents(warm.b, values), _RANKING)
        start = self.batched.descents(warm.b, self.ellipse.turns(self.panel.nearest(values)))
        with self.budget.part(0.7):
            return self._breed(self._freeze(start, [0]), self._thawed, 1)

    def _finish(self, descents: Descents) -> Solution:
        """Converge the best descents, and return the best of them."""
        descents = _best(descents, max(self.width // 2, _NARROW))
        found = self._converged(self.batched, descents, self._reflection)
        # The ellipse has only a fit to the error that each state lets through.
        return self._held(found) if self.ellipse else found

    def _held(self, start: Solution) -> Solution:
        """Return the design that `start` leads to while its reflections stay as they are."""
        batched = BatchedModel(self.scaled.fixed(start.reflection).model)
        descents = batched.descents(start.b, np.zeros(0, complex))
        found = self._converged(batched, descents, lambda _: start.reflection)
        return found._replace(history=[*start.history, *found.history])

    def _converged(
        self, batched: BatchedModel, descents: Descents, reflection: _Reflect
    ) -> Solution:
        """Harden the walls until the descents have the MSE that they were heading for."""
        designs = [] if descents.cost.min() < np.inf else [_scored(batched, descents, reflection)]
        for count in range(8):
            before, stage = (
                descents.cost.min(),
                _FINISH._replace(hardness=_FINISH.hardness * 1.5**count),
            )
            descents = self._run(descents, stage, batched=batched)
            designs.append(_scored(batched, descents, reflection))
            change = np.abs(np.array([before, descents.cost.min()]) / designs[-1].mse - 1)
            if self.budget.late or change.max() < _SAME / 2:
                break
        history = np.minimum.accumulate([found.mse for found in designs])
        return _lowest(designs)._replace(history=history.tolist())

    def _reflection(self, turn: Complex) -> Complex:
        panel = self.panel
        if panel.states is None:
            return panel.reflection(np.exp(1j * np.angle(turn)))
        codes = self.ellipse.nearest(turn)[0] if self.ellipse else np.zeros(panel.groups, int)
        return panel.reflection(panel.states[codes])
