"""A channel carried forward from a few probes to the time of the payload.

Each entry is a constant, plus a part that moves, plus white noise. The moving part has Clarke's
spectrum, or is a random walk as an oscillator's phase is. Its size and speed are not known, so the
forecast is the mean of the Wiener predictors of many of them, each weighted by how well it explains
the probes of this round and of earlier ones.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ..arrays import ComplexArray, RealArray

_SPEEDS = np.geomspace(0.004, 0.4, 11)  # Doppler shifts, in cycles between two probes.
_WHITE = np.geomspace(1e-5, 1e3, 17)  # Noise, over what moves between two probes.
_KEPT = 0.85  # Of the earlier rounds' weight.


@dataclass(frozen=True)
class Motion:
    """How one device's channel has changed between probes.

    Attributes:
        changes: The covariance of the earlier probes less the last, (probes - 1, probes - 1).
        along: Their power in the direction of the channel itself, where the panel and the
            oscillators put theirs, and where the combiner looks.
        weight: How many independent series went into these.
        noise: The variance of the noise in one entry of a probe.
        gap: The time between two probes, in samples.
        walk: How fast its oscillator's phase wanders, in square radians a sample.
    """

    changes: RealArray
    along: float
    weight: float
    noise: float
    gap: float
    walk: float = 0.0

    def scaled(self, power: float) -> "Motion":
        """Return the motion of a channel that has so many times the power."""
        return replace(self, changes=self.changes * power, along=self.along * power)


def _spread(lags: RealArray) -> RealArray:
    """Return E|x(t + lag) - x(t)|^2 for each kind of motion, as 1 at a lag of 1; (kinds, ...)."""
    clarke = 1 - scipy.special.j0(2 * np.pi * np.multiply.outer(_SPEEDS, lags))
    unit = 1 - scipy.special.j0(2 * np.pi * _SPEEDS)
    return np.concatenate([(clarke.T / unit).T, np.abs(lags)[None]])


def _models(times: RealArray) -> RealArray:
    """Return each model's covariance of the values at times[:-1], less that at times[-1]."""
    lags = times[:, None] - times
    apart = _spread(lags)[:, None] + 2 * _WHITE[:, None, None] * (1 - np.eye(len(times)))
    apart = apart.reshape(-1, *lags.shape)
    return np.asarray(apart[:, :-1, -1:] + apart[:, -1:, :-1] - apart[:, :-1, :-1]) / 2


def _belief(motion: Motion, models: RealArray) -> tuple[RealArray, RealArray]:
    """Return each model's probability and its scale, which gives at least the known noise."""
    size = len(motion.changes)
    fit = np.einsum("mij,ij->m", np.linalg.inv(models), motion.changes)
    scale = np.maximum(fit / size, motion.noise / np.resize(_WHITE, len(models))) + 1e-300
    misfit = np.linalg.slogdet(models)[1] + size * np.log(scale) + fit / scale
    return scipy.special.softmax(-motion.weight * misfit), scale


def in_phase(probes: ComplexArray, together: bool) -> ComplexArray:
    """Turn probes (devices, count, ...) to the last one's phase: each device's, or all by one."""
    flat = probes.reshape(*probes.shape[:2], -1)
    overlap = np.einsum("kpn,kn->kp", flat, flat[:, -1].conj())
    if together:
        overlap = (overlap / (np.abs(overlap) + 1e-300)).sum(axis=0, keepdims=True)
    return np.asarray(flat * np.exp(-1j * np.angle(overlap))[..., None]).reshape(probes.shape)


def observed_motion(
    probes: ComplexArray, times: RealArray, noise: float, earlier: Motion | None, walk: float = 0.0
) -> Motion:
    """Return the motion in probes (count, rx, tx, subcarriers), with that of earlier rounds."""
    steps, last = probes[:-1] - probes[-1], probes[-1]
    flat = steps.reshape(len(steps), -1)
    direction = last / (np.linalg.norm(last, axis=(0, 1)) + 1e-300)
    along = np.mean(np.abs((steps * direction.conj()).sum(axis=(1, 2))) ** 2)
    changes, weight = (flat @ flat.conj().T).real / flat.shape[1], float(last[..., 0].size)
    if earlier is not None:
        share = weight / (weight + _KEPT * earlier.weight)
        changes, weight = earlier.changes + share * (changes - earlier.changes), weight / share
        along = earlier.along + share * (along - earlier.along)
        walk = earlier.walk + share * (walk - earlier.walk)
    return Motion(changes, float(along), weight, noise, float(np.diff(times).mean()), walk)


def forecast(
    probes: ComplexArray, times: RealArray, at: float, motion: Motion
) -> tuple[ComplexArray, float]:
    """Return the channel at time `at`, and the error variance of one entry."""
    variance = motion.noise
    models = _models(np.r_[at, times] / motion.gap)
    belief, scale = _belief(motion, models[:, 1:, 1:])
    each = np.linalg.solve(models[:, 1:, 1:], models[:, 1:, :1])[..., 0]
    weights = np.r_[-1, belief @ each]
    # The models count the noise of a probe at that time too, which the payload does not have.
    error = float(belief @ (scale * (models @ weights @ weights))) - variance
    from_noise = variance * float(weights[1:] @ weights[1:] + (1 - weights[1:].sum()) ** 2)
    moving = np.mean(np.diag(motion.changes)) - 2 * variance
    focus = np.clip(
        (motion.along - 2 * variance) / max(moving, variance), 1, probes[0, ..., 0].size
    )
    channel = probes[-1] + np.tensordot(weights[1:], probes[:-1] - probes[-1], 1)
    return channel, from_noise + float(focus) * max(error - from_noise, 0)


def correlation(motion: Motion, gaps: float) -> float:
    """Return how much of the moving part is left after this many gaps between probes; 0 to 1."""
    belief, _ = _belief(motion, _models(np.arange(len(motion.changes) + 1.0)))
    left = np.r_[scipy.special.j0(np.minimum(2 * np.pi * _SPEEDS * gaps, 2.4)), 1]
    return float(belief @ np.repeat(left, len(_WHITE)))
