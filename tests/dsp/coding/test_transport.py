import hashlib

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from airfl.dsp.coding import (
    Decoder,
    Encoder,
    Message,
    choose_bits_per_symbol,
    symbols_needed,
    transport,
)

orders = st.sampled_from([2, 4, 6, 8])


def random_bits(count, seed=0):
    return np.random.default_rng(seed).integers(0, 2, count, dtype=np.uint8)


def heard(message, bits, count, sinr, rng):
    noise = rng.normal(size=2 * count).view(complex) / np.sqrt(2 * sinr)
    return Encoder(message, bits).symbols(0, count) + noise


@given(st.integers(1, 20_000), orders, st.integers())
@example(1, 8, 0)
@example(3792, 2, 0)
@example(3793, 6, -1)
def test_any_message_survives_a_clean_channel(bit_count, order, key):
    message, bits = Message(bit_count, order, key), random_bits(bit_count)
    symbols = Encoder(message, bits).symbols(0, 2 * symbols_needed(bit_count, order, np.inf))
    np.testing.assert_array_equal(Decoder(message).attempt(symbols, 0), bits)


@given(orders, st.integers(0, 60_000), st.integers(0, 20_000))
@example(2, 0, 0)
@example(2, 7, 0)
def test_any_piece_of_the_stream_equals_that_slice_of_the_whole(order, first, count):
    encoder = Encoder(Message(8000, order, 3), random_bits(8000))
    piece = encoder.symbols(first, count)
    assert piece.dtype == np.complex64
    np.testing.assert_array_equal(piece, encoder.symbols(0, first + count + 5)[first:-5])


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_equal_bits_under_two_keys_are_white_and_uncorrelated_however_far_in(order):
    zeros = np.zeros(500, np.uint8)
    a, b = (Encoder(Message(500, order, key), zeros).symbols(10**20, 40_000) for key in (0, 1))
    assert np.mean(abs(a) ** 2) == pytest.approx(1, abs=0.02)
    for other in (a, b):
        correlation = np.fft.ifft(np.fft.fft(a) * np.fft.fft(other).conj()) / len(a)
        assert abs(correlation[int(other is a) :]).max() < 0.025


def test_stream_is_the_one_that_stored_captures_hold():
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128(b"bits").digest(1000), np.uint8))
    streams = [Encoder(Message(8000, order, 7), bits).symbols(0, 90_000) for order in (2, 4, 6, 8)]
    grid = np.rint(20 * np.concatenate(streams).view(np.float32)).astype(np.int8)
    assert hashlib.sha256(grid.tobytes()).hexdigest()[:16] == "b745c54094c9f144"


@pytest.mark.parametrize(
    ("sinr_db", "efficiency"), [(-12, 0.7), (-3.83, 0.8), (0, 0.8), (10, 0.8), (20, 0.8), (30, 0.7)]
)
def test_symbols_needed_is_usually_enough_and_not_far_above_shannon(rng, sinr_db, efficiency):
    sinr, bits = 10 ** (sinr_db / 10), random_bits(30_000)
    order = choose_bits_per_symbol(sinr)
    count = symbols_needed(len(bits), order, sinr)
    assert efficiency < len(bits) / count / np.log2(1 + sinr) < 1
    enough = wasteful = 0
    for key in range(8):
        message = Message(len(bits), order, key)
        symbols, decoder = heard(message, bits, count, sinr, rng), Decoder(message)
        wasteful += decoder.attempt(symbols[: int(0.9 * count)], 1 / sinr) is not None
        enough += np.array_equal(decoder.attempt(symbols, 1 / sinr), bits)
    assert enough >= 6
    assert wasteful <= 1


@pytest.mark.parametrize("order", [4, 6, 8])
def test_dense_constellation_at_a_low_sinr_decodes_once_repeats_reach_strong_places(rng, order):
    message, bits, sinr = Message(3000, order, 0), random_bits(3000), 0.1
    symbols = heard(message, bits, int(1.7 * 3000 / np.log2(1 + sinr)), sinr, rng)
    np.testing.assert_array_equal(Decoder(message).attempt(symbols, 1 / sinr), bits)


def test_erased_symbols_cost_only_their_share(rng):
    message, bits = Message(20_000, 4, 0), random_bits(20_000)
    count = int(1.25 * symbols_needed(len(bits), 4, 4))
    symbols, variances = heard(message, bits, count, 4, rng), np.full(count, 1 / 4)
    lost = slice(count // 5, count * 3 // 10)
    symbols[lost], variances[lost] = 100, np.inf
    np.testing.assert_array_equal(Decoder(message).attempt(symbols, variances), bits)


def test_blocks_that_passed_are_remembered():
    message, bits = Message(7000, 2, 0), random_bits(7000)
    assert message.blocks == 2
    symbols, decoder = Encoder(message, bits).symbols(0, 6000), Decoder(message)
    assert decoder.attempt(symbols, np.tile([0.01, np.inf], 3000)) is None
    np.testing.assert_array_equal(decoder.attempt(symbols, np.tile([np.inf, 0.01], 3000)), bits)


@pytest.mark.parametrize("order", [2, 8])
@pytest.mark.parametrize("bit_count", [1, 100, 5000])
def test_silence_noise_and_other_keys_are_never_accepted(rng, order, bit_count):
    message, zeros = Message(bit_count, order, 0), np.zeros(bit_count, np.uint8)
    count = 3 * symbols_needed(bit_count, order, 100)
    strangers = [Encoder(Message(bit_count, order, 1), zeros).symbols(0, count)]
    noises = [rng.normal(size=2 * count).view(complex) for _ in range(10)]
    for symbols in (np.zeros(0), np.zeros(count), np.full(count, np.nan), *strangers, *noises):
        for variance in (0, 0.01, 1, np.inf):
            assert Decoder(message).attempt(symbols, variance) is None


def test_all_zero_codeword_fails_its_crc(monkeypatch):
    monkeypatch.setattr(transport.Ldpc, "decode", lambda code, llrs: np.zeros(code.k, np.uint8))
    assert Decoder(Message(100, 2, 0)).attempt(np.ones(500), 1) is None


def test_valid_blocks_of_two_messages_are_refused_and_then_forgotten():
    message, bits = Message(7000, 2, 0), random_bits(7000)
    honest, spliced = (Encoder(message, u).symbols(0, 6000) for u in (bits, 1 - bits))
    spliced[1::2] = honest[1::2]
    decoder = Decoder(message)
    assert decoder.attempt(spliced, 0.01) is None
    np.testing.assert_array_equal(decoder.attempt(honest, 0.01), bits)


def test_constellation_grows_with_the_sinr():
    chosen = [choose_bits_per_symbol(sinr) for sinr in [0, *np.logspace(-6, 5, 100), np.inf]]
    assert chosen == sorted(chosen)
    assert set(chosen) == {2, 4, 6, 8}


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="bit_count"):
        Message(0, 2, 0)
    with pytest.raises(TypeError, match="key"):
        Message(8, 2, 0.5)
    with pytest.raises(ValueError, match=r"shape \(8,\)"):
        Encoder(Message(8, 2, 0), random_bits(9))
    with pytest.raises(ValueError, match="sinr"):
        symbols_needed(8, 2, 0)
