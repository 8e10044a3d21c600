"""`open_uplink`, against numpy's own weighted mean."""

import logging

import numpy as np
import pytest
import torch

from airfl.control import InputError, load_config, open_uplink
from airfl.hil import SoftwareChannel

CLEAR = {"scene.rx_antennas": 4, "scene.snr_db": 45, "scene.direct_fading": "rician"}
CLEAR |= {"scene.blockage_db": 0, "ris.elements": 6}


@pytest.fixture(scope="module")
def uplink():
    with open_uplink(load_config("demo", CLEAR)) as opened:
        yield opened


def nmse(value, exact):
    return np.sum(np.abs((value - exact) / np.abs(exact).max()) ** 2) / np.sum(
        np.abs(exact / np.abs(exact).max()) ** 2
    )


@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("size", [1, 7, 3001])
def test_the_weighted_mean_arrives_at_any_size_and_magnitude(uplink, rng, size, unit):
    vectors = unit * (3 + rng.normal(size=(3, size)))
    mean = uplink.mean(vectors, [1, 2, 5])
    assert nmse(mean.value, np.average(vectors, axis=0, weights=[1, 2, 5])) < 1e-3
    assert mean.included == (0, 1, 2)


def test_it_reports_the_error_that_it_made_and_its_air_time(uplink, rng):
    vectors = rng.normal(size=(3, 4000))
    mean = uplink.mean(vectors)
    assert 0 < mean.result.step_nmse == pytest.approx(nmse(mean.value, vectors.mean(0)), rel=0.01)
    assert mean.result.air_time_s > 2000 / 48 * 80e-6


def test_complex_matrices_and_tensors_keep_their_shape(uplink, rng):
    vectors = rng.normal(size=(3, 5, 4)) + 1j * rng.normal(size=(3, 5, 4))
    assert nmse(uplink.mean(vectors).value, vectors.mean(axis=0)) < 1e-3
    tensors = [torch.full((2, 3), float(k), requires_grad=True) for k in range(3)]
    assert uplink.mean(tensors).value == pytest.approx(np.ones((2, 3)), abs=0.05)


def test_vectors_of_any_disparity_are_not_screened(uplink, rng):
    vectors = rng.normal(size=(3, 500)) * [[1], [1], [-1000]]
    assert nmse(uplink.mean(vectors).value, vectors.mean(axis=0)) < 1e-3
    assert np.abs(uplink.mean(np.zeros((3, 9))).value).max() < 1e-20


def test_a_device_of_weight_zero_stays_silent(uplink, rng):
    vectors = rng.normal(size=(3, 500))
    mean = uplink.mean(vectors, [1, 0, 1])
    assert mean.included == (0, 2)
    assert nmse(mean.value, vectors[[0, 2]].mean(axis=0)) < 1e-3


@pytest.mark.parametrize(
    ("vectors", "weights", "cause"),
    [
        (np.ones((2, 5)), None, "scene.devices = 3"),
        (np.ones((3, 0)), None, "shape"),
        ([[1], [1, 2], [3]], None, "one shape"),
        ([["a"]] * 3, None, "numbers"),
        ([[1], [np.nan], [3]], None, "NaN"),
        (np.ones((3, 5)), [1, -1, 1], "negative"),
        (np.ones((3, 5)), [0, 0, 0], "not all 0"),
        (np.ones((3, 5)), [1, 1], "3 numbers"),
    ],
)
def test_bad_input_names_its_cause(uplink, vectors, weights, cause):
    with pytest.raises(InputError, match=cause):
        uplink.mean(vectors, weights)


@pytest.mark.parametrize("alike", [False, True])
def test_one_antenna_adds_five_devices_in_the_moving_room(rng, alike):
    changes = {"scene.devices": 5, "scene.rx_antennas": 1, "ris.elements": 16}
    vectors = rng.normal(size=(1 if alike else 5, 2000)) + np.zeros((5, 1))
    with open_uplink(load_config("room", changes | {"scene.blockage_db": 0})) as uplink:
        for _ in range(2):
            assert nmse(uplink.mean(vectors).value, vectors.mean(axis=0)) < 0.02


def test_it_takes_a_users_front_end_and_closes_it():
    config, stops = load_config("demo", CLEAR), []

    class Own(SoftwareChannel):
        def stop(self):
            stops.append(1)
            super().stop()

    def make(reflection):
        return Own(config.scene, config.impairments, config.radios, 6, reflection, seed=4)

    with open_uplink(config, front_end=make) as uplink:
        assert uplink.mean([[1.0], [2.0], [6.0]]).value == pytest.approx([3], abs=0.1)
    assert stops
    with pytest.raises(InputError, match="closed"):
        uplink.mean(np.ones((3, 1)))


def test_it_names_the_settings_that_it_ignores(caplog):
    config = load_config("demo", CLEAR | {"learning.momentum": 0.9})
    with caplog.at_level(logging.WARNING), open_uplink(config):
        assert "learning.momentum" in caplog.text


@pytest.mark.parametrize(
    ("units", "weights"),
    [([1e300, 1e-9, 1e-9], [0, 1, 2]), ([1e20, 1, 1], [1e-20, 1, 2]), ([1, 1, 1], [1e-300] * 3)],
)
def test_weights_of_any_disparity_are_taken_as_they_are(uplink, rng, units, weights):
    vectors = rng.normal(size=(3, 500)) * np.array(units)[:, None]
    assert nmse(uplink.mean(vectors, weights).value, np.average(vectors, 0, weights)) < 1e-3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float8_e4m3fn, torch.int8])
def test_tensors_of_any_precision_are_numbers(uplink, rng, dtype):
    rows = torch.from_numpy(rng.normal(0, 9, (3, 500))).to(dtype)
    assert nmse(uplink.mean(list(rows)).value, rows.double().numpy().mean(axis=0)) < 1e-3


def test_masked_entries_are_refused_but_a_mask_of_nothing_is_not(uplink):
    vectors = np.ma.masked_less(np.arange(1.0, 301).reshape(3, 100), 2)
    for masked in (vectors, list(vectors)):
        with pytest.raises(InputError, match="masked entries"):
            uplink.mean(masked)
    vectors.mask = False
    assert nmse(uplink.mean(vectors).value, vectors.data.mean(axis=0)) < 1e-3


def test_a_digital_mean_has_14_bits(rng):
    vectors = rng.uniform(size=(3, 500))
    with open_uplink(load_config("demo", CLEAR | {"payload.scheme": "digital"})) as digital:
        assert nmse(digital.mean(vectors).value, vectors.mean(axis=0)) < 1e-4


@pytest.mark.parametrize("part_weights", [1000, 500_000])
def test_an_own_scheme_keeps_the_unit_as_far_as_single_precision_goes(rng, part_weights):
    changes = {"payload.scheme": lambda update, rng: update, "payload.part_weights": part_weights}
    vectors = rng.normal(size=(3, 1500))
    with open_uplink(load_config("demo", CLEAR | changes)) as own:
        for unit in (1e-29, 1e29):
            assert nmse(own.mean(unit * vectors).value, unit * vectors.mean(axis=0)) < 1e-3
        for unit in (1e-45, 1e45):
            with pytest.raises(InputError, match="keep their unit"):
                own.mean(unit * vectors)
