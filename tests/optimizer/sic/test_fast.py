import itertools
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfl.optimizer import Infeasible, Problem, ProblemError, load_problem, solve

FAMILIES = [
    "paper-robust",
    "paper-perfect",
    "no-ris",
    "paper-strict",
    "blocked",
    "six-devices",
    "one-antenna",
    "two-antennas-strict",
]


def scalar_channels(gains, sinr_min):
    """One antenna at each end, no RIS, perfect estimates and unit noise."""
    return Problem(
        H_d=np.reshape(gains, (-1, 1, 1)),
        H_r=np.zeros((len(gains), 0, 1)),
        G=np.zeros((0, 1)),
        var_d=0,
        var_r=0,
        var_g=0,
        noise=1,
        p_max=1,
        sinr_min=sinr_min,
        p_gap=0.01,
    )


def test_every_reference_problem_is_within_one_percent_of_its_best(shared, audit):
    paths = sorted((shared / "problems").glob("*.npz"))
    assert paths
    for path in paths:
        problem = load_problem(path)
        with np.load(path) as stored:
            assert audit(problem, solve(problem)).mse <= 1.01 * stored["best_mse"], path.name


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fresh_draw_is_within_one_percent_of_slsqp(draw, audit, reference_mse, family):
    problem = draw(family, 4242)
    reference = reference_mse(problem, starts=6)
    assert audit(problem, solve(problem)).mse <= 1.01 * reference < np.inf


def test_one_device_with_one_antenna_adds_up_every_path(draw, audit):
    p = draw("blocked", 0, devices=1, rx=1, tx=1, nmse=0)
    amplitude = abs(p.H_d).sum() + abs(p.G[:, 0] * p.H_r[0, :, 0]).sum()
    assert audit(p, solve(p)).mse == pytest.approx(1 / (1 + amplitude**2 / p.noise), rel=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("bits", [None, 1])
def test_the_result_does_not_change_with_units_or_numbering(draw, audit, family, bits):
    p = draw(family, 1)
    shuffle = np.roll(np.arange(len(p.H_d)), 1)
    # Amplitudes grow by 1e3 at the devices and 1e4 at the receiver; 7 moves between the hops.
    other = replace(
        p,
        H_d=10 * p.H_d[shuffle],
        H_r=70 * p.H_r[shuffle],
        G=p.G / 7,
        var_d=100 * p.var_d[shuffle],
        var_r=4900 * p.var_r[shuffle],
        var_g=p.var_g / 49,
        noise=1e8 * p.noise,
        p_max=1e6,
    )
    first, second = solve(p, bits=bits), audit(other, solve(other, bits=bits))
    assert second.mse == pytest.approx(first.mse, rel=1e-5)
    # Several decoding orders may be as good as each other, so the one found need only hold.
    back = np.argsort(shuffle)
    moved = {"a": second.a[back] / 1e3, "b": 1e4 * second.b, "f": 1e4 * second.f}
    audit(p, replace(second, **moved, order=shuffle[second.order], sinr=second.sinr[back]))
    assert np.allclose(abs(second.a) / 1e3, abs(first.a[shuffle]), atol=0.01)


def test_another_process_gives_the_same_bits_and_loads_no_cvxpy(draw, tmp_path):
    problem = draw("six-devices", 0, sinr_min=1)
    (tmp_path / "problem").write_bytes(pickle.dumps(problem))
    script = (
        "import pickle, sys, airfl.optimizer as o; assert 'numba' not in sys.modules;"
        "d = o.solve(pickle.load(open(sys.argv[1], 'rb')), bits=2);"
        "assert 'cvxpy' not in sys.modules; print((d.a.tobytes() + d.f.tobytes()).hex())"
    )
    design = solve(problem, bits=2)
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "problem"])
    assert bytes.fromhex(printed.decode()) == design.a.tobytes() + design.f.tobytes()


def test_aggregation_alone_shows_what_integrity_costs(draw, audit, reference_mse):
    problem = draw("one-antenna", 0)
    alone = audit(problem, solve(problem, sic=False), sic=False)
    assert not alone.feasible
    assert alone.mse == pytest.approx(reference_mse(problem, 2, sic=False), rel=0.01)
    assert alone.mse < solve(problem).mse / 2


@pytest.mark.parametrize("bits", [None, 2])
def test_the_papers_order_is_by_norm_and_the_search_can_beat_it(draw, audit, bits):
    gains = []
    for seed in range(8):
        p = draw("two-antennas-strict", seed, sinr_min=2)
        design = audit(p, solve(p, bits=bits, order="paper"))
        norms = np.linalg.norm(p.H_d + (p.G.conj().T * design.reflection) @ p.H_r, axis=(1, 2))
        assert design.order.tolist() == np.argsort(-norms).tolist()
        gains.append(design.mse / solve(p, bits=bits).mse)
    assert min(gains) > 0.995
    assert max(gains) > 1.02


@pytest.mark.parametrize("family", ["paper-robust", "paper-strict", "blocked", "one-antenna"])
@pytest.mark.parametrize("bits", [None, 1])
def test_a_warm_start_is_kept_even_with_no_time_at_all(draw, audit, family, bits):
    problem = draw(family, 2)
    cold = solve(problem, bits=bits)
    for budget in (None, 1e-9):
        warm = audit(problem, solve(problem, bits=bits, warm_start=cold, time_budget_s=budget))
        assert warm.mse <= cold.mse * (1 + 1e-9)


def test_a_warm_start_follows_a_drifting_channel_in_fewer_steps(draw, audit):
    before = draw("blocked", 0)
    after = replace(before, H_d=before.H_d + 0.05 * draw("blocked", 1).H_d)
    cold, warm = solve(after), audit(after, solve(after, warm_start=solve(before)))
    assert warm.mse <= 1.01 * cold.mse
    assert len(warm.history) < len(cold.history) / 2


def test_a_warm_start_from_other_channels_does_no_harm(draw):
    for seed in range(5):
        problem, stale = draw("blocked", seed), solve(draw("blocked", seed + 50))
        assert solve(problem, warm_start=stale).mse <= 1.01 * solve(problem).mse


@pytest.mark.parametrize("bits", [None, 1])
def test_a_deadline_returns_the_best_feasible_design_so_far(draw, audit, monkeypatch, bits):
    problem, results = draw("two-antennas-strict", 0), []
    for readings in (1, 10, 40, 1e6):
        ticks = itertools.count()
        monkeypatch.setattr(
            "airfl.optimizer.sic.descent.perf_counter", lambda t=ticks: 1e-4 * next(t)
        )
        results.append(audit(problem, solve(problem, bits=bits, time_budget_s=1e-4 * readings)).mse)
        assert next(ticks) < readings + 50
    assert results[0] > 1.01 * results[-1]
    assert results[-1] == solve(problem, bits=bits).mse


def test_an_infeasible_problem_reports_the_highest_sinr_and_who_limits_it():
    # Device 1 is decoded last, at full power, and hears only the noise.
    with pytest.raises(Infeasible, match=r"0\.25 \(-6\.0 dB\), limited by device 1") as caught:
        solve(scalar_channels([30, 0.5, 10], sinr_min=1))
    assert caught.value.details["min_sinr"] == pytest.approx(0.25, rel=1e-3)
    assert caught.value.exit_status == 3
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_the_highest_sinr_of_equal_devices_is_the_top_of_the_ladder():
    # The first of three needs gamma (1 + gamma)^2 times the noise, which is 48 at gamma = 3.
    with pytest.raises(Infeasible) as caught:
        solve(scalar_channels([48**0.5] * 3, sinr_min=3.01))
    assert caught.value.min_sinr == pytest.approx(3, rel=1e-3)
    assert solve(scalar_channels([48**0.5] * 3, sinr_min=2.99)).feasible


@pytest.mark.parametrize("family", ["two-antennas-strict", "paper-strict", "blocked"])
def test_the_reported_sinr_can_be_had_and_little_more(draw, audit, family):
    with pytest.raises(Infeasible) as caught:
        solve(draw(family, 0, sinr_min=1000))
    easier = draw(family, 0, sinr_min=0.98 * caught.value.min_sinr)
    audit(easier, solve(easier))
    with pytest.raises(Infeasible):
        solve(draw(family, 0, sinr_min=1.1 * caught.value.min_sinr))


@pytest.mark.parametrize("options", [{}, {"bits": 1}, {"order": "paper"}])
def test_a_device_with_no_channel_is_named(draw, audit, options):
    p = draw("blocked", 0)
    mask = np.array([1, 1, 0])[:, None, None]
    p = replace(p, H_d=p.H_d * mask, H_r=p.H_r * mask)
    with pytest.raises(Infeasible) as caught:
        solve(p, **options)
    assert (caught.value.device, caught.value.min_sinr) == (2, 0)
    assert 1 < audit(p, solve(p, sic=False, **options), sic=False).mse < 1.5


def test_thirty_two_devices_aggregate_but_cannot_all_be_decoded(draw, audit):
    problem = draw("blocked", 0, devices=32, rx=64, elements=1024)
    assert audit(problem, solve(problem, sic=False, effort=0.1), sic=False).mse < 0.05
    with pytest.raises(Infeasible) as caught:
        solve(problem, effort=0.1)
    assert 0 < caught.value.min_sinr < problem.sinr_min


def test_memory_stays_far_below_one_matrix_of_m_by_m(draw):
    problem = draw("one-antenna", 0, elements=4096)
    solve(draw("one-antenna", 0))
    tracemalloc.start()
    solve(problem, effort=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4096**2 / 10


@given(
    sizes=st.fixed_dictionaries(
        {
            "devices": st.integers(1, 5),
            "rx": st.sampled_from([1, 2, 9]),
            "tx": st.integers(1, 3),
            "elements": st.sampled_from([0, 1, 12]),
            "nmse": st.sampled_from([0, 0.01, 1]),
            "sinr_min": st.sampled_from([0, 0.1, 1, 4]),
        }
    ),
    bits=st.sampled_from([None, 1, 3]),
    noise=st.sampled_from([1e-9, 1e-11, 1e-15]),
)
def test_whatever_is_returned_holds_every_constraint(draw, audit, sizes, bits, noise):
    problem = replace(draw("paper-robust", 0, **sizes), noise=noise)
    try:
        reached = audit(problem, solve(problem, bits=bits)).sinr.min()
    except Infeasible as error:
        reached = error.min_sinr
        assert reached < problem.sinr_min
    assert reached > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "slow"}, "method must be 'fast' or 'paper'"),
        ({"order": [0, 1, 2]}, "order must be"),
        ({"bits": 0}, "bits must be"),
        ({"bits": 1.5}, "bits must be"),
        ({"bits": 2, "states": [1, -1]}, "states has 2 values"),
        ({"states": []}, "states must be a list"),
        ({"states": [1, np.nan]}, "states holds NaN"),
        ({"groups": [0, 1]}, "each of the 40 elements"),
        ({"groups": [0.5] * 40}, "whole numbers"),
        ({"dead": [40]}, "element 40"),
        ({"dead": [True]}, "mask"),
        ({"time_budget_s": 0}, "time budget"),
        ({"time_budget_s": np.nan}, "time budget"),
        ({"effort": 0}, "effort"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"warm_start": {"a": np.ones((2, 1))}}, r"needs \(3, 1\)"),
        ({"warm_start": {}}, "has no a"),
    ],
)
def test_a_bad_option_is_named(draw, options, message):
    with pytest.raises(ProblemError, match=message):
        solve(draw("one-antenna", 0), **options)
