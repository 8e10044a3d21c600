import importlib
import os
import signal
import sys

import pytest

from airfl.firmware_ris import Panel, RisClient
from airfl.firmware_ris.children import Child, GoneError
from airfl.firmware_ris.local import LocalController

SERVERS = """
import os, sys, time

def echo(parent):
    print("caf\\xe9")
    os.write(1, b"noise")
    parent.send((parent.receive(), sys.stdin.read()))

def hang(parent):
    time.sleep(600)
"""


@pytest.fixture
def servers(tmp_path, monkeypatch):
    (tmp_path / "child_servers.py").write_text(SERVERS)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("child_servers")
    del sys.modules["child_servers"]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_nothing_that_a_child_prints_or_reads_reaches_its_pipes(
    servers, tmp_path, monkeypatch, unbuffered
):
    (tmp_path / "sitecustomize.py").write_text("print('hello\\n' * 20_000, end='more')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    child, more_than_a_pipe_holds = Child(servers.echo), bytes(1 << 20)
    assert child.ask(more_than_a_pipe_holds, 60) == (more_than_a_pipe_holds, "")
    assert child.end(60) == 0


def test_a_child_that_does_not_answer_is_killed(servers):
    child = Child(servers.hang)
    with pytest.raises(GoneError):
        child.ask(None, 0.5)
    assert child.end(60) == -signal.SIGKILL


def test_the_local_controller_tells_when_its_process_has_died():
    with LocalController(Panel.ideal(4)) as controller:
        with RisClient(controller.endpoint) as ris:
            assert ris.describe().elements == 4
        assert controller.alive
        pid = controller._child.process.pid
        os.kill(pid, signal.SIGKILL)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        assert not controller.alive
