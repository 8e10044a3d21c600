"""The LDPC decoder beside Sionna's, and the transport's air time beside Shannon's limit.

Both decoders get the same noisy blocks, 50 iterations and one core, at the SNR where ours loses
one block in five. The gap is the extra SNR at which ours loses as many blocks as Sionna's does.
"""

import argparse
import time

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from threadpoolctl import threadpool_limits

from airfl.dsp import coding
from airfl.dsp.coding.ldpc import Ldpc

# Base graph, information bits, coded bits, bits in a symbol.
CODES = [(2, 3840, 19200, 2), (2, 3840, 5760, 4), (1, 8448, 16896, 2), (2, 500, 1500, 2)]
SINRS_DB = [-12, -3.83, 0, 10, 20, 30]
MESSAGE_BITS = 64_000
SIONNA_BATCH = 8


def unit_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def compare(graph, k, n, order, blocks, rng):
    code = Ldpc(k, graph)
    bits = rng.integers(0, 2, (blocks, k), dtype=np.uint8)
    sent = coding.modulate(code.encode(bits)[:, :n], order)
    noise = unit_noise(rng, *sent.shape)

    def llrs(snr_db, block=slice(None)):
        variance = 10 ** (-snr_db / 10)
        return coding.demodulate(sent[block] + np.sqrt(variance) * noise[block], variance, order)

    def least_snr_db(block):
        low, high = -10.0, 20.0
        while high - low > 0.004:
            middle = (low + high) / 2
            passed = np.array_equal(code.decode(llrs(middle, block)), bits[block])
            low, high = (low, middle) if passed else (middle, high)
        return high

    thresholds = [least_snr_db(block) for block in range(blocks)]
    snr_db = np.quantile(thresholds, 0.8)
    received = llrs(snr_db)
    start = time.process_time()
    ours = [code.decode(block) for block in received]
    our_s = time.process_time() - start

    decoder = LDPC5GDecoder(LDPC5GEncoder(k, n, bg=f"bg{graph}"), num_iter=50)
    start = time.process_time()
    with torch.no_grad():
        # Sionna's LLRs have the other sign.
        theirs = torch.cat([decoder(-part) for part in torch.tensor(received).split(SIONNA_BATCH)])
    their_s = time.process_time() - start

    our_bler = 1 - np.mean([np.array_equal(*pair) for pair in zip(ours, bits, strict=True)])
    their_bler = (theirs.numpy() != bits).any(axis=1).mean()
    gap_db = np.quantile(thresholds, 1 - their_bler) - snr_db
    # With no errors on its side, Sionna's lead can only be bounded from below.
    gap = f"{'>' if their_bler == 0 else ''}{gap_db:+.2f}"
    megabits = blocks * k / 1e6
    print(
        f"{graph:>2} {k:>5} {k / n:>5.2f} {2**order:>4} {snr_db:>7.2f} {our_bler:>5.2f} "
        f"{their_bler:>7.2f} {gap:>7} {megabits / our_s:>7.2f} {megabits / their_s:>7.4f} "
        f"{their_s / our_s:>8.0f}x",
        flush=True,
    )


def transport(sinr_db, messages, rng):
    sinr = 10 ** (sinr_db / 10)
    order = coding.choose_bits_per_symbol(sinr)
    count = coding.symbols_needed(MESSAGE_BITS, order, sinr)
    recovered, seconds = 0, 0.0
    for key in range(messages):
        message = coding.Message(MESSAGE_BITS, order, key)
        bits = rng.integers(0, 2, MESSAGE_BITS, dtype=np.uint8)
        received = coding.Encoder(message, bits).symbols(0, count)
        received += unit_noise(rng, count) / np.sqrt(sinr)
        start = time.process_time()
        recovered += np.array_equal(coding.Decoder(message).attempt(received, 1 / sinr), bits)
        seconds += time.process_time() - start
    print(
        f"{sinr_db:>7.2f} {2**order:>4} {count:>8} "
        f"{MESSAGE_BITS / count / np.log2(1 + sinr):>11.3f} {recovered / messages:>10.2f} "
        f"{1e3 * seconds / messages:>10.1f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=64, help="code blocks for each code")
    parser.add_argument("--messages", type=int, default=50, help="messages at each SINR")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        print("BG     k  rate  QAM  SNR dB  BLER  Sionna  gap dB  Mbit/s  Sionna  speed-up")
        for code in CODES:
            compare(*code, arguments.blocks, rng)
        print("\nSINR dB  QAM  symbols  of Shannon  first try  decode ms")
        for sinr_db in SINRS_DB:
            transport(sinr_db, arguments.messages, rng)


if __name__ == "__main__":
    main()
