"""Each baseline against its own theory."""

import h5py
import numpy as np
import pytest
from scipy.special import exp1
from scipy.stats import norm

from airfl.control import load_config, open_uplink, replay, run
from airfl.control.messages.records import Declarations, SentDesign
from airfl.control.schemes.inversion import Inversion
from airfl.hil import SoftwareChannel

ONE_ANTENNA = {
    "scene.rx_antennas": 1,
    "scene.tx_antennas": 1,
    "scene.blockage_db": 0,
    "ris.elements": 0,
}


def rounds(changes, vectors, count):
    """Yield each mean, with the true SNR of each device on a data symbol at full power."""
    config, made = load_config("demo", ONE_ANTENNA | changes), []

    def make(reflection):
        world = config.scene, config.impairments, config.radios
        made.append(SoftwareChannel(*world, 0, reflection, seed=config.seed))
        return made[0]

    watts = 10 ** ((config.scene.power_dbm - config.scene.noise_dbm) / 10) * 64 / 48
    with open_uplink(config, front_end=make) as uplink:
        for _ in range(count):
            mean = uplink.mean(vectors)
            yield mean, watts * np.abs(made[0].truth()["H_d"].ravel()) ** 2


@pytest.mark.parametrize("cutoff", [0.1, 0.5])
def test_inversion_truncates_as_often_as_rayleigh_fading_falls_below_the_cutoff(rng, cutoff):
    changes = {"payload.scheme": "inversion", "payload.cutoff": cutoff, "scene.snr_db": 30}
    played = rounds(changes | {"scene.devices": 16}, rng.normal(size=(16, 10)), 50)
    silent = np.mean([1 - len(mean.included) / 16 for mean, _ in played])
    expected = 1 - np.exp(-cutoff)
    assert silent == pytest.approx(expected, abs=3 * (expected * (1 - expected) / 800) ** 0.5)


def test_inversion_has_the_snr_of_the_weakest_device_that_sends(rng):
    changes = {"payload.scheme": "inversion", "scene.snr_db": 20, "sounding.pilot_sections": 64}
    vectors = rng.choice([-1.0, 1.0], (3, 4000))
    excess = [
        mean.result.mse_measured * snrs[list(mean.included)].min()
        for mean, snrs in rounds(changes, vectors, 12)
    ]
    assert 10 * np.log10(excess) == pytest.approx(np.zeros(12), abs=0.7)


def test_over_many_tones_the_received_power_is_that_of_zhu_wang_and_huang(rng):
    # Their (7): the power limit over E1 of the cutoff, for the device with the most path loss.
    cutoff, losses, tones = 0.2, np.array([1.0, 4.0]), 200_000
    H = (
        rng.normal(size=(tones, 2, 1, 1, 2)).view(complex)[..., 0]
        / (2 * losses[:, None, None]) ** 0.5
    )
    config = load_config("demo", {"payload.scheme": "inversion", "payload.cutoff": cutoff})
    known = {"sums": 1e9 / np.append(losses, 1), "counts": np.full(3, 1e9)}
    ones = np.ones(2)
    declared = Declarations(np.arange(2), ones, ones, np.zeros((2, 0)), ones, 1.0)
    beams = SentDesign(np.ones((2, tones, 1)), np.ones((tones, 1)), *[None] * 6)
    a = (
        Inversion(config)
        .precode(declared, beams, H, {"payload.cutoff": known}, True)
        .design.a[..., 0]
    )
    received = np.abs(H[..., 0, 0].T * a) ** 2
    assert received[a != 0] == pytest.approx(1 / (losses.max() * exp1(cutoff)), rel=0.02)
    assert np.mean(a == 0, axis=1) == pytest.approx([1 - np.exp(-cutoff)] * 2, abs=0.005)
    assert np.mean(np.abs(a) ** 2, axis=1).max() == pytest.approx(1)


def test_inversion_makes_up_for_the_devices_that_are_silent_on_a_subcarrier(rng):
    changes = {"payload.scheme": "inversion", "payload.cutoff": 0.5, "scene.devices": 8}
    changes |= {"scene.fading": "room", "scene.snr_db": 40, "sounding.echoes": "always"}
    changes |= {"radios.sample_rate_hz": 20e6, "impairments.delay_spread_s": 1e-7}
    common = rng.normal(size=4000)  # With equal vectors, any devices' mean is the mean of all.
    ((mean, _),) = rounds(changes, np.tile(common, (8, 1)), 1)
    assert np.mean([one.evidence["truncated"] for one in mean.result.devices]) > 0.2
    assert mean.value @ common / (common @ common) == pytest.approx(1, abs=0.08)


def test_a_majority_is_overturned_as_often_as_gaussian_noise_passes_its_margin(rng):
    changes = {"payload.scheme": "sign", "payload.sign_step": 0.25, "payload.cutoff": 0}
    changes |= {"scene.devices": 5, "scene.snr_db": 3, "scene.direct_fading": "rician"}
    vectors = rng.normal(size=(5, 20_000))
    margins = np.sign(vectors).sum(axis=0)
    for mean, snrs in rounds(changes | {"sounding.pilot_sections": 64}, vectors, 4):
        assert set(np.abs(mean.value)) == {0.25}
        expected = norm.sf(np.abs(margins) * snrs.min() ** 0.5).mean()
        assert expected > 0.01
        assert np.mean(np.sign(mean.value) != np.sign(margins)) == pytest.approx(expected, rel=0.15)


def test_digital_averaging_is_exact_where_aircomp_is_noisy_and_takes_shannons_time(rng):
    vectors, noisy = rng.normal(size=(3, 8000)), {"scene.snr_db": 8, "payload.bits": 12}
    ((analog, _),) = rounds(noisy, vectors, 1)
    ((digital, snrs),) = rounds(noisy | {"payload.scheme": "digital"}, vectors, 1)
    assert analog.result.step_nmse > 0.01
    assert [one.exact for one in digital.result.devices] == [True] * 3
    assert np.median(np.abs(digital.value - vectors.mean(axis=0))) < 8 / 2**12
    least = np.sum(8000 * 12 / np.log2(1 + snrs))
    assert least < digital.result.audit_symbols < 1.5 * least


@pytest.mark.parametrize("scheme", ["inversion", "sign", "digital"])
def test_each_baseline_learns_on_one_antenna_and_replays(small, scheme, tmp_path):
    changes = {"payload.scheme": scheme, "rounds": 4, "scene.rx_antennas": 1}
    result = run(small(changes | {"learning.hidden_units": 10}), tmp_path)
    assert result.accuracy > 0.25
    again = replay(tmp_path)
    assert [one.model_sha256 for one in again.rounds] == [one.model_sha256 for one in result.rounds]


def test_the_digital_baseline_screens_its_devices(small):
    result = run(small({"payload.scheme": "digital", "attack.kind": "scale", "rounds": 1}))
    assert [one.included for one in result.rounds[0].devices] == [False, True, True]


def test_air_time_is_the_length_of_all_that_was_captured(small, tmp_path):
    changes = {"rounds": 1, "audit.every": 1, "sounding.probes": 2}
    (result,) = run(small(changes), tmp_path).rounds
    samples = []

    def count(name, node):
        if name.endswith("/iq"):
            samples.append(node.size / 4 - 64 * node.size / 4 / node.shape[-1])

    with h5py.File(tmp_path / "round-0001.h5") as file:
        file.visititems(count)
    assert len(samples) >= 4
    assert result.air_time_s == pytest.approx(sum(samples) / 1e6, rel=0.03)


def test_a_scheme_of_the_users_changes_what_is_sent(small):
    def halved(update, rng):
        return update / 2

    changes = {"rounds": 1, "payload.bits": 14, "scene.noise_dbm": -140}
    none, half, whole = (
        run(small(changes | {"payload.scheme": scheme})).state_dict
        for scheme in (lambda update, rng: 0 * update, halved, "aircomp")
    )
    for name, before in none.items():
        assert (2 * half[name] - before).numpy() == pytest.approx(whole[name].numpy(), abs=1e-4)
        assert (whole[name] - before).abs().max() > 1e-3
