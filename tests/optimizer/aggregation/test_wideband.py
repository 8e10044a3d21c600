import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from airfl.optimizer import Problem, ProblemError, mse, solve
from airfl.optimizer.aggregation.wideband import design_phases, design_precoders
from airfl.optimizer.scoring import channel_matrices

LIMITS = {"noise": 0.5, "p_max": 1, "sinr_min": 0, "p_gap": 0}
SWITCH = np.array([1, -1.0])


def db(ratio):
    return 10 * np.log10(ratio)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def direct(H, var):
    devices, rx, tx = H.shape
    none = {"H_r": np.zeros((devices, 0, tx)), "G": np.zeros((0, rx)), "var_r": 0, "var_g": 0}
    return Problem(H_d=H, var_d=var, **none, **LIMITS)


def room(rng, elements, tones=12, taps=1, error=0.0, rx=2):
    """Return a problem for each tone. Every link has this many taps of equal power."""
    turns = np.exp(-2j * np.pi * np.outer(np.linspace(-0.35, 0.35, tones), np.arange(taps)))
    H_d, H_r, G = (
        np.tensordot(turns, gaussian(rng, taps, *shape), 1) / taps**0.5
        for shape in ((3, rx, 1), (3, elements, 1), (elements, rx))
    )
    errors = {"var_d": error, "var_r": error, "var_g": error}
    return [
        Problem(H_d=d, H_r=r, G=g, **errors, **LIMITS) for d, r, g in zip(H_d, H_r, G, strict=True)
    ]


def frozen(problem, reflection):
    return solve(problem, sic=False, dead=dict(enumerate(reflection))).mse


def exact_mse(problems, reflection):
    return design_precoders([channel_matrices(p, reflection) for p in problems], 0, 0.5)[2]


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 2, 2), (3, 16, 1), (12, 2, 1)])
@pytest.mark.parametrize(("snr_db", "nmse"), [(0, 0.0), (40, 0.0), (30, 0.01)])
def test_beams_hold_the_limits_and_beat_solving_each_tone(rng, shape, snr_db, nmse):
    H = 10 ** (snr_db / 20) * gaussian(rng, 3, *shape)
    var = nmse * 10 ** (snr_db / 10) * rng.random((3, shape[0]))
    a, b, claimed = design_precoders(H, var, 0.5)
    problems = list(map(direct, H, var))
    assert (np.abs(a) ** 2).sum(axis=2).mean(axis=0).max() < 1 + 1e-9
    scored = [mse(one, a[n], b[n], np.zeros(0)) for n, one in enumerate(problems)]
    assert claimed == pytest.approx(np.mean(scored))
    assert db(claimed / np.mean([solve(one, sic=False).mse for one in problems])) < 0.01


@pytest.mark.parametrize("snr", [0.1, 1000])
def test_one_device_fills_the_tones_as_theory_says(rng, snr):
    H = snr**0.5 * gaussian(rng, 48, 1, 2, 2)
    gain = np.linalg.svd(H[:, 0], compute_uv=False)[:, 0] ** 2

    def powers(level):
        return np.maximum(level / np.sqrt(gain) - 1 / gain, 0)

    best = powers(brentq(lambda level: powers(level).mean() - 1, 0, 1e4))
    assert design_precoders(H, 0, 1)[2] == pytest.approx(np.mean(1 / (1 + gain * best)), rel=2e-3)


def test_a_device_without_a_channel_costs_its_own_symbol_only(rng):
    H = 10 * gaussian(rng, 12, 3, 2, 1)
    H[:, 0] = 0
    assert design_precoders(H, 0, 1)[2] - 1 == pytest.approx(
        design_precoders(H[:, 1:], 0, 1)[2], rel=0.1
    )
    assert design_precoders(0 * H, 0, 1)[2] == pytest.approx(3)


@pytest.mark.parametrize(
    ("H", "var", "noise"),
    [
        (np.ones((3, 2, 1)), 0, 1),
        (np.ones((4, 3, 2, 1)), [0] * 4, 1),
        (np.ones((4, 3, 2, 1)), 0, 0),
    ],
)
def test_unusable_arguments_are_refused(H, var, noise):
    with pytest.raises(ProblemError):
        design_precoders(H, var, noise)


@pytest.mark.parametrize("states", [None, SWITCH, np.array([0.9, -0.4 + 0.2j, 0.1j])])
@pytest.mark.parametrize("error", [0, 0.3])
def test_phases_for_a_flat_channel_are_within_0_3_db_of_solve(rng, states, error):
    problems = room(rng, 32, tones=2, error=error)
    reflection, codes = design_phases(problems, states)
    np.testing.assert_allclose(np.abs(reflection), 1 if states is None else np.abs(states[codes]))
    best = solve(problems[0], sic=False, states=states).mse
    assert db(frozen(problems[0], reflection) / best) < 0.3


def test_phases_for_all_tones_beat_those_for_the_centre_tone(rng):
    problems = room(rng, 64, taps=3)
    centre = solve(problems[6], sic=False, states=SWITCH).reflection
    found = design_phases(problems, SWITCH)[0]
    assert db(exact_mse(problems, found) / exact_mse(problems, centre)) < -1.5


def test_grouped_switches_match_a_brute_force_search(rng):
    problems, groups = room(rng, 11, tones=6, taps=2), np.array([7, 7, 2, 2, 3, 3, -1, 0, 0, 5, 5])
    reflection, codes = design_phases(problems, SWITCH, groups)
    live = groups >= 0
    labels = np.unique(groups[live], return_inverse=True)[1]
    assert codes[6] == 0
    assert (codes[live][::2] == codes[live][1::2]).all()
    every = [np.insert(np.array(s)[labels], 6, 0) for s in itertools.product(SWITCH, repeat=5)]
    best = min(exact_mse(problems, one) for one in every)
    assert exact_mse(problems, reflection * live) == pytest.approx(best, rel=0.01)


def test_elements_that_bring_more_error_than_signal_are_switched_off(rng):
    (problem,) = room(rng, 16, tones=1)
    problem = replace(problem, H_d=10 * problem.H_d, H_r=0.1 * problem.H_r, var_r=5.0)
    assert not design_phases([problem], [0, 1])[1].any()
    assert design_phases([replace(problem, var_r=0.0)], [0, 1])[1].any()
