"""What a sweep works out, stores and shows."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from airfl.control import Task, load_config, run
from airfl.control.errors import InputError, RunError
from airfl.control.sweeps import running
from airfl.control.sweeps.figures import Chart
from airfl.control.sweeps.journal import open_journal
from airfl.control.sweeps.measure import Job, measure
from airfl.control.sweeps.outcomes import Outcome
from airfl.control.sweeps.plan import plan_sweep
from airfl.control.sweeps.running import sweep
from airfl.control.sweeps.statistics import interval, summarise
from airfl.control.traces.tables import as_csv
from airfl.hil import draw_channels

SMALL = """
seeds = 3
set.ris.elements = 8
grid.scene.rx_antennas = [2, 4]
"""
TINY_RUN = """
kind = "run"
set.rounds = 2
set.ris.elements = 0
set.scene.rx_antennas = 4
set.learning = {images_per_device = 40, hidden_units = 2}
"""


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def go(tmp_path, monkeypatch):
    """Sweep a file's text in this process. Figures take time, and have their own tests."""
    monkeypatch.setattr(Chart, "png", lambda _: b"")

    def go(text, out="out", **options):
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        place = {} if "scheduler" in options else {"workers": 1}
        return sweep(tmp_path / "mine.toml", tmp_path / out, **place | options)

    return go


def test_one_antenna_and_no_ris_give_the_textbook_mse_with_and_without_robustness(go):
    scene = {"scene.devices": 1, "scene.rx_antennas": 1, "scene.tx_antennas": 1}
    text = "seeds = [5]\nset.ris.elements = 0\ngrid.design.robust = [true, false]"
    robust, naive = rows(go(text, overrides=scene | {"scene.power_dbm": 20}).table)
    links = draw_channels(load_config("paper", scene).scene, 0, 5, 1)
    signal_w, noise_w = 0.1 * abs(links.H_d.item()) ** 2, 1e-11
    floor_w = noise_w + 0.1 * 0.1 * links.power_d.item()
    b = np.sqrt(signal_w) / (signal_w + noise_w)
    assert float(robust["mse"]) == pytest.approx(floor_w / (signal_w + floor_w), rel=1e-5)
    assert float(naive["mse"]) == pytest.approx(
        (b * np.sqrt(signal_w) - 1) ** 2 + b**2 * floor_w, rel=1e-5
    )
    sinr_db = 10 * np.log10(signal_w / floor_w)
    assert float(naive["worst_sinr_db"]) == pytest.approx(sinr_db, abs=1e-4)


def test_designs_honour_bits_and_random_phases(go):
    result = go("""
        base = "demo"
        seeds = 3
        set.scene.rx_antennas = 4
        grid.case = [
            {label = "continuous"},
            {label = "1 bit", ris.bits = 1},
            {label = "random", design.phases = "random", design.sic = false},
        ]
    """)
    continuous, one_bit, random = (float(row["mean"]) for row in rows(result.summary))
    assert 1.1 * continuous < one_bit < random / 1.1


def test_failed_and_infeasible_points_are_recorded_as_such(go):
    result = go("""
        set.ris.elements = 4
        grid.case = [
            {label = "fine"},
            {label = "too strict", design.min_sinr_db = 50},
            {label = "unconstrained", design.min_sinr_db = 50, design.sic = false},
            {label = "impossible", scene.positions_m = [[0, 0, 0]]},
            {label = "refused", design.method = "paper", ris.bits = 1},
        ]
    """)
    table = rows(result.table)
    assert [row["status"] for row in table] == ["ok", "infeasible", "ok", "failed", "failed"]
    assert [bool(row["mse"]) for row in table] == [True, False, True, False, False]
    assert [row["sinr_met"] for row in table[:3]] == ["1", "", "0"]
    assert "1 entries for 3 devices" in table[3]["reason"]
    assert "continuous phase" in table[4]["reason"]
    assert (result.ok, result.infeasible, result.failed) == (2, 1, 2)


def test_a_designs_iterations_end_at_its_mse(go):
    result = go('set.ris.elements = 8\nfigure.x = "iteration"')
    steps = rows(result.steps)
    assert [int(row["iteration"]) for row in steps] == list(range(len(steps)))
    assert float(steps[0]["mse"]) > float(steps[-1]["mse"]) == float(rows(result.table)[0]["mse"])


def test_a_whole_run_gives_what_run_gives(go):
    result = go(TINY_RUN + "seeds = [3]\ngrid.design.min_sinr_db = [-3.83, 50]")
    fine, strict = rows(result.table)
    tiny = {"rounds": 2, "seed": 3, "ris.elements": 0, "scene.rx_antennas": 4}
    alone = run(
        load_config("paper", tiny | {"learning": {"images_per_device": 40, "hidden_units": 2}})
    )
    assert fine["model_sha256"] == alone.rounds[-1].model_sha256
    assert float(fine["accuracy_loss"]) == pytest.approx(alone.ideal_accuracy - alone.accuracy)
    measured = [one.mse_measured for one in alone.rounds]
    assert float(fine["mse_measured"]) == pytest.approx(np.mean(measured))
    assert [float(row["mse_measured"]) for row in rows(result.steps)[:2]] == pytest.approx(measured)
    assert (fine["status"], strict["status"], strict["infeasible"]) == ("ok", "infeasible", "1")


def test_mnist_is_skipped_with_the_reason_when_mlxtend_is_absent(go, monkeypatch):
    monkeypatch.setitem(sys.modules, "mlxtend", None)
    result = go(TINY_RUN + 'grid.learning.dataset = ["mnist-subset", "fashion-subset"]')
    assert (result.skipped, result.ok) == (1, 1)
    assert "pip install --no-deps mlxtend" in result.warnings[0]


def test_a_worker_with_another_release_is_refused():
    with pytest.raises(RunError, match="same release"):
        measure(Job("design", load_config("paper"), [0], False, "0.0.1"))


def test_an_interrupted_sweep_resumes_past_a_torn_line_to_the_same_table(go, tmp_path):
    def interrupt(done, _total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        go(SMALL, progress=interrupt)
    journal = tmp_path / "out" / "mine.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    resumed, whole = go(SMALL), go(SMALL, "whole")
    assert (resumed.reused, whole.reused, go(SMALL).reused) == (3, 0, 6)
    assert Path(resumed.table).read_bytes() == Path(whole.table).read_bytes()


def test_a_changed_file_reuses_only_the_points_that_it_shares(go):
    go(SMALL)
    assert go(SMALL.replace("[2, 4]", "[4, 8]").replace("= 3", "= 4")).reused == 3
    changed = go(SMALL + "set.sounding.nmse = 0.2")
    assert changed.reused == 0
    assert "11 points with other settings" in changed.warnings[0]
    assert rows(changed.table) == rows(go(SMALL + "set.sounding.nmse = 0.2", "fresh").table)


def test_a_changed_file_of_channels_is_noticed(go, tmp_path):
    text = 'set.ris.elements = 0\nset.scene = {direct_file = "h.npy", rx_antennas = 4}'
    reused = []
    for seed in (0, 0, 1):
        np.save(tmp_path / "h.npy", np.random.default_rng(seed).normal(size=(6, 4, 2)))
        os.utime(tmp_path / "h.npy", (len(reused), len(reused)))
        reused.append(go(text).reused)
    assert reused == [0, 1, 0]


def test_a_failed_point_is_tried_again(go, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(running, "measure", lambda _: [Outcome(status="failed", reason="no memory")])
        assert go(SMALL).failed == 6
    assert go(SMALL).ok == 6


def test_a_point_that_kills_its_workers_fails_alone_though_it_shared_a_batch(go, monkeypatch):
    def execute(function, jobs, lost, **_):
        for index, job in enumerate(jobs):
            yield index, lost("killed") if 1 in job.seeds else function(job)

    monkeypatch.setattr(running, "execute", execute)
    monkeypatch.setattr(running, "_FEWEST_BATCHES", 2)
    assert [row["status"] for row in rows(go(SMALL, workers=2).table)] == ["ok", "failed", "ok"] * 2


def test_a_version_1_journal_opens(go, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "mine.jsonl").write_text(
        '{"format": "airfl-sweep", "version": 1}\n'
        '{"settings": "480f07ff855c5a2447cd4e44", "seed": 0, "airfl": "0.0.9", "status": "ok", '
        '"values": {"mse": 0.125, "worst_sinr_db": 3.0, "sinr_met": 1}}\n'
    )
    (tmp_path / "defaults.toml").write_text("seed = 0")
    result = go('base = "defaults.toml"\ngrid.ris.elements = [8]')
    assert (result.reused, rows(result.table)[0]["mse"]) == (1, "0.125")
    assert "made by airfl 0.0.9" in result.warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("mine.jsonl", '{"format": "airfl-sweep", "version": 2}\n', "format version 2"),
        ("mine.jsonl", "my notes", "not a sweep's journal"),
        ("mine.csv", "my table", "would be overwritten"),
    ],
)
def test_other_files_are_left_as_they_are(go, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        go(SMALL, ".")
    assert (tmp_path / name).read_text() == content


def test_two_sweeps_cannot_write_one_journal(go, tmp_path):
    with open_journal(tmp_path / "mine.jsonl"), pytest.raises(InputError, match="Another sweep"):
        go(SMALL, ".")


def test_text_cannot_become_a_formula_and_numbers_stay_numbers():
    texts = ["=1+1", " +A1", "@SUM(A1)", "-2+3", "a;=1", "\t=1", "a\r=1", "plain, text"]
    (cells,) = csv.reader([as_csv([[*texts, -3.83]]).decode()])
    assert cells[:5] == ["'=1+1", "' +A1", "'@SUM(A1)", "'-2+3", "a;'=1"]
    assert cells[5:] == ["'\t'=1", "a =1", "plain, text", "-3.83"]


def test_intervals_are_students_and_wilsons(rng):
    values = rng.normal(size=7)
    student = stats.ttest_1samp(values, 0).confidence_interval()
    assert interval(values, "worst_sinr_db") == pytest.approx(student)
    wilson = stats.binomtest(2, 7).proportion_ci(method="wilson")
    assert interval([1, 1, 0, 0, 0, 0, 0], "sinr_met") == pytest.approx(wilson)
    assert interval([0.5], "mse") is None


def test_the_mse_interval_covers_the_mean_of_a_skewed_distribution(rng):
    intervals = np.array([interval(rng.exponential(size=20), "mse") for _ in range(1000)])
    assert intervals.min() > 0
    assert 0.92 < np.mean((intervals[:, 0] < 1) & (intervals[:, 1] > 1)) < 0.97


def test_the_figure_shows_means_infeasible_points_and_labels_as_typed(tmp_path):
    (tmp_path / "f.toml").write_text(
        "seeds = 3\ngrid.scene.rx_antennas = [4, 1, 2]\ngrid.case = [{label = '_$\\frac$'}]"
    )
    plan, no = plan_sweep(tmp_path / "f.toml"), Outcome(status="infeasible")
    a, b, c = (Outcome(status="ok", values={"mse": mse}) for mse in (1.0, 2.0, 6.0))
    outcomes = dict(zip(plan.points(), [a, b, c, no, no, no, no, b, c], strict=True))
    partly = summarise(plan, outcomes, (2, 0), "mse", None)
    assert (partly.mean, partly.n, partly.infeasible) == (4, 2, pytest.approx(1 / 3))
    figure = Chart(plan, outcomes).draw()
    curve, hollow, crosses = figure.axes[0].lines
    np.testing.assert_allclose(curve.get_xydata(), [[1, np.nan], [2, 6.02], [4, 4.77]], atol=0.01)
    assert (hollow.get_xdata().tolist(), crosses.get_xdata().tolist()) == ([2], [1])
    assert figure.legends[0].texts[0].get_text().strip() == "_$\\frac$"
    assert Chart(plan, outcomes).png().startswith(b"\x89PNG")


def test_a_figure_with_too_many_curves_is_left_out_with_the_reason(go, monkeypatch):
    monkeypatch.setattr(running, "measure", lambda _: [Outcome(status="ok", values={"mse": 1.0})])
    many = list(range(1, 26))
    result = go(f"grid.scene.devices = {many}\ngrid.scene.rx_antennas = {many}")
    assert (result.figure, len(rows(result.table))) == (None, 625)
    assert "25 curves" in result.warnings[0]


def test_one_process_two_and_dask_give_the_same_table_though_a_worker_is_killed(go, monkeypatch):
    monkeypatch.setattr(running, "_FEWEST_BATCHES", 8)
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    text = "seeds = 4\ngrid.ris.elements = [0, 8]\ngrid.scene.rx_antennas = [1, 8, 16]"
    text += "\nset.design.min_sinr_db = 2"
    killed = []

    def killing(victim):
        def progress(done, _total):
            if done == 5:
                killed.append(victim())
                os.kill(killed[-1], signal.SIGKILL)

        return progress

    def local_worker():
        children = psutil.Process().children()
        return next(one.pid for one in children if "workers.local" in " ".join(one.cmdline()))

    one = go(text, "one")
    two = go(text, "two", workers=2, progress=killing(local_worker))
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        progress = killing(lambda: cluster.workers[0].pid)
        dask = go(text, "dask", scheduler=cluster.scheduler_address, progress=progress)
    assert (len(killed), one.failed) == (2, 0)
    assert min(one.ok, one.infeasible) > 0
    for other in (two, dask):
        assert Path(other.table).read_bytes() == Path(one.table).read_bytes()
        assert Path(other.summary).read_bytes() == Path(one.summary).read_bytes()


def test_the_command_resumes_after_sigkill_and_prints_json(airfl_command, cli, tmp_path):
    (tmp_path / "mine.toml").write_text("seeds = 100\ngrid.ris.elements = [8]")
    arguments = ["sweep", "mine.toml", "--out", "out", "--workers", "1", "--json"]
    journal = tmp_path / "out" / "mine.jsonl"
    with subprocess.Popen([*airfl_command, *arguments], cwd=tmp_path) as first:
        while first.poll() is None and not (journal.exists() and journal.stat().st_size > 1000):
            time.sleep(0.005)
        first.kill()
    done = cli(*arguments)
    result = json.loads(done.stdout)
    assert (done.returncode, result["ok"]) == (0, 100)
    assert 0 < result["reused"] < 100
    assert (tmp_path / result["figure"]).read_bytes().startswith(b"\x89PNG")


def regression(noise):
    def line(seed):
        inputs = torch.randn(64, 3, generator=torch.Generator().manual_seed(seed))
        return inputs, inputs.sum(1, keepdim=True) + noise * inputs.roll(1, 0)[:, :1]

    return Task(lambda: torch.nn.Linear(3, 1), [*map(line, range(3))], line(9), torch.nn.MSELoss())


def test_a_sweep_of_the_users_task_equals_its_runs_and_knows_when_the_data_change(tmp_path):
    base = {"rounds": 2, "ris.elements": 0, "scene.rx_antennas": 4, "scene.blockage_db": 0}
    source = {
        "kind": "run",
        "base": "demo",
        "set": base,
        "grid": {"learning.momentum": [0.0, 0.9]},
        "figure": {"x": "air_time_s"},
    }
    result = sweep(source, tmp_path, task=regression(0.1), workers=1)
    with Path(result.table).open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[1]
    alone = run(load_config("demo", base | {"learning.momentum": 0.9}), task=regression(0.1))
    assert float(row["metric"]) == pytest.approx(alone.metric)
    assert float(row["air_time_s"]) == pytest.approx(sum(one.air_time_s for one in alone.rounds))
    assert ",metric," in Path(result.summary).read_text("utf-8")
    assert Path(result.pdf).read_bytes().startswith(b"%PDF")
    assert sweep(source, tmp_path, task=regression(0.1), workers=1).reused == 2
    other = sweep(source, tmp_path, task=regression(0.5), workers=1)
    assert (other.reused, other.ok) == (0, 2)
    with pytest.raises(InputError, match="Give a Task"):
        sweep(source, tmp_path, task=3)
