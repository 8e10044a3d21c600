"""Drives without locks, ASCII locales, and other things that clusters and containers have."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
import zipfile

import h5py
import pytest

from airfl.control import InputError, RunError
from airfl.control.sweeps.journal import open_journal
from airfl.control.traces.exchange.captures import read_capture
from airfl.control.traces.exchange.layout import Layout
from airfl.control.traces.locks import sole_writer
from airfl.control.traces.storage import TraceError, open_hdf5, write_atomically, write_hdf5
from airfl.optimizer import ProblemError, load_problem
from airfl.optimizer.storage import atomically

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
REFUSING = """
#include <errno.h>
#include <stdlib.h>
int flock(int file, int how) { errno = atoi(getenv("REFUSAL") ?: "0"); return -1; }
"""
READING = """
import errno, os, pathlib
from airfl.control.traces.storage import open_hdf5
from airfl.optimizer.files import load_warm_start
for number in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
    os.environ["REFUSAL"] = str(number)
    with open_hdf5(pathlib.Path("a.h5")) as file:
        print(file.read("a")[0], load_warm_start(pathlib.Path("a.h5"))["a"][0])
"""


def failing(number):
    def fail(*_arguments, **_options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def python(tmp_path):
    def run(code, *arguments, **environment):
        command = [sys.executable, "-c", code, *arguments]
        env = os.environ | environment
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, encoding="utf-8")

    return run


@pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="needs cc on Linux")
def test_hdf5_is_read_from_a_drive_without_locks(tmp_path, python):
    (tmp_path / "drive.c").write_text(REFUSING)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "drive.c", "-o", "drive.so"], cwd=tmp_path, check=True
    )
    write_hdf5(tmp_path / "a.h5", {}, {"a": 7})
    done = python(READING, LD_PRELOAD=str(tmp_path / "drive.so"))
    assert done.stdout == "7 7\n" * 3, done.stderr
    done = python(READING, LD_PRELOAD=str(tmp_path / "drive.so"), HDF5_USE_FILE_LOCKING="TRUE")
    assert "a.h5: its drive has no locks" in done.stderr


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL])
def test_a_drive_without_sync_or_locks_is_written_to(tmp_path, monkeypatch, caplog, number):
    monkeypatch.setattr(os, "fsync", failing(number))
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr("airfl.control.sweeps.journal._SYNC_S", -1)
    write_atomically(tmp_path / "file", b"whole")
    assert (tmp_path / "file").read_bytes() == b"whole"
    with open_journal(tmp_path / "journal") as journal:
        assert list(journal.read()) == []
    assert "cannot be locked" in caplog.text


def test_a_sync_that_fails_keeps_the_old_file(tmp_path, monkeypatch):
    write_atomically(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(RunError, match="cannot be written"):
        write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_two_writers_of_one_file_do_not_mix(tmp_path):
    with atomically(tmp_path / "file") as first:
        first.write(b"first")
        write_atomically(tmp_path / "file", b"the second")
    assert (tmp_path / "file").read_bytes() == b"first"


def test_a_folder_has_one_writer_at_a_time(tmp_path):
    second = pytest.raises(InputError, match="Another run is writing")
    with sole_writer(tmp_path, "run"), second, sole_writer(tmp_path, "run"):
        pass
    with sole_writer(tmp_path, "run"):
        pass


@pytest.mark.parametrize("cause", ["another program", "filter", "Stale"])
def test_a_good_file_that_cannot_be_read_is_not_called_damaged(tmp_path, monkeypatch, cause):
    path = tmp_path / "good.h5"
    with h5py.File(path, "w") as file:
        data = file.create_dataset("H_d", (64,), "c8", compression=399, allow_unknown_filter=True)
        data.id.write_direct_chunk((0,), bytes(512))
    with path.open("rb") as writer:
        if cause == "another program":
            fcntl.flock(writer, fcntl.LOCK_EX)
        elif cause == "Stale":
            monkeypatch.setattr(h5py, "File", failing(errno.ESTALE))
        for read in (load_problem, lambda path: read_capture([path], 1, 1e6, Layout())):
            with pytest.raises((TraceError, ProblemError), match=f"h5: .*{cause}") as caught:
                read(path)
            assert "damaged" not in str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_a_file_that_the_user_has_open_is_read(tmp_path, locking):
    write_hdf5(tmp_path / "a.h5", {}, {"a": 7})
    with h5py.File(tmp_path / "a.h5", locking=locking), open_hdf5(tmp_path / "a.h5") as file:
        assert file.read("a") == 7


def test_archived_metadata_in_a_code_page_are_named_as_such(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.sigmf.zip", "w") as archive:
        archive.writestr("a.sigmf-meta", '{"global": {"core:author": "Zoë"}}'.encode("cp1252"))
        archive.writestr("a.sigmf-data", bytes(8))
    with pytest.raises(ValueError, match="legacy code page"):
        read_capture([path], 1, 1e6, Layout())


@pytest.fixture
def panel(tmp_path):
    (tmp_path / "états.csv").write_text("code,gain_db,phase_deg\n0,0,0\n1,0,180\n")
    text = 'name = "Größe"\nrows = 2\ncolumns = 2\nstates = "états.csv"\n'
    (tmp_path / "pänel.toml").write_text(text, "utf-8")
    return "pänel.toml"


@pytest.mark.parametrize(
    ("environment", "name"),
    [(ASCII, "Größe"), ({"PYTHONIOENCODING": "ascii"}, r"Gr\u00f6\u00dfe")],
)
def test_commands_take_any_name_in_an_ascii_locale(python, panel, environment, name):
    code = "from airfl.control.cli.main import main; main()"
    done = python(code, "ris", "check", panel, **environment)
    assert done.stdout.startswith(f"{name}, 2 x 2 elements, 2 states"), done.stderr


def test_a_script_in_an_ascii_locale_is_told_what_to_set(python, panel):
    code = "import sys, airfl.firmware_ris as ris; ris.load_panel(sys.argv[1])"
    assert "Start Python with PYTHONUTF8=1" in python(code, panel, **ASCII).stderr.splitlines()[-1]


def test_json_stands_alone_whatever_else_prints(python, panel):
    code = (
        "print('greeting'); import airfl.firmware_ris as ris; load = ris.load_panel\n"
        "ris.load_panel = lambda path: print('chatter') or load(path)\n"
        "from airfl.control.cli.main import main; main()"
    )
    done = python(code, "ris", "check", panel, "--json", PYTHONUNBUFFERED="")
    assert json.loads(done.stdout)["name"] == "Größe"
    assert done.stderr.split() == ["greeting", "chatter"]


def test_matplotlib_gets_a_lasting_folder_without_a_home(tmp_path, python):
    (tmp_path / "file").touch()
    code = (
        "import atexit, os; atexit.register(lambda: print(os.environ['MPLCONFIGDIR']))\n"
        "from airfl.control.cli.main import main; main()"
    )
    places = {"XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path), "MPLCONFIGDIR": ""}
    done = python(code, "report", "--help", **places)
    assert done.stdout.endswith(f"{tmp_path}/airfl-{os.geteuid()}/matplotlib\n")


def test_secret_keys_on_a_drive_without_permissions_come_with_a_warning(python):
    code = (
        "import os, pathlib; os.umask(0o022); touch = pathlib.Path.touch\n"
        "pathlib.Path.touch = lambda path, **_: touch(path)\n"
        "from airfl.control.cli.main import main; main()"
    )
    assert "others may read ris-keys/server.key_secret" in python(code, "ris", "keygen").stderr
