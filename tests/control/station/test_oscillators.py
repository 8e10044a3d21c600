"""Runs on radios whose carriers and gains move: free crystals, small offsets and gain steps."""

import numpy as np
import pytest
import torch

from airfl.control import Task, replay, run
from airfl.control.traces.roundfile import read_round
from airfl.hil import Burst, Capture, SoftwareChannel

IMPAIRED = {
    "impairments.enabled": True,
    "impairments.late_start_s": 2e-4,
    "impairments.turnaround_s": 0.048,
    "scene.tx_antennas": 1,
    "scene.snr_db": 35,
    "scene.blockage_db": 0,
    "ris.elements": 0,
    "design.sic": False,
    "audit.every": 0,
}
FREE = IMPAIRED | {
    "radios.mode": "free-running",
    "impairments.receiver": {"crystal_ppm": -25},
    "impairments.devices": [{"crystal_ppm": ppm} for ppm in (25, -25, 10)],
}


def unrelated(inputs=200):
    """Return a task whose updates are independent, so that no phase error cancels another."""
    generator = torch.Generator().manual_seed(0)
    sets = [(torch.randn(16, inputs, generator=generator), torch.arange(16) % 10) for _ in range(4)]
    return Task(lambda: torch.nn.Linear(inputs, 10), sets[:3], sets[3])


def mse_db(result, key="mse_measured"):
    return 10 * np.log10(np.mean([getattr(one, key) for one in result.rounds]))


def changed(config, kind):
    world = config.scene, config.impairments, config.radios, config.ris.elements

    class Wrapped:
        def __init__(self, reflection):
            self.inner = SoftwareChannel(*world, reflection, config.seed)

        def __getattr__(self, name):
            return getattr(self.inner, name)

    return type("FrontEnd", (kind, Wrapped), {})


def off_by(offset_hz, after=0):
    """Move transmitter 1's carrier from some exchange of each round on."""

    class Offset:
        def start(self, *arguments):
            self.count = 0
            return self.inner.start(*arguments)

        def exchange(self, bursts, start, count):
            self.count += 1
            if self.count > after and (burst := bursts.get(1)):
                times = burst.start + np.arange(burst.samples.shape[1])
                turn = np.exp(2j * np.pi * offset_hz * 1e-6 * times)
                bursts = bursts | {1: Burst(burst.start, burst.samples * turn)}
            return self.inner.exchange(bursts, start, count)

    return Offset


def test_the_probes_foretell_a_crystal_that_has_moved_since_it_was_locked(small):
    config = small(
        FREE
        | {"scene.rx_antennas": 1, "impairments.clipping": False, "impairments.converter_bits": 0}
    )
    moved = run(config, task=unrelated(), front_end=changed(config, off_by(3, after=5)))
    assert mse_db(moved) < -15


@pytest.mark.parametrize(("antennas", "most_db"), [(2, -21), (1, -17)])
def test_free_crystals_add_up_on_fewer_antennas_than_devices_as_predicted(small, antennas, most_db):
    config = small(FREE | {"scene.rx_antennas": antennas, "rounds": 10, "audit.every": 10})
    result = run(config, task=unrelated())
    assert mse_db(result) < most_db
    assert mse_db(result) == pytest.approx(mse_db(result, "mse_predicted"), abs=2.5)
    assert [device.exact for device in result.rounds[-1].devices] == [True] * 3
    assert not any(device.flagged for one in result.rounds for device in one.devices)


@pytest.mark.parametrize("echoes", ["never", "always"])
def test_a_long_payload_goes_in_pieces_that_keep_the_devices_in_phase(small, tmp_path, echoes):
    slow = {"radios.sample_rate_hz": 1e5, "impairments.crystal_ppm": 2, "rounds": 3}
    changes = IMPAIRED | slow | {"radios.mode": "free-running", "scene.rx_antennas": 1}
    changes |= {"sounding.echoes": echoes, "impairments.late_start_s": 0.002}
    task = unrelated(6000)
    pieces = run(small(changes), tmp_path, task=task)
    whole = run(small(changes | {"payload.piece_s": 10}), task=task)
    assert mse_db(pieces) < mse_db(whole) - 3
    assert len(read_round(tmp_path / "round-0001.h5").uplink.payload.pieces) > 10
    for live, again in zip(pieces.rounds, replay(tmp_path).rounds, strict=True):
        assert (again.model_sha256, again.mse_predicted) == (live.model_sha256, live.mse_predicted)


@pytest.mark.parametrize("offset_hz", [87.5, -2.38])
@pytest.mark.parametrize("way", [{"receiver.combiner": "designed"}, {"sounding.tracking": True}])
def test_a_small_carrier_offset_on_a_shared_reference_is_followed(small, tmp_path, offset_hz, way):
    config = small(IMPAIRED | way | {"scene.rx_antennas": 2, "ris.elements": 3})
    clean, off = run(config), run(config, tmp_path, front_end=changed(config, off_by(offset_hz)))
    assert mse_db(off) < mse_db(clean) + 3
    assert not clean.rounds[0].warnings
    assert f"up to {abs(offset_hz):.0f}." in off.rounds[0].warnings[0].replace("87.", "88.")
    assert replay(tmp_path).rounds[-1].mse_predicted == off.rounds[-1].mse_predicted


@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize("clipped", ["sounding", "payload"])
def test_what_a_gain_step_has_turned_is_measured_again(small, tracking, clipped):
    class Stepping:
        turn, lengths = 1, ()

        def exchange(self, bursts, start, count):
            capture = self.inner.exchange(bursts, start, count)
            self.lengths += (count,)
            due = {
                "sounding": self.lengths.count(384) == 3,
                "payload": count > 3000 > self.lengths[-2:][0],
            }
            if due[clipped] and self.turn == 1:
                self.turn = np.exp(1j * np.radians(15))
                return Capture(capture.iq, peak=1.0)
            return Capture(capture.iq * self.turn, capture.peak)

    changes = {"receiver.combiner": "designed", "sounding.tracking": tracking, "rounds": 1}
    config = small(IMPAIRED | changes | {"ris.elements": 7, "scene.blockage_db": 30})
    made = []
    stepped = run(
        config, front_end=lambda ris: made.append(changed(config, Stepping)(ris)) or made[0]
    )
    assert made[0].turn != 1
    assert mse_db(stepped) < mse_db(run(config)) + 2
