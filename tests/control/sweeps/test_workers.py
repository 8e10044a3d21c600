import importlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from functools import partial
from itertools import count, islice

import pytest

from airfl.control.errors import InputError, RunError
from airfl.control.workers import execute

JOBS = """
import os, signal, time
from pathlib import Path

class Odd(Exception):
    exit_status = 2
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")

def square(x):
    print("noise on standard output")
    return x * x

def dies_once(folder, x):
    if x == 2 and not Path(folder, "died").exists():
        Path(folder, "died").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return x * x

def always_dies(folder, x):
    if x == 2:
        Path(folder, f"died-{os.getpid()}").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return x * x

def odd(x):
    raise Odd(x, "more")

def sleeps(folder, x):
    Path(folder, f"pid-{os.getpid()}").touch()
    time.sleep(x)

def threads(_):
    import numpy, threadpoolctl
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
"""
SQUARES = {x: x * x for x in range(6)}

OWN = {
    "own_parts/scale.py": "import own_model\nFACTOR = 1\n",
    "own_model.py": """
import dataclasses, functools
import own_parts.scale

@functools.cache
def offset():
    return 1

@dataclasses.dataclass
class Model:
    power: int
    def __call__(self, x):
        return own_parts.scale.FACTOR * x**self.power + offset()
""",
    "own_locked.py": """
import threading
LOCK = threading.Lock()

def double(x):
    with LOCK:
        return 2 * x
""",
}


@pytest.fixture
def own(tmp_path, monkeypatch):
    """Import a user's module from a folder that is not on the path afterwards."""
    (tmp_path / "own_parts").mkdir()
    for name, text in OWN.items():
        (tmp_path / name).write_text(text)

    def load(name):
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            return importlib.import_module(name)

    yield load
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"allowed_failures": 0, "dashboard": False},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(params=["local", "dask"])
def place(request):
    local = request.param == "local"
    return {"workers": 2} if local else {"scheduler": request.getfixturevalue("scheduler")}


@pytest.fixture
def jobs(tmp_path, monkeypatch):
    (tmp_path / "engine_jobs.py").write_text(JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "engine_jobs", raising=False)
    return importlib.import_module("engine_jobs")


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pids(folder):
    return [int(path.name[4:]) for path in folder.glob("pid-*")]


def alive(pid):
    psutil = pytest.importorskip("psutil")
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_one_worker_is_this_process():
    assert list(execute(lambda _: os.getpid(), [0], workers=1)) == [(0, os.getpid())]


def test_items_are_drawn_only_as_workers_come_free(jobs):
    endless = count()
    results = execute(jobs.square, endless, workers=2)
    assert all(result == index**2 for index, result in islice(results, 10))
    results.close()
    assert next(endless) <= 12


def test_a_killed_worker_costs_one_retry(jobs, tmp_path):
    assert dict(execute(partial(jobs.dies_once, tmp_path), range(6), workers=2)) == SQUARES
    assert (tmp_path / "died").exists()


def test_an_item_that_always_kills_is_given_up_and_spares_the_rest(jobs, tmp_path):
    deadly = partial(jobs.always_dies, tmp_path)
    results = dict(execute(deadly, range(6), workers=2, lost=str))
    assert "signal 9" in results[2]
    assert results | {2: 4} == SQUARES
    assert len(list(tmp_path.glob("died-*"))) == 3
    with pytest.raises(RunError, match="3 workers in a row died"):
        dict(execute(deadly, [2], workers=2))


def test_an_exception_reaches_the_caller_even_if_it_cannot_be_pickled(place, jobs):
    with pytest.raises(ValueError, match="invalid literal"):
        list(execute(int, ["1", "x"], **place))
    with pytest.raises(RuntimeError, match="1 and more") as caught:
        list(execute(jobs.odd, [1], **place))
    assert caught.value.exit_status == 2


def test_workers_use_one_thread(jobs, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    assert list(execute(jobs.threads, [0], workers=2)) == [(0, {1})]


def test_closing_early_ends_busy_workers(jobs, tmp_path):
    results = execute(partial(jobs.sleeps, tmp_path), [0, 600, 600], workers=2)
    next(results)
    until(lambda: len(pids(tmp_path)) == 2)
    results.close()
    assert not any(map(alive, pids(tmp_path)))


@pytest.mark.usefixtures("jobs")
def test_workers_do_not_outlive_a_killed_parent(tmp_path):
    (tmp_path / "parent.py").write_text(  # It has no __main__ guard, and needs none.
        "import functools, engine_jobs\n"
        "from airfl.control.workers import execute\n"
        "list(execute(functools.partial(engine_jobs.sleeps, '.'), [60, 60], workers=2))\n"
    )
    with subprocess.Popen([sys.executable, "parent.py"], cwd=tmp_path) as parent:
        until(lambda: len(pids(tmp_path)) == 2)
        parent.send_signal(signal.SIGKILL)
    until(lambda: not any(map(alive, pids(tmp_path))))


@pytest.mark.parametrize(
    "choice", [{"workers": 0}, {"workers": 10**6}, {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}]
)
def test_an_impossible_choice_of_workers_is_refused(choice):
    with pytest.raises(InputError, match="--workers"):
        execute(abs, [1], **choice)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("airfl.control.workers.cluster._CONNECT_S", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(RunError, match=f"{address} cannot be reached"):
            list(execute(abs, [1], scheduler=address))


@pytest.mark.parametrize("address", ["", "127.0.0.1", "tcp://127.0.0.1:99999", "odd://127.0.0.1:1"])
def test_a_malformed_scheduler_address_is_refused(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        list(execute(abs, [1], scheduler=address))


def test_a_missing_dask_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'dask\[distributed\]'"):
        list(execute(abs, [1], scheduler=""))


def test_dask_gives_up_only_the_item_that_kills(scheduler, jobs, tmp_path):
    deadly = partial(jobs.always_dies, tmp_path)
    results = dict(execute(deadly, range(6), scheduler=scheduler, lost=str))
    assert "died" in results[2]
    assert results | {2: 4} == SQUARES


def test_workers_take_closures_and_modules_that_they_cannot_import(place, own):
    module = own("own_model")
    module.own_parts.scale.FACTOR = 10
    models = [module.Model(2), module.Model(3)]
    assert dict(execute(lambda model: model(2), models, **place)) == {0: 41, 1: 81}


def test_a_module_that_cannot_be_sent_is_imported_or_named(own, tmp_path, monkeypatch, caplog):
    double = own("own_locked").double
    with pytest.raises(InputError, match="No module named 'own_locked'"):
        list(execute(double, [4], workers=2))
    monkeypatch.syspath_prepend(tmp_path)
    assert list(execute(double, [4], workers=2)) == [(0, 8)]
    assert "imports them afresh" in caplog.text


def test_what_cannot_be_sent_is_refused_either_way(place):
    with pytest.raises(InputError, match=r"cannot be sent to workers.*lock"):
        list(execute(id, [threading.Lock()], **place))
    with pytest.raises(InputError, match=r"cannot send its result back.*lock"):
        list(execute(lambda _: threading.Lock(), [0], **place))
