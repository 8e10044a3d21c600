import json

import pytest
import typer

from airfl.control.cli.lab import doctor, virtual_lab
from airfl.control.config import dump_config, load_config
from airfl.control.errors import InputError


@pytest.fixture
def examine(capsys):
    """Run the doctor, and return its exit status and its checks by name."""

    def call(source, *changes):
        status = 0
        try:
            doctor(str(source), list(changes), as_json=True)
        except typer.Exit as stop:
            status = stop.exit_code
        report = json.loads(capsys.readouterr().out)
        assert report["ok"] == (status == 0)
        return status, {check["name"]: check for check in report["checks"]}

    return call


@pytest.fixture
def rig(make_lab, tmp_path):
    scene, lab = make_lab("pluto", ["pluto", "usrp"])
    settings = {
        "scene": scene.model_dump(mode="json"),
        "radios": lab.radios.model_dump(mode="json"),
        "ris": {"elements": 16, "endpoint": lab.ris_endpoint},
    }
    path = tmp_path / "rig.toml"
    path.write_text(dump_config(load_config("demo", settings)), encoding="utf-8")
    return path, lab


def failures(checks):
    return {name: check["detail"] for name, check in checks.items() if check["status"] == "failed"}


def test_the_demo_needs_no_radio_library(examine):
    status, checks = examine("demo")
    assert status == 0
    assert checks["torch"]["detail"][0].isdigit()


def test_a_bare_preset_is_told_what_it_lacks(examine, libiio):
    status, checks = examine("pluto")
    assert status == 1
    assert "radios.devices[0].address is missing" in failures(checks)["radios"]
    assert "ris.endpoint is missing" in failures(checks)["RIS"]


def test_a_healthy_rig_passes_and_is_left_as_it_was(examine, rig):
    path, lab = rig
    before = dict(lab.devices[0].chip.values)
    status, checks = examine(path)
    assert status == 0
    assert "locked to the external 10 MHz and PPS" in checks["radios.devices[1]"]["detail"]
    assert lab.devices[0].chip.values == before
    assert lab.devices[1].muted


def test_each_fault_is_found_in_one_pass_with_its_fix(examine, rig):
    path, lab = rig
    lab.devices[0].unplug()
    status, checks = examine(path, "radios.frequency_hz=5.53e9", "ris.elements=256")
    found = failures(checks)
    assert status == 1
    assert found.keys() == {"radios.devices[0]", "radios.receiver", "RIS"}
    assert f"iio_info -u {lab.devices[0].address}" in found["radios.devices[0]"]
    assert "AD9364" in found["radios.receiver"]
    assert "has 16 elements" in found["RIS"]


def test_the_lab_does_not_overwrite_a_file_of_the_users(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('preset = "pluto"\n')
    with pytest.raises(InputError, match="not written by the virtual lab"):
        virtual_lab(path, str(path))
    assert path.read_text() == 'preset = "pluto"\n'
    with pytest.raises(InputError, match="no folder"):
        virtual_lab(tmp_path / "absent" / "lab.toml")
