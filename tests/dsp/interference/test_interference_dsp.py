"""Noise, tones and packets, on signals whose parts are known."""

import numpy as np
import pytest

from airfl.dsp.channel.compression import BACK_OFFS_DB, FRAME, measure_distortion
from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.channel.sounding import observe
from airfl.dsp.interference.noise import Silence
from airfl.dsp.interference.packets import PacketDetector, SymbolPowers, blank_packets, mend_pilots
from airfl.dsp.interference.tones import cancel_tones
from airfl.dsp.receive.combining import soft_estimates
from airfl.dsp.receive.retransmission import patch
from airfl.dsp.waveform.frame import CARRIERS, SYMBOL, WIDTH, Frame, modulate

DATA, LEAD = Frame.of_data(3, 3000), 400


def gaussian(rng, *shape):
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(np.complex64)


def received(frame, channels, data=None):
    """Three streams through flat channels (rx, 3), without noise."""
    data = [None] * 3 if data is None else data
    return (channels @ [modulate(frame, k, data[k]) for k in range(3)]).astype(np.complex64)


def db(value):
    return 10 * np.log10(value)


def test_white_noise_is_left_as_it_is(rng):
    for rx in (1, 2, 16):
        heard = Silence.of(gaussian(rng, rx, 4160) + 3)
        assert (heard.tones, heard.occupancy, heard.interferer_level()) == ([], 0, 0)
        assert heard.whitener() is None
        assert heard.spectrum_after(None) is None


@pytest.mark.parametrize("rx", [2, 32])
def test_a_neighbour_a_tone_and_packets_are_told_apart(rng, rx):
    count, ways = 32_000, np.exp(2j * np.pi * rng.random((3, rx, 1)))
    on = np.arange(count) % 4000 < 400
    iq = gaussian(rng, rx, count) + 10 * ways[0] * gaussian(rng, count)
    iq += 10 * ways[1] * np.exp(0.9j * np.arange(count)) + 100 * ways[2] * on * gaussian(rng, count)
    heard = Silence.of(iq.astype(np.complex64))
    assert heard.occupancy == pytest.approx(0.1, abs=0.01)
    assert [tone.frequency for tone in heard.tones] == pytest.approx([0.9 / 2 / np.pi], abs=1e-4)
    assert db(heard.interferer_level()) == pytest.approx(20, abs=1.5)
    W, true = heard.whitener(), np.eye(rx) + 100 * ways[0] @ ways[0].conj().T
    assert np.linalg.cond(W @ true @ W.conj().T) < 1.6


def test_a_noisy_antenna_is_no_interferer(rng):
    heard = Silence.of(gaussian(rng, 3, 8000) * np.float32([[1], [4], [1]]))
    assert heard.interferer_level() == 0
    assert db(heard.antenna_levels()) == pytest.approx([0, 12, 0], abs=0.5)


@pytest.mark.parametrize(
    ("phases", "most"),
    [
        (lambda n: [0.7 * n], 0.05),
        (lambda n: [2 * np.pi * 8 / 64 * n], 0.05),
        (lambda n: [0.7 * n, -1.1 * n, 0.72 * n], 0.3),
        (lambda n: [0.7 * n + 30 * np.sin(2 * np.pi * 1e-4 * n)], 0.5),
    ],
    ids=["steady", "on a subcarrier", "three", "wandering by 3 kHz"],
)
def test_tones_20_db_above_the_noise_end_below_it(rng, phases, most):
    signal = received(DATA, 10 * gaussian(rng, 2, 3), gaussian(rng, 3, DATA.capacity))
    clean = np.pad(signal, ((0, 0), (4160, 160)))
    clean += gaussian(rng, *clean.shape)
    waves = np.exp(1j * np.array(phases(np.arange(clean.shape[1]))))
    iq = (clean + 10 * np.exp(2j * np.pi * rng.random((2, len(waves)))) @ waves).astype("c8")
    known = [tone.frequency for tone in Silence.of(iq[:, :4160]).tones]
    iq, clean = iq[:, 4160 - LEAD :], clean[:, 4160 - LEAD :]
    rest, tones = cancel_tones(iq, LEAD, known, range(LEAD, LEAD + DATA.samples, SYMBOL))
    assert len(tones) == len(waves)
    assert np.mean(np.abs(rest - clean) ** 2) < most


PACKETS = {
    "wideband": lambda rng, n: gaussian(rng, n),
    "narrowband": lambda rng, n: np.convolve(gaussian(rng, n + 29), np.ones(30) / 30**0.5, "valid"),
    "constant envelope": lambda rng, n: np.exp(1j * np.cumsum(rng.choice([0.5, 0.9], n))),
    "a carrier on a subcarrier": lambda rng, n: np.exp(2j * np.pi * 8 / 64 * np.arange(n)),
}


@pytest.mark.parametrize("kind", PACKETS)
def test_just_the_symbols_under_a_packet_are_found(rng, kind):
    iq = received(DATA, 10 * gaussian(rng, 2, 3), gaussian(rng, 3, DATA.capacity))
    iq += gaussian(rng, *iq.shape)
    iq[:, 20 * SYMBOL + 30 : 27 * SYMBOL + 30] += 20 * PACKETS[kind](rng, 7 * SYMBOL)
    symbols, detector = iq.reshape(2, -1, SYMBOL), PacketDetector.trained(gaussian(rng, 2, 52, 80))
    powers = SymbolPowers.of(symbols)
    hit = detector.hits(symbols, powers, detector.leakage(powers), np.zeros(2, bool))
    assert np.flatnonzero(hit).tolist() == list(range(20, 28))


def test_mended_pilots_give_the_channel_and_too_few_clean_ones_are_refused(rng):
    frame, channels = Frame.of_pilots(3, 6), gaussian(rng, 2, 3)
    iq = received(frame, channels) + 0.01 * gaussian(rng, 2, frame.samples)
    symbols, hit = iq.reshape(2, -1, SYMBOL), np.isin(np.arange(12), range(3, 8))
    symbols[:, hit] += 30 * gaussian(rng, 2, 5, SYMBOL)
    assert mend_pilots(symbols, hit, frame)
    seen = observe(np.pad(iq, ((0, 0), (8, 8)))[None], frame, range(3), 1)
    assert pytest.approx(channels, abs=0.005) == seen.channels[0, ..., 0].T
    assert not mend_pilots(symbols, np.arange(12) > 1, frame)


def test_blanking_takes_a_packet_and_leaves_a_burst(rng):
    iq = gaussian(rng, 2, 12_000)
    iq[:, 3000:7600] += 10 * gaussian(rng, 2, 4600)
    assert blank_packets(iq, 4600) is iq
    iq[:, 4000:4500] += 100 * gaussian(rng, 2, 500)
    blanked = np.flatnonzero(blank_packets(iq, 4600)[0] == 0)
    assert (blanked[0], blanked[-1]) == pytest.approx((4000, 4500), abs=64)


def test_symbols_that_are_sent_again_through_a_moved_channel_give_the_same_estimates(rng):
    first, data = 30 * gaussian(rng, 4, 3), gaussian(rng, 3, DATA.capacity)
    rows, short = np.array([5, 40]), Frame.of_data(3, 2 * WIDTH)
    resent = data.reshape(3, -1, WIDTH)[:, rows].reshape(3, -1)
    frames = [
        track(np.pad(iq + gaussian(rng, *iq.shape), ((0, 0), (8, 8))), frame, range(3))
        for frame, channels, sent in (
            (DATA, first, data),
            (short, first * np.exp([0.5j, 1j, 2j]), resent),
        )
        for iq in [received(frame, channels, sent)]
    ]
    frames[0].data[...] = 0
    patch(frames[0], rows, frames[1], np.arange(2), np.ones(3))
    found = soft_estimates(frames[0], np.ones(3)).symbols.reshape(3, -1, WIDTH)[:, rows]
    assert np.mean(np.abs(found.reshape(3, -1) - resent) ** 2) < 0.005


def test_noise_on_a_few_subcarriers_is_nulled_only_there(rng):
    channels, data = 10 * gaussian(rng, 2, 3), gaussian(rng, 3, DATA.capacity)
    channels[:, 2] = 0
    count, way = DATA.samples + 16, np.array([[1], [-1]])

    def noise(count):
        narrow = np.abs(np.fft.fftfreq(count) - 0.2) < 0.03
        wave = np.fft.ifft(gaussian(rng, count) * narrow, norm="ortho")
        return (gaussian(rng, 2, count) + 15 * way * wave).astype(np.complex64)

    heard = Silence.of(noise(32_000))
    W = heard.whitener()
    iq = W @ (np.pad(received(DATA, channels, data), ((0, 0), (8, 8))) + noise(count))
    flat = track(iq.astype(np.complex64), DATA, range(2))
    errors = [
        np.mean(np.abs(soft_estimates(frame, np.ones(2)).symbols - data[:2]) ** 2)
        for frame in (flat, flat.in_noise(heard.spectrum_after(W)))
    ]
    assert errors[1] < errors[0] / 1.25


def rapp(samples, saturation_db, am_pm=0.0):
    level = np.abs(samples) ** 2 / 10 ** (saturation_db / 10)
    return samples / (1 + level**2) ** 0.25 * np.exp(1j * am_pm * level / (1 + level))


def measured(rng, wave, snr_db):
    channel = 10 ** (snr_db / 20) * np.array([[1], [1j]])
    iq = np.pad(channel * wave, ((0, 0), (8, 8)))
    return measure_distortion(iq + gaussian(rng, *iq.shape), 8, np.zeros(16, bool), 0.75)


@pytest.mark.parametrize("am_pm", [0.0, 0.6])
def test_one_burst_gives_the_distortion_at_each_back_off(rng, am_pm):
    distortion, _ = measured(rng, rapp(modulate(FRAME, 0), 3, am_pm), 35)
    for back_off_db in (0, 3, 6):
        sent = gaussian(rng, 100_000) * 10 ** (-back_off_db / 20)
        out = rapp(sent, 3, am_pm)
        true = np.vdot(out, out).real * np.vdot(sent, sent).real / abs(np.vdot(sent, out)) ** 2 - 1
        found = distortion[back_off_db == BACK_OFFS_DB]
        assert db(found) == pytest.approx(db(true), abs=2.5)


def test_multipath_and_phase_noise_are_not_taken_for_compression(rng):
    wave = np.convolve(modulate(FRAME, 0), [1, 0.5j, 0.3])[: FRAME.samples]
    wave = wave * np.exp(0.002j * np.cumsum(rng.normal(size=len(wave))))
    distortion, snr = measured(rng, wave, 40)
    assert not distortion.any()
    assert db(snr) == pytest.approx(40 + db(2 * 1.34 / 0.75), abs=0.7)


def test_a_droop_that_all_links_share_does_not_bias_their_gains(rng):
    frame, channels = Frame.of_pilots(3, 2), gaussian(rng, 2, 3)
    iq = [np.convolve(row, [0.03, 0.94, 0.03], "same") for row in received(frame, channels)]
    iq = np.pad(iq, ((0, 0), (8, 8))) + 0.001 * gaussian(rng, 2, frame.samples + 16)
    seen = observe(iq[None].astype(np.complex64), frame, range(3), 1)
    mean_gain = np.mean(0.94 + 0.06 * np.cos(2 * np.pi * CARRIERS / 64))
    assert pytest.approx(mean_gain * channels, abs=5e-4) == seen.channels[0, ..., 0].T
    assert seen.noise == pytest.approx(0.75e-6, rel=0.3)
