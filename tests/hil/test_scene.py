import numpy as np
import pytest
from pydantic import ValidationError

from airfl.hil import Impairments, Radios, Scene, SettingsError, draw_channels
from airfl.hil.settings import Radio, RadioImpairments

ONE_DEVICE = {"devices": 1, "positions_m": [(30, -40, 0)]}


def draws(scene, link, elements=8):
    return np.array([getattr(draw_channels(scene, elements, 0, n), link) for n in range(1, 201)])


@pytest.mark.parametrize(
    ("link", "squared_distance", "exponent", "factor"),
    [("H_d", 3125, 3.2, 2), ("H_r", 4100, 2.6, 10), ("G", 825, 2.2, 10)],
)
def test_each_link_has_the_papers_path_loss_and_rician_factor(
    link, squared_distance, exponent, factor
):
    values = draws(Scene(**ONE_DEVICE), link)
    expected = 1e-3 * squared_distance ** (-exponent / 2)
    assert np.mean(np.abs(values) ** 2) == pytest.approx(expected, rel=0.05)
    steady = np.mean(np.abs(values.mean(axis=0)) ** 2)
    assert steady / values.var(axis=0).mean() == pytest.approx(factor, rel=0.1)


def test_snr_is_that_of_the_unblocked_path_and_rayleigh_has_no_steady_part():
    values = draws(Scene(snr_db=20, blockage_db=10, direct_fading="rayleigh"), "H_d")
    assert np.mean(np.abs(values) ** 2, axis=(0, 2, 3)) / 1e-11 == pytest.approx([10] * 3, rel=0.05)
    assert np.mean(np.abs(values.mean(axis=0)) ** 2) < 0.02 * values.var()


def test_devices_stay_put_and_the_direct_path_does_not_depend_on_the_panel():
    first, later = (draw_channels(Scene(), 40, 3, n) for n in (1, 2))
    assert np.array_equal(first.power_d, later.power_d)
    assert not np.array_equal(first.H_d, later.H_d)
    assert np.array_equal(first.H_d, draw_channels(Scene(), 0, 3, 1).H_d)
    assert not np.array_equal(first.power_d, draw_channels(Scene(), 40, 4, 1).power_d)


def test_measured_channels_are_read_at_spaced_times_and_tones(shared):
    path = shared / "real" / "intel5300-3x2-channels.npz"
    table = np.load(path)["H"]
    drawn = draw_channels(Scene(rx_antennas=3, direct_file=path), 4, 0, 2)
    expected = table[[1, 37, 73], [5, 15, 25]] / np.sqrt(np.mean(np.abs(table) ** 2))
    assert drawn.H_d / np.sqrt(drawn.power_d)[:, None, None] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        (b"", "not a NumPy"),
        (b"re,im\n1,2\n", "not a NumPy"),
        ({"csi": np.ones((9, 2, 2))}, "no array named H"),
        ({"H": np.ones((9, 2))}, "expected numbers of shape"),
        ({"H": np.full((9, 2, 2), np.nan)}, "NaN"),
        ({"H": np.zeros((9, 2, 2))}, "only zeros"),
        ({"H": np.ones((9, 1, 2))}, "scene.rx_antennas is 2"),
        ({"H": np.ones((2, 2, 2))}, "too few"),
        ({"H": np.array([[[None]]])}, "not a NumPy"),
    ],
)
def test_a_bad_file_of_measurements_is_named_with_its_fault(tmp_path, content, message):
    path = tmp_path / "channels.npz"
    if isinstance(content, dict):
        np.savez(path, **content)
    elif content is not None:
        path.write_bytes(content)
    with pytest.raises(SettingsError, match=f"channels.npz .*{message}"):
        draw_channels(Scene(rx_antennas=2, direct_file=path), 0, 0, 1)


def test_positions_must_match_the_devices():
    with pytest.raises(ValidationError, match="1 entries for 3 devices"):
        Scene(positions_m=[(0, 0, 0)])


@pytest.mark.parametrize("model", [Scene, Impairments, RadioImpairments, Radios, Radio])
def test_every_setting_is_described(model):
    assert all(field.description for field in model.model_fields.values())
