import numpy as np
import pytest

from airfl.hil import (
    Burst,
    Impairments,
    Radios,
    Scene,
    SettingsError,
    SoftwareChannel,
    StreamError,
    draw_channels,
    open_front_end,
)

QUIET = Scene(rx_antennas=4, noise_dbm=-180)


def channel_of(scene=QUIET, impairments=None, reflection=None, **radios):
    reflection = np.ones(6) if reflection is None else reflection
    settings = scene, impairments or Impairments(), Radios(**radios)
    return SoftwareChannel(*settings, len(reflection), lambda: reflection, 5)


def test_a_capture_is_the_papers_sum_under_the_acknowledged_pattern(rng, waveform):
    reflection = np.ones(6, complex)
    channel = channel_of(QUIET.model_copy(update={"power_dbm": 20}), reflection=reflection)
    channel.start(2, 0)
    reflection[:] = np.exp(2j * np.pi * rng.random(6))
    sent, now = [waveform(100, 2) for _ in range(3)], channel.now() + 32
    capture = channel.exchange({k: Burst(now, x) for k, x in enumerate(sent)}, now - 32, 164)
    drawn = draw_channels(QUIET, 6, 5, 2)
    links = drawn.H_d + drawn.G.conj().T @ np.diag(reflection) @ drawn.H_r
    expected = np.zeros((4, 164), complex)
    first = int(channel.arrival(0, now)) - (now - 32)
    expected[:, first : first + 100] = np.sqrt(0.1) * sum(map(np.matmul, links, sent))
    assert capture.iq.dtype == np.complex64
    assert np.abs(capture.iq - expected).max() < 1e-4 * np.abs(expected).max()


def test_noise_is_white_and_has_the_configured_power():
    channel = channel_of(Scene(rx_antennas=2), reflection=np.zeros(0))
    channel.start(1, 0)
    iq = channel.exchange({}, channel.now(), 50_000).iq * 1e11**0.5
    rows = np.vstack([iq[:, 1:], iq[:, :-1], iq[:, 1:].conj()])
    assert np.abs(rows @ rows.conj().T / 50_000 - np.eye(6)).max() < 0.02


@pytest.mark.parametrize("enabled", [False, True])
def test_offsets_are_unknown_but_within_the_declared_uncertainty(enabled):
    channel = channel_of(impairments=Impairments(enabled=enabled), mode="free-running")
    offsets = []
    for index in range(1, 60):
        channel.start(index, 0)
        offsets.append([channel.arrival(k, 10**7) - 10**7 for k in range(3)])
    assert 0.7 < np.abs(offsets).max() / channel.rig.uncertainty <= 1
    assert channel.rig.aligned == (np.ptp(offsets, axis=1).max() == 0) == (not enabled)


@pytest.mark.parametrize("enabled", [False, True])
def test_a_round_does_not_depend_on_earlier_ones_and_a_retry_keeps_its_fading(enabled, waveform):
    samples = waveform(200, 2)

    def play(channel, index, attempt):
        channel.start(index, attempt)
        now = channel.now() + 2 * channel.rig.uncertainty
        iq = channel.exchange({0: Burst(now, samples)}, int(channel.arrival(0, now)), 200).iq
        channel.change_gain(-7)
        return iq, channel.truth()["G"]

    fresh, used = (channel_of(Scene(), Impairments(enabled=enabled)) for _ in range(2))
    play(used, 1, 0)
    (expected, fading), (found, _) = play(fresh, 2, 0), play(used, 2, 0)
    assert np.array_equal(found, expected)
    retried, same_fading = play(used, 2, 1)
    assert np.array_equal(fading, same_fading)
    assert not np.array_equal(retried, expected)


def test_the_error_model_adds_independent_errors_on_the_air(waveform):
    channel = channel_of(Scene(rx_antennas=256, noise_dbm=-180), reflection=np.zeros(128))
    channel.start(1, 0)
    told, truth = channel.report(0.1), channel.truth()
    drawn = draw_channels(Scene(rx_antennas=256), 128, 5, 1)
    assert told.var_d == pytest.approx(0.1 * drawn.power_d)
    for name, variance in (("H_d", told.var_d), ("H_r", told.var_r), ("G", told.var_g)):
        estimate = getattr(told, name)
        error = truth[name] - estimate
        assert np.mean(np.abs(error) ** 2, axis=(-2, -1)) == pytest.approx(variance, rel=0.2)
        assert abs(np.vdot(error, estimate)) < 0.12 * np.linalg.norm(error) * np.linalg.norm(
            estimate
        )
    samples, now = waveform(50, 2), channel.now() + 32
    iq = channel.exchange({1: Burst(now, samples)}, int(channel.arrival(1, now)), 50).iq
    assert np.abs(iq - truth["H_d"][1] @ samples).max() < 1e-4 * np.abs(iq).max()


def test_a_burst_in_the_past_or_after_the_end_is_refused(waveform):
    with open_front_end(QUIET, Impairments(), Radios(), 0, lambda: np.zeros(0), 0) as channel:
        channel.start(1, 0)
        now = channel.now()
        channel.exchange({}, now, 500)
        with pytest.raises(StreamError, match="late"):
            channel.exchange({0: Burst(now, waveform(10, 2))}, channel.now(), 10)
    with pytest.raises(StreamError, match="not running"):
        channel.exchange({}, channel.now(), 10)


def test_sequential_mode_has_one_transmitter():
    assert channel_of(mode="sequential").start(1, 0) == {0}


def test_impairments_for_a_device_that_does_not_exist_are_refused():
    with pytest.raises(SettingsError, match="4 entries"):
        channel_of(impairments=Impairments(devices=[{}] * 4))
