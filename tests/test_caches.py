import fcntl
import os
import runpy
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest

import airfl
from airfl.control.station import warming
from airfl.optimizer import arrays, fast, notice
from airfl.optimizer.sic import newton, relaxed, starts

KERNEL = "from airfl import njit\n@njit()\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """Return a way to load a kernel beside which, and in whose home, no folder can be made."""
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "__pycache__"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    airfl._numba_cache_elsewhere.cache_clear()
    yield lambda: runpy.run_path(str(tmp_path / "kernel.py"))["double"]
    airfl._numba_cache_elsewhere.cache_clear()


def test_a_read_only_install_and_home_keep_code_in_a_private_folder(kernel, tmp_path, caplog):
    assert kernel()(4) == 8
    private = tmp_path / f"airfl-{os.geteuid()}"
    assert list(private.rglob("*.nbc"))
    assert private.stat().st_mode & 0o077 == 0
    assert str(private) in caplog.text
    assert numba.config.CACHE_DIR == ""


def test_a_writable_home_comes_before_the_temporary_folder(kernel, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert Path(kernel().stats.cache_path).is_relative_to(tmp_path / "cache" / "numba")


@pytest.mark.parametrize("flaw", ["open", "link", "another's", "open parent"])
def test_a_folder_that_others_can_change_is_not_used(kernel, tmp_path, monkeypatch, caplog, flaw):
    if flaw == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    private = tmp_path / f"airfl-{os.geteuid()}"
    if flaw == "link":
        private.symlink_to(tmp_path)
    else:
        private.mkdir(0o700)
    if flaw.startswith("open"):
        (private if flaw == "open" else tmp_path).chmod(0o777)
    assert kernel()(4) == 8
    assert not list(tmp_path.rglob("*.nbc"))
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_every_kernel_is_compiled_in_that_way():
    root = Path(airfl.__file__).parent
    sources = [
        p for name in ("control", "dsp", "hil", "optimizer") for p in (root / name).rglob("*.py")
    ]
    assert sources
    assert [path for path in sources if "cache=True" in path.read_text("utf-8")] == []


def test_a_process_waits_for_another_that_compiles_the_same_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text(KERNEL)
    double = runpy.run_path(str(tmp_path / "kernel.py"), run_name="own")["double"]
    naps = []
    with (tmp_path / "__pycache__" / "own.double.lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)

        def nap(_):
            naps.append(list(tmp_path.rglob("*.nbc")))
            held.close()

        monkeypatch.setattr(airfl.time, "sleep", nap)
        assert double(4) == 8
    assert naps == [[]]


def test_a_cold_start_says_so_and_its_helpers_end_with_it(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(notice.announcer, "said", False)
    monkeypatch.setattr(warming, "cores", lambda: 2)
    started, ended = [], []

    def child(job):
        started.append(job)
        return SimpleNamespace(end=lambda: ended.append(job))

    def third(x):
        return x / 3

    third.__module__ = arrays.__name__
    kernel = arrays.compiled(third)
    monkeypatch.setattr(warming, "Child", child)
    monkeypatch.setattr(warming, "load_kernel", lambda _: kernel(1.0))
    for _ in range(2):
        with warming.compiling_ahead():
            assert len(started) == 2
    assert set(ended) == set(started)
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize("name", ["relax", "recover", "descend"])
def test_the_helpers_compile_the_very_signatures_that_a_solve_needs(name):
    kernels = {"relax": relaxed.relax, "recover": starts.find_recovery, "descend": newton.descend}
    fast.load_kernels(3, False)
    before = list(kernels[name].signatures)
    fast.load_kernel(name)
    assert kernels[name].signatures == before != []
