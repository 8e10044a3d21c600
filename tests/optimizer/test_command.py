import json

import numpy as np
import pytest
import scipy.io
import typer
from typer.testing import CliRunner

from airfl.control.cli.solve import solve as command
from airfl.optimizer import load_problem, mse, save_problem, solve


@pytest.fixture
def run(draw, tmp_path, monkeypatch):
    """Run the command in this process, on `p.mat` in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    save_problem(draw("two-antennas-strict", 0, elements=8), "p.mat")
    app = typer.Typer()
    app.command()(command)
    return lambda line: CliRunner().invoke(app, ["p.mat", *line.split()], catch_exceptions=False)


def test_the_saved_design_scores_the_printed_mse(run):
    printed = json.loads(run("--bits 2 --out d.npz --json").stdout)
    problem = load_problem("p.mat")
    with np.load("d.npz") as saved:
        assert {"a", "b", "f", "phases", "order"} <= set(saved)
        scored = mse(problem, saved["a"], saved["b"], np.exp(1j * saved["phases"]))
        assert saved["codes"].tolist() == printed["codes"]
    assert scored == pytest.approx(printed["mse"])
    assert printed["mse"] == solve(problem, bits=2).mse


def test_a_panel_is_described_by_flags(run):
    line = "--states 0.6,-0.1+0.5i --groups 0,0,1,1,2,2,3,3 --dead 2 --no-sic --json"
    options = {"states": [0.6, -0.1 + 0.5j], "groups": np.arange(8) // 2, "dead": [2], "sic": False}
    assert json.loads(run(line).stdout)["mse"] == solve(load_problem("p.mat"), **options).mse


@pytest.mark.parametrize("name", ["d.npz", "d.h5", "d.mat"])
def test_a_saved_design_is_a_warm_start(run, name):
    assert "the SIC constraints hold" in run(f"--out {name}").stdout
    warm = json.loads(run(f"--warm-start {name} --time-budget 1e-9 --json").stdout)
    assert warm["mse"] == pytest.approx(solve(load_problem("p.mat")).mse)


def test_the_papers_method_prints_its_mse_by_round(run):
    assert len(json.loads(run("--method paper --max-rounds 2 --json").stdout)["history"]) == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--out p.mat", "would overwrite the problem"),
        ("--out d.txt", "must end in"),
        ("--out absent/d.npz", "does not exist"),
        ("--states 1,one", "'one' is not a complex number"),
        ("--warm-start p.mat", "has no a"),
    ],
)
def test_bad_flags_are_input_errors(run, line, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(line)
    assert caught.value.exit_status == 2


def test_an_infeasible_problem_exits_with_3_and_writes_nothing(cli, draw, tmp_path):
    save_problem(draw("one-antenna", 0, sinr_min=100), tmp_path / "p.npz")
    done = cli("solve", "p.npz", "--out", "d.npz", "--json")
    assert done.returncode == 3
    report = json.loads(done.stdout)
    assert 0 < report["min_sinr"] < 100
    assert f"limited by device {report['device']}" in done.stderr
    assert not (tmp_path / "d.npz").exists()


def test_a_file_with_groups_warns_unless_they_are_passed(run):
    scipy.io.savemat("p.mat", vars(load_problem("p.mat")) | {"groups": np.arange(8) // 2})
    assert "--groups" in run("").stderr
    assert not run("--groups 0,0,1,1,2,2,3,3").stderr
