"""Designs for a channel that differs from subcarrier to subcarrier, for aggregation alone.

Each subcarrier has its own precoders and combiner. The panel has one setting for all of them, and
each device's power limit holds for the mean over the subcarriers. `dual_decomposition` has the
method.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Complex, Indices, Real
from ..panel import describe_panel
from ..problem import Problem, ProblemError, numbers
from .dual_decomposition import DualVariables, Subcarriers, settle

_WORK = 4e5  # Rivals times subcarriers times elements times antennas, in the first stage.
_STAGES = (16, 24, 60)  # Steps, after each of which the best third of the rivals goes on.
_TRIED = 16  # Changes of state that are tried at once.


def design_precoders(
    H: ArrayLike, error_var: ArrayLike, noise: float
) -> tuple[Complex, Complex, float]:
    """Minimise the mean over subcarriers of the predicted MSE of b(n)^H y(n).

    Each device's |a_k(n)|^2 has a mean over the subcarriers of at most 1.

    Args:
        H: Estimated channels, shape (subcarriers, K, rx, tx).
        error_var: Of one entry of H, shape (K,) or (subcarriers, K).
        noise: Noise power at each receive antenna.

    Returns:
        a (subcarriers, K, tx), b (subcarriers, rx), and that MSE.

    Raises:
        ProblemError: An argument cannot be used.
    """
    channels, var = numbers("H", H, complex), numbers("error_var", error_var, float)
    if channels.ndim != 4 or 0 in channels.shape:
        raise ProblemError(f"H must have shape (tones, K, N_r, N_t), not {channels.shape}.")
    count, devices = channels.shape[:2]
    if var.shape not in ((), (devices,), (count, devices)) or (var < 0).any():
        raise ProblemError(
            f"error_var must be at least 0, with shape ({devices},) or ({count}, {devices})."
        )
    if not 0 < noise < np.inf:
        raise ProblemError(f"noise must be above 0, but is {noise:g}. Units are linear, not dB.")
    channels, var = channels / np.sqrt(noise), var / noise + np.zeros((count, devices))
    subcarriers = Subcarriers(channels, var, 0 * var, np.zeros((count, 0, 0), complex))
    b, mu, _ = settle(subcarriers, *subcarriers.first_guess())

    _, g, m, _ = subcarriers.descend(b, mu, 0)
    a = np.einsum("nkrt,nr->nkt", channels.conj(), b) / (g + m)[..., None]
    a /= np.sqrt(np.maximum((np.abs(a) ** 2).sum(axis=2).mean(axis=0), 1))[:, None]
    h = np.einsum("nkrt,nkt->nrk", channels, a)
    floor = 1 + (var * (np.abs(a) ** 2).sum(axis=2)).sum(axis=1)
    # b = (h h^H + floor I)^-1 h 1, in a form that stays exact as the noise vanishes.
    left, values, right = np.linalg.svd(h, full_matrices=False)
    b = np.einsum("nri,ni->nr", left, values / (values**2 + floor[:, None]) * right.sum(axis=2))
    misaligned = (np.abs(np.einsum("nr,nrk->nk", b.conj(), h) - 1) ** 2).sum(axis=1)
    mse = float(np.mean(misaligned + floor * (np.abs(b) ** 2).sum(axis=1)))
    return a, b / np.sqrt(noise), mse


@dataclass(frozen=True)
class _Room:
    """The subcarriers' problems with noise and power limit 1, stacked on a first axis.

    Attributes:
        H_r: Shape (subcarriers, M, K * tx).
        members: 1 where an element is in a group, shape (groups, M).
        exposed: The power of the error that an element adds through G's, shape (subcarriers, K, M).
    """

    H_d: Complex
    H_r: Complex
    G: Complex
    var_d: Real
    var_r: Real
    exposed: Real
    members: Real

    @classmethod
    def of(cls, problems: Sequence[Problem], members: Real) -> "_Room":
        def stacked(name: str, power: float) -> Complex:
            return np.array([getattr(p, name) * (p.p_max / p.noise) ** power for p in problems])

        H_r, var_r = stacked("H_r", 0.5), stacked("var_r", 1).real
        incident = np.mean(np.abs(H_r) ** 2, axis=3) + var_r[..., None]
        exposed = stacked("var_g", 0).real[:, None, None] * incident
        H_r = H_r.transpose(0, 2, 1, 3).reshape(len(problems), members.shape[1], -1)
        H_d, var_d = stacked("H_d", 0.5), stacked("var_d", 1).real
        return cls(H_d, H_r, stacked("G", 0), var_d, var_r, exposed, members)

    def under(self, values: Complex, power: Real) -> Subcarriers:
        """Return the channels for each rival's reflections and their powers, (rivals, groups)."""
        (count, devices, rx, tx), back = self.H_d.shape, self.G.conj().swapaxes(1, 2)
        paths = (back * (values @ self.members)[:, None, None]) @ self.H_r
        H = self.H_d + paths.reshape(-1, count, rx, devices, tx).swapaxes(2, 3)
        power = (power[:1] if np.allclose(power, power[0]) else power) @ self.members
        var = self.var_d + (self.exposed @ power.T).transpose(2, 0, 1)
        Q = (back * power[:, None, None]) @ self.G
        rivals = np.ones((len(H), 1, 1))
        return Subcarriers(
            np.ascontiguousarray(H), rivals * var, rivals * self.var_r, rivals[..., None] * Q
        )

    def slopes(
        self, subcarriers: Subcarriers, b: Complex, g: Real, m: Real
    ) -> tuple[Complex, Real]:
        """Return c and d, (rivals, groups): a change of s lowers L by 2 Re(c* ds) - d d|s|^2."""
        pull = np.einsum("inkrt,inr->inkt", subcarriers.H.conj(), b) * (m / (g + m) ** 2)[..., None]
        seen = self.G @ b.transpose(1, 2, 0)
        c = (seen * (self.H_r @ pull.reshape(*b.shape[:2], -1).transpose(1, 2, 0)).conj()).sum(0)
        spent = g / (g + m) ** 2
        white = spent * (np.abs(b) ** 2).sum(axis=2, keepdims=True)
        d = np.tensordot(self.exposed, white, ((0, 1), (1, 2)))
        d += np.einsum("nmi,in->mi", np.abs(seen) ** 2, (spent * self.var_r).sum(axis=2))
        return (self.members @ c).T, (self.members @ d).T


def _best_states(c: Complex, d: Real, states: Complex | None) -> Complex:
    """Return the states s that maximise 2 Re(c* s) - d |s|^2."""
    if states is None:
        return np.asarray(np.exp(1j * np.angle(c)))
    gain = 2 * (c.conj()[..., None] * states).real - d[..., None] * np.abs(states) ** 2
    return np.asarray(states[gain.argmax(axis=-1)])


def _judge(room: _Room, values: Complex, b: Complex, mu: Real) -> tuple[Complex, Real, Real]:
    """Return each rival's b, prices and MSE, starting from b and mu."""
    subcarriers, prices = room.under(values, np.abs(values) ** 2), DualVariables.at(mu)
    for _ in range(14):
        b, g, m, _ = subcarriers.descend(b, prices.mu, 4)
        prices = prices.after(g, m, 1e-3)
    b, _, mse = subcarriers.within_limits(b)
    return b, prices.mu, mse


def _relax(room: _Room, states: Complex | None, rivals: int) -> tuple[Complex, Complex, Real]:
    """Return a few good settings, with their b and prices, by Frank-Wolfe steps from random ones.

    The steps mix states, and a pull towards the nearest one grows until none is mixed.
    """
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * rng.random((rivals, len(room.members))))
    values = _best_states(turns, np.zeros(turns.shape), states)
    power = np.abs(values) ** 2
    b, mu = room.under(values, power).first_guess()
    b = b * np.exp(2j * np.pi * rng.random((rivals, 1, b.shape[2])))
    done = 0
    for steps in _STAGES:
        for step in range(steps):
            # The channels move with each step, so what the prices learnt of them does not last.
            subcarriers, prices = room.under(values, power), DualVariables.at(mu, 0.5)
            if step in (4, 12):
                b = subcarriers.restart(b, mu, rng)
            for _ in range(2):
                b, g, m, _ = subcarriers.descend(b, prices.mu, 4)
                prices = prices.after(g, m, 0.9 ** (2 * done))
            c, d = room.slopes(subcarriers, b, g, m)
            hold = 2 * (done / sum(_STAGES)) ** 4 * np.abs(c).mean(axis=1, keepdims=True)
            aim = _best_states(c + hold * values, d + hold, states)
            share = max(2 / (done + 4), 0.1)
            values, power = (
                values + share * (aim - values),
                power + share * (np.abs(aim) ** 2 - power),
            )
            mu, done = prices.mu, done + 1
        rounded = _best_states(values, np.ones(values.shape), states)
        b, mu, mse = _judge(room, rounded, b, mu)
        kept = np.argsort(mse, kind="stable")[: max(len(mse) // 3, 2)]
        values, power, rounded, b, mu = values[kept], power[kept], rounded[kept], b[kept], mu[kept]
    return rounded, b, mu


def _switch(
    room: _Room, states: Complex, values: Complex, b: Complex, mu: Real
) -> tuple[Complex, float]:
    """Change one group's state at a time while that lowers the MSE. All start with an axis of 1."""
    b, mu, mse = _judge(room, values, b, mu)
    for _ in range(12):
        subcarriers = room.under(values, np.abs(values) ** 2)
        c, d = (x.T for x in room.slopes(subcarriers, *subcarriers.descend(b, mu, 0)[:3]))
        gain = 2 * (c.conj() * (states - values.T)).real
        gain -= d * (np.abs(states) ** 2 - np.abs(values.T) ** 2)
        gain[states == values.T] = -np.inf
        group, code = np.unravel_index(np.argsort(-gain, axis=None)[:_TRIED], gain.shape)
        tried = np.repeat(values, len(group), axis=0)
        tried[np.arange(len(group)), group] = states[code]
        b, mu, after = _judge(room, tried, b.repeat(len(tried), 0), mu.repeat(len(tried), 0))
        best = [int(after.argmin())]
        if not after[best] < mse * (1 - 1e-3):
            break
        values, b, mu, mse = tried[best], b[best], mu[best], after[best]
    return values[0], float(mse[0])


def design_phases(
    problems: Sequence[Problem], states: ArrayLike | None = None, groups: ArrayLike | None = None
) -> tuple[Complex, Indices | None]:
    """Choose the one RIS setting that minimises the mean of the subcarriers' predicted MSE.

    Args:
        problems: One for each subcarrier. About 12 subcarriers, spread over the band, stand for
            them all.
        states: The table of reflection values, or None for continuous phases.
        groups: A label for each element. Elements with the same label share one state. A negative
            label marks a dead one, which is part of the direct path and gets the first state.

    Returns:
        The reflection (M,), and each element's index into `states`, or None without them.

    Raises:
        ProblemError: The problems differ in size, or an option cannot be used.
    """
    if len({(one.H_d.shape, one.G.shape) for one in problems}) != 1:
        raise ProblemError("expected one problem or more, all of the same size.")
    elements, (devices, rx, tx) = len(problems[0].G), problems[0].H_d.shape
    dead = None if groups is None else np.flatnonzero(numbers("groups", groups, float) < 0)
    panel = describe_panel(elements, None, states, groups, dead)
    values = np.full(panel.groups, 1 if panel.states is None else panel.states[0], complex)
    if panel.groups and (panel.states is None or panel.switches):
        members = np.zeros((panel.groups, elements))
        members[panel.group, panel.live] = 1
        room = _Room.of(problems, members)
        rivals = np.clip(
            _WORK / (len(problems) * (elements + 8 * devices) * (rx + devices * tx)), 4, 36
        )
        found, b, mu = _relax(room, panel.states, int(rivals))
        values = found[0]
        if panel.states is not None:
            ends = [_switch(room, panel.states, found[[i]], b[[i]], mu[[i]]) for i in range(2)]
            values = min(ends, key=lambda end: end[1])[0]
    reflection = panel.reflection(values)
    return reflection, None if panel.states is None else panel.codes(reflection)
