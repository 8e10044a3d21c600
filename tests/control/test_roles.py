import ast
from collections import Counter
from pathlib import Path

import pytest

import airfl
from airfl.control import InputError, load_config, run, sweep
from airfl.control.config import preset_names
from airfl.control.config.inputs import input_digests
from airfl.control.config.keys import FIELDS
from airfl.control.config.roles import idle_settings, role
from airfl.control.experiments.notices import without_effect
from airfl.control.sweeps import file
from airfl.control.sweeps.notices import before_work, idle_everywhere
from airfl.control.sweeps.plan import plan_sweep


def notices(plan):
    return before_work(plan, idle_everywhere(plan))


NO_RIS = {"ris.elements": 0, "rounds": 1, "learning.hidden_units": 1}
IMPAIRED = {"impairments.enabled": True}


def test_every_setting_declares_switches_that_exist():
    switches = {term[0] for key in FIELDS for one in role(key).when for term in one.terms}
    assert {"impairments.enabled", "sounding.source"} < switches < FIELDS.keys()


def test_no_class_name_has_two_meanings():
    root = Path(airfl.__file__).parent
    parts = ("control", "dsp", "firmware_ris", "hil", "optimizer")
    trees = [ast.parse(path.read_bytes()) for part in parts for path in (root / part).rglob("*.py")]
    names = Counter(
        one.name for tree in trees for one in tree.body if isinstance(one, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_preset_has_a_setting_without_effect():
    assert [without_effect(load_config(name)) for name in preset_names()] == [{}] * len(
        preset_names()
    )
    assert [text for name in file.preset_names() for text in notices(plan_sweep(name))] == []


@pytest.mark.parametrize(
    ("key", "value", "switch", "on"),
    [
        ("impairments.doppler_hz", 5, "impairments.enabled", True),
        ("impairments.receiver.dc_offset", 0.1, "impairments.enabled", True),
        ("impairments.saturation_db", 3, "impairments.enabled", True),
        ("impairments.interference.tone_hz", 1e4, "impairments.interference.tone_db", 0),
        ("sounding.nmse", 0.01, "sounding.source", "error-model"),
        ("scene.direct_rician_factor", 9, "scene.direct_fading", "rician"),
        ("ris.bits", 1, "ris.elements", 4),
        ("attack.devices", [1], "attack.kind", "noise"),
    ],
)
def test_a_setting_is_named_exactly_when_it_changes_nothing(small, key, value, switch, on):
    for around in (NO_RIS, NO_RIS | {switch: on}):
        plain, changed = run(small(around)), run(small(around | {key: value}))
        said = [text for text in changed.warnings if key in text and switch in text]
        assert (changed.rounds == plain.rounds) == bool(said) == (around == NO_RIS)


def test_a_common_setting_counts_once_any_device_has_its_switch():
    turned = IMPAIRED | {"impairments.am_pm_deg": 5, "impairments.devices": [{}, {"dc_offset": 0}]}
    assert (
        "saturation_db is unset"
        in idle_settings(load_config("demo", turned))["impairments.am_pm_deg"]
    )
    own = turned | {"impairments.devices": [{}, {"saturation_db": 3}]}
    assert idle_settings(load_config("demo", own)) == {}


def test_the_worlds_files_lie_beside_their_settings_and_count_by_content(tmp_path):
    (tmp_path / "lab.toml").write_text(
        '[impairments]\ninterference.file = "band.sigmf-meta"\n'
        'devices = [{}, { amplifier_file = "pa.npz" }]\n'
    )
    (tmp_path / "band.sigmf-meta").write_text('{"global": {"core:datatype": "cf32_le"}}')
    config = load_config(tmp_path / "lab.toml")
    assert config.impairments.devices[1].amplifier_file == tmp_path / "pa.npz"
    (tmp_path / "pa.npz").write_text("1")
    with pytest.raises(InputError, match=r"band\.sigmf-data cannot be read"):
        input_digests(config)
    (tmp_path / "band.sigmf-data").write_text("1")
    seen = [input_digests(config)]
    for name in ("band.sigmf-meta", "band.sigmf-data", "pa.npz"):
        (tmp_path / name).write_text((tmp_path / name).read_text() + " ")
        assert input_digests(config) not in seen
        seen.append(input_digests(config))


def test_the_simulated_world_is_named_beside_radios_only_when_the_user_just_set_it():
    config = load_config("pluto", {"impairments.doppler_hz": 3})
    assert idle_settings(config) == {}
    assert "radios.front_end" in idle_settings(config, ["impairments"])["impairments.doppler_hz"]


def test_an_attack_that_cannot_happen_is_refused_or_named():
    attack = {"attack.kind": "scale", "attack.first_round": 30}
    with pytest.raises(InputError, match="last_round is 2, which is before first_round = 30"):
        load_config("demo", attack | {"attack.last_round": 2})
    assert (
        "first_round is past rounds" in without_effect(load_config("demo", attack))["attack.kind"]
    )


def test_a_sweep_names_an_axis_that_is_switched_off_or_changes_nothing(tmp_path):
    fixed = NO_RIS | {"learning.images_per_device": 20}
    grid = {"impairments.doppler_hz": [0.002, 2], "radios.retries": [1, 2], "ris.bits": [0]}
    result = sweep({"kind": "run", "base": "demo", "set": fixed, "grid": grid}, tmp_path, workers=1)
    assert result.warnings[:2] == (
        "impairments.doppler_hz has no effect while impairments.enabled is false and "
        'scene.fading is "block".',
        "Every value of radios.retries gave the same results.",
    )


def test_a_design_sweep_names_a_fixed_setting_that_only_runs_read():
    plan = plan_sweep(
        {"set": {"payload.bits": 4, "sounding.nmse": 0.2}, "base": "demo", "seeds": 1}
    )
    assert notices(plan) == ['payload.bits has no effect while kind is "design".']


def test_a_design_sweep_in_a_room_says_that_it_sees_no_echoes():
    assert "sees no echoes" in notices(plan_sweep({"base": "room", "seeds": 1}))[0]


def test_the_command_prints_its_scene_and_idle_settings_first(cli, tmp_path):
    (tmp_path / "bare.toml").write_text("rounds = 1\n[ris]\nelements = 0\nbits = 2\n")
    first, second, *_ = cli("run", "bare.toml").stderr.splitlines()
    assert "no RIS; software channel, Rician direct path, not blocked" in first
    assert second.startswith("ris.bits has no effect while ris.elements is 0")
