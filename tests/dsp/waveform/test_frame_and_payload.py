import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfl.dsp.sync.detection import FrameError, find_frame
from airfl.dsp.sync.offsets import beacon, find_beacon
from airfl.dsp.waveform.frame import Frame, demodulate, modulate, serialise, spread
from airfl.dsp.waveform.payload import Codec
from airfl.dsp.waveform.resample import resample

FRAMES = [Frame.of_pilots(1, 2), Frame.of_pilots(6, 2), Frame.of_data(3, 2000)]


@given(streams=st.integers(1, 40), count=st.integers(1, 3000), spacing=st.integers(1, 20))
def test_data_and_pilots_survive_the_round_trip(streams, count, spacing):
    frame = Frame.of_data(streams, count, spacing)
    sent = np.exp(1j * np.arange(count) ** 2)
    raw, data = demodulate(modulate(frame, streams - 1, sent)[None], frame, 0)
    np.testing.assert_allclose(serialise(data)[0, :count], sent, atol=1e-4)
    np.testing.assert_allclose(data, spread(frame, sent[None]), atol=1e-4)
    np.testing.assert_allclose(raw[0, :, -1], 1, atol=1e-4)
    np.testing.assert_allclose(raw[0, :, :-1], 0, atol=1e-4)


def test_a_burst_has_unit_power(gaussian):
    frame = Frame.of_data(3, 7680)
    assert np.mean(np.abs(modulate(frame, 1, gaussian(7680))) ** 2) == pytest.approx(1, rel=0.04)


def test_resampling_matches_the_analytic_signal(rng):
    tones = rng.uniform(-0.375, 0.375, 30)

    def signal(times):
        return np.exp(2j * np.pi * np.outer(times, tones)).sum(axis=1)

    found = resample(signal(np.arange(1200))[None], 20.37, 1.0001, 1000)[0]
    wanted = signal(20.37 + 1.0001 * np.arange(1000))
    assert np.linalg.norm(found - wanted) ** 2 < 1e-5 * np.linalg.norm(wanted) ** 2


@pytest.mark.parametrize("lead", [0, 7, 20_000])
@pytest.mark.parametrize(("rx", "noise"), [(1, 3.0), (16, 30.0)])
def test_a_weak_frame_is_found_at_its_own_sample(on_air, gaussian, lead, rx, noise):
    frame = FRAMES[2]
    channels = np.exp(1j * np.angle(gaussian(3, rx)))
    iq = on_air(frame, channels, gaussian(3, 2000), noise, lead) + 5
    assert find_frame(iq, frame, range(3)) == lead


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("rx", [1, 8])
def test_silence_noise_tones_and_spikes_hold_no_frame(gaussian, frame, rx):
    n = np.arange(10_000)
    tones = [np.exp(2j * np.pi * f * n) for f in (0, 3 / 64, -17 / 64, 0.1234)]
    for signal in [0 * n, 1e3 * (n == 4000), gaussian(len(n)), *tones]:
        for noise in (0, 0.03, 1):
            iq = np.outer(gaussian(rx), signal) + noise * gaussian(rx, len(n))
            with pytest.raises(FrameError, match="found no frame"):
                find_frame(iq.astype(np.complex64), frame, range(frame.streams))
            with pytest.raises(FrameError, match="found no frame"):
                find_beacon(iq.astype(np.complex64))


def test_a_real_radios_noise_holds_no_frame(shared):
    with h5py.File(shared / "real" / "b210-noise-digital-rf.h5") as file:
        raw = file["rf_data"][:]
    iq = (raw["r"] + 1j * raw["i"]).T.astype(np.complex64)
    for frame in FRAMES:
        with pytest.raises(FrameError, match="found no frame"):
            find_frame(iq, frame, range(frame.streams))
    with pytest.raises(FrameError, match="found no frame"):
        find_beacon(iq)
    iq[0, 3000 : 3000 + len(beacon())] += iq[0, 1:].std() * beacon()
    assert find_beacon(iq)[1] == pytest.approx(3000, abs=0.1)


def test_a_frame_that_is_cut_off_is_refused(on_air, gaussian):
    iq = on_air(FRAMES[2], gaussian(3, 2), noise=0.01, lead=200)
    with pytest.raises(FrameError, match="cuts it off"):
        find_frame(iq[:, :-50], FRAMES[2], range(3))
    with pytest.raises(FrameError, match="has 500 samples"):
        find_frame(iq[:, :500], FRAMES[2], range(3))


@given(size=st.integers(1, 500), bits=st.integers(3, 14))
def test_levels_survive_being_turned_into_bits(size, bits):
    codec, rng = Codec(size, bits, "key"), np.random.default_rng(size)
    levels, _ = codec.quantise(rng.normal(size=size), rng)
    assert len(codec.to_bits(levels)) == codec.part_bits()
    np.testing.assert_array_equal(codec.from_bits(codec.to_bits(levels)), levels)


def test_symbols_add_as_their_vectors_do_and_rounding_has_no_bias(rng):
    codec, vector = Codec(1001, 3, "key"), rng.normal(size=1001)
    draws = [codec.quantise(vector, rng) for _ in range(400)]
    total = sum(scale * codec.symbols(levels) for levels, scale in draws)
    one_draw = (8 / 7) ** 2 / 6 * vector.var()
    assert np.mean((codec.vector(total) / 400 - vector) ** 2) == pytest.approx(
        one_draw / 400, rel=0.2
    )


def test_an_update_with_a_few_large_values_does_not_clip_the_converter(rng):
    vector = rng.normal(size=16_000) * np.where(np.arange(16_000) > 15_800, 30, 1)
    codec = Codec(len(vector), 5, "key")
    symbols = codec.symbols(codec.quantise(vector, rng)[0])
    wave = modulate(Frame.of_data(3, len(symbols)), 0, symbols)
    assert np.mean(np.abs(symbols) ** 2) == pytest.approx(1, rel=0.02)
    assert np.abs(wave).max() < 4
