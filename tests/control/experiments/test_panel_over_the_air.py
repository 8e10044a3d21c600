"""Measuring a simulated panel that differs from its description, and sweeping its beams."""

import csv
import json
from contextlib import ExitStack

import numpy as np
import pytest

from airfl.control import InputError, RunError, load_config, measure_panel, open_uplink
from airfl.control.cli import ris_air
from airfl.control.config.inputs import input_digests
from airfl.control.experiments.beam_pattern import sweep_beams
from airfl.control.experiments.calibration import calibrate
from airfl.firmware_ris import Panel, RisClient, SimulatedDriver, load_panel, threaded_controller
from airfl.firmware_ris.panelwriting import panel_text
from airfl.hil import Capture, Rig
from airfl.hil.settings import SettingsError
from airfl.hil.software import SoftwareChannel

BENT = np.array([0.9, 0.55 * np.exp(0.9j), 0.4 * np.exp(3.6j), 0.85 * np.exp(4.3j)])
SMALL = {"ris.elements": 16, "ris.bits": 2, "scene.devices": 2}


class Sight:
    """Lines of sight to one antenna in unit noise, and a direct path that turns at 0.5 Hz."""

    def __init__(self, elements, direct, gains=(1, 1)):
        self.elements, self.direct, self.gains = elements, direct, gains
        self.rig, self.rng, self.index = Rig(len(gains), 4, True), np.random.default_rng(0), 0

    def __call__(self, reflection):
        self.reflection = reflection
        return self

    def start(self, round_index, attempt):
        return frozenset(range(len(self.gains)))

    def now(self):
        return self.index

    def exchange(self, bursts, start, count):
        iq = self.rng.normal(size=(1, 2 * count)).view(complex) / np.sqrt(2)
        link = self.direct * np.exp(1j * np.pi * start / 1e6) + self.elements @ self.reflection()
        for k, burst in bursts.items():
            at = burst.start - start
            iq[:, at : at + burst.samples.shape[1]] += self.gains[k] * link * burst.samples
        self.index = start + count + 48_000
        return Capture(iq.astype(np.complex64))

    def change_gain(self, step_db):
        return 0.0

    def stop(self):
        pass

    def describe(self):
        return {}


@pytest.fixture
def served():
    """Return the settings of a one-antenna rig, with the panel's controller in this process."""

    def settings(panel):
        endpoint = stack.enter_context(threaded_controller(SimulatedDriver(panel)))
        rig = {"scene.devices": 2, "scene.rx_antennas": 1, "radios.sample_rate_hz": 1e6}
        ris = {"ris.endpoint": endpoint, "ris.elements": panel.elements, "ris.bits": 0}
        return load_config("room", rig | ris)

    with ExitStack() as stack:
        yield settings


def error_db(measured, true):
    terms = np.c_[measured, np.ones(len(true))]
    left = terms @ np.linalg.lstsq(terms, true)[0] - true
    return 10 * np.log10(np.mean(np.abs(left) ** 2) / true.var())


def truly(tmp_path, panel):
    (tmp_path / "true.toml").write_text(panel_text(panel))
    return {"scene.true_panel_file": str(tmp_path / "true.toml")}


def test_the_command_finds_bent_states_and_a_dead_element_on_drifting_radios(tmp_path, capsys):
    world = SMALL | truly(tmp_path, Panel(4, 4, BENT, dead=(6,))) | {"impairments.enabled": True}
    world |= {"scene.blockage_db": 40, "scene.snr_db": 55}
    changes = [f"{key}={json.dumps(value)}" for key, value in world.items()]
    path = tmp_path / "measured.toml"
    ris_air.measure("room", changes, path)
    assert "common gain and offset" in capsys.readouterr().out
    found, ideal = load_panel(path), Panel.ideal(16, 2).states
    assert error_db(found.states, BENT) < -28 < -15 < error_db(ideal, BENT)
    assert (found.states.mean(), found.states.std()) == pytest.approx((0, 1))
    assert found.dead == (6,)
    with pytest.raises(InputError, match="--force"):
        ris_air.measure("room", changes, path)
    assert load_panel(path) == found


def test_two_states_are_not_passed_off_as_measured_beside_a_strong_moving_direct_path(served):
    elements = 0.2 * np.exp(0.7j * np.arange(16)) * (np.arange(16) != 9)
    found = measure_panel(served(Panel.ideal(16, 1)), Sight(elements, direct=100))
    assert (found.error_db, found.dead, found.undecided) == (None, (9,), ())
    assert "states were not measured" in found.warnings[0]


def test_continuous_phases_give_no_states_and_one_device_in_sight_is_enough(served):
    found = measure_panel(served(Panel.ideal(4)), Sight(np.ones(4), direct=10, gains=(1, 0)))
    assert (found.states, found.dead) == (None, ())
    assert "continuous phases" in found.warnings[0]


def test_a_panel_that_cannot_be_measured_is_refused_with_the_cause(served):
    with pytest.raises(RunError, match="change nothing in the air"):
        measure_panel(served(Panel.ideal(4, 2)), Sight(np.zeros(4), direct=10))
    with pytest.raises(InputError, match="no panel"):
        measure_panel(load_config("demo", {"ris.elements": 0}))


def test_the_beam_pattern_is_the_array_factor_without_the_direct_path(served):
    rows, columns = np.indices((2, 8)).reshape(2, -1)
    wave = np.exp(1j * np.pi * (0.5 * columns + 0.5 * rows))  # To the right, and downwards.
    config = served(Panel(2, 8))
    found = sweep_beams(config, Sight(wave, direct=100), horizontal=12, vertical=4)
    up, across = found.peak(0)
    assert (found.horizontal_deg[across], found.vertical_deg[up]) == pytest.approx((30, -30))
    off = np.sin(np.radians(found.horizontal_deg)) - 0.5
    factor = 16 * np.abs(np.sinc(4 * off) / np.sinc(off / 2))
    # A data symbol has three quarters of the band's noise.
    assert 10 ** (found.panel_db[up, :, 0] / 20) == pytest.approx(factor / 0.75**0.5, abs=0.5)
    assert sweep_beams(config, Sight(0 * wave, direct=100), horizontal=4).peak(0) is None
    with pytest.raises(InputError, match="4,096 beams"):
        sweep_beams(config, horizontal=4096)


def test_the_beams_command_writes_a_table_and_a_figure_and_replaces_neither(tmp_path):
    changes = [f"{key}={value}" for key, value in SMALL.items()]
    ris_air.beams("room", changes, horizontal=4, vertical=1, path=tmp_path / "b.csv")
    with (tmp_path / "b.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["horizontal_deg"]) for row in rows] == [-90, -30, 0, 30] * 2
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "b.csv").unlink()
    with pytest.raises(InputError, match=r"b\.png exists"):
        ris_air.beams("room", changes, path=tmp_path / "b.csv")


def test_the_true_panel_is_on_the_air_and_counts_by_its_values(tmp_path):
    described, codes = Panel.ideal(16, 2), np.arange(16) % 4
    true = Panel(4, 4, BENT, dead=(5,))
    bent = load_config("room", SMALL | truly(tmp_path, true))

    def channel(config, panel):
        world = config.scene, config.impairments, config.radios
        made = SoftwareChannel(*world, 16, lambda: panel.reflection(codes), 0, described)
        return made.truth()["H_tones"]

    assert np.array_equal(channel(bent, described), channel(load_config("room", SMALL), true))
    before = input_digests(bent)
    truly(tmp_path, Panel(4, 4, BENT))
    assert input_digests(bent) != before
    truly(tmp_path, Panel.ideal(16, 1))
    with pytest.raises(SettingsError, match=r"2 states, but .* 4 states"):
        channel(bent, described)


def test_a_written_panel_file_keeps_every_value(tmp_path):
    panel = Panel(8, 8, BENT, (1, 9), 1e-5, tuple(range(63, -1, -1)), 'a "b"\\\n\x7f é')
    (tmp_path / "p.toml").write_text(panel_text(panel, "one\ntwo"), encoding="utf-8")
    assert load_panel(tmp_path / "p.toml") == panel


def test_calibrate_ignores_the_pattern_left_on_the_panel_and_names_a_weak_device():
    panel, reports = Panel.ideal(16, 1), []
    places = {"scene.snr_db": None, "scene.positions_m": [[2, 2, 0], [2, -2, 0], [30, 2, 0]]}
    with threaded_controller(SimulatedDriver(panel)) as endpoint:
        config = load_config("room", places | {"ris.endpoint": endpoint, "ris.elements": 16})
        for left in (np.zeros(16, int), np.arange(16) % 2):
            with RisClient(endpoint) as ris:
                ris.set_codes(left)
            reports.append(calibrate(config))
    first, second = ([one.snr_db for one in found.transmitters] for found in reports)
    assert first == pytest.approx(second, abs=0.2)
    assert [text[:16] for text in reports[0].comments] == ["Transmitter 2 is"]


def test_a_run_gains_as_much_from_the_measured_file_as_from_the_truth(tmp_path, rng):
    world = SMALL | truly(tmp_path, Panel(4, 4, BENT[::-1])) | {"scene.blockage_db": 60}
    measured = measure_panel(load_config("room", world)).panel
    (tmp_path / "measured.toml").write_text(panel_text(measured))
    values = rng.normal(size=(2, 2000))

    def mse_db(name):
        file = {"ris.panel_file": name and str(tmp_path / name)}
        with open_uplink(load_config("room", world | file)) as uplink:
            return 10 * np.log10(uplink.mean(values).result.mse_measured)

    assert mse_db("measured.toml") == pytest.approx(mse_db("true.toml"), abs=0.5)
    assert mse_db("measured.toml") < mse_db(None) - 3


def test_elements_under_the_noise_are_undecided_and_not_dead(served):
    found = measure_panel(served(Panel.ideal(16, 1)), Sight(np.full(16, 0.006), direct=10))
    assert (found.dead, len(found.undecided) > 8) == ((), True)
    assert "not called dead" in found.warnings[-1]
