import numpy as np
import pytest

from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.coding import Encoder, Message
from airfl.dsp.receive.combining import designed_sum, soft_estimates
from airfl.dsp.receive.rebuild import rebuild
from airfl.dsp.receive.sic import Canceller, FixedCombiner, stage_sinrs
from airfl.dsp.sync.detection import FrameError
from airfl.dsp.waveform.frame import Frame, modulate

FRAME = Frame.of_data(3, 7680)
ONES = np.ones(3)


def power(values):
    return np.mean(np.abs(values) ** 2, axis=-1)


@pytest.mark.parametrize("rx", [1, 2, 16])
def test_both_combiners_reach_the_mmse_of_theory(on_air, gaussian, rx):
    h, sent, noise = gaussian(3, rx), gaussian(3, 7680), 0.05
    frame = track(on_air(FRAME, h, sent, noise), FRAME, range(3))
    errors = np.linalg.inv(h.conj() @ h.T / noise + np.eye(3))
    b = np.linalg.solve(h.T @ h.conj() + noise * np.eye(rx), h.sum(axis=0))
    soft = soft_estimates(frame, ONES)
    for total in (soft.symbols.sum(axis=0), designed_sum(frame, b)):
        assert power(total - sent.sum(axis=0)) == pytest.approx(errors.sum().real, rel=0.07)
    np.testing.assert_allclose(power(soft.symbols - sent), np.diag(errors).real, rtol=0.07)
    np.testing.assert_allclose(soft.error_var, np.diag(errors).real, rtol=0.1)


def test_the_tracked_combiner_follows_each_devices_drift_and_echo(gaussian):
    h, sent = gaussian(3, 4), gaussian(3, 7680)
    waves = np.stack([np.pad(modulate(FRAME, k, sent[k]), 40) for k in range(3)])
    waves = waves * np.exp(2j * np.pi * np.outer([4e-5, -6e-5, 1e-5], np.arange(waves.shape[1])))
    iq = h.T @ waves + 0.05 * gaussian(4, 3) @ np.roll(waves, 1, axis=1)
    frame = track((iq + 0.03 * gaussian(*iq.shape)).astype(np.complex64), FRAME, range(3))
    assert power(soft_estimates(frame, ONES).symbols - sent).max() < 3e-3


@pytest.mark.parametrize("lost", [1, 3, 80, 1440])
@pytest.mark.parametrize("where", [300, 7000, 14_300])
def test_lost_samples_never_pass_for_a_frame(on_air, gaussian, lost, where):
    iq = on_air(FRAME, gaussian(3, 2), gaussian(3, 7680), 0.1)
    iq = np.pad(np.delete(iq, slice(where, where + lost), axis=1), ((0, 0), (0, 2000)))
    with pytest.raises(FrameError):
        track(iq, FRAME, range(3))


def test_a_slow_fade_is_not_taken_for_lost_samples(on_air, gaussian):
    frame = Frame.of_data(3, 20_000, block_symbols=4)
    iq = on_air(frame, gaussian(3, 2), gaussian(3, 20_000), 0.01)
    assert track(iq * np.linspace(1, 0.4, iq.shape[1], dtype="f4"), frame, range(3)).streams == (
        0,
        1,
        2,
    )


@pytest.mark.parametrize(("gain", "slip"), [(0, 0), (1, 1), (1, 4), (1, 30)])
def test_a_device_that_is_silent_or_out_of_step_is_not_counted(gaussian, gain, slip):
    waves = np.stack([np.pad(modulate(FRAME, k, gaussian(7680)), 40) for k in range(3)])
    waves[1] = gain * np.roll(waves[1], slip)
    iq = np.exp(1j * np.angle(gaussian(4, 3))) @ waves + 0.1 * gaussian(4, waves.shape[1])
    assert track(iq.astype(np.complex64), FRAME, range(3)).streams == (0, 2)


def test_stage_sinrs_match_the_papers_formula_and_the_sum_capacity(on_air, gaussian):
    h, f = gaussian(3, 2) * np.array([[3], [2], [1]]), gaussian(2)
    frame = track(on_air(FRAME, h, gaussian(3, 7680), 0.1), FRAME, range(3))
    p, floor = np.abs(h @ f.conj()) ** 2, 0.1 * np.vdot(f, f).real
    wanted = {2: p[2] / (p[0] + p[1] + floor), 0: p[0] / (p[1] + floor), 1: p[1] / floor}
    assert stage_sinrs(frame, FixedCombiner(f, (2, 0, 1))) == pytest.approx(wanted, rel=0.1)
    capacity = np.linalg.slogdet(np.eye(2) + h.T @ h.conj() / 0.1)[1]
    assert np.log1p(list(stage_sinrs(frame, None).values())).sum() == pytest.approx(capacity, 0.02)


@pytest.mark.parametrize("fixed", [None, FixedCombiner(np.ones(1), (0, 1, 2))])
def test_a_device_that_sends_garbage_is_not_recovered_and_not_cancelled(
    on_air, rng, gaussian, fixed
):
    messages = {k: Message(2000, 2, k) for k in range(3)}
    bits = rng.integers(0, 2, (3, 2000), dtype=np.uint8)
    sent = [Encoder(messages[k], bits[k]).symbols(0, 7680) for k in range(3)]
    sent[1] = gaussian(7680)
    canceller = Canceller(messages, fixed)
    canceller.add(track(on_air(FRAME, np.array([[6.0], [3], [0.5]]), sent, 0.01), FRAME, range(3)))
    # Device 2 would be at 14 dB behind a cancelled device 1, and is at -16 dB beneath it.
    assert canceller.pending == [1, 2]
    np.testing.assert_array_equal(canceller.decoded[0], bits[0])


def test_each_cancellation_uncovers_the_next_device(on_air, rng):
    messages = {k: Message(2000, 2, k) for k in range(3)}
    bits = rng.integers(0, 2, (3, 2000), dtype=np.uint8)
    sent = [Encoder(messages[k], bits[k]).symbols(0, 7680) for k in range(3)]
    canceller = Canceller(messages, None)
    canceller.add(track(on_air(FRAME, np.array([[1.0], [4], [2]]), sent, 0.01), FRAME, range(3)))
    assert list(canceller.decoded) == [1, 2, 0]
    np.testing.assert_array_equal([canceller.decoded[k] for k in range(3)], bits)
    # Device 1 is decoded first, and is shown with the other two cancelled all the same.
    errors = [power(canceller.constellations()[k] - sent[k][:384]) for k in (0, 1)]
    np.testing.assert_allclose(errors, [[20, 0.01, 0], [5 / 16, 0.01 / 16, 0]], rtol=0.25)


@pytest.mark.parametrize("rx", [1, 2, 16])
@pytest.mark.parametrize("lie", ["none", "flipped", "boosted", "foreign"])
def test_rebuilding_the_payload_exposes_only_the_two_faced(on_air, gaussian, rx, lie):
    decoded = 0.8 * gaussian(7680) + 0.6 * gaussian(3, 7680)  # Honest updates are alike.
    sent = decoded.copy()
    sent[1] = {"none": 1, "flipped": -1, "boosted": 3, "foreign": 0}[lie] * decoded[1]
    sent[1] += (lie == "foreign") * gaussian(7680)
    h = np.exp(1j * np.angle(gaussian(3, rx))) * np.array([[1.4], [1], [1]])
    found = rebuild(
        track(on_air(FRAME, h, sent, 0.1), FRAME, range(3)), ONES, dict(enumerate(decoded))
    )
    assert [k for k, value in found.mismatch.items() if value > 0.25] == [1] * (lie != "none")
    assert (found.residual < 1.2) == (lie == "none")


@pytest.mark.parametrize("sections", [2, 11])
def test_a_flat_frame_states_the_error_of_its_channel_estimate(on_air, gaussian, sections):
    frame, measured, stated = Frame(3, 2, 4, sections), [], []
    for _ in range(40):
        h = gaussian(3, 8)
        found = track(on_air(frame, h, gaussian(3, frame.capacity), 0.1), frame, range(3))
        # Each device's phase is estimated apart from its gains, so it is no part of their error.
        gains = found.gains * np.sqrt(found.noise)[:, None]
        gains = gains * np.exp(-1j * np.angle(np.einsum("bnrk,kr->k", gains, h.conj())))
        measured.append(np.mean(np.abs(gains - h.T) ** 2))
        stated.append(found.error_var.mean() * found.noise.mean())
    assert abs(10 * np.log10(np.mean(stated) / np.mean(measured))) < 3
