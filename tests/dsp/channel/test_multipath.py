from functools import partial

import numpy as np
import pytest

from airfl.dsp.channel.flatness import measure_multipath
from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.channel.sounding import observe, pilot_burst
from airfl.dsp.receive.combining import designed_sum
from airfl.dsp.receive.rebuild import rebuild
from airfl.dsp.sync.detection import FrameError, find_frame
from airfl.dsp.sync.offsets import beacon, check_arrival, find_beacon, measure
from airfl.dsp.waveform.frame import CARRIERS, Frame, beamformed, demodulate, modulate
from airfl.dsp.waveform.multipath import BASIS, TERMS, denoise, path

FLAT, FULL, FRACTIONAL = [0], [0, 16], np.linspace(0.3, 9.4, 12)
COUNT, AIMED = 3000, 32
EVEN = np.ones((3, 48, 1))


def power(values):
    return np.mean(np.abs(values) ** 2)


def db(ratio):
    return 10 * np.log10(ratio)


def true_tones(paths, start):
    """Return (K, rx, tx, 48), with delays counted from `start`."""
    return paths.gains @ np.exp(-2j * np.pi * np.outer(AIMED + paths.delays - start, CARRIERS) / 64)


@pytest.fixture
def payload(rng, gaussian):
    def send(paths, beams=EVEN, data=None):
        frame = Frame.of_data(3 * beams.shape[-1], COUNT, wideband=beams.ndim == 3)
        data = gaussian(3, COUNT) if data is None else data
        bursts = {k: beamformed(frame, k, beams[k], data[k]) for k in range(3)}
        return paths.capture(bursts, rng), frame

    return send


@pytest.fixture
def sounding(rng):
    def send(rooms, wideband=True, sections=2):
        devices, _, tx, _ = rooms[0].gains.shape
        frame = Frame.of_pilots(devices * tx, sections, wideband)
        bursts = {k: pilot_burst(frame, k, tx) for k in range(devices)}
        return np.array([one.capture(bursts, rng) for one in rooms]), frame, range(devices), tx

    return send


def test_a_flat_burst_is_the_beam_times_one_wave(gaussian):
    frame, beam, data = Frame.of_data(3, 500), gaussian(2), gaussian(500)
    wanted = np.outer(beam.astype(np.complex64), modulate(frame, 1, data))
    np.testing.assert_array_equal(beamformed(frame, 1, beam, data), wanted)
    with pytest.raises(ValueError, match="precoder of shape"):
        beamformed(frame, 1, gaussian(48, 2), data)


@pytest.mark.parametrize("streams", [1, 3, 7, 64])
def test_wideband_streams_have_every_tone_to_themselves(streams):
    slots = Frame.of_pilots(streams, 1, wideband=True).slots
    assert (slots % 48 == np.arange(48)).all()
    assert len(np.unique(slots)) == 48 * streams


def test_wideband_pilots_have_unit_power_whatever_the_beam(gaussian):
    burst = beamformed(Frame.of_pilots(6, 8, wideband=True), 1, 0.1 * gaussian(48, 2))
    assert 2 * power(burst) == pytest.approx(1, rel=0.05)


def test_the_basis_is_orthonormal_and_as_small_as_can_hold_the_prefix(rng):
    paths = np.exp(-2j * np.pi * np.outer(rng.uniform(-8, 8, 2000), CARRIERS) / 64)
    np.testing.assert_allclose(BASIS @ BASIS.T, np.eye(TERMS), atol=1e-12)
    assert np.mean(np.abs(paths - paths @ BASIS.T @ BASIS) ** 2, axis=1).max() < 1e-5
    fewer = np.linalg.svd(paths, full_matrices=False)[2][: TERMS - 1]
    assert np.mean(np.abs(paths - paths @ fewer.conj().T @ fewer) ** 2, axis=1).max() > 1e-5


@pytest.mark.parametrize("delays", [[2.0], np.arange(-3, 4, 0.7)])
def test_denoising_nears_the_wiener_filter_that_knows_the_profile(gaussian, delays):
    steering = path(delays) / len(delays) ** 0.5
    true = gaussian(40, 4, len(delays)) @ steering
    tones, claimed = denoise(true @ BASIS.T + 0.3 * gaussian(40, 4, TERMS), 0.09)
    values = np.linalg.svd(steering, compute_uv=False) ** 2
    bound = np.sum(values * 0.09 / (values + 0.09)) / 48
    assert db(power(tones - true) / bound) < 1.5
    assert abs(db(power(tones - true) / claimed.mean())) < 1


def test_the_window_holds_a_strong_early_device_and_a_weak_late_one(bench, payload):
    gains = np.zeros((3, 2, 1, 3))
    gains[[0, 1, 2], :, :, [0, 1, 2]] = np.array([30, 10, 2])[:, None, None]
    iq, frame = payload(bench.Paths(gains, np.array([0, 3, 16])))
    assert find_frame(iq, frame, range(3)) == AIMED + 8
    with pytest.raises(FrameError, match="cuts it off"):
        find_frame(iq[:, AIMED + 20 :], frame, range(3))


@pytest.mark.parametrize("delays", [FULL, FRACTIONAL])
@pytest.mark.parametrize(("rx", "tx"), [(1, 1), (2, 2), (16, 1)])
def test_tracked_gains_err_as_much_as_they_say(room, payload, gaussian, delays, rx, tx):
    errors = []
    for _ in range(-(-6 // rx)):
        paths, beams = room(delays, 15, (3, rx, tx)), gaussian(3, 48, tx) / tx**0.5
        found = track(*payload(paths, beams), range(3), beams)
        true = np.einsum("krtn,knt->nrk", true_tones(paths, found.start), beams)
        seen = found.gains * found.turn[..., None, :, 8] * np.sqrt(found.noise)[:, None]
        errors.append((power(seen - true), found.error_var.mean(), found.noise.mean()))
    error, claimed, noise = np.mean(errors, axis=0)
    assert abs(db(error / claimed)) < 1.2
    assert noise == pytest.approx(1, abs=0.15)


def test_a_flat_channel_is_tracked_no_worse_by_wideband_frames(room, payload):
    def error(paths, beams):
        found = track(*payload(paths, beams), range(3))
        seen = found.gains * found.turn[..., None, :, 8] * np.sqrt(found.noise)[:, None]
        return power(seen - true_tones(paths, found.start)[:, :, 0].T)

    rooms = [room(FLAT, 15) for _ in range(6)]
    assert sum(error(one, EVEN) for one in rooms) < sum(error(one, EVEN[:, 0]) for one in rooms)


@pytest.mark.parametrize("lost", [1, 3, 80, 1520])
@pytest.mark.parametrize("where", [130, 3000, 5800])
def test_lost_samples_never_pass_for_a_wideband_frame(room, payload, lost, where):
    iq, frame = payload(room(FRACTIONAL, 20))
    iq = np.pad(np.delete(iq, slice(where, where + lost), axis=1), ((0, 0), (0, 1600)))
    with pytest.raises(FrameError):
        track(iq, frame, range(3))


@pytest.mark.parametrize(("gain", "delay"), [(0, 0), (5, 25)])
def test_a_device_that_is_silent_or_beyond_the_prefix_is_not_counted(bench, payload, gain, delay):
    gains = np.array([[20, 0], [0, gain], [20, 0]])[:, None, None]
    assert track(*payload(bench.Paths(gains, np.array([0, delay]))), range(3)).streams == (0, 2)


def test_an_earlier_combiner_works_once_its_lag_is_taken_out(room, payload, gaussian):
    paths, sent = room(FRACTIONAL, 30, (3, 4, 1)), gaussian(3, COUNT)
    found = track(*payload(paths, data=sent), range(3))
    earlier = true_tones(paths, found.start + 2.3)[:, :, 0].transpose(2, 0, 1)
    b = np.linalg.pinv(earlier).sum(axis=2).conj()
    assert found.lag(earlier) == pytest.approx(2.3, abs=0.005)
    total = designed_sum(found, b * path(found.lag(earlier))[:, None])[:COUNT]
    assert power(total - sent.sum(axis=0)) < 2 * 4 * power(b)


@pytest.mark.parametrize("rx", [1, 2, 16])
def test_rebuilding_exposes_only_the_two_faced_through_echoes(bench, room, payload, gaussian, rx):
    paths, decoded = room(FULL, 20, (3, rx, 1)), 0.8 * gaussian(COUNT) + 0.6 * gaussian(3, COUNT)
    beams = bench.design_precoders(paths.tones(), 0, 1)[0].swapaxes(0, 1)
    found = track(*payload(paths, beams, decoded * [[1], [-1], [1]]), range(3), beams)
    mismatch = rebuild(found, np.ones(3), dict(enumerate(decoded))).mismatch
    assert max(mismatch[0], mismatch[2]) < 0.01
    assert 2 < mismatch[1] < 4.4


def test_a_silent_tone_does_not_hide_what_a_device_added(room, payload, gaussian):
    beams, decoded = EVEN.copy(), gaussian(3, COUNT)
    beams[:, 5] = 0
    sent = decoded + gaussian(COUNT) * [[0], [1], [0]]
    found = track(*payload(room(FRACTIONAL, 20, (3, 4, 1)), beams, sent), range(3), beams)
    mismatch = rebuild(found, np.ones(3), dict(enumerate(decoded))).mismatch
    assert mismatch == pytest.approx({0: 0, 1: 1, 2: 0}, abs=0.15)


def test_a_faint_echo_is_not_blamed_on_alike_devices_with_one_antenna(bench, rng, gaussian):
    frame = Frame.of_data(3, COUNT, block_symbols=64, wideband=True)
    for _ in range(8):
        gains = np.exp(2j * np.pi * rng.random((3, 1, 1, 2))) * [
            [[[0.8, 0.2]]],
            [[[0.2, 0.8]]],
            [[[0.8, 0.2]]],
        ]
        paths = bench.Paths(gains, np.array([0, 12]))
        beams = bench.design_precoders(paths.tones(), 0, 1)[0].swapaxes(0, 1)
        sent = gaussian(COUNT) + 0.1 * gaussian(3, COUNT)
        iq = paths.capture({k: beamformed(frame, k, beams[k], sent[k]) for k in range(3)}, rng)
        found = rebuild(track(iq, frame, range(3), beams), np.ones(3), dict(enumerate(sent)))
        assert max(found.mismatch.values()) < 0.01


@pytest.mark.parametrize("start", [None, AIMED + 3])
def test_sounded_coefficients_have_white_noise_of_the_stated_variance(room, sounding, start):
    rooms = [room(FRACTIONAL, 10, (3, 2, 2)) for _ in range(16)]
    seen = observe(*sounding(rooms), start)
    true = np.array([true_tones(one, start or seen.start) for one in rooms]) @ BASIS.T
    errors = (seen.channels - true).reshape(-1, TERMS)
    # Each antenna has half the power, in 2 sections of 6 symbols.
    assert seen.variance == pytest.approx(2 / 12, rel=0.05)
    covariance = errors.T @ errors.conj() / len(errors)
    np.testing.assert_allclose(covariance / seen.variance, np.eye(TERMS), atol=0.3)


def test_a_slip_or_silence_in_wideband_sounding_is_noticed(room, sounding):
    iq, *rest = sounding([room([0, 1, 3], 15) for _ in range(12)])
    start = observe(iq, *rest).start
    with pytest.raises(FrameError, match="burst 7 is damaged"):
        observe(np.concatenate([iq[:6], np.roll(iq[6:], -1, axis=2)]), *rest)
    with pytest.raises(FrameError, match="no frame"):
        observe(*sounding([room(FLAT, -100)]), start)


@pytest.mark.parametrize("snr_db", [0, 20, 50])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 2)])
def test_a_flat_room_never_shows_echoes(room, sounding, rng, snr_db, shape):
    for delay in rng.uniform(0, 1, 8):
        assert not measure_multipath(
            *sounding([room([delay], snr_db, shape)], wideband=False)
        ).matter(0.0005)


def test_echoes_are_measured_against_the_channel_and_the_noise(bench, sounding, gaussian):
    gains = np.exp(1j * np.angle(gaussian(3, 4, 1, 2))) * [10, 2]
    found = measure_multipath(*sounding([bench.Paths(gains, np.array([0, 4]))] * 4, wideband=False))
    assert found.matter()
    assert found.over_channel == pytest.approx(4 / 104, rel=0.2)
    assert found.over_noise == pytest.approx(4, rel=0.2)


def test_the_beacons_frequency_holds_between_two_equal_paths(bench, rng):
    wave = np.pad(beacon(), 300)[None]
    for frequency in rng.uniform(-0.1, 0.1, 8):
        paths = bench.Paths(np.exp(2j * np.pi * rng.random((1, 1, 1, 2))), np.array(FULL))
        iq = paths.capture({0: wave * np.exp(2j * np.pi * frequency * np.arange(wave.size))}, rng)
        assert find_beacon(iq)[2].frequency == pytest.approx(frequency, abs=2e-5)


def test_a_wideband_probe_gives_the_middle_echo_and_a_frequency_near_its_bound(bench, rng):
    frame, errors = Frame.of_pilots(3, 16, wideband=True), []
    for frequency in rng.uniform(-1e-4, 1e-4, 16):
        gains = np.exp(2j * np.pi * rng.random((1, 2, 1, 2))) * [3, 1.5]
        turn = np.exp(2j * np.pi * frequency * np.arange(frame.samples))
        iq = bench.Paths(gains, np.array([-5.0, 7])).capture(
            {0: pilot_burst(frame, 0, 1) * turn}, rng
        )
        seen = measure(demodulate(iq, frame, AIMED)[0], frame, 0)
        assert seen.delay == pytest.approx(1, abs=0.3)
        errors.append(seen.frequency - frequency)
    energy = 2 * 11.25 * 16 * 3 * 48
    assert power(errors) < 2.5 * 6 / ((2 * np.pi * frame.samples) ** 2 * energy)


@pytest.mark.parametrize(("wideband", "late"), [(False, 3), (True, 12)])
def test_a_strong_echo_is_not_a_late_burst(bench, sounding, wideband, late):
    paths = bench.Paths(np.ones((3, 2, 1, 1)) * [7, 10], np.array([0, 6]))
    (iq,), frame, streams, _ = sounding([paths], wideband, sections=16)
    check_arrival(iq, frame, streams, AIMED)
    with pytest.raises(FrameError, match="off its time"):
        check_arrival(np.roll(iq, late + 1, axis=1), frame, streams, AIMED)


@pytest.mark.parametrize("kind", ["exponential", "tdl_a", "intel"])
def test_a_round_is_within_2_db_of_a_design_that_knows_each_tone(bench, request, rng, kind):
    draw = getattr(bench, kind)
    if kind == "tdl_a":
        pytest.importorskip("sionna")
    if kind == "intel":
        file = request.getfixturevalue("shared") / "real" / "intel5300-3x2-channels.npz"
        draw = partial(draw, file)
    paths = draw(rng)
    found = bench.play(paths, rng, sections=2, size=3000)
    assert db(found["tracked"] / bench.best_on_each_tone(paths.tones())) < 2
    assert abs(db(found["designed"] / found["predicted"])) < 2
    assert found["recovered"] == 3
    assert found["mismatch"] < 0.01


@pytest.mark.parametrize(("rx", "alike"), [(1, 0.9), (2, 0.9), (16, 0)])
def test_an_audit_recovers_every_update_through_deep_fades(bench, rng, rx, alike):
    gains = 4 * np.exp(2j * np.pi * rng.random((3, 1, 1, 2))) * np.ones((rx, 1, 1))
    gains *= np.exp(2j * np.pi * rng.random((3, rx, 1, 1)))  # All antennas share a device's nulls.
    found = bench.play(bench.Paths(gains, np.array(FULL)), rng, 2, size=1000, alike=alike)
    assert found["recovered"] == 3
    assert found["mismatch"] < 0.01
