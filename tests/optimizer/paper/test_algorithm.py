from dataclasses import replace

import numpy as np
import pytest

from airfl.optimizer import Infeasible, ProblemError, channels, combiner, mse, sinr, solve
from airfl.optimizer.paper.surrogates import lifted_terms, phase_functions, recovery_matrices


@pytest.fixture
def state(draw, rng):
    problem = draw("blocked", 2, elements=7, nmse=0.1)
    a, f = rng.normal(size=(3, 4)).view(complex) / 2, 1e5 * rng.normal(size=8).view(complex)
    v = rng.uniform(0, 2 * np.pi, 7)
    return problem, a, combiner(problem, a, np.exp(1j * v)), f, v


def constraints(problem, a, f, theta):
    """The SINR and gap constraints, at most 0, in the paper's form."""
    q = abs(channels(problem, a, theta) @ f.conj()) ** 2
    interference = q / sinr(problem, a, f, theta, np.arange(3))
    gaps = [q[k + 1 :].sum() + problem.p_gap - q[k] for k in range(2)]
    return np.append(problem.sinr_min * interference - q, gaps)


def test_table_one_restates_the_mse_and_the_constraints(state, rng):
    problem, a, b, f, _ = state
    v = rng.uniform(0, 2 * np.pi, 7)
    values, _ = phase_functions(problem, a, b, f).at(v)
    assert values[0] == pytest.approx(mse(problem, a, b, np.exp(1j * v)))
    assert np.allclose(values[1:], constraints(problem, a, f, np.exp(1j * v)))


def test_the_z_and_b_matrices_restate_the_mse_and_the_constraints(state):
    problem, a, b, f, v = state
    theta, lifted = np.exp(1j * v), np.column_stack([a, np.ones(3)])
    Z_0 = sum(lifted_terms(problem, b, theta))
    traces = np.einsum("ki,kij,kj", lifted.conj(), Z_0, lifted).real
    assert traces + 3 + problem.noise * np.vdot(b, b).real == pytest.approx(
        mse(problem, a, b, theta)
    )
    forms = (recovery_matrices(problem, a, theta) @ f @ f.conj()).real
    forms[3:] += problem.p_gap
    assert np.allclose(forms, constraints(problem, a, f, theta))


def test_lemma_one_bounds_numerical_hessians_and_the_gradients_match(state, rng):
    functions, shifts = phase_functions(*state[:4]), 1e-5 * np.eye(7)
    largest = np.zeros(6)
    for v in rng.uniform(0, 2 * np.pi, (100, 7)):
        ahead, behind = ([functions.at(v + sign * d) for d in shifts] for sign in (1, -1))
        gradients, hessians = (
            np.array([(p[i] - q[i]) / 2e-5 for p, q in zip(ahead, behind, strict=True)])
            for i in (0, 1)
        )
        assert np.allclose(functions.at(v)[1], gradients.T, atol=1e-7)
        largest = np.maximum(largest, np.linalg.eigvalsh(hessians.transpose(1, 0, 2))[:, -1])
    assert (largest <= functions.curvature_bounds()).all()
    assert (largest > functions.curvature_bounds() / 5).all()


@pytest.mark.parametrize(
    "family", ["paper-robust", "paper-perfect", "no-ris", "blocked", "two-antennas-strict"]
)
def test_the_mse_never_rises_and_fast_is_no_worse(draw, audit, family):
    problem = draw(family, 0)
    design = audit(problem, solve(problem, "paper", max_rounds=4, tolerance=1e-5))
    assert len(design.history) == 5
    assert (np.diff(design.history) <= 0).all()
    assert design.mse < design.history[0]
    assert solve(problem).mse <= design.mse


def test_one_device_without_an_ris_reaches_the_singular_value_bound(draw):
    problem = replace(draw("paper-perfect", 0, devices=1, rx=3, elements=0), noise=1e-8)
    start = {"a": [[0.1, 0.1j]], "f": np.ones(3), "phases": [], "order": [0]}
    design = solve(replace(problem, sinr_min=0), "paper", warm_start=start, tolerance=1e-7)
    bound = 1 / (1 + np.linalg.norm(problem.H_d[0], 2) ** 2 / problem.noise)
    assert design.history[0] > 2 * bound
    assert design.mse == pytest.approx(bound, rel=1e-3)


def test_devices_are_decoded_by_the_norm_of_their_starting_channels(draw):
    problem = draw("one-antenna", 3)
    norms = np.linalg.norm(problem.H_d + problem.G.conj().T @ problem.H_r, axis=(1, 2))
    assert solve(problem, "paper", max_rounds=1).order.tolist() == np.argsort(-norms).tolist()


def test_without_sic_it_beats_the_cost_of_the_power_gaps(draw, audit):
    problem = draw("one-antenna", 0)
    alone = audit(problem, solve(problem, "paper", sic=False, max_rounds=15), sic=False)
    assert alone.mse < solve(problem).mse


def test_it_reports_an_infeasible_problem(draw):
    with pytest.raises(Infeasible):
        solve(draw("one-antenna", 0, sinr_min=100), "paper")


def test_it_refuses_what_it_cannot_do(draw):
    with pytest.raises(ProblemError, match="continuous phase"):
        solve(draw("blocked", 0), "paper", bits=1)
    with pytest.raises(ProblemError, match="limit is 1672 elements"):
        solve(draw("blocked", 0, elements=2000), "paper")
