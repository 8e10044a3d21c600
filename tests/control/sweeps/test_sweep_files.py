"""Reading and checking sweep files."""

import pytest

from airfl.control.config import Config
from airfl.control.errors import InputError
from airfl.control.sweeps.file import preset_names
from airfl.control.sweeps.plan import plan_sweep
from airfl.control.sweeps.running import sweep

GRID = """
seeds = [4, 7]
[set]
scene.devices = 2
[grid]
scene.rx_antennas = [2, 4]
wall = [{label = "none"}, {label = "thick", scene = {blockage_db = 30, direct_fading = "rayleigh"}}]
"""


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "mine.toml").write_text(text, encoding=encoding)
        return tmp_path / "mine.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_grid_is_the_product_of_its_axes_and_seeds(write, encoding):
    plan = plan_sweep(write(GRID, encoding))
    scenes = [config.scene for config in plan.configs.values()]
    assert [(one.devices, one.rx_antennas, one.blockage_db) for one in scenes] == [
        (2, 2, 0),
        (2, 2, 30),
        (2, 4, 0),
        (2, 4, 30),
    ]
    assert [seed for _, seed in plan.points()] == [4, 7] * 4
    assert (plan.figure.x, plan.figure.y) == ("scene.rx_antennas", ("mse",))


def test_overrides_beat_the_file_and_pin_an_axis(write):
    plan = plan_sweep(write(GRID), {"scene.devices": 5, "scene.rx_antennas": 8, "seeds": 3})
    assert [(one.scene.devices, one.scene.rx_antennas) for one in plan.configs.values()] == [
        (5, 8)
    ] * 2
    assert plan.seeds == (0, 1, 2)
    with pytest.raises(InputError, match="labels of wall"):
        plan_sweep(write(GRID), {"scene.blockage_db": 3})


def test_paths_are_taken_from_the_sweep_files_folder(write, tmp_path):
    (tmp_path / "lab.toml").write_text("[scene]\ndevices = 5\n")
    plan = plan_sweep(write('base = "lab.toml"\ngrid.scene.direct_file = ["a.npy"]'))
    (config,) = plan.configs.values()
    assert (config.scene.devices, config.scene.direct_file) == (5, tmp_path / "a.npy")
    assert plan.shown((0,)) == ["a.npy"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid.scene.rx_antenas = [1, 2]", "Did you mean scene.rx_antennas"),
        ('grid.a = [{label = "x"}, {label = "y", ris.elemnts = 0}]', "Did you mean ris.elements"),
        ("set.ris.bit = 1", "Did you mean ris.bits"),
        ("grid.scene.devices = [3, 999]", "scene.devices is 999"),
        ('grid.scene.direct_fading = ["rician", "ricean"]', "ricean"),
        ("# nothing", "is empty"),
        ("seedz = 3", "Did you mean seeds"),
        ("[scene]\ndevices = 3", r"under \[set\] or \[grid\]"),
        ("seeds = 0", "a count from 1"),
        ("seeds = [1, 1]", "twice"),
        ("seeds = [-1]", "greater than or equal to 0"),
        ("grid.seed = [1, 2]", "seeds, not seed"),
        ('kind = "runs"', "'design' or 'run'"),
        ('base = "papr"', "neither a file nor a preset"),
        ("grid.scene.devices = 3", "must be a list"),
        ("grid.scene.devices = []", "must be a list"),
        ("grid.scene.devices = [2, 2]", "same entry twice"),
        ("grid.scene.blockage_db = [nan]", "not finite"),
        ("grid.a = [{ris.elements = 0}]", "needs a label"),
        ('grid.mse = [{label = "x"}]', "also a column"),
        ('grid.ris.bits = [1]\ngrid.a = [{label = "x", ris.bits = 2}]', "both change ris.bits"),
        ("grid.sounding.configurations = [4, 8]", 'kind = "run"'),
        ('set.screening.rule = "krum"\ngrid.scene.devices = [2, 3]', "no point can run"),
        ('figure.y = "accuracy"', "y cannot have accuracy"),
        ('grid.ris.bits = [1]\nfigure.x = "ris.bit"', "Did you mean ris.bits"),
        ("grid.ris.bits = [0, 1]\nfigure.log_x = true", "above 0"),
        ("seeds = 100000\ngrid.ris.bits = [0, 1]", "200,000 points"),
        ('kind = "run"\nseeds = 3\nset.rounds = 1000000', "3,000,000 rounds"),
        ("\n".join(f"grid.key{n} = [0, 1]" for n in range(64)), "combinations; the limit"),
        ('set.scene.direct_file = "absent.npy"', "absent.npy cannot be read"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(write, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        sweep(write(text), tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()


def test_a_shared_ris_controller_is_not_given_to_several_workers(write, tmp_path):
    path = write('kind = "run"\nseeds = 2\nset.ris.endpoint = "ipc://unused"')
    with pytest.raises(InputError, match="one run at a time"):
        sweep(path, tmp_path / "out", workers=2)


@pytest.mark.parametrize("name", preset_names())
def test_each_preset_is_possible_everywhere_and_quick_is_smaller(name):
    full, quick = plan_sweep(name), plan_sweep(name, quick=True)
    for plan in (full, quick):
        assert all(isinstance(config, Config) for config in plan.configs.values())
    assert len(list(quick.points())) < len(list(full.points()))


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean mse-vs-antennas"):
        plan_sweep("mse-vs-antenas")
