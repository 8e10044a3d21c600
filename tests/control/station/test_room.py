import numpy as np
import pytest
import torch

from airfl.control import InputError, Task, load_config, replay, run
from airfl.control.config import change_config
from airfl.control.experiments.calibration import calibrate
from airfl.control.experiments.exchange.exporting import export_round
from airfl.control.experiments.exchange.importing import import_into
from airfl.control.experiments.running import run_rounds
from airfl.control.traces.roundfile import read_round
from airfl.hil import SoftwareChannel
from airfl.optimizer import solve

SMALL = {
    "rounds": 4,
    "ris.elements": 63,
    "audit.every": 0,
    "learning.images_per_device": 160,
    "learning.hidden_units": 4,
    "learning.compare_ideal": False,
}
STEPPED = {"sounding.timed": False}
FLAT = {"impairments.delay_spread_s": 0}
WIDE = {"radios.sample_rate_hz": 2e7, "ris.elements": 15, "rounds": 2} | STEPPED
IMPAIRED = {"impairments.enabled": True, "impairments.late_start_s": 2e-4}


def room(changes):
    return load_config("room", SMALL | changes)


def recorded(changes, folder):
    run_rounds(room(changes), folder)
    return [read_round(path) for path in sorted(folder.glob("*.h5"))]


def mse_db(rounds, key="mse_measured"):
    return np.mean([10 * np.log10(getattr(one, key)) for one in rounds])


@pytest.mark.parametrize("way", [{}, STEPPED], ids=["timed", "stepped"])
def test_tracking_keeps_the_panels_gain_at_2_hz(way):
    fast = FLAT | {"impairments.doppler_hz": 2}
    tracked, random = (run(room(fast | way | c)).rounds for c in ({}, {"design.phases": "random"}))
    assert mse_db(tracked) < mse_db(random) - 3
    assert (
        mse_db(tracked)
        < mse_db(run(room(fast | STEPPED | {"sounding.tracking": False})).rounds) - 5
    )
    assert not any(device.flagged for one in tracked for device in one.devices)


def test_the_forecast_holds_for_the_channel_that_the_payload_meets(tmp_path):
    changes = FLAT | {"impairments.doppler_hz": 2, "receiver.combiner": "designed", "rounds": 12}
    played = recorded(changes | STEPPED | {"ris.elements": 15}, tmp_path)[2:]
    errors = [
        np.abs(one.uplink.forecast.H[0] - one.truth.channel["H_tones"][0]) ** 2 for one in played
    ]
    claimed = np.mean([one.uplink.forecast.variance for one in played])
    assert abs(10 * np.log10(claimed / np.mean(errors))) < 3


def test_faint_echoes_do_not_leave_the_designed_combiner_above_its_prediction():
    faint = {"impairments.delay_spread_s": 3e-8, "scene.snr_db": 55, "rounds": 2}
    rounds = run(room(faint | {"receiver.combiner": "designed"})).rounds
    assert "each tone has its own beams" in " ".join(rounds[0].warnings)
    assert mse_db(rounds) < mse_db(rounds, "mse_predicted") + 3


@pytest.mark.parametrize(
    ("move", "named"),
    [
        ({"what": 1}, "device 1 have"),
        ({"what": "panel", "to_m": [0, 3, 2]}, "devices 0, 1, 2 have"),
    ],
)
def test_a_move_is_noticed_and_sounded_in_its_own_round(tmp_path, move, named):
    changes = FLAT | STEPPED | {"scene.moves": [{"round": 3} | move], "impairments.enabled": True}
    played = recorded(changes, tmp_path)
    assert [len(one.uplink.sounding.iq) for one in played] == [64, 22, 64, 22]
    assert [any(named in text for text in one.result.warnings) for one in played] == [0, 0, 1, 0]


def test_a_timed_sounding_takes_one_exchange_and_estimates_as_well(tmp_path):
    still = FLAT | {"impairments.doppler_hz": 0, "rounds": 1}
    (timed,), (stepped,) = (
        recorded(still | way, tmp_path / str(len(way))) for way in ({}, STEPPED)
    )
    assert timed.radios["room"]["clock_s"] < 0.7 < 3 < stepped.radios["room"]["clock_s"]
    true = timed.truth.channel

    def error(estimate):
        cascades = (
            np.einsum("mr,kmt->kmr", G.conj(), H_r)
            for G, H_r in ((estimate.G, estimate.H_r), (true["G"], true["H_r"]))
        )
        return np.sum(np.abs(np.subtract(*cascades)) ** 2)

    assert error(timed.uplink.estimate) < 10**0.1 * error(stepped.uplink.estimate)


def on_channel(config, kind):
    settings = config.scene, config.impairments, config.radios, config.ris.elements
    return lambda ris: kind(*settings, ris, config.seed)


def test_a_missed_switch_is_noticed_and_the_sounding_is_stepped():
    class Dropping(SoftwareChannel):
        def play(self, *play):
            super().play(*play, dropped=[40])

    config = room(FLAT | {"rounds": 1, "scene.rx_antennas": 4})
    (only,) = run(config, front_end=on_channel(config, Dropping)).rounds
    assert "was made again, stepped" in only.warnings[0]
    assert only.mse_measured < 0.02


def test_a_users_front_end_is_stepped_and_told_so():
    class Own:
        def __init__(self, *parts):
            self._inner = SoftwareChannel(*parts)

        def __getattr__(self, name):
            return getattr(self._inner, name)

    config = room(FLAT | {"rounds": 2})
    first, second = run(config, front_end=on_channel(config, Own)).rounds
    assert ("stepped, not timed" in first.warnings[0], second.warnings) == (True, ())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scene.rx_antennas": 1},
        {"scene.tx_antennas": 2, "receiver.combiner": "designed", "sounding.tracking": False},
        IMPAIRED,
        IMPAIRED | {"radios.mode": "free-running", "scene.rx_antennas": 3},
        IMPAIRED | {"radios.mode": "sequential", "impairments.doppler_hz": 0.1},
        {"design.method": lambda problem, states: solve(problem, states=states, sic=False)},
    ],
    ids=lambda changes: ",".join(list(changes)[-2:]),
)
def test_echoes_are_found_sent_through_audited_and_replayed(tmp_path, changes):
    result = run_rounds(room(WIDE | {"audit.every": 2} | changes), tmp_path)
    assert ["each tone has its own beams" in " ".join(one.warnings) for one in result.rounds] == [
        1,
        0,
    ]
    assert all(device.exact and not device.flagged for device in result.rounds[-1].devices)
    assert max(one.step_nmse for one in result.rounds) < 0.1
    a = read_round(tmp_path / "round-0002.h5").uplink.design.a
    assert a.shape[1] == 48
    assert np.mean(np.sum(np.abs(a) ** 2, axis=2), axis=1).max() <= 1 + 1e-6
    for live, again in zip(result.rounds, replay(tmp_path).rounds, strict=True):
        assert (again.model_sha256, again.mse_predicted) == (live.model_sha256, live.mse_predicted)


def test_beams_for_each_tone_beat_flat_ones_on_echoes():
    strong = WIDE | {"scene.blockage_db": 10, "ris.elements": 0}
    flat, toned = (run(room(strong | {"sounding.echoes": way})).rounds for way in ("never", "auto"))
    assert mse_db(toned) < mse_db(flat) - 10


@pytest.mark.parametrize("changes", [FLAT | {"scene.moves": [{"round": 3, "what": 0}]}, WIDE])
def test_a_tracked_run_resumes_exactly_and_each_round_replays_alone(tmp_path, changes):
    config = room(changes | {"rounds": 3})
    run_rounds(change_config(config, {"rounds": 1}), tmp_path)
    whole = run(config)
    assert run_rounds(config, tmp_path, resume=True).rounds == whole.rounds
    (alone,) = replay(tmp_path / "round-0003.h5").rounds
    assert alone.model_sha256 == whole.rounds[2].model_sha256


def test_a_round_with_echoes_is_reported_exported_and_imported(tmp_path):
    live = run(room(WIDE | {"rounds": 1, "scene.tx_antennas": 2}), tmp_path)
    assert "tone by tone" in (tmp_path / "report.html").read_text(encoding="utf-8")
    exported = export_round(tmp_path / "round-0001.h5")
    assert {"probes.sigmf-meta", "tx-probes-device-2.sigmf-meta"} < set(exported.files)
    done = import_into(tmp_path / "round-0001.h5", [exported.folder / "payload.sigmf-meta"])
    assert done.record["warnings"] == []
    assert done.replayed.rounds[0].mse_measured == pytest.approx(
        live.rounds[0].mse_measured, rel=0.05
    )
    with pytest.raises(InputError, match="so it has no f"):
        replay(tmp_path / "round-0001.h5", {"receiver.sic": "paper"})


@pytest.mark.parametrize("seed", [1, 2])
def test_measured_and_predicted_mse_agree_on_impaired_radios_among_faint_echoes(seed):
    generator = torch.Generator().manual_seed(0)
    sets = [(torch.randn(16, 200, generator=generator), torch.arange(16) % 10) for _ in range(4)]
    unrelated = Task(lambda: torch.nn.Linear(200, 10), sets[:3], sets[3])
    sizes = {"ris.elements": 256, "seed": seed, "sounding.echoes": "never", "rounds": 6}
    rounds = run(room(IMPAIRED | STEPPED | sizes), task=unrelated).rounds[2:]
    assert mse_db(rounds) == pytest.approx(mse_db(rounds, "mse_predicted"), abs=2)


def test_calibration_does_not_take_a_tracked_rooms_motion_for_drift():
    moving = {"impairments.enabled": True, "impairments.doppler_hz": 0.8, "scene.blockage_db": 10}
    ways = [calibrate(room(moving | {"sounding.tracking": on})).sustains for on in (True, False)]
    assert ["shared-reference" in one for one in ways] == [True, False]
