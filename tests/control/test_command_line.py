import json
import socket
import subprocess
import sys
import time

import psutil
import pytest

from airfl.control import run
from airfl.control.config import dump_config


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from airfl.control.cli.main import app\n"
        "app(['--help'], standalone_mode=False)\n"
        "print({'torch', 'cvxpy', 'numba', 'numpy', 'h5py'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-P", "-c", code], text=True)
    assert "replay" in printed
    assert printed.endswith("set()\n")


def test_init_run_and_replay_give_the_documented_json(cli, small, tmp_path):
    (tmp_path / "small.toml").write_text(dump_config(small({"audit.every": 2})))
    assert cli("init", "small.toml", "--out", "mine.toml").returncode == 0
    assert "exists already" in cli("init", "small.toml", "--out", "mine.toml").stderr
    live = json.loads(cli("run", "mine.toml", "--out", "a run", "--json").stdout)
    assert 0 < live["ideal_accuracy"] <= 1
    assert [one["audited"] for one in live["rounds"]] == [False, True]
    assert [one["devices"][0]["recovered"] for one in live["rounds"]] == [None, True]
    assert (tmp_path / "a run" / "report.html").is_file()
    (tmp_path / "a run" / "round-0001.h5").write_bytes(b"")
    again = cli("replay", "a run", "--json")
    assert (again.returncode, "round-0001.h5" in again.stderr) == (2, True)
    assert json.loads(again.stdout)["rounds"] == live["rounds"][1:]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "--set", "scene.antennas=4"], "scene.antennas"),
        (["run", "--set", "scene.devices=1000"], "scene.devices"),
        (["run", "dmeo"], "dmeo"),
        (["run", "missing.toml"], "missing.toml"),
        (["run", "--resume"], "--out"),
        (["replay", "."], "no round files"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(cli, tmp_path, arguments, named):
    done = cli(*arguments, "--json")
    assert (done.returncode, named in done.stderr) == (2, True)
    assert named in json.loads(done.stdout)["error"]
    assert not list(tmp_path.iterdir())


def test_an_unreachable_controller_is_named(cli, tmp_path):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        done = cli("run", "--set", f"ris.endpoint={endpoint}", "--set", "ris.timeout_s=0.1")
    assert (done.returncode, endpoint in done.stderr) == (1, True)
    assert not list(tmp_path.iterdir())


def test_a_killed_run_leaves_no_process_and_resumes_to_the_same_model(
    cli, airfl_command, small, tmp_path, rng
):
    config = small({"rounds": 30, "attack.kind": "sign-flip"})
    (tmp_path / "small.toml").write_text(dump_config(config))
    command = [*airfl_command, "run", "small.toml", "--out", "run", "--resume"]
    for reached in (2, 12):
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
            while not (tmp_path / "run" / f"round-{reached:04d}.h5").exists():
                assert process.poll() is None
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.05))
            (controller,) = psutil.Process(process.pid).children(recursive=True)
            process.kill()
        deadline = time.monotonic() + 30
        while alive(controller):
            assert time.monotonic() < deadline
            time.sleep(0.02)
    resumed = json.loads(cli("run", "--out", "run", "--resume", "--json").stdout)
    assert resumed["rounds"] == run(config).model_dump(mode="json")["rounds"]


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
