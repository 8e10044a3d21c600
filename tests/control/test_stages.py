import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from airfl.control import InputError, RunError, load_config, replay, run, sweep
from airfl.control.config import dump_config
from airfl.control.config.fingerprint import fingerprint
from airfl.control.experiments.running import run_rounds
from airfl.control.stages import Stage
from airfl.control.traces.roundfile import read_round
from airfl.optimizer import solve

NO_RIS = {"ris.elements": 0, "scene.blockage_db": 0}
MODULE = """
import pathlib
import numpy as np
pathlib.Path(__file__).with_name("imported").touch()
def rule(updates, weights): return {factor} * np.median(updates, axis=0)
"""


def wrapped(problem, states):
    design = solve(problem, states=states)
    return design.a, design.reflection


def hashes(result):
    return [one.model_sha256 for one in result.rounds]


def steps(folder):
    rounds = [read_round(path) for path in sorted(folder.glob("*.h5"))]
    return [(one.after.model.change_from(one.before.model), one) for one in rounds]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scene.rx_antennas": 2, "scene.tx_antennas": 1, "ris.bits": 1},
        {"scene.rx_antennas": 1, "scene.devices": 2, "ris.elements": 0},
        {"design.min_sinr_db": 55},
    ],
)
def test_a_design_that_wraps_solve_does_as_fast_does(small, changes):
    ours, theirs = (run(small(changes | {"design.method": one})) for one in ("fast", wrapped))
    for built_in, own in zip(ours.rounds, theirs.rounds, strict=True):
        assert own.mse_predicted == pytest.approx(built_in.mse_predicted, rel=1e-6)
        assert own.mse_measured == pytest.approx(built_in.mse_measured, rel=1e-3)
        assert own.feasible == built_in.feasible == ("design.min_sinr_db" not in changes)


def test_a_design_that_breaks_the_sic_constraints_is_used_and_called_infeasible(small, tmp_path):
    def equal(problem, states):  # With one antenna, equal powers leave no gap.
        gains = problem.H_d[:, 0]
        return np.abs(gains).min() / gains, None

    sizes = NO_RIS | {"scene.rx_antennas": 1, "scene.tx_antennas": 1, "rounds": 1}
    (only,) = run(small(sizes | {"design.method": equal}), tmp_path).rounds
    assert (only.status, only.feasible) == ("done", False)
    assert "No feasible design" in only.warnings[0]
    uplink = read_round(tmp_path / "round-0001.h5").uplink
    arriving = uplink.estimate.H_d[:, 0] * uplink.design.a
    np.testing.assert_allclose(arriving, np.abs(uplink.estimate.H_d).min())


def test_a_rule_gets_the_updates_and_their_weights_and_sets_the_step(small, tmp_path):
    sizes = {"learning.images_per_device": [100, 200, 200], "scene.rx_antennas": 1}
    result = run(small(NO_RIS | sizes | {"screening.rule": lambda u, w: w[0] * u[1]}), tmp_path)
    assert [one.audit_reason for one in result.rounds] == ["needed"] * 2
    for step, played in steps(tmp_path):
        wanted = 0.2 * played.truth.updates[1]
        assert np.linalg.norm(step - wanted) < 0.15 * np.linalg.norm(wanted)


def test_an_optional_argument_overrides_neither_a_partial_nor_a_positional_one():
    def rule(devices, weights, attackers):
        return devices, attackers

    offered = {"attackers": 1, "devices": [0]}
    assert Stage("", "", rule)({}, "updates", None, **offered) == ("updates", 1)
    assert Stage("", "", partial(rule, attackers=2))({}, "updates", None, **offered)[1] == 2


def test_an_attack_knows_the_honest_updates_and_is_what_goes_on_the_air(small, tmp_path):
    def inner_product(own, honest, rng):
        return -2 * honest.mean(axis=0)

    attack = {"attack.kind": inner_product, "attack.devices": [1], "screening.rule": "none"}
    run(small(NO_RIS | attack | {"rounds": 1}), tmp_path)
    ((step, played),) = steps(tmp_path)
    first, attacker, last = played.truth.updates
    np.testing.assert_allclose(attacker, -(first + last), atol=1e-6)
    assert np.linalg.norm(step) < 0.2 * np.linalg.norm(first)


def test_an_estimator_sets_what_the_design_sees_and_replays_without_its_code(small, tmp_path):
    def direct_only(channels, patterns, variance):
        (_, K, rx, tx), M = channels.shape, patterns.shape[1]
        return channels.mean(axis=0), np.zeros((K, M, tx)), np.zeros((M, rx)), variance, 0, 0

    result = run(small({"receiver.estimator": direct_only}), tmp_path)
    assert not read_round(tmp_path / "round-0001.h5").uplink.estimate.G.any()
    again = replay(tmp_path)
    assert again.rounds == result.rounds
    assert "direct_only was not run" in again.warnings[0]
    other = replay(tmp_path, {"receiver.estimator": "mmse"})
    assert other.rounds[0].mse_predicted != result.rounds[0].mse_predicted


def momentum(updates, weights, memory):
    memory["velocity"] = 0.9 * memory.get("velocity", 0) + weights @ updates
    memory["seen"] = [*memory.get("seen", []), (3, {7: np.float32(0.5)})]
    return memory["velocity"]


def stale(own, honest, rng, memory):
    return memory.setdefault("first", own)


def test_stages_with_a_memory_resume_and_replay_exactly(small, tmp_path):
    stages = NO_RIS | {"screening.rule": momentum, "attack.kind": stale}
    whole = run(small(stages | {"rounds": 4}))
    run(small(stages), tmp_path)
    resumed = run(small(stages | {"rounds": 4}), tmp_path, resume=True)
    assert (resumed.rounds, resumed.warnings) == (whole.rounds, ())
    (_, first), *_, (step, last) = steps(tmp_path)
    kept = last.after.memories["screening.rule"]
    assert kept["seen"] == [(3, {7: 0.5})] * 4
    np.testing.assert_allclose(step, kept["velocity"], atol=1e-6)
    np.testing.assert_array_equal(last.truth.updates[0], first.truth.updates[0])
    assert hashes(replay(tmp_path, {"screening.rule": momentum})) == hashes(whole)


def test_a_new_rule_carries_its_memory_through_a_replay(small, tmp_path):
    run(small(NO_RIS | {"rounds": 3}), tmp_path)
    again = replay(tmp_path, {"screening.rule": momentum}, workers=2)
    first, second, third = (one.step_nmse for one in again.rounds)
    assert first < 0.05 < 0.3 < second < third
    assert "one process took the rounds in order" in again.warnings[0]


def test_state_that_a_resume_loses_is_named(small, tmp_path):
    class Counting:
        calls = 0

        def __call__(self, updates, weights):
            self.calls += 1
            return weights @ updates / self.calls

    run(small(NO_RIS | {"screening.rule": Counting(), "rounds": 1}), tmp_path)
    resumed = run(small(NO_RIS | {"screening.rule": Counting()}), tmp_path, resume=True)
    assert "elsewhere than in `memory`" in resumed.warnings[0]


def after_one_round(good, bad):
    def stage(*arguments, memory):
        memory["calls"] = memory.get("calls", 0) + 1
        return good(*arguments) if memory["calls"] == 1 else bad(good(*arguments), memory)

    return stage


GOOD = {
    "design.method": wrapped,
    "screening.rule": lambda updates, weights: weights @ updates,
    "attack.kind": lambda own, honest, rng: own,
    "receiver.estimator": lambda h, patterns, variance: (
        h.mean(axis=0),
        np.zeros((3, 6, 2)),
        np.zeros((6, 4)),
        variance,
        0,
        0,
    ),
}


@pytest.mark.parametrize(
    ("key", "bad", "message"),
    [
        (
            "design.method",
            lambda x, _: 1 / 0,
            r"raised ZeroDivisionError at .*test_stages.py, line",
        ),
        ("design.method", lambda x, _: x[0], r"not \(a, reflection\)"),
        ("design.method", lambda x, _: (x[0].T, x[1]), r"a of shape \(2, 3\), not \(3, 2\)"),
        ("design.method", lambda x, _: (1.01 * x[0], x[1]), "too much power"),
        ("design.method", lambda x, _: (x[0], np.angle(x[1])), "not of modulus 1"),
        ("screening.rule", lambda x, _: x * np.nan, "NaN or infinity in the step"),
        ("screening.rule", lambda x, _: None, "None as the step"),
        ("screening.rule", lambda x, memory: memory.update(rows={1}), "a set into its memory"),
        ("attack.kind", lambda x, _: x[1:], "the update of shape"),
        ("attack.kind", lambda x, _: sys.exit(), "raised SystemExit"),
        ("receiver.estimator", lambda x, _: (*x[:5], -1), "a variance below 0"),
    ],
)
def test_a_faulty_stage_is_named_and_earlier_rounds_are_kept(small, tmp_path, key, bad, message):
    config = small({key: after_one_round(GOOD[key], bad), "learning.hidden_units": 1})
    with pytest.raises(RunError, match=f"round 2: {key} = .*stage .*{message}"):
        run_rounds(config, tmp_path)
    assert [path.name for path in tmp_path.glob("*.h5")] == ["round-0001.h5"]


def test_a_design_must_keep_to_the_panels_states_and_groups(small):
    def continuous(problem, states):
        return wrapped(problem, None)

    def grouped(problem, states, groups):
        return solve(problem, states=states, groups=groups)

    with pytest.raises(RunError, match="not one of `states`"):
        run(small({"design.method": continuous, "ris.bits": 1}))
    few = {"sounding.configurations": 3, "rounds": 1}
    with pytest.raises(RunError, match="sounded as one group"):
        run(small(few | {"design.method": wrapped}))
    ours, theirs = (run(small(few | {"design.method": one})) for one in ("fast", grouped))
    assert theirs.rounds[0].mse_predicted == pytest.approx(ours.rounds[0].mse_predicted)


def with_rule(small, folder, factor):
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(MODULE.format(factor=factor))
    text = dump_config(small(NO_RIS | {"rounds": 1})).replace('"outlier"', '"mine:rule"')
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


def test_each_file_finds_the_module_beside_it(small, tmp_path):
    near, far = (run(with_rule(small, tmp_path / str(n), n)).rounds[0] for n in (1, 3))
    assert near.step_nmse < 0.5 < 3 < far.step_nmse


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent:rule", "no module absent in"),
        ("json:rule", "has no function rule"),
        ("broken:rule", r"importing broken raised ModuleNotFoundError at .*broken.py, line 1"),
    ],
)
def test_a_stage_that_cannot_be_found_is_named(small, tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    Path("broken.py").write_text("import absent")
    with pytest.raises(InputError, match=f"screening.rule is {name}, but .*{message}"):
        run(small({"screening.rule": name}), "run")
    assert not Path("run").exists()


def test_a_runs_folder_never_causes_an_import(small, cli, tmp_path, monkeypatch):
    live = run(with_rule(small, tmp_path / "lab", 2), tmp_path / "run")
    for folder in (tmp_path, tmp_path / "run"):
        (folder / "mine.py").write_text(MODULE.format(factor=2))
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{':'.join(sys.path)}")
    again = json.loads(cli("replay", "run", "--json").stdout)
    assert again["rounds"] == live.model_dump(mode="json")["rounds"]
    assert "mine:rule was not run" in again["warnings"][0]
    for command in (["report", "run"], ["export", "run"]):
        assert cli(*command).returncode == 0
    resume = ["run", "--resume", "--out", "run", "--rounds", 2]
    refused = cli(*resume)
    assert (refused.returncode, "--set screening.rule=mine:rule" in refused.stderr) == (2, True)
    with pytest.raises(InputError, match="name it"):
        replay(tmp_path / "run", {"screening.norm_ratio": 2})
    with pytest.raises(InputError, match="name it again"):
        run(read_round(tmp_path / "run" / "round-0001.h5").config)
    assert [path.parent.name for path in tmp_path.rglob("imported")] == ["lab"]
    assert cli(*resume, "--set", "screening.rule=mine:rule").returncode == 0
    assert (tmp_path / "imported").exists()


def test_a_scripts_stage_runs_on_workers_as_it_does_here(tmp_path):
    (tmp_path / "script.py").write_text(
        "from airfl.control import sweep\nfrom airfl.optimizer import solve\n"
        "def mine(problem, states): return solve(problem, states=states)\n"
        "plan = {'seeds': 2, 'grid': {'design.method': ['fast', mine]}}\n"
        "sweep(plan, 'out', workers=2)\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    rows = [line.split(",") for line in (tmp_path / "out/sweep.csv").read_text().splitlines()[1:]]
    assert [row[0] for row in rows] == ["fast"] * 2 + ["__main__:mine"] * 2
    mse = [float(row[3]) for row in rows]
    assert mse[2:] == pytest.approx(mse[:2], rel=1e-9)


def test_a_sweep_works_again_only_the_points_of_a_stage_that_changed(tmp_path):
    def weakened(problem, states, share):
        a, reflection = wrapped(problem, states)
        return share * a, reflection

    def reused(share):
        grid = {"design.method": ["fast", partial(weakened, share=share)]}
        return sweep({"grid": grid}, tmp_path, workers=1).reused

    assert [reused(0.5), reused(0.5), reused(0.6)] == [0, 2, 1]


def test_a_fingerprint_follows_code_and_values_but_not_line_numbers():
    def of(text):
        exec(text, names := {"__name__": "__main__", "np": np})
        return fingerprint(names["f"])

    source = "W = np.ones(3)\ndef g(x): return x + 1\ndef f(x): return g(W * x)"
    assert of(source) == of("\n\nother = 5\n" + source)
    changed = (source.replace(*pair) for pair in [("+ 1", "+ 2"), ("ones", "zeros"), ("*", "/")])
    assert len({of(source), *map(of, changed)}) == 4


def test_a_function_is_stored_as_its_name():
    config = load_config("demo", {"screening.rule": momentum})
    assert config.model_dump(mode="json")["screening"]["rule"].endswith("test_stages:momentum")
