import numpy as np
import pytest
import torch
from torch import nn

from airfl.control import InputError, RunError, Task, load_config, replay, run
from airfl.control.experiments.calibration import calibrate
from airfl.control.experiments.rig import pilots_only
from airfl.control.station.link.ris import Surface
from airfl.hil import SoftwareChannel, StreamError

AT_20_DB = {"scene.snr_db": 20, "scene.blockage_db": 0, "audit.every": 0}
IMPAIRED = {"impairments.enabled": True}
FREE = IMPAIRED | {
    "radios.mode": "free-running",
    "impairments.receiver": {"crystal_ppm": -25},
    "impairments.devices": [{"crystal_ppm": ppm} for ppm in (25, -25, 10)],
}


def mean_db(result, key="mse_measured"):
    return 10 * np.log10(np.mean([getattr(one, key) for one in result.rounds]))


def test_the_demo_learns_as_error_free_training_does_and_recovers_every_update():
    result = run("demo")
    assert result.accuracy > 0.75
    assert result.accuracy == pytest.approx(result.ideal_accuracy, abs=0.01)
    audited = [device for one in result.rounds if one.audited for device in one.devices]
    assert [(device.recovered, device.exact) for device in audited] == [(True, True)] * 12
    assert not any(device.flagged for one in result.rounds for device in one.devices)
    assert mean_db(result) == pytest.approx(mean_db(result, "mse_predicted"), abs=0.5)


def test_optimised_phases_beat_random_ones_by_3_db_in_the_demo():
    changes = {"rounds": 3, "learning.images_per_device": 100}
    optimised = run(load_config("demo", changes))
    random = run(load_config("demo", changes | {"design.phases": "random"}))
    assert mean_db(optimised) < mean_db(random) - 3


def test_the_papers_error_model_measures_what_lemma_2_predicts():
    # Each round draws the error once, so the mean of n rounds scatters by 4.3 dB / sqrt(n).
    tiny = {"learning.images_per_device": 10, "learning.hidden_units": 1, "audit.every": 0}
    quiet = {"learning.compare_ideal": False, "screening.rule": "none", "design.sic": False}
    result = run(load_config("paper", {"rounds": 500} | tiny | quiet))
    assert mean_db(result) == pytest.approx(mean_db(result, "mse_predicted"), abs=0.5)


def test_a_lossy_1_bit_panel_measures_within_1_db_of_its_prediction(tmp_path):
    (tmp_path / "states.csv").write_text("code,gain_db,phase_deg\n0,-5,0\n1,-5,92\n")
    panel = tmp_path / "panel.toml"
    panel.write_text('rows = 16\ncolumns = 16\ndead = [7]\nstates = "states.csv"\n')
    changes = {"ris.panel_file": panel, "receiver.combiner": "designed", "rounds": 3}
    result = run(load_config("demo", changes | {"learning.images_per_device": 100}))
    assert mean_db(result) == pytest.approx(mean_db(result, "mse_predicted"), abs=1)


def test_a_lost_ris_update_shows_in_the_result(small, monkeypatch):
    config = small({"scene.blockage_db": 50, "ris.elements": 40, "receiver.combiner": "designed"})
    good = run(config)
    monkeypatch.setattr(Surface, "apply", lambda surface, *_: (surface.reflection(), 0))
    assert mean_db(run(config)) > mean_db(good) + 3


@pytest.mark.parametrize("changes", [IMPAIRED, FREE])
def test_impairments_cost_less_than_1_db_beyond_what_jitter_must(small, changes):
    # No pilot follows it. Each device has half of a link's, and the receiver's turns the whole sum.
    jitter = np.radians(1) ** 2 / 2 * (3 + 3**2)
    least = 10 ** (mean_db(run(small(AT_20_DB))) / 10) + jitter
    assert mean_db(run(small(AT_20_DB | changes))) < 10 * np.log10(least) + 1


@pytest.mark.parametrize("changes", [IMPAIRED, FREE])
def test_the_loop_aligns_every_device_within_a_tenth_of_a_sample(small, changes):
    config = small(AT_20_DB | changes)
    channel = SoftwareChannel(config.scene, config.impairments, config.radios, 0, list, 0)
    link = pilots_only(channel, config, config.radios.mode)
    assert link.acquire(1, 0, range(3)) == [0, 1, 2]
    due = channel.now() + 50_000
    arrivals = [channel.arrival(t, due - one.moved(due).offset) for t, one in link.clocks.items()]
    np.testing.assert_allclose(arrivals, due, rtol=0, atol=0.1)


def test_aligning_brings_every_device_to_phase_zero_after_the_combiner(small, rng):
    config = small(AT_20_DB | IMPAIRED)
    channel = SoftwareChannel(config.scene, config.impairments, config.radios, 0, list, 0)
    link = pilots_only(channel, config, config.radios.mode)
    link.acquire(1, 0, range(3))
    beams, b = dict(enumerate(np.exp(7j * rng.random((3, 2))) / 2)), np.exp(7j * rng.random(4))

    def degrees():
        return np.abs(
            np.angle([np.vdot(b, one.channel) for one in link.probe(beams)[0].values()], True)
        )

    assert degrees().max() > 45
    link.align(beams, b)
    assert degrees().max() < 6


@pytest.mark.parametrize(
    "changes",
    [
        {"scene.rx_antennas": 1, "scene.tx_antennas": 1},
        {"scene.rx_antennas": 1, "scene.tx_antennas": 1, "receiver.sic": "paper"},
        {"receiver.combiner": "designed", "receiver.sic": "paper"} | IMPAIRED,
        {"radios.mode": "sequential"} | IMPAIRED,
        {"scene.devices": 1},
        {"scene.rx_antennas": 1, "scene.tx_antennas": 1} | IMPAIRED,
        {"ris.elements": 0},
        {"ris.elements": 16, "ris.bits": 2, "sounding.configurations": 5},
        {"ris.bits": 1, "design.phases": "random"},
        {"sounding.configurations": 2},
        {"learning.images_per_device": [80, 160, 640]},
        {"payload.content": "model", "payload.bits": 10, "scene.blockage_db": 0},
        FREE,
    ],
    ids=lambda changes: ",".join(f"{k}={v}" for k, v in list(changes.items())[:3]),
)
def test_every_kind_of_rig_learns_audits_and_replays(small, tmp_path, changes):
    result = run(small({"audit.every": 2} | changes), tmp_path)
    assert result.accuracy == pytest.approx(result.ideal_accuracy, abs=0.04)
    # A model that stands still scores 1 here, though on so small a task its accuracy may pass.
    assert max(one.step_nmse for one in result.rounds) < 0.2
    assert all(device.exact and not device.flagged for device in result.rounds[-1].devices)
    assert replay(tmp_path).rounds == result.rounds


@pytest.mark.parametrize(
    ("policy", "status"), [("skip", "skipped"), ("aggregate", "done"), ("audit", "done")]
)
def test_an_infeasible_round_follows_the_policy_and_says_so(small, tmp_path, policy, status):
    changes = {"design.min_sinr_db": 55, "design.on_infeasible": policy, "audit.every": 1}
    first, second = run(small(changes), tmp_path).rounds
    assert (first.status, first.feasible, first.audited) == (status, False, policy == "audit")
    assert "limits the SINR" in first.warnings[0]
    assert (first.model_sha256 == second.model_sha256) == (policy == "skip")
    assert replay(tmp_path).rounds[0].model_sha256 == first.model_sha256


def test_lost_samples_cost_a_retry_and_never_a_wrong_sum(small):
    changes = {"impairments.lost_samples_per_s": 3, "rounds": 8, "radios.retries": 8}
    result = run(small(AT_20_DB | IMPAIRED | changes))
    assert sum(len(one.warnings) for one in result.rounds) >= 2
    assert max(one.mse_measured for one in result.rounds) < 0.01


class Faulty:
    """A front end that lets `fault` change or fail each exchange of another."""

    def __init__(self, config, reflection, fault):
        parts = config.scene, config.impairments, config.radios, config.ris.elements
        self._inner, self._fault = SoftwareChannel(*parts, reflection, config.seed), fault

    def __getattr__(self, name):
        return getattr(self._inner, name)

    def exchange(self, bursts, start, count):
        return self._inner.exchange(self._fault(bursts, count), start, count)


def test_a_device_that_never_sends_its_payload_loses_only_its_own_round(small):
    def mute(bursts, count):
        return {k: burst for k, burst in bursts.items() if k != 1 or count < 1000}

    config = small({"rounds": 1})
    (only,) = run(config, front_end=lambda ris: Faulty(config, ris, mute)).rounds
    assert [device.included for device in only.devices] == [True, False, True]
    assert only.mse_measured < 2 * only.mse_predicted
    assert "Device 1 could not be heard" in only.warnings[-1]


def test_a_radio_that_stays_away_stops_the_run_after_bounded_retries(small):
    calls = []

    def overflow(_bursts, count):
        calls.append(count)
        raise StreamError("The receiver overflowed.")

    config = small({"rounds": 50})
    with pytest.raises(RunError, match=r"round 3.*overflowed"):
        run(config, front_end=lambda ris: Faulty(config, ris, overflow))
    assert len(calls) == 3 * (config.radios.retries + 1)


def test_a_users_model_with_batch_norm_learns_and_comes_back(small, tmp_path):
    def model():
        return nn.Sequential(nn.Linear(5, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))

    def data(count):
        inputs = 40 + 10 * torch.randn(count, 5, generator=torch.Generator().manual_seed(count))
        return inputs, (inputs[:, 0] > inputs[:, 1]).long()

    task = Task(model, [data(200), data(300), data(500)], data(400))
    result = run(small({"rounds": 5}), tmp_path, task=task)
    trained = model().eval()
    trained.load_state_dict(result.state_dict)
    inputs, labels = task.test
    assert (trained(inputs).argmax(1) == labels).float().mean() == pytest.approx(result.accuracy)
    assert result.accuracy > 0.9
    assert replay(tmp_path, task=task).rounds == result.rounds
    assert replay(tmp_path).accuracy is None
    with pytest.raises(InputError, match="3 data sets"):
        run(small({"scene.devices": 2}), task=task)


@pytest.mark.parametrize(
    ("changes", "ways"),
    [
        (IMPAIRED, ["shared-reference", "free-running", "sequential"]),
        (FREE, ["free-running", "sequential"]),
        (FREE | {"impairments.phase_walk_deg": 30}, []),
    ],
)
def test_calibration_finds_the_crystals_and_the_ways_that_work(small, changes, ways):
    found = calibrate(small(AT_20_DB | changes))
    wanted = [50, 0, 35] if "radios.mode" in changes else [0, 0, 0]
    assert [one.offset_ppm for one in found.transmitters] == pytest.approx(wanted, abs=0.05)
    assert found.noise_db == pytest.approx(-110, abs=0.5)
    assert found.sustains == ways
