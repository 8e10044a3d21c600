"""What a design achieves, in plain numpy. The solvers' answers are checked with these.

`reflection` is the diagonal of Theta, shape (M,). The paper assumes that it has unit modulus;
here each element's share of the estimation error is weighted by its reflected power.
"""

from dataclasses import replace

import numpy as np

from .arrays import Complex, Indices, Real
from .problem import Problem


def channel_matrices(problem: Problem, reflection: Complex) -> Complex:
    """Return H_k = H_d,k + G^H Theta H_r,k, shape (K, N_r, N_t)."""
    return problem.H_d + (problem.G.conj().T * reflection) @ problem.H_r


def channels(problem: Problem, a: Complex, reflection: Complex) -> Complex:
    """Return the effective channels h_k = H_k a_k, shape (K, N_r)."""
    return (channel_matrices(problem, reflection) @ np.asarray(a)[:, :, None])[:, :, 0]


def _error_terms(problem: Problem, a: Complex, reflection: Complex) -> tuple[Real, Real]:
    """Return w and s, each (K,), of the error's covariance J_k = w_k I + s_k G^H |Theta|^2 G."""
    power, reflected = (np.abs(a) ** 2).sum(axis=1), np.abs(reflection) ** 2
    incident = np.abs(problem.H_r @ np.asarray(a)[:, :, None])[:, :, 0] ** 2
    shaped = problem.var_r * power
    white = problem.var_d * power + problem.var_g * ((incident + shaped[:, None]) @ reflected)
    return white, shaped


def error_power(problem: Problem, a: Complex, reflection: Complex) -> Real:
    """Return the variance of the error in each h_k = H_k a_k, as a mean over the antennas; (K,)."""
    white, shaped = _error_terms(problem, a, reflection)
    through_g = float(np.abs(reflection) ** 2 @ np.mean(np.abs(problem.G) ** 2, axis=1))
    return white + shaped * through_g


def floor(problem: Problem, a: Complex, reflection: Complex) -> Complex:
    """Return the covariance of noise plus estimation error, sigma^2 I + sum_k J_k (Lemma 2)."""
    white, shaped = _error_terms(problem, a, reflection)
    weights = shaped.sum() * np.abs(reflection) ** 2
    covariance: Complex = (problem.G.conj().T * weights) @ problem.G
    covariance.flat[:: len(covariance) + 1] += problem.noise + white.sum()
    return covariance


def frozen(problem: Problem, reflection: Complex) -> Problem:
    """Return the problem with the RIS fixed, and so folded into the direct path."""
    devices, _, tx = problem.H_d.shape
    antennas = (np.tile(one, (devices, 1)) for one in np.eye(tx, dtype=complex))
    var_d = np.mean([error_power(problem, a, reflection) for a in antennas], axis=0)
    H_d = channel_matrices(problem, reflection)
    return replace(problem, H_d=H_d, H_r=problem.H_r[:, :0], G=problem.G[:0], var_d=var_d)


def combiner(problem: Problem, a: Complex, reflection: Complex) -> Complex:
    """Return the b that minimises the MSE, shape (N_r,)."""
    return mmse_combiner(channels(problem, a, reflection), floor(problem, a, reflection))


def mse(problem: Problem, a: Complex, b: Complex, reflection: Complex) -> float:
    """Return E|b^H y - sum_k s_k|^2 over symbols, noise and channel errors (Lemma 2)."""
    return aggregation_error(channels(problem, a, reflection), floor(problem, a, reflection), b)


def sinr(problem: Problem, a: Complex, f: Complex, reflection: Complex, order: Indices) -> Real:
    """Return each device's average SINR, by device number, when decoded in `order` through f."""
    return sic_levels(channels(problem, a, reflection), floor(problem, a, reflection), f, order)[0]


def mmse_sic_sinrs(problem: Problem, a: Complex, reflection: Complex) -> tuple[Indices, Real]:
    """Return an order, and each device's SINR in it, for SIC with an MMSE combiner at each stage.

    Each stage decodes the device with the highest SINR, which gives the highest minimum of any
    order. The SINRs are ratios, by device number. Estimation error is never cancelled.
    """
    root = np.linalg.cholesky(floor(problem, a, reflection))
    gains = np.linalg.solve(root, channels(problem, a, reflection).T).T
    devices, rx = gains.shape
    # With orthonormal columns, row k has the squared length SINR_k / (1 + SINR_k).
    rows = np.ascontiguousarray(np.linalg.qr(np.concatenate([gains, np.eye(rx)]))[0])
    order, ratios, waiting = np.empty(devices, np.int64), np.zeros(devices), np.ones(devices, bool)
    parts = rows[:devices].view(float)
    for place in range(devices):
        shares = np.einsum("kr,kr->k", parts, parts)
        k = order[place] = np.where(waiting, shares, -1).argmax()
        waiting[k] = False
        if shares[k] > 0:
            direction, rows[k] = rows[k] / np.sqrt(shares[k]), 0
            others = rows @ direction.conj()
            rows -= others[:, None] * direction
            others -= rows @ (others.conj() @ rows).conj()  # Rounding would grow with each stage.
            rest = np.vdot(others, others).real  # 1 - shares[k], without the cancellation.
            ratios[k] = shares[k] / rest
            rows += others[:, None] * (direction / np.sqrt(rest))
    return order, ratios


def norm_order(problem: Problem, reflection: Complex) -> Indices:
    """Return the paper's decoding order: by falling Frobenius norm of H_k."""
    strength = (np.abs(channel_matrices(problem, reflection)) ** 2).sum(axis=(1, 2))
    return np.argsort(-strength, kind="stable")


def mmse_combiner(gains: Complex, covariance: Complex) -> Complex:
    """Return `combiner` from the results of `channels` and `floor`."""
    devices, rx = gains.shape
    if devices >= rx:
        b = np.linalg.solve(gains.T @ gains.conj() + covariance, gains.sum(axis=0))
        return np.asarray(b, complex)
    # The matrix above turns singular as the noise vanishes; this equal form does not.
    matched = np.linalg.solve(covariance, gains.T)
    weights = np.linalg.solve(gains.conj() @ matched + np.eye(devices), np.ones(devices))
    return np.asarray(matched @ weights, complex)


def aggregation_error(gains: Complex, covariance: Complex, b: Complex) -> float:
    """Return `mse` from the results of `channels` and `floor`."""
    misalignment = gains @ np.conj(b) - 1
    return float((np.vdot(misalignment, misalignment) + np.vdot(b, covariance @ b)).real)


def sic_levels(
    gains: Complex, covariance: Complex, f: Complex, order: Indices
) -> tuple[Real, Real]:
    """Return the SINR by device, and the K - 1 power gaps by place in `order`."""
    power = np.abs(gains[order] @ np.conj(f)) ** 2
    later = np.zeros(len(power))
    later[:-1] = power[:0:-1].cumsum()[::-1]
    ratios = np.empty(len(power))
    ratios[order] = power / (later + np.vdot(f, covariance @ f).real)
    return ratios, (power - later)[:-1]


def ladder(devices: int, gamma: float, margin: float = 0.0) -> Real:
    """Return the least powers that SIC needs behind f, over a floor of 1, first decoded first."""
    powers, later = [], 0.0
    for _ in range(devices):
        powers.append(min(max(gamma * (1 + later), later) * (1 + margin), 1e100))
        later += powers[-1]
    return np.array(powers[::-1])
