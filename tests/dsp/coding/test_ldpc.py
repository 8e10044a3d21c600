from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from airfl.dsp.coding.ldpc import LIFTING_SETS, Ldpc


@pytest.fixture(scope="module")
def sionna():
    return pytest.importorskip("sionna.phy.fec.ldpc")


def bpsk_llrs(codewords, snr_db, rng):
    snr = 10 ** (snr_db / 10)
    return 2 * snr * (1 - 2.0 * codewords + rng.normal(size=codewords.shape) / np.sqrt(snr))


@pytest.mark.parametrize(
    ("graph", "k", "n"),
    [
        (1, 8448, 25344),
        (1, 1000, 1100),
        (1, 2200, 6600),
        (2, 3840, 19200),
        (2, 12, 60),
        *((2, k, 3 * k) for k in (192, 193, 560, 561, 640, 641)),
    ],
)
def test_encoder_matches_sionna_bit_for_bit(sionna, rng, graph, k, n):
    import torch

    bits = rng.integers(0, 2, (3, k), dtype=np.uint8)
    expected = sionna.LDPC5GEncoder(k, n, bg=f"bg{graph}")(torch.tensor(bits).float())
    np.testing.assert_array_equal(Ldpc(k, graph).encode(bits)[:, :n], expected.numpy())


@pytest.mark.parametrize(("graph", "info_columns"), [(1, 22), (2, 10)])
def test_every_lifting_size_satisfies_sionnas_copy_of_the_tables(sionna, rng, graph, info_columns):
    path = Path(find_spec(sionna.__name__).origin).parent / "codes" / f"5G_bg{graph}.csv"
    table = np.genfromtxt(path, delimiter=";", skip_header=2, filling_values=0).astype(int)
    table[:, 0] = np.maximum.accumulate(table[:, 0])
    assert len(LIFTING_SETS) == 51
    for z, lifting_set in LIFTING_SETS.items():
        # On base graph 2, short blocks use fewer columns.
        used = info_columns if graph == 1 or z > 64 else 8 if z > 32 else 6
        code = Ldpc(used * z, graph)
        assert code.z == z
        bits = rng.integers(0, 2, (1, code.k), dtype=np.uint8)
        sent = code.encode(bits)[0]
        fillers = np.zeros(info_columns * z - code.k, np.uint8)
        word = np.concatenate([bits[0], fillers, sent[code.k - 2 * z :]]).reshape(-1, z)
        lanes = (np.arange(z) + table[:, 2 + lifting_set, None]) % z
        checks = np.zeros((table[-1, 0] + 1, z), np.uint8)
        np.bitwise_xor.at(checks, table[:, 0], word[table[:, 1, None], lanes])
        assert not checks.any(), z
        np.testing.assert_array_equal(code.decode(bpsk_llrs(sent, 6, rng)), bits[0])


@pytest.mark.parametrize(("graph", "k", "n", "snr_db"), [(2, 100, 500, -4), (1, 330, 440, 3.8)])
def test_decoder_with_0_2_db_more_loses_no_more_than_sionna(sionna, rng, graph, k, n, snr_db):
    import torch

    code = Ldpc(k, graph)
    bits = rng.integers(0, 2, (80, k), dtype=np.uint8)
    sent = code.encode(bits)[:, :n]
    theirs, ours = (bpsk_llrs(sent, db, np.random.default_rng(1)) for db in (snr_db, snr_db + 0.2))
    decoder = sionna.LDPC5GDecoder(sionna.LDPC5GEncoder(k, n, bg=f"bg{graph}"), num_iter=50)
    their_losses = (decoder(torch.tensor(-theirs).float()).numpy() != bits).any(axis=1).sum()
    our_losses = sum(not np.array_equal(code.decode(x), u) for x, u in zip(ours, bits, strict=True))
    assert 8 <= their_losses <= 60
    assert our_losses <= their_losses


@pytest.mark.parametrize(("snr_db", "decoded"), [(-4, 20), (-5.3, 0)])
def test_rate_one_fifth_decodes_at_minus_4_db_and_not_past_capacity(rng, snr_db, decoded):
    code = Ldpc(3840, 2)
    bits = rng.integers(0, 2, (20, code.k), dtype=np.uint8)
    results = [code.decode(llrs) for llrs in bpsk_llrs(code.encode(bits), snr_db, rng)]
    assert sum(map(np.array_equal, results, bits)) == decoded
    assert sum(result is not None for result in results) == decoded


def test_checks_overrule_a_few_bits_that_are_certain_and_wrong(rng):
    code = Ldpc(3840, 2)
    bits = rng.integers(0, 2, (1, code.k), dtype=np.uint8)
    llrs = np.where(code.encode(bits)[0, :9000], -np.inf, np.inf)
    llrs[rng.choice(len(llrs), 30, replace=False)] *= -1
    np.testing.assert_array_equal(code.decode(llrs), bits[0])


@pytest.mark.parametrize("k", [12, 40, 3840])
def test_no_information_does_not_decode_to_the_all_zero_word(k):
    code = Ldpc(k, 2)
    assert code.decode(np.zeros(code.length)) is None


def test_sizes_outside_the_standard_are_refused():
    with pytest.raises(ValueError, match="12 to 3840"):
        Ldpc(3841, 2)
    with pytest.raises(ValueError, match="at most"):
        Ldpc(3840, 2).decode(np.zeros(19201))
