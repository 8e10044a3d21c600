import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from airfl.control.config import load_config
from airfl.control.sweeps.journal import settings_digest
from airfl.dsp.waveform.frame import CARRIERS
from airfl.hil import Impairments, Radios, Scene, SettingsError, SoftwareChannel, draw_channels

SIZES = {"devices": 3, "rx_antennas": 2, "tx_antennas": 1, "noise_dbm": -180}


def links(rng, rounds=(), taps=(), devices=3, rx=2):
    shapes = {"H_d": (devices, rx, 1), "H_r": (devices, 4, 1), "G": (4, rx)}
    return {
        name: rng.normal(size=(*rounds, *shape, *taps, 2)) @ [0.1, 0.1j]
        for name, shape in shapes.items()
    }


def as_matlab(values):
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    return np.atleast_2d(values)


def write(path, kind, arrays):
    if kind == "npz":
        with path.open("wb") as file:
            np.savez(file, **arrays)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif kind == "v5":
        savemat(path, {name: as_matlab(x) for name, x in arrays.items()}, appendmat=False)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                stored = as_matlab(values).T
                paired = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
                file[name] = paired if np.iscomplexobj(values) else stored
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return path


def opened(path, reflection, impairments=None, **scene):
    scene = Scene(**{**SIZES, **scene}, channel_file=path)
    settings = scene, impairments or Impairments(), Radios(sample_rate_hz=2e7)
    return SoftwareChannel(*settings, len(reflection), lambda: reflection, 0)


@pytest.mark.parametrize("kind", ["npz", "h5", "v5", "v7.3"])
@pytest.mark.parametrize("rounds", [(), (3,)])
@pytest.mark.parametrize("taps", [(), (1,), (3,)])
def test_every_format_and_layout_is_read_unscaled_even_when_sizes_coincide(
    tmp_path, rng, kind, rounds, taps
):
    arrays = links(rng, rounds, taps, rx=3)
    delays = {"delays_s": 1e-8 * np.arange(*taps)} if taps else {}
    path = write(tmp_path / "links", kind, arrays | delays)
    scene = Scene(**{**SIZES, "rx_antennas": 3}, snr_db=3, blockage_db=20, channel_file=path)
    drawn = draw_channels(scene, 4, 0, 2)
    for name, values in arrays.items():
        values = values[1] if rounds else values
        np.testing.assert_allclose(getattr(drawn, name), values.sum(-1) if taps else values)


@pytest.mark.parametrize("impaired", [False, True])
def test_a_burst_goes_through_the_files_taps_at_the_scenes_power(
    tmp_path, rng, only, response, error_db, impaired
):
    arrays, delays_s = links(rng, (2,), (3,)), np.array([0, 37e-9, 160e-9])
    arrays["G"] = arrays["G"][0]
    path = write(tmp_path / "h.npz", "npz", arrays | {"delays_s": delays_s})
    reflection = np.exp(2j * np.pi * rng.random(4))
    unused = only(enabled=impaired, delay_spread_s=1e-7, doppler_hz=100)
    channel = opened(path, reflection, unused, power_dbm=10)
    channel.start(2, 0)
    turns = np.exp(-2j * np.pi * np.outer(delays_s, CARRIERS * 2e7 / 64))
    direct, to_ris = (arrays[name][1, 2, :, 0] @ turns for name in ("H_d", "H_r"))
    past = np.einsum("mrn,m,mn->rn", arrays["G"].conj() @ turns, reflection, to_ris)
    assert error_db(response(channel, 2), 0.1 * (direct + past).T) < -60


def test_the_error_model_scales_with_the_files_own_power(tmp_path, rng, error_db):
    arrays = links(rng, rx=256)
    channel = opened(write(tmp_path / "h.npz", "npz", arrays), np.ones(4), rx_antennas=256)
    channel.start(1, 0)
    told = channel.report(0.01)
    np.testing.assert_allclose(told.H_d, arrays["H_d"])
    assert told.var_d == pytest.approx(0.01 * 0.02, rel=0.2)
    assert error_db(channel.truth()["G"], arrays["G"]) == pytest.approx(-20, abs=1)


def test_a_file_with_too_few_rounds_repeats_and_says_so_once(tmp_path, rng, caplog):
    H_d = links(rng, (2,))["H_d"]
    channel = opened(write(tmp_path / "h.npz", "npz", {"H_d": H_d}), [])
    for index in range(1, 6):
        channel.start(index, 0)
        np.testing.assert_allclose(channel.truth()["H_d"], H_d[(index - 1) % 2])
        assert caplog.text.count("has 2 rounds, so round 3") == (index > 2)


def test_a_sweep_knows_the_file_by_its_contents(tmp_path, rng):
    def digest(name, arrays):
        path = write(tmp_path / name, "v5", arrays)
        return settings_digest("design", load_config("room", {"scene.channel_file": path}), False)

    assert digest("a.mat", links(rng)) != digest("a.mat", links(rng, (2,)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"G": None}, "has no G"),
        ({"G": np.ones((2, 4))}, r"G of shape \(2, 4\), but \(ris.elements, scene.rx_antennas\)"),
        ({"H_d": np.ones((3, 2))}, r"is \(3, 2, 1\)"),
        ({"H_d": np.ones((0, 3, 2, 1))}, "H_d of shape"),
        ({"H_d": np.ones((3, 2, 1, 5))}, "needs an array delays_s"),
        ({"H_d": np.ones((5, 3, 2, 1)), "G": np.ones((6, 4, 2))}, "5 in H_d and 6 in G"),
        ({"H_r": np.full((3, 4, 1), np.nan)}, "NaN or infinity in H_r"),
        ({"G": np.full((4, 2), 1e30)}, "past the limit"),
        ({"H_d": np.zeros((3, 2, 1)), "G": np.zeros((4, 2))}, "only zeros"),
        ({"G": np.array(["text"])}, "not a full array of numbers"),
        ({"G": np.array([None])}, "not a full array of numbers"),
        ({"delays_s": np.zeros(2)}, r"delays_s\) is \(3, 2, 1, 2\)"),
        ({"delays_s": np.zeros((2, 2))}, "a list of 1 to 128"),
        ({"delays_s": [-1e-9]}, "negative"),
        ({"H_d": np.ones((3, 2, 1, 2)), "delays_d_s": [0, -1]}, "gain in H_d for a path whose"),
        ({"delays_r_s": np.zeros((2, 5))}, r"delays_r_s of shape \(2, 5\).*for each device"),
    ],
)
def test_bad_arrays_are_named_with_their_fault(tmp_path, rng, change, message):
    arrays = {name: x for name, x in (links(rng) | change).items() if x is not None}
    with pytest.raises(SettingsError, match=f"scene.channel_file: .*h.npz .*{message}"):
        opened(write(tmp_path / "h.npz", "npz", arrays), np.ones(4))


@pytest.mark.parametrize("kind", ["npz", "h5", "v5", "v7.3"])
def test_a_file_that_is_cut_short_is_called_damaged(tmp_path, rng, kind):
    path = write(tmp_path / "links", kind, links(rng, (20,)))
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(SettingsError, match="damaged or cut short"):
        opened(path, np.ones(4))


@pytest.mark.parametrize("name", ["matlab-strings-v7.mat", "matlab-times-v7.mat"])
def test_links_are_found_behind_objects_that_matlab_wrote(tmp_path, rng, shared, name):
    arrays = links(rng)
    path = write(tmp_path / "h.mat", "v5", arrays)
    path.write_bytes((shared / "real" / name).read_bytes() + path.read_bytes()[128:])
    np.testing.assert_allclose(opened(path, np.ones(4)).truth()["G"], arrays["G"])


def test_the_integers_that_stand_for_a_matlab_object_are_not_taken_for_a_link(tmp_path, rng):
    path = write(tmp_path / "h.mat", "v7.3", links(rng) | {"G": np.ones((4, 2), np.uint32)})
    with h5py.File(path, "r+") as file:
        file["G"].attrs["MATLAB_class"] = np.bytes_("table")
    with pytest.raises(SettingsError, match="G that is not a full array"):
        opened(path, np.ones(4))


def test_other_bad_files_are_refused(tmp_path, rng):
    (tmp_path / "text").write_text("re,im\n")
    with h5py.File(tmp_path / "huge", "w") as file:
        file.create_dataset("H_d", (10**10, 3, 2, 1), complex, chunks=(1, 3, 2, 1))
    write(tmp_path / "nanoseconds", "npz", links(rng, taps=(2,)) | {"delays_s": [0, 50]})
    faults = {"absent": "cannot be read", "text": "not an .npz", "huge": "limit of 33,554,432"}
    for name, message in {**faults, "nanoseconds": "is in seconds"}.items():
        with pytest.raises(SettingsError, match=message):
            opened(tmp_path / name, np.ones(4))


def test_the_example_maps_sionnas_channels_onto_sionnas_own_result(
    tmp_path, rng, response, error_db
):
    sionna, torch = pytest.importorskip("sionna.phy.channel"), pytest.importorskip("torch")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sionna_channels.py"))
    sizes = (3, 1, 2, -6), (3, 1, 4, 0), (1, 4, 2, -6)
    taps, delays = zip(*(example["draw"](2, *size) for size in sizes), strict=True)
    example["save"](tmp_path / "tdl.npz", *taps, delays[0])
    frequencies = torch.tensor(CARRIERS * 2e7 / 64, dtype=torch.float32)

    def on_tones(a):  # Of the second round: (receiving antenna, sender, its antenna, tone).
        tau = torch.tensor(delays[0]).expand(-1, -1, a.shape[3], -1)
        return sionna.cir_to_ofdm_channel(frequencies, torch.tensor(a), tau)[
            1, 0, ..., 0, :
        ].numpy()

    direct, to_ris, from_ris = map(on_tones, taps)
    reflection = np.exp(2j * np.pi * rng.random(4))
    past = np.einsum("rmn,m,mn->rn", from_ris[:, 0], reflection, to_ris[:, 1, 0])
    channel = opened(tmp_path / "tdl.npz", reflection)
    channel.start(2, 0)
    assert error_db(response(channel, 1), (direct[:, 1, 0] + past).T) < -60


@pytest.mark.parametrize("kind", ["npz", "h5", "v5", "v7.3"])
def test_each_link_may_have_its_own_delays_with_absent_paths(
    tmp_path, rng, kind, response, error_db
):
    counts = {"H_d": 2, "H_r": 4, "G": 5}
    arrays = {name: links(rng, (2,), (taps,))[name] for name, taps in counts.items()}
    shapes = {"delays_d_s": (2, 3, 2), "delays_r_s": (3, 4), "delays_g_s": (2, 5)}
    delays = {name: rng.integers(0, 4, shape) / 2e7 for name, shape in shapes.items()}
    delays["delays_d_s"][1, 1, 0], arrays["H_d"][1, 1, ..., 0] = -1, 0
    delays["delays_g_s"][:, 4], arrays["G"][..., 4] = -1, 0

    def on_subcarriers(taps, delays_s):
        return taps @ np.exp(-2j * np.pi * np.outer(delays_s, CARRIERS * 2e7 / 64))

    direct = on_subcarriers(arrays["H_d"][1, 1, :, 0], delays["delays_d_s"][1, 1])
    to_ris = on_subcarriers(arrays["H_r"][1, 1, :, 0], delays["delays_r_s"][1])
    from_ris = on_subcarriers(arrays["G"][1].conj(), delays["delays_g_s"][1])
    channel = opened(write(tmp_path / "h.bin", kind, arrays | delays), np.ones(4))
    channel.start(2, 0)
    expected = direct + np.einsum("mrn,mn->rn", from_ris, to_ris)
    assert error_db(response(channel, 1), expected.T) < -50
