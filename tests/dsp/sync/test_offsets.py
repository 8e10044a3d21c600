import numpy as np
import pytest

from airfl.dsp.sync.offsets import Clock, beacon, find_beacon, measure
from airfl.dsp.waveform.frame import SYMBOL, WIDTH, Frame, demodulate
from airfl.dsp.waveform.resample import resample


@pytest.mark.parametrize("snr_db", [-10, 5, 25])
def test_frequency_and_channel_are_within_3_db_of_their_cramer_rao_bounds(on_air, rng, snr_db):
    frame, noise, rx = Frame.of_pilots(3, 16), 10 ** (-snr_db / 10), 2
    frequency_errors, channel_errors, claimed = [], [], []
    for _ in range(80):
        channels = np.exp(2j * np.pi * rng.random((3, rx)))
        frequency = rng.uniform(-2e-5, 2e-5)
        iq = on_air(frame, channels, noise=noise, lead=0)
        iq *= np.exp(2j * np.pi * frequency * (np.arange(iq.shape[1]) - frame.samples / 2))
        seen = measure(demodulate(iq, frame, 0)[0], frame, 1)
        frequency_errors.append(seen.frequency - frequency)
        channel_errors.append(seen.channel - channels[1])
        claimed.append(seen.frequency_std)
    # A stream's pilots carry as much energy as this many unit symbols, evenly over the frame.
    energy = frame.samples / SYMBOL * WIDTH / noise
    bound = 6 / ((2 * np.pi * frame.samples) ** 2 * rx * energy)
    assert 0.5 < np.mean(np.square(frequency_errors)) / bound < 2
    assert np.mean(np.square(claimed)) == pytest.approx(bound, rel=0.2)
    assert 0.5 < np.mean(np.abs(channel_errors) ** 2) * energy < 2


@pytest.mark.parametrize("frequency", [-0.12, 0, 0.0317, 0.12])
def test_the_beacon_gives_delay_and_frequency_at_0_db(gaussian, frequency):
    delay = 3456.37
    wave = resample(beacon()[None], -delay, 1, 12_000)
    iq = wave * np.exp(2j * np.pi * frequency * np.arange(12_000)) + gaussian(2, 12_000)
    _, found, seen = find_beacon(iq.astype(np.complex64))
    assert found == pytest.approx(delay, abs=0.05)
    assert seen.frequency == pytest.approx(frequency, abs=1e-5)


def test_precorrection_undoes_a_crystal_that_is_50_ppm_fast():
    error, carrier, origin, phase = 50e-6, 2400, 123.4, 0.7
    clock = Clock(origin, origin, error * carrier, carrier, phase)
    wanted = np.exp(2j * np.pi * 0.11 * np.arange(5000))[None]
    start, sent = clock.precorrect(wanted, arrival=1_000_000)
    since_origin = (start + np.arange(sent.shape[1])) / (1 + error)
    arrived = sent[0] * np.exp(1j * (phase + 2 * np.pi * error * carrier * since_origin))
    expected = np.exp(2j * np.pi * 0.11 * (origin + since_origin - 1_000_000))
    np.testing.assert_allclose(arrived[20:-20], expected[20:-20], atol=5e-3)
