"""Interference and unequal antennas, in the software channel and in the virtual lab."""

import json
import tarfile

import numpy as np
import pytest
from scipy.signal import welch

from airfl.hil import Impairments, Radios, Scene, SettingsError, SoftwareChannel, recording
from airfl.hil.settings import Interference

SCENE = Scene(devices=1, rx_antennas=3, tx_antennas=1, noise_dbm=-90)
NOISE_RMS = 1e-6
ALL = {"packet_duty": 0.5, "packet_kind": "mixed", "packet_db": 100, "tone_db": 100}
ALL |= {"tone_wander_hz": 500, "neighbour_db": 100, "neighbour_bandwidth": 0.3}


def opened(impairments, scene=SCENE, seed=1, key=(1, 0), **radios):
    channel = SoftwareChannel(scene, impairments, Radios(**radios), 0, None, seed)
    channel.start(*key)
    return channel


def listen(channel, count):
    """Return a silent capture, in units of the thermal noise."""
    return channel.exchange({}, channel.now(), count).iq / NOISE_RMS


def heard(count, seed=1, key=(1, 0), **interference):
    """Return a silent capture from a fixed index, whatever the streams' offsets."""
    channel = opened(Impairments(interference=interference), seed=seed, key=key)
    return channel.exchange({}, 100, count).iq / NOISE_RMS


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2, axis=-1))


def eigenvalues(iq):
    iq = iq.astype(complex)
    return np.linalg.eigvalsh(iq @ iq.conj().T / iq.shape[1])[::-1]


def runs(busy):
    """Return the first and last index of each whole run of True."""
    edges = np.flatnonzero(np.diff(busy))[int(busy[0]) :] + 1
    return edges[: len(edges) // 2 * 2].reshape(-1, 2)


def write_sigmf(folder, samples, **about):
    (folder / "band.sigmf-data").write_bytes(np.asarray(samples).tobytes())
    about = {f"core:{key}": value for key, value in ({"datatype": "cf32_le"} | about).items()}
    meta = {"global": {"core:version": "1.0.0"} | about, "captures": [], "annotations": []}
    (folder / "band.sigmf-meta").write_text(json.dumps(meta))
    return folder / "band.sigmf-meta"


def test_present_says_whether_any_interferer_is_on():
    assert not Interference(packet_db=50, tone_hz=1e3).present
    each = {"packet_duty": 0.1, "tone_db": 0, "neighbour_db": 0, "file": "x.sigmf"}
    assert all(Interference(**{key: value}).present for key, value in each.items())


@pytest.mark.parametrize("duty", [0.15, 3])
def test_packets_are_a_poisson_process_from_two_directions(duty):
    iq = heard(600_000, packet_duty=duty, packet_db=60, packet_s=(5e-5, 2.5e-4))
    assert np.mean(np.abs(iq[0]) > 10) == pytest.approx(1 - np.exp(-duty), abs=0.02)
    assert power_db(iq) == pytest.approx(60 + 10 * np.log10(duty), abs=0.5)
    _, second, third = eigenvalues(iq)
    assert second > 1000
    assert third == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("kind", "fourth_moment", "width"),
    [("wideband", 2, 0.9), ("narrowband", 2, 0.09), ("constant-envelope", 1, 0.08)],
)
def test_each_kind_of_packet_has_its_length_envelope_and_bandwidth(kind, fourth_moment, width):
    settings = {"packet_duty": 0.04, "packet_db": 100, "packet_s": (1e-3, 1e-3)}
    iq = heard(600_000, packet_kind=kind, **settings)[0] / 1e5
    spans = runs(np.abs(iq) > 1e-4)
    assert np.median(np.diff(spans)) == 1000
    packets = np.array([iq[first:last] for first, last in spans if last - first == 1000])
    assert np.mean(np.abs(packets) ** 2) == pytest.approx(1, rel=0.1)
    assert np.mean(np.abs(packets) ** 4) == pytest.approx(fourth_moment, rel=0.15)
    spectra = np.sort(welch(packets, nperseg=200, return_onesided=False, detrend=False)[1])
    within_90 = np.mean(np.cumsum(spectra, axis=1) > 0.1 * spectra.sum(axis=1, keepdims=True))
    assert within_90 == pytest.approx(width, rel=0.2)


def test_a_tone_has_its_level_and_frequency_and_wanders_smoothly():
    iq = heard(4000, tone_db=20, tone_hz=-123e3)
    found = np.mean(iq * np.exp(2j * np.pi * 0.123 * np.arange(4000)), axis=1)
    assert np.abs(found) == pytest.approx(10, rel=0.01)
    iq = listen(
        opened(
            Impairments(interference={"tone_db": 100, "tone_hz": 1e4, "tone_wander_hz": 300}),
            sample_rate_hz=1e5,
        ),
        400_000,
    )[0]
    hertz = np.angle(iq[1:] * iq[:-1].conj()) * 1e5 / (2 * np.pi)
    assert (hertz.mean(), hertz.std()) == pytest.approx((1e4, 300), abs=60)
    assert np.abs(np.diff(hertz)).max() < 3


@pytest.mark.parametrize("bandwidth", [1, 0.2])
def test_a_neighbour_is_steady_of_rank_one_and_of_its_bandwidth(bandwidth):
    iq = heard(200_000, neighbour_db=30, neighbour_bandwidth=bandwidth)
    assert eigenvalues(iq) == pytest.approx([3001, 1, 1], rel=0.03)
    by_place = np.mean(np.abs(iq[0, : 48 * 4096].reshape(48, 8, 512)) ** 2, axis=(0, 2))
    assert by_place == pytest.approx(1001, rel=0.07)
    spectrum = welch(iq[0], nperseg=200, return_onesided=False, detrend=False)[1]
    assert np.mean(spectrum > 500 / bandwidth) == pytest.approx(bandwidth, abs=0.011)


@pytest.mark.parametrize("fading", ["block", "room"])
@pytest.mark.parametrize("enabled", [False, True])
def test_interference_does_not_depend_on_how_time_is_cut(only, error_db, tmp_path, fading, enabled):
    file = write_sigmf(tmp_path, np.exp(1j * np.arange(777) ** 2).astype("<c8"))
    others = ALL | {"file": file, "file_db": 100}
    impairments = only(enabled=enabled, crystal_ppm=25, fractional_delay=True, interference=others)
    scene = SCENE.model_copy(update={"fading": fading})
    whole, cut = (opened(impairments, scene, mode="free-running") for _ in range(2))
    first = whole.now()
    expected = whole.exchange({}, first, 80_000).iq
    assert power_db(expected / NOISE_RMS) == pytest.approx(105.4, abs=0.5)
    for low, high in [(0, 1), (1, 4000), (4000, 4200), (9000, 80_000)]:
        assert error_db(cut.exchange({}, first + low, high - low).iq, expected[:, low:high]) < -80


def test_waveforms_follow_round_and_attempt_and_directions_only_the_seed(error_db):
    unbroken = opened(Impairments(interference=ALL))
    listen(unbroken, 5000)
    unbroken.start(2, 1)
    assert np.array_equal(
        unbroken.exchange({}, 100, 5000).iq / NOISE_RMS, heard(5000, key=(2, 1), **ALL)
    )
    keys = [(1, (1, 0)), (1, (1, 1)), (1, (2, 0)), (2, (1, 0))]
    first, *others = (heard(100, seed, key, neighbour_db=100) for seed, key in keys)
    assert min(error_db(one, first) for one in others) > 0
    same_way = [error_db(one / one[0], first / first[0]) < -60 for one in others]
    assert same_way == [True, True, False]


def test_interference_clips_the_adc(only):
    channel = opened(only(clipping=True, full_scale_dbm=-60, interference={"tone_db": 40}))
    capture = channel.exchange({}, channel.now(), 1000)
    assert capture.peak == 1
    assert np.abs(capture.iq.real).max() == pytest.approx(10**-4.5, rel=1e-4)


@pytest.mark.parametrize("kind", ["pluto", "usrp"])
def test_the_labs_tone_runs_on_across_buffers_and_captures(make_lab, connect, only, kind):
    others = {"tone_db": 50, "tone_hz": 101_300}
    impairments = only(full_scale_dbm=-30, interference=others, antenna_noise_db=(10, 20))
    scene, lab = make_lab(kind, [kind], impairments, {"noise_dbm": -90})
    rig, parts = connect(scene, lab), []
    rig.start(1, 0)
    for _ in range(2):
        index = rig.now() + np.arange(10_000)
        iq = rig.exchange({}, int(index[0]), 10_000).iq
        parts.append(iq * np.exp(-2j * np.pi * 0.1013 * index))
    still = np.hstack(parts)
    tone = still.mean(axis=1, keepdims=True)
    assert power_db(tone) - power_db(still - tone) == pytest.approx([40, 30], abs=0.3)


@pytest.mark.parametrize("fading", ["block", "room"])
@pytest.mark.parametrize("enabled", [False, True])
def test_an_antennas_gain_lies_before_its_noise(only, response, error_db, fading, enabled):
    scene = SCENE.model_copy(update={"fading": fading, "snr_db": 80})
    plain = opened(only(enabled=enabled), scene)
    unequal = only(enabled=enabled, antenna_gain_db=(-20, 6), antenna_noise_db=(0, 0, 12))
    channel = opened(unequal, scene)
    found = response(channel)
    assert error_db(found / [0.1, 10**0.3, 1], response(plain)) < -35
    assert error_db(found, channel.truth()["H_tones"][:, 0, :, 0]) < -35
    assert power_db(listen(channel, 20_000)) == pytest.approx([0, 0, 12], abs=0.15)


def test_the_truth_and_the_report_include_the_antennas_gains():
    plain, unequal = (
        SoftwareChannel(SCENE, Impairments(antenna_gain_db=db), Radios(), 4, lambda: [1] * 4, 1)
        for db in ((), (-20,))
    )
    for name, axes in (("H_d", (3, 1)), ("G", (3,))):
        gains = np.reshape([0.1, 1, 1], axes)
        np.testing.assert_allclose(unequal.truth()[name], gains * plain.truth()[name], 1e-6)
        told, untouched = (getattr(one.report(0), name) for one in (unequal, plain))
        np.testing.assert_allclose(told, gains * untouched, 1e-6)


@pytest.mark.parametrize("form", ["meta", "data", "archive"])
def test_a_recording_plays_in_a_loop_from_one_direction(tmp_path, rng, error_db, form):
    words = rng.integers(-2000, 2000, (500, 2, 2)).astype("<i2")
    file = write_sigmf(tmp_path, words, datatype="ci16_le", sample_rate=1e6, num_channels=2)
    if form == "archive":
        with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
            for suffix in (".sigmf-meta", ".sigmf-data"):
                archive.add(file.with_suffix(suffix), f"all/all{suffix}")
    named = {"meta": file, "data": file.with_suffix(".sigmf-data")}
    iq = heard(1500, file=named.get(form, tmp_path / "all.sigmf"), file_db=70)
    assert power_db(iq) == pytest.approx(70, abs=0.01)
    loop = words[:, 0] @ [1, 1j]
    shift = np.abs(np.fft.ifft(np.fft.fft(iq[0, :500]) * np.fft.fft(loop).conj())).argmax()
    expected = np.tile(np.roll(loop, shift), 3)
    assert (
        error_db(iq, np.outer(iq @ expected.conj() / np.vdot(expected, expected), expected)) < -65
    )


@pytest.mark.parametrize("rate_hz", [4e5, 2.5e6])
def test_a_recording_at_another_rate_keeps_its_frequencies(tmp_path, rate_hz):
    seconds = np.arange(2000) / rate_hz
    beyond = np.exp(2j * np.pi * 9e5 * seconds) if rate_hz > 1.8e6 else 0
    samples = (np.exp(2j * np.pi * 1e5 * seconds) + beyond).astype("<c8")
    iq = heard(8000, file=write_sigmf(tmp_path, samples, sample_rate=rate_hz), file_db=40)[0]
    assert abs(np.mean(iq * np.exp(-0.2j * np.pi * np.arange(8000)))) == pytest.approx(100, 0.005)


@pytest.mark.parametrize(
    ("samples", "about", "cause"),
    [
        ([], {}, "holds no samples"),
        ([0, 0], {}, "only zeros"),
        ([1, np.nan], {}, "not finite"),
        ([1, 1], {"datatype": "rf32_le"}, "needs I and Q"),
        ([1, 1], {"datatype": "cq7"}, "is not SigMF"),
        ([1, 1], {"sample_rate": "fast"}, "must be a number"),
        ([1, 1], {"sample_rate": 0}, "must be a number"),
        ([1, 1], {"sha512": "0" * 128}, "hash"),
        ([1, 1], {"dataset": "../other"}, "outside its folder"),
        ([1, 1], {"dataset": "other"}, "other cannot be read"),
        ([1] * 101, {}, "101 samples, past the limit of 100"),
        ([1] * 60, {"sample_rate": 5e5}, "120 samples once resampled"),
    ],
)
def test_a_bad_recording_is_refused_with_its_cause(tmp_path, monkeypatch, samples, about, cause):
    monkeypatch.setattr(recording, "MOST_SAMPLES", 100)
    with pytest.raises(SettingsError, match=f"interference.file: .*{cause}"):
        heard(1, file=write_sigmf(tmp_path, np.array(samples, "<c8"), **about))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("x.wav", "is not a .sigmf-meta"), ("x.sigmf", "damaged"), ("x.sigmf-meta", "damaged")],
)
def test_a_file_that_is_not_sigmf_is_refused(tmp_path, name, cause):
    (tmp_path / name).write_text("nothing of the kind")
    with pytest.raises(SettingsError, match=cause):
        heard(1, file=tmp_path / name)


def test_settings_that_do_not_fit_the_scene_are_refused():
    with pytest.raises(SettingsError, match="leaves 500000 Hz either side"):
        heard(1, tone_db=0, tone_hz=6e5)
    with pytest.raises(SettingsError, match=r"antenna_gain_db has 4 entries, but scene\.rx_ant"):
        opened(Impairments(antenna_gain_db=(0, 0, 0, 0)))
    with pytest.raises(ValueError, match="the shortest must come first"):
        Interference(packet_s=(1e-3, 1e-4))
