"""The waveform and the receivers with many more streams than antennas."""

from dataclasses import replace

import numpy as np
import pytest

from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.receive.combining import combiners, soft_estimates
from airfl.dsp.receive.unmixing import Unmixing
from airfl.dsp.sync import multiuser
from airfl.dsp.waveform.frame import WIDTH, Frame, modulate


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def heard(rng, frame, streams, symbols, rx):
    """Return random channels, and the frame as tracked through them at 30 dB."""
    channels = gaussian(rng, rx, len(streams))
    waves = [modulate(frame, stream, row) for stream, row in zip(streams, symbols, strict=True)]
    iq = np.pad(channels @ waves, ((0, 0), (40, 40)))
    iq = (iq + 0.03 * gaussian(rng, *iq.shape)).astype(np.complex64)
    return channels, track(iq, frame, streams)


@pytest.mark.parametrize("streams", [33, 100, 256])
def test_a_crowds_pilots_are_orthogonal_span_the_band_and_take_few_symbols(streams):
    frame = Frame.of_pilots(streams, 1)
    assert len(np.unique(frame.slots)) == frame.slots.size
    assert frame.slots.max() < frame.pilot_symbols * WIDTH
    assert (np.sort(frame.slots % WIDTH // 8) == np.arange(6)).all()
    assert frame.pilot_symbols <= max(streams / 7, 8)


def test_a_frame_of_some_devices_gives_each_its_own_channel(rng):
    members = sorted(rng.choice(256, 40, replace=False).tolist())
    frame, senders = replace(Frame.of_data(40, 400), members=members), members[3:]
    channels, found = heard(rng, frame, senders, gaussian(rng, 37, 400), rx=4)
    assert found.streams == tuple(senders)
    gains = found.gains.mean(axis=(0, 1)) * found.turn.mean(axis=(0, 1, 3))
    np.testing.assert_allclose(gains * np.sqrt(found.noise)[:, None], channels, atol=0.02)


def test_a_crowds_combiners_are_those_of_the_textbook_formula(rng):
    gains = 5 * gaussian(rng, 4, 40)
    covariance = np.linalg.inv(gains.conj().T @ gains + 2 * np.eye(40))
    weights, error = combiners(gains, prior=2)
    np.testing.assert_allclose(weights, covariance @ gains.conj().T, atol=1e-6)
    np.testing.assert_allclose(error, np.diag(covariance).real, rtol=1e-4)


@pytest.fixture
def one_negated(rng):
    """Forty streams with a part in common, on 8 antennas. Stream 7 is sent negated."""
    common, own = gaussian(rng, 2000), gaussian(rng, 40, 2000)
    symbols = 0.6 * common + 0.8 * own
    sent = symbols * np.where(np.arange(40) == 7, -1, 1)[:, None]
    _, frame = heard(rng, Frame.of_data(40, 2000), list(range(40)), sent, rx=8)
    soft = soft_estimates(frame, np.ones(40)).symbols[:, :2000]
    return Unmixing.of(frame, np.ones(40), soft), common, own, symbols


def test_the_payload_alone_points_at_a_negated_stream(one_negated):
    unmixing, common, _, _ = one_negated
    parts, scores = unmixing.departures(common / np.vdot(common, common).real)
    assert scores.argmin() == 7
    assert parts.mean() == pytest.approx(0.6 * 38 / 40, abs=0.06)


def test_a_sample_is_checked_against_the_payload_though_the_others_are_unknown(one_negated):
    unmixing, _, own, symbols = one_negated
    rows = [2, 7, 11, 30]
    duals = own[rows] / np.sum(symbols[rows] * own[rows].conj(), axis=1).real[:, None]
    found, _ = unmixing.shortfalls(rows, duals, (symbols[rows] @ duals.conj().T).real)
    assert 1.5 < found[1] < 2
    assert not found[[0, 2, 3]].any()


def test_a_roll_call_finds_overlapping_transmitters_and_no_absent_one(rng):
    starts = dict(zip(range(0, 60, 2), rng.integers(3000, size=30).tolist(), strict=True))
    iq = gaussian(rng, 4, 3000 + multiuser.LENGTH)
    for number, start in starts.items():
        channel = np.exp(2j * np.pi * rng.random((4, 1)))
        iq[:, start : start + multiuser.LENGTH] += channel * multiuser.signature(number)
    assert multiuser.find_signatures(iq.astype(np.complex64), range(60)) == starts
