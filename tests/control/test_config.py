import codecs

import pytest

from airfl.control import InputError, load_config
from airfl.control.config import dump_config, parse_overrides, preset_names


@pytest.mark.parametrize("preset", preset_names())
def test_a_written_preset_reads_back_the_same(preset, tmp_path):
    config = load_config(preset, {"ris.endpoint": 'ipc://a "b"\\c', "sounding.configurations": 9})
    (tmp_path / "c.toml").write_text(dump_config(config))
    assert load_config(tmp_path / "c.toml").model_dump() == config.model_dump()


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("scene.device=3", "scene.device is not a setting. Did you mean scene.devices"),
        ("elements=3", "Did you mean ris.elements"),
        ("scene.devcies=", "Did you mean scene.devices"),
        ("scene.devices=0", "scene.devices is 0"),
        ("scene.devices=true", "scene.devices is True"),
        ("scene.devices=2.5", "scene.devices is 2.5"),
        ("ris.elements=100000", "ris.elements is 100000, .* 1024"),
        ("scene.power_dbm=nan", "scene.power_dbm is nan"),
        ("scene.blockage_db=2,5", "scene.blockage_db"),
        ("receiver.combiner=best", "'tracked' or 'designed'"),
        ("screening.rule=krum", r"K >= 2f \+ 3 = 5"),
        ("rounds.every=1", "rounds"),
        ("radios.devices[3].kind=pluto", r"radios.devices\[3\].kind is not a setting"),
        ("scene.devices", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        load_config("demo", parse_overrides([assignment]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"attack.kind": "scale", "attack.devices": [3]}, "numbered 0 to 2"),
        ({"radios.mode": "free-running", "receiver.combiner": "designed"}, 'must be "tracked"'),
        ({"sounding.source": "error-model", "impairments.enabled": True}, "without impairments"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_config("demo", changes)


@pytest.mark.parametrize("text", ["[0, 2]", "0,2", "[0,2,]"])
def test_a_list_may_lose_its_brackets_to_the_shell(text):
    assert load_config("demo", parse_overrides([f"attack.devices={text}"])).attack.devices == (0, 2)


def test_none_restores_a_default_unless_it_is_a_choice():
    changes = parse_overrides(["scene.blockage_db=none", "screening.rule=none"])
    config = load_config("demo", changes)
    assert (config.scene.blockage_db, config.screening.rule) == (0, "none")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_from_windows_builds_on_its_preset_and_finds_its_neighbours(tmp_path, encoding):
    text = "# Büro\r\npreset = 'paper'\r\n[ris]\r\npanel_file = 'panels\\a.toml'\r\n"
    (tmp_path / "lab.toml").write_bytes(codecs.encode(text, encoding))
    config = load_config(tmp_path / "lab.toml")
    assert config.ris.panel_file == tmp_path / "panels" / "a.toml"
    assert config.receiver.combiner == "designed"
