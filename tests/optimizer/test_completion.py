import numpy as np
import pytest

from airfl.optimizer import Problem, load_problem, sinr, solve
from airfl.optimizer.completion import complete


def rayleigh(rng, devices, rx, sinr_min):
    H_d = rng.normal(size=(devices, rx, 2)).view(complex)
    none = {"H_r": np.zeros((devices, 0, 1)), "G": np.zeros((0, rx)), "var_r": 0, "var_g": 0}
    return Problem(
        H_d=H_d, var_d=0.001, noise=0.003, p_max=1, sinr_min=sinr_min, p_gap=0.05, **none
    )


@pytest.mark.parametrize(("devices", "rx"), [(3, 1), (3, 2), (3, 8), (5, 3)])
def test_an_f_is_found_for_a_design_that_has_one(rng, devices, rx):
    for _ in range(3):
        problem = rayleigh(rng, devices, rx, 0.414)
        solved = solve(problem)
        found = complete(problem, solved.a, solved.reflection, None)
        assert found.feasible
        assert found.mse == pytest.approx(solved.mse)
        assert sinr(problem, found.a, found.f, found.reflection, found.order).min() >= 0.414


def test_a_designs_own_f_is_kept_if_it_holds(rng):
    solved = solve(problem := rayleigh(rng, 4, 4, 0.414))
    found = complete(problem, solved.a, solved.reflection, None, known=solved)
    np.testing.assert_allclose(found.f, solved.f)


def test_no_f_is_claimed_past_what_the_weakest_device_has_alone(rng):
    problem = rayleigh(rng, 3, 4, 1e5)
    assert not complete(problem, np.ones((3, 1), complex), np.zeros(0, complex), None).feasible


def test_an_f_is_found_for_each_reference_problem(shared):
    problems = [load_problem(path) for path in sorted((shared / "problems").glob("*.npz"))]
    designs = [(one, solve(one)) for one in problems]
    assert all(complete(one, d.a, d.reflection, None).feasible for one, d in designs)
