import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from airfl.optimizer import Problem, channels, combiner, load_problem, mse, sinr
from airfl.optimizer.scoring import floor, mmse_sic_sinrs


def gaussian(rng, *shape, variance=1.0):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * np.sqrt(variance / 2)


@pytest.fixture(params=["unit modulus", "lossy"])
def case(request, rng):
    """A problem in which the noise and each of Lemma 2's four error terms are of a size."""
    problem = Problem(
        H_d=gaussian(rng, 3, 4, 2),
        H_r=gaussian(rng, 3, 5, 2, variance=0.3),
        G=gaussian(rng, 5, 4, variance=0.3),
        var_d=[0.5, 0.2, 0.8],
        var_r=[0.3, 0.5, 0.1],
        var_g=0.4,
        noise=2.0,
        p_max=1,
        sinr_min=0.1,
        p_gap=0,
    )
    moduli = 1 if request.param == "unit modulus" else np.array([0.1, 0.5, 2, 1, 0])
    return problem, gaussian(rng, 3, 2), moduli * np.exp(2j * np.pi * rng.random(5))


def transmit(p, a, reflection, rng, trials=60_000):
    """Return the symbols and what arrives, with fresh channel errors for every symbol."""
    H_d = p.H_d + gaussian(rng, trials, *p.H_d.shape, variance=p.var_d[:, None, None])
    H_r = p.H_r + gaussian(rng, trials, *p.H_r.shape, variance=p.var_r[:, None, None])
    G = p.G + gaussian(rng, trials, *p.G.shape, variance=p.var_g)
    s = gaussian(rng, trials, len(a))
    at_ris = np.einsum("nkmt,kt,nk->nm", H_r, a, s) * reflection
    y = np.einsum("nkrt,kt,nk->nr", H_d, a, s) + np.einsum("nmr,nm->nr", G.conj(), at_ris)
    return s, y + gaussian(rng, *y.shape, variance=p.noise)


def test_predicted_mse_matches_monte_carlo_over_channel_errors(case, rng):
    problem, a, reflection = case
    s, y = transmit(problem, a, reflection, rng)
    for b in (combiner(problem, a, reflection), gaussian(rng, 4)):
        measured = np.mean(abs(y @ b.conj() - s.sum(axis=1)) ** 2)
        assert mse(problem, a, b, reflection) == pytest.approx(measured, rel=0.02)


def test_sinr_matches_monte_carlo_of_successive_cancellation(case, rng):
    problem, a, reflection = case
    s, y = transmit(problem, a, reflection, rng)
    f, order = gaussian(rng, 4), np.array([2, 0, 1])
    gains, rest = channels(problem, a, reflection) @ f.conj(), y @ f.conj()
    for k in order:
        rest = rest - gains[k] * s[:, k]
        measured = abs(gains[k]) ** 2 / np.mean(abs(rest) ** 2)
        assert sinr(problem, a, f, reflection, order)[k] == pytest.approx(measured, rel=0.02)


@pytest.mark.parametrize(("rx", "nmse"), [(1, 0.01), (2, 0), (8, 0.1)])
def test_staged_sinrs_are_those_of_a_fresh_combiner_in_the_best_order(draw, rng, rx, nmse):
    problem, a = draw("blocked", 0, devices=5, rx=rx, nmse=nmse), gaussian(rng, 5, 2)
    reflection = np.ones(64, complex)
    h, noise = channels(problem, a, reflection), floor(problem, a, reflection)

    def staged(order):
        later = (h[list(order[place + 1 :])] for place in range(5))
        covariances = (noise + rest.T @ rest.conj() for rest in later)
        pairs = zip(h[list(order)], covariances, strict=True)
        return [np.vdot(own, np.linalg.solve(others, own)).real for own, others in pairs]

    order, ratios = mmse_sic_sinrs(problem, a, reflection)
    assert ratios[order] == pytest.approx(staged(order))
    best = max(min(staged(other)) for other in itertools.permutations(range(5)))
    assert ratios.min() == pytest.approx(best)


@pytest.mark.parametrize("noise", [1e-11, 1e-26])
def test_staged_rates_of_256_devices_add_up_to_the_sum_capacity(draw, rng, noise):
    problem = replace(draw("no-ris", 0, devices=256, rx=8, nmse=0), noise=noise)
    a, reflection = gaussian(rng, 256, 2), np.zeros(0, complex)
    a[7] = 0
    order, ratios = mmse_sic_sinrs(problem, a, reflection)
    modes = np.linalg.svd(channels(problem, a, reflection), compute_uv=False) ** 2 / noise
    assert np.log1p(ratios).sum() == pytest.approx(np.log1p(modes).sum())
    assert (order[-1], ratios[7]) == (7, 0)


@pytest.mark.parametrize("rx", [2, 4])
def test_closed_form_combiner_is_the_numerical_minimum(draw, rng, rx):
    problem, a = draw("blocked", 0, rx=rx, elements=6), gaussian(rng, 3, 2)
    reflection = np.ones(6, complex)
    found = minimize(lambda x: mse(problem, a, 1e5 * x.view(complex), reflection), np.zeros(2 * rx))
    assert np.allclose(combiner(problem, a, reflection), 1e5 * found.x.view(complex), rtol=1e-3)


def test_stored_designs_score_their_stored_mse(shared):
    paths = sorted((shared / "problems").glob("*.npz"))
    assert paths
    for path in paths:
        with np.load(path) as best:
            theta = np.exp(1j * best["best_phases"])
            scored = mse(load_problem(path), best["best_a"], best["best_b"], theta)
            assert scored == pytest.approx(best["best_mse"], rel=1e-9)
