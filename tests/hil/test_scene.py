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


def direct_from(path, table, devices=3):
    np.save(path, table)
    scene = Scene(devices=devices, rx_antennas=1, tx_antennas=1, direct_file=path)
    draw_channels(scene, 0, 0, 2)
    drawn = draw_channels(scene, 0, 0, 1)
    return drawn.H_d.ravel() / np.sqrt(drawn.power_d)


@pytest.mark.parametrize("fill", [0, np.nan, 0.007, 0.07, 300])
@pytest.mark.parametrize(
    ("tones", "empty", "named"),
    [
        (256, np.r_[0:2, 123:134, 255], "0 to 1, 123 to 133, 255"),  # 802.11ac, in the FFT's order
        (64, np.r_[0:6, 32, 59:64], "0 to 5, 32, 59 to 63"),  # 802.11a, by frequency
    ],
)
def test_guard_tones_are_passed_over_and_named_once(
    tmp_path, rng, caplog, fill, tones, empty, named
):
    table = np.exp(2j * np.pi * rng.random((4, tones, 1, 1)))
    expected = direct_from(tmp_path / "used.npy", np.delete(table, empty, axis=1), 31)
    table[:, empty] *= fill
    assert direct_from(tmp_path / "all.npy", table, 31) == pytest.approx(expected)
    (message,) = caplog.messages
    assert f"{len(empty)} of the {tones} tones" in message
    assert message.endswith(f"{named}.")


def test_a_narrow_signal_in_a_wide_capture_is_found(tmp_path, rng):
    table = np.exp(2j * np.pi * rng.random((4, 256, 1, 1)))
    table[:, np.r_[:70, 126:256]] /= 100
    assert direct_from(tmp_path / "h.npy", table) == pytest.approx(
        table[[0, 1, 2], [79, 98, 116], 0, 0]
    )


@pytest.mark.parametrize("notch", [32, 32.3, 10, 0])
def test_a_deep_fade_is_part_of_the_channel(tmp_path, caplog, notch):
    table = 1 - 0.98 * np.exp(2j * np.pi * (np.arange(64) - notch) / 64)
    expected = table[[10, 32, 53]] / np.sqrt(np.mean(abs(table) ** 2))
    assert direct_from(tmp_path / "h.npy", table.reshape(1, 64, 1, 1)) == pytest.approx(expected)
    assert not caplog.messages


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
