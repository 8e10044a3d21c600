import itertools
from dataclasses import replace

import numpy as np
import pytest

from airfl.optimizer import Infeasible, Problem, combiner, mse, solve

LOSSY = np.array([0.56, 0.5 * np.exp(1j * np.radians(92))])


def best_for(problem, reflection, **options):
    """Return the MSE with every element held, and only the beamformers solved."""
    try:
        return solve(problem, dead=dict(enumerate(reflection)), **options).mse
    except Infeasible:
        return np.inf


def best_of_all(problem, states):
    """Search all patterns. The MSE without SIC bounds the one with it, so few need both."""
    patterns = list(itertools.product(states, repeat=len(problem.G)))
    bounds = [best_for(problem, pattern, sic=False, effort=0.3) for pattern in patterns]
    best = np.inf
    for i in np.argsort(bounds):
        if bounds[i] < 1.02 * best:
            best = min(best, best_for(problem, patterns[i]))
    return best


@pytest.mark.parametrize(
    ("family", "changes", "states"),
    [
        ("blocked", {"elements": 7}, [1, -1]),
        ("one-antenna", {"elements": 6, "blocked_db": 10}, [1, -1]),
        ("blocked", {"elements": 6, "rx": 8, "nmse": 0.2}, [0.2, 1j]),
    ],
)
def test_one_bit_is_within_one_percent_of_all_patterns(draw, audit, family, changes, states):
    problems = [draw(family, seed, sinr_min=0.2, **changes) for seed in range(10)]
    ratios = [audit(p, solve(p, states=states)).mse / best_of_all(p, states) for p in problems]
    assert sum(ratio < 1.01 for ratio in ratios) >= 9


def test_the_beamformers_are_optimal_for_the_states_that_are_applied(draw, audit, reference_mse):
    problem = draw("two-antennas-strict", 1)
    design = audit(problem, solve(problem, bits=1))
    assert design.mse <= 1.001 * reference_mse(problem, 12, reflection=design.reflection) < np.inf


def test_more_bits_approach_continuous_phases_and_beat_rounding(draw, audit):
    problem = draw("blocked", 0)
    continuous, results = solve(problem), []
    for bits in (1, 2, 3):
        design, step = audit(problem, solve(problem, bits=bits)), 2 * np.pi / 2**bits
        assert np.allclose(design.phases, step * design.codes)
        rounded = np.exp(1j * step * np.round(continuous.phases / step))
        b = combiner(problem, continuous.a, rounded)
        assert design.mse < best_for(problem, rounded) < mse(problem, continuous.a, b, rounded)
        results.append(design.mse / continuous.mse)
    assert results[0] > results[1] > results[2] > 1
    assert results[2] < 1.06
    assert continuous.codes is None


@pytest.mark.parametrize("states", [LOSSY, [0, 1], [3, -3, 1j], [0.5j]])
def test_any_table_of_states_is_applied_exactly(draw, audit, states):
    problem = draw("blocked", 1, blocked_db=15, nmse=0.05)
    design = audit(problem, solve(problem, states=states))
    assert (design.reflection == np.array(states)[design.codes]).all()


@pytest.mark.parametrize("bits", [None, 2])
def test_a_group_shares_one_state_whatever_its_label(draw, audit, bits):
    problem, labels = draw("blocked", 0), np.arange(64) % 8
    design = audit(problem, solve(problem, bits=bits, groups=labels))
    assert (design.reflection.reshape(8, 8) == design.reflection[:8]).all()
    assert solve(problem, bits=bits, groups=100 - 7 * labels).mse == design.mse
    assert solve(problem, bits=bits).mse < design.mse < best_for(problem, np.ones(64))


def test_grouped_phases_add_up_the_groups_sums(draw):
    p = draw("blocked", 0, devices=1, rx=1, tx=1, nmse=0, sinr_min=0)
    paths = (p.G[:, 0].conj() * p.H_r[0, :, 0]).reshape(16, 4).sum(axis=1)
    best = 1 / (1 + (abs(p.H_d).sum() + abs(paths).sum()) ** 2 / p.noise)
    assert solve(p, groups=np.arange(64) // 4).mse == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("states", [None, LOSSY])
def test_dead_elements_stay_put_even_inside_a_group(draw, audit, states):
    problem, dead = draw("blocked", 0, blocked_db=15), [0, 1, 5, 63]
    options = {"states": states, "groups": np.arange(64) // 2}
    design = audit(problem, solve(problem, dead=dead, **options))
    assert (design.reflection[dead] == (1 if states is None else states[0])).all()
    assert solve(problem, dead=np.isin(range(64), dead), **options).mse == design.mse
    stuck = audit(problem, solve(problem, dead={3: 0, 4: -0.3j}, **options))
    assert stuck.reflection[[3, 4]].tolist() == [0, -0.3j]
    assert states is None or stuck.codes[[3, 4]].tolist() == [0, 0]


@pytest.mark.parametrize("bits", [None, 1])
def test_elements_with_no_channel_change_nothing(draw, audit, bits):
    p = draw("blocked", 0, elements=12, nmse=0, blocked_db=15)
    padded = replace(
        p, H_r=np.pad(p.H_r, [(0, 0), (0, 5), (0, 0)]), G=np.pad(p.G, [(0, 5), (0, 0)])
    )
    design = audit(padded, solve(padded, bits=bits))
    assert design.mse == pytest.approx(solve(p, bits=bits).mse, rel=0.005)


def test_the_papers_order_works_on_a_1_bit_panel_when_channel_norms_nearly_tie(rng):
    def alike(*shape):
        values = rng.normal(size=(4, *shape)) + 1j * rng.normal(size=(4, *shape))
        return values[0] + 0.01 * values[1:]

    for _ in range(20):
        links = {"H_d": alike(2, 1), "H_r": alike(3, 1), "G": 0.05 * alike(3, 2)[0]}
        limits = {"noise": 1e-3, "p_max": 1, "sinr_min": 0.414, "p_gap": 0.05}
        problem = Problem(**links, var_d=0, var_r=0, var_g=0, **limits)
        design = solve(problem, bits=1, order="paper")
        whole = problem.H_d + (problem.G.conj().T * design.reflection) @ problem.H_r
        assert design.order.tolist() == np.argsort(-np.linalg.norm(whole, axis=(1, 2))).tolist()
