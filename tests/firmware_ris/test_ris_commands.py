import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airfl import firmware_ris
from airfl.control.cli.ris import app
from airfl.firmware_ris import RisClient, RisError, RisInputError
from airfl.firmware_ris.server import checked_bind

FREE_PORT = ("--bind", "tcp://127.0.0.1:*")


def ris(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_serve_set_and_status_agree_and_sigterm_is_a_clean_stop(serve):
    process, endpoint = serve(*FREE_PORT, "--elements", 6, "--bits", 1)
    picture = "# . #\n. . #\n"
    assert picture in ris("set", endpoint, "--hex", "A4")
    assert picture in ris("status", endpoint)
    status = json.loads(ris("status", endpoint, "--json"))
    assert (status["codes"], status["holder"]) == ([1, 0, 1, 0, 0, 1], None)
    assert (status["elements"], status["driver"]) == (6, "simulated")
    process.send_signal(signal.SIGTERM)
    assert process.wait(10) == 0


@pytest.mark.parametrize(
    ("flag", "value", "codes"),
    [
        ("--codes", "3", [3] * 8),
        ("--codes", "0,1,2,3", [0, 1, 2, 3] * 2),
        ("--phases-deg", "-90 0 80 170 200 260 350 720", [3, 0, 1, 2, 2, 3, 0, 0]),
        ("--codes", "grid.csv", [0, 1, 2, 3, 1, 1, 1, 1]),
    ],
)
def test_set_takes_one_value_a_row_all_or_a_file(lab, tmp_path, monkeypatch, flag, value, codes):
    monkeypatch.chdir(tmp_path)
    Path("grid.csv").write_text("Beam 3\n0;1;2;3\n1;1;1;1\n", encoding="utf-16")
    assert (
        json.loads(ris("set", lab.endpoint, flag, value, "--json"))["codes"] == codes == lab.codes
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "one of --codes"),
        (("--codes", "0,1,2"), "3 were given"),
        (("--phases-deg", "nan"), "neither a list of numbers nor a file"),
        (("--hex", "FF"), "two states"),
    ],
)
def test_set_refuses_a_pattern_that_does_not_fit(lab, arguments, words):
    with pytest.raises(ValueError, match=words):
        ris("set", lab.endpoint, *arguments)
    assert not lab.changes


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "--elements M or --panel"),
        (("--elements", 0), "--elements must be"),
        (("--elements", 4, "--bits", 9), "--bits must be"),
        (("--elements", 4, "--driver", "openris"), "needs --port"),
        (("--elements", 4, "--port", "/dev/ttyUSB0"), "name its --driver"),
    ],
)
def test_serve_refuses_flags_that_make_no_panel(arguments, words):
    with pytest.raises(ValueError, match=words) as caught:
        ris("serve", *FREE_PORT, *arguments)
    assert caught.value.exit_status == 2


def test_a_panel_that_is_not_there_stops_serve_with_a_message(cli):
    done = cli("ris", "serve", *FREE_PORT, "--elements=8", "--driver=opensourceris", "--port=tty9")
    assert done.returncode == 1
    assert "The panel on tty9 cannot be reached" in done.stderr


def test_serve_names_a_port_that_is_taken(lab):
    with pytest.raises(RisError, match=f"{lab.endpoint}: Address already in use"):
        ris("serve", "--bind", lab.endpoint, "--elements", 4)


def test_serve_does_not_replace_a_file_with_its_socket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notes").write_text("keep")
    with pytest.raises(RisInputError, match="not a socket"):
        checked_bind("ipc://notes", secured=False, insecure=False)


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_keys_or_the_insecure_flag(host):
    endpoint = f"tcp://{host}:5555"
    with pytest.raises(RisInputError, match=r"keygen.*--insecure"):
        ris("serve", "--bind", endpoint)  # With no panel given, this cannot get as far as binding.
    assert checked_bind(endpoint, secured=True, insecure=False) == endpoint
    assert checked_bind(endpoint, secured=False, insecure=True) == endpoint


def test_only_a_client_with_the_right_keys_gets_anything(serve, tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for arguments in ([ours], [ours, "--client", "bench"], [theirs]):
        ris("keygen", *arguments)
    _, endpoint = serve(*FREE_PORT, "--elements", 4, "--bits", 1, "--keys", ours)
    right = {"server_key": ours / "server.key", "client_key": ours / "bench.key_secret"}
    with RisClient(endpoint, **right) as admitted:
        before = admitted.read()
        for wrong in (
            {},
            {**right, "client_key": theirs / "client.key_secret"},
            {**right, "server_key": theirs / "server.key"},
        ):
            with pytest.raises(RisError, match="did not answer"):
                RisClient(endpoint, timeout_s=0.1, **wrong).set_codes([1] * 4)
        assert admitted.set_codes([0, 1, 0, 1]).sequence == before.sequence + 1


def test_keygen_keeps_secrets_private_and_never_overwrites(tmp_path):
    ris("keygen", tmp_path)
    keys = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert [path.stat().st_mode & 0o077 for path in tmp_path.glob("*_secret")] == [0, 0]
    with pytest.raises(RisInputError, match="exists already"):
        ris("keygen", tmp_path)
    assert keys == {path: path.read_bytes() for path in tmp_path.iterdir()}
    public = {"server_key": tmp_path / "server.key", "client_key": tmp_path / "client.key"}
    with pytest.raises(RisInputError, match="holds no secret key"):
        RisClient("tcp://127.0.0.1:5555", **public)


def test_check_shows_a_panel_files_states(tmp_path):
    (tmp_path / "p.toml").write_text(
        "rows = 1\ncolumns = 2\nstates = [{ real = 1, imag = 0 }, { real = 0, imag = -0.1 }]"
    )
    assert ris("check", tmp_path / "p.toml").split()[-3:] == ["1", "-20.00", "-90.0"]


def test_the_systemd_unit_uses_flags_that_serve_has():
    unit = Path(firmware_ris.__file__).with_name("systemd") / "airfl-ris.service"
    flags = {word for word in unit.read_text().split() if word.startswith("--")}
    assert "--keys" in flags
    assert flags <= set(ris("serve", "--help").split())


def test_the_commands_run_with_only_what_a_pi_installs(lab, tmp_path):
    """Everything that `airfl` imports on the way to `airfl ris` has to be light."""
    heavy = "torch cvxpy numba scipy h5py matplotlib jinja2 sigmf adi threadpoolctl"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({heavy.split()}))\n"
        "from airfl.firmware_ris.drivers import openris, opensourceris, spi\n"
        "from airfl.control.cli.main import main; main()"
    )
    command = [sys.executable, "-c", code, "ris", "set", lab.endpoint, "--codes", "2"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert lab.codes == [2] * 8
