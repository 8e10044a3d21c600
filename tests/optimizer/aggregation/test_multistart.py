import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_info, threadpool_limits

from airfl.optimizer import (
    Infeasible,
    Problem,
    ProblemError,
    combiner,
    load_problem,
    mse,
    save_problem,
    solve,
)
from airfl.optimizer.aggregation import batch
from airfl.optimizer.aggregation.wideband import design_precoders
from airfl.optimizer.completion import complete
from airfl.optimizer.scoring import channel_matrices, error_power, norm_order


def rayleigh(rng, devices, rx, tx, elements, noise=0.01, nmse=0.0):
    """A problem in which the panel carries more than the direct path."""
    H_d, H_r, G = (
        rng.normal(size=(*shape, 2)).view(complex)[..., 0] / 2**0.5
        for shape in ((devices, rx, tx), (devices, elements, tx), (elements, rx))
    )
    errors = {"var_d": nmse, "var_r": nmse, "var_g": nmse}
    return Problem(H_d=H_d, H_r=H_r, G=G, noise=noise, p_max=1, sinr_min=0.414, p_gap=0, **errors)


def one_antenna_mse(problem, reflection):
    """With one receive antenna, and errors that no beam avoids, only b's length is left open."""
    gains = np.linalg.norm(channel_matrices(problem, reflection), axis=(1, 2))
    errors = error_power(problem, np.ones_like(problem.H_d[:, 0]), reflection)
    enough = gains / (gains**2 + errors)

    def error(b):
        sent = np.minimum(enough, b)
        return problem.noise * b**2 + ((1 - sent * gains) ** 2 + errors * sent**2).sum()

    return minimize_scalar(error, bounds=(0, enough.max()), options={"xatol": 1e-12}).fun


def test_the_reference_crowds_are_matched(shared, audit):
    paths = sorted((shared / "crowds").glob("*.npz"))
    assert paths
    for path in paths:
        problem = load_problem(path)
        with np.load(path) as best:
            assert audit(problem, solve(problem, sic=False), False).mse < 1.02 * best["best_mse"]


@pytest.mark.parametrize(
    ("rx", "tx", "noise", "nmse"), [(3, 1, 0.1, 0), (2, 1, 30, 0.1), (2, 3, 0.3, 0.3)]
)
def test_eight_devices_do_as_well_as_slsqp(rng, audit, reference_mse, rx, tx, noise, nmse):
    problem = rayleigh(rng, 8, rx, tx, 4, noise, nmse)
    design = audit(problem, solve(problem, sic=False), False)
    assert design.mse < 1.001 * reference_mse(problem, 8, reflection=design.reflection, sic=False)
    assert design.mse < 1.001 * reference_mse(problem, 12, sic=False)


@pytest.mark.parametrize("noise", [1e3, 1, 1e-12])
def test_256_devices_on_one_antenna_reach_the_known_optimum(rng, tmp_path, noise):
    save_problem(rayleigh(rng, 256, 1, 2, 0, noise), tmp_path / "crowd.mat")
    problem = load_problem(tmp_path / "crowd.mat")
    best = one_antenna_mse(problem, np.zeros(0))
    assert solve(problem, sic=False).mse == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(
    ("states", "groups"), [([1, -1], 8), ([0, 1j], 8), ([0.9, 0.5j, -0.7 + 0.2j], 5)]
)
def test_a_panel_of_states_gets_the_best_of_all_its_patterns(rng, audit, states, groups):
    problem, labels = rayleigh(rng, 20, 1, 1, 12), np.arange(12) % groups
    design = solve(problem, sic=False, states=states, groups=labels, dead={3: 0.5})
    patterns = np.array(list(itertools.product(states, repeat=groups)), complex)[:, labels]
    patterns[:, 3] = 0.5
    errors = [one_antenna_mse(problem, pattern) for pattern in patterns]
    assert audit(problem, design, False).mse == pytest.approx(min(errors), rel=1e-4)
    assert np.array_equal(design.reflection, patterns[np.argmin(errors)])
    assert np.array_equal(np.delete(np.take(states, design.codes) - design.reflection, 3), [0] * 11)


@pytest.mark.parametrize("error", [{"var_r": 0.5}, {"var_g": 0.5}])
def test_elements_that_bring_more_error_than_signal_are_switched_off(rng, error):
    problem = rayleigh(rng, 12, 1, 1, 7)
    problem = replace(problem, H_d=3 * np.exp(1j * np.angle(problem.H_d)), **error)
    best = min(one_antenna_mse(problem, np.array(x)) for x in itertools.product([1, 0.1], repeat=7))
    assert solve(problem, sic=False, states=[1, 0.1]).mse == pytest.approx(best, rel=1e-4)


def test_a_crowd_descends_on_one_thread(rng, monkeypatch):
    kernel, threads = batch.descend, []

    def watched(*arguments):
        if not threads:
            threads.extend(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")
        kernel(*arguments)

    monkeypatch.setattr(batch, "descend", watched)
    with threadpool_limits(2, "blas"):
        solve(rayleigh(rng, 8, 2, 1, 2), sic=False)
    assert set(threads) <= {1}


def test_beams_by_tone_for_a_hundred_devices_are_as_good_as_solving_each_tone(rng):
    problems = [rayleigh(rng, 100, 6, 1, 0, noise=1e-4, nmse=0.01) for _ in range(6)]
    a, _, together = design_precoders([one.H_d for one in problems], 0.01, 1e-4)
    assert (abs(a) ** 2).sum(axis=2).mean(axis=0).max() < 1 + 1e-9
    assert together < 1.06 * np.mean([solve(one, sic=False).mse for one in problems])


def test_units_and_numbering_do_not_change_a_crowds_design(draw, rng):
    p = draw("blocked", 0, devices=30, tx=1, elements=16)
    design, mixed = solve(p, sic=False), rng.permutation(30)
    channels = {"H_d": 1e4 * p.H_d[mixed], "H_r": 1e7 * p.H_r[mixed], "G": 1e-3 * p.G}
    errors = {"var_d": 1e8 * p.var_d[mixed], "var_r": 1e14 * p.var_r[mixed], "var_g": p.var_g / 1e6}
    other = solve(replace(p, noise=4e8 * p.noise, p_max=4, **channels, **errors), sic=False)
    assert other.mse == pytest.approx(design.mse, rel=1e-4)
    assert abs(other.a) == pytest.approx(2 * abs(design.a[mixed]), abs=0.02)
    assert np.array_equal(solve(p, sic=False).a, design.a)


@pytest.mark.parametrize("options", [{}, {"bits": 1}])
def test_a_crowds_warm_start_is_kept_when_time_is_up(rng, audit, options):
    problem = rayleigh(rng, 24, 3, 2, 16, nmse=0.01)
    good = solve(problem, sic=False, **options)
    rushed = audit(problem, solve(problem, sic=False, time_budget_s=1e-9, **options), False)
    assert rushed.mse > 1.2 * good.mse
    assert "bits" not in options or set(rushed.reflection) <= {1, -1}
    kept = solve(problem, sic=False, time_budget_s=1e-9, warm_start=good, **options)
    assert kept.mse < good.mse * (1 + 1e-9)
    stale = vars(rushed) | {"a": np.ones((24, 2))}
    assert solve(problem, sic=False, warm_start=stale, **options).mse < 1.03 * good.mse


def test_a_crowds_warm_start_follows_a_channel_that_has_moved(rng):
    before, other = rayleigh(rng, 40, 4, 1, 16), rayleigh(rng, 40, 4, 1, 16)
    problem, old = replace(before, H_d=before.H_d + 0.1 * other.H_d), solve(before, sic=False)
    stale = mse(problem, old.a, combiner(problem, old.a, old.reflection), old.reflection)
    assert solve(problem, sic=False, warm_start=old).mse < min(0.7 * stale, 1.1 * old.mse)


def test_a_crowd_without_an_f_is_ordered_behind_b(draw, audit):
    problem = draw("blocked", 0, devices=100, elements=8)
    design = solve(problem, sic=False, effort=0.2)
    completed = complete(problem, design.a, design.reflection, None)
    for one in (design, completed):
        # In order of falling power, none of n devices that are left has less than about 1 / n.
        assert audit(problem, one, False).sinr.min() > 0.9 / 100
        assert not one.feasible
    by_norm = solve(problem, sic=False, effort=0.2, order="paper")
    assert np.array_equal(by_norm.order, norm_order(problem, by_norm.reflection))


def test_an_f_is_still_found_for_eight_devices_that_have_one(rng, audit):
    problem = rayleigh(rng, 8, 16, 1, 0, noise=1e-4)
    assert audit(problem, solve(problem, sic=False)).feasible


@pytest.mark.parametrize("options", [{}, {"bits": 1}, {"order": "paper"}])
def test_the_sinr_that_a_crowd_falls_short_with_can_be_had(rng, audit, options):
    problem = rayleigh(rng, 40, 4, 1, 8, noise=1e-3)
    with pytest.raises(Infeasible) as caught:
        solve(problem, **options)
    assert 0 < caught.value.min_sinr < 1e-4
    eased = replace(problem, sinr_min=0.9 * caught.value.min_sinr)
    assert audit(eased, solve(eased, **options)).feasible


def test_the_papers_method_refuses_a_crowd(rng):
    with pytest.raises(ProblemError, match="limit is 32 devices, not 33"):
        solve(rayleigh(rng, 33, 2, 1, 0), "paper", sic=False)


def test_a_crowd_loads_no_kernel_after_its_warm_up(rng, tmp_path):
    save_problem(rayleigh(rng, 40, 2, 2, 4, nmse=0.1), tmp_path / "crowd.npz")
    script = """
import contextlib, gc, sys
from numba.core.dispatcher import Dispatcher
from airfl.optimizer import Infeasible, load_problem, solve, solver

def loaded():
    return sum(len(x.overloads) for x in gc.get_objects() if issubclass(type(x), Dispatcher))

solver.warm_up(40, True)
before, problem = loaded(), load_problem(sys.argv[1])
with contextlib.suppress(Infeasible):
    solve(problem, bits=1)
solve(problem, bits=1, sic=False, warm_start=solve(problem, bits=1, sic=False))
assert loaded() == before > 0
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "crowd.npz"], check=True)
