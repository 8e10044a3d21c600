import numpy as np
import pytest
from scipy.special import j0

from airfl.hil import Burst, Radios, Scene, SoftwareChannel

LINK = Scene(devices=1, rx_antennas=1, tx_antennas=1, noise_dbm=-180, snr_db=100)
TONES = np.array([-0.36, -0.2, 0.05, 0.31])


def started(impairments, mode="free-running", scene=LINK, index=1):
    channel = SoftwareChannel(scene, impairments, Radios(mode=mode), 0, None, 1)
    channel.start(index, 0)
    return channel


def through(channel, samples, transmitter=0):
    """Return what arrives of a burst, over the link's gain."""
    now = channel.now() + 2 * channel.rig.uncertainty
    burst = Burst(now, np.atleast_2d(samples))
    first = round(channel.arrival(transmitter, now))
    iq = channel.exchange({transmitter: burst}, first, len(samples)).iq
    return iq / channel.truth()["H_d"][transmitter]


def tones(times):
    return np.exp(2j * np.pi * np.multiply.outer(times, TONES)).mean(axis=-1)


def tone(frequency, count=4000):
    return np.exp(2j * np.pi * frequency * np.arange(count))


def level(samples, frequency):
    return np.mean((samples * tone(-frequency, samples.shape[-1]))[..., 500:3500], axis=-1)


def test_with_each_switch_off_a_burst_arrives_unchanged(only):
    assert through(started(only()), tone(0.3))[0] == pytest.approx(tone(0.3), abs=1e-4)


def test_one_crystal_moves_carrier_and_clock_and_phase_runs_on_between_exchanges(only):
    crystals = {"devices": [{"crystal_ppm": 25}], "receiver": {"crystal_ppm": -25}}
    channel = started(only(fractional_delay=True, late_start_s=0.01, turnaround_s=0.3, **crystals))
    offset = channel.truth()["offset_samples"][0]
    assert channel.truth()["carrier_offset_hz"] == pytest.approx([120e3])
    assert offset % 1
    gains = []
    for _ in range(2):
        first = channel.now() + 20_000
        own = first + np.arange(20_000)
        # The burst is shifted down by 120 kHz in advance, as the closed loop does.
        shifted = tones(own) * np.exp(-2j * np.pi * 0.12 * own / (1 + 25e-6))
        start = int(channel.arrival(0, first)) + 20
        iq = channel.exchange({0: Burst(first, shifted[None])}, start, 19_900).iq[0]
        expected = tones((start + np.arange(19_900) - offset) * (1 + 25e-6) / (1 - 25e-6))
        gains.append(np.vdot(expected, iq) / np.vdot(expected, expected))
        assert np.linalg.norm(iq / gains[-1] - expected) < 0.004 * np.linalg.norm(expected)
    assert gains[1] / gains[0] == pytest.approx(1, abs=1e-3)


def test_a_shared_reference_leaves_no_offset_and_free_crystals_fill_their_range(only):
    many = LINK.model_copy(update={"devices": 32})
    impairments = only(crystal_ppm=25, receiver={"crystal_ppm": 0})
    assert not started(impairments, "shared-reference", many).truth()["clock_error"].any()
    assert 20e-6 < np.abs(started(impairments, scene=many).truth()["clock_error"]).max() <= 25e-6


def test_a_free_links_phase_walks_by_the_stated_amount_in_17_ms(only):
    channel = started(only(phase_walk_deg=1.5, turnaround_s=0.017))
    phases = np.degrees([np.angle(through(channel, np.ones(1))[0, 0]) for _ in range(600)])
    assert np.diff(phases).std() == pytest.approx(1.5, rel=0.1)
    assert np.std(phases[4:] - phases[:-4]) == pytest.approx(3.0, rel=0.2)


def test_a_locked_links_phase_drifts_by_the_stated_amount_in_a_second(only):
    channel = started(only(phase_drift_deg=2.0, turnaround_s=1.0), "shared-reference")
    phases = np.degrees([np.angle(through(channel, np.ones(1))[0, 0]) for _ in range(400)])
    assert np.diff(phases).std() == pytest.approx(2.0, rel=0.12)


@pytest.mark.parametrize("mode", ["shared-reference", "free-running"])
def test_jitter_changes_the_phase_as_much_in_a_tenth_of_a_millisecond_as_in_ten(only, mode):
    phases = np.angle(through(started(only(phase_jitter_deg=1.0), mode), np.ones(100_000))[0], True)
    changes = [np.std(phases[lag:] - phases[:-lag]) for lag in (100, 1000, 10_000)]
    assert changes == pytest.approx([2**0.5] * 3, rel=0.06)


def test_spurs_stand_where_and_as_high_as_in_the_public_captures(only):
    noisy = only(phase_jitter_deg=1.0, phase_spurs=True)
    heard = np.array([through(started(noisy, index=n), np.ones(10_000))[0] for n in range(1, 101)])
    spectrum = np.mean(np.abs(np.fft.fft(heard) / 10_000) ** 2, axis=0)
    assert 10 * np.log10(spectrum[[35, 98]]) == pytest.approx([-41, -45], abs=1)
    assert np.angle(heard, True).std() == pytest.approx(1.0, rel=0.1)


@pytest.mark.parametrize("radio", ["devices", "receiver"])
def test_iq_imbalance_makes_images_as_strong_as_theory_says(only, radio):
    own = {"iq_gain_db": 0.5, "iq_phase_deg": 3}
    impairments = only(**{radio: [own] if radio == "devices" else own})
    heard = [through(started(impairments, index=n), tone(0.1)) for n in range(1, 150)]
    images = [abs(level(iq, -0.1) / level(iq, 0.1)) ** 2 for iq in heard]
    # A uniform draw has a third of its limit's square.
    expected = ((0.5 / 8.686) ** 2 + np.radians(3) ** 2) / 4 / 3
    assert np.mean(images) == pytest.approx(expected, rel=0.2)


def test_dc_offset_is_at_dc_and_a_carrier_leak_is_at_the_carrier_offset(only):
    channel = started(only(dc_offset=0.01, devices=[{"crystal_ppm": 10}]))
    iq = channel.exchange({}, channel.now(), 4000).iq[0]
    assert abs(level(iq, 0)) == pytest.approx(0.01 * 1e-7**0.5, rel=0.01)
    assert abs(level(iq, 0.024) / channel.truth()["H_d"][0, 0, 0]) == pytest.approx(0.04, rel=0.01)


def test_the_adc_clips_until_its_gain_is_lowered_and_then_adds_a_twelfth_of_a_step_squared(
    only, waveform
):
    impairments = only(full_scale_dbm=-100, receiver={"converter_bits": 12, "clipping": True})
    channel, samples = started(impairments), waveform(8000)

    def send():
        now = channel.now() + 64
        capture = channel.exchange({0: Burst(now, samples)}, int(channel.arrival(0, now)), 8000)
        return capture.peak, np.mean(np.abs(capture.iq - channel.truth()["H_d"][0] @ samples) ** 2)

    assert send()[0] == 1
    assert channel.change_gain(-39.8) == -40
    peak, error = send()
    assert 0.01 < peak < 0.9
    assert error == pytest.approx(2 * 1e-9 / 2048**2 / 12, rel=0.05)


def test_the_dac_clips_12_db_above_the_power_limit(only):
    heard = through(started(only(devices=[{"clipping": True}])), np.array([3.9, 8, -8j]))
    assert heard[0] == pytest.approx([3.9, 4, -4j], abs=1e-3)


def test_multipath_tilts_the_link_as_its_delay_spread_says(only):
    scene = LINK.model_copy(update={"rx_antennas": 256})
    channel = started(only(delay_spread_s=5e-8), scene=scene)
    links = channel.truth()["H_d"][0, :, 0]
    for frequency in (0, 0.3):
        change = links * (level(through(channel, tone(frequency)), frequency) - 1)
        expected = (2 * np.pi * frequency * 0.05) ** 2
        assert np.mean(np.abs(change) ** 2) / 1e-11 == pytest.approx(expected, rel=0.2, abs=1e-6)


def test_the_channel_ages_with_clarkes_correlation(only):
    scene = Scene(devices=8, rx_antennas=256, tx_antennas=1, snr_db=60, direct_fading="rayleigh")
    channel = started(only(doppler_hz=2.0, turnaround_s=0.1), scene=scene)
    heard = []
    for _ in range(3):
        assert through(channel, np.ones(1)) == pytest.approx(1, abs=0.1)
        heard.append(channel.truth()["H_d"])
    correlations = [
        np.vdot(heard[0], links).real / np.vdot(heard[0], heard[0]).real for links in heard
    ]
    assert correlations == pytest.approx(j0(2 * np.pi * 2.0 * np.array([0, 0.1, 0.2])), abs=0.06)


@pytest.mark.parametrize(("radio", "sign"), [("devices", 1), ("receiver", -1)])
def test_lost_samples_move_the_stream_without_a_word(only, waveform, locate, radio, sign):
    own = {"lost_samples_per_s": 5}
    channel = started(only(**{radio: [own] if radio == "devices" else own}))
    before = channel.arrival(0, 0)
    channel.exchange({}, channel.now(), 10**6)
    after = channel.arrival(0, 0)
    assert sign * (after - before) >= 16
    samples = waveform(300)[0]
    assert through(channel, samples)[0] == pytest.approx(samples, abs=1e-3)
