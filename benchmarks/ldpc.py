"""The LDPC decoder beside Sionna's, and the transport's air time beside Shannon's limit.

Both decoders get the same noisy blocks and one core, at the SNR where ours loses one block in five.
Sionna's always runs 50 iterations. Ours is timed as airfl runs it, stopping when a block is decoded
or hopeless, and with all 50. The gap is the extra SNR at which ours, stopping early, loses as many
blocks as Sionna's does.

The shares of Shannon's limit count the bits that were decoded. "Planned" sends the length that
`symbols_needed` gives and counts nothing for a failure. "Shortest" stops each message as soon as it
decodes, which takes feedback without delay.
"""

import argparse
import time
from types import FunctionType
from unittest import mock

import numba
import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from threadpoolctl import threadpool_limits

from airfl.dsp import coding
from airfl.dsp.coding import ldpc
from airfl.dsp.coding.ldpc import Ldpc

# Base graph, information bits, coded bits, bits in a symbol.
CODES = [(2, 3840, 19200, 2), (2, 3840, 5760, 4), (1, 8448, 16896, 2), (2, 500, 1500, 2)]
SINRS_DB = [-12, -3.83, 0, 10, 20, 30]
MESSAGE_BITS = 64_000
SIONNA_BATCH = 8


def unit_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def without_early_stopping(kernel):
    """Return the decoder's own loop, compiled so that it neither accepts a block nor gives up."""
    names = kernel.py_func.__globals__
    changes = {"_core_holds": numba.njit(lambda *_: False), "_PATIENCE": 2**30}
    if missing := changes.keys() - set(kernel.py_func.__code__.co_names):
        raise SystemExit(f"The decoder no longer stops by {', '.join(missing)}.")
    options = {key: value for key, value in kernel.targetoptions.items() if key != "nopython"}
    return numba.njit(**options)(FunctionType(kernel.py_func.__code__, names | changes))


def decode_all(code, received):
    """Return each block's bits or None, and the CPU time that they took."""
    code.decode(received[0])  # This compiles.
    start = time.process_time()
    decoded = [code.decode(block) for block in received]
    return decoded, time.process_time() - start


def compare(graph, k, n, order, blocks, unstopped, rng):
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
    ours, our_s = decode_all(code, received)
    with mock.patch.object(ldpc, "propagate", unstopped):
        _, full_s = decode_all(code, received)

    decoder = LDPC5GDecoder(LDPC5GEncoder(k, n, bg=f"bg{graph}"), num_iter=50)
    with torch.no_grad():
        decoder(-torch.tensor(received[:1]))  # Its first call is not timed either.
        start = time.process_time()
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
        f"{their_bler:>7.2f} {gap:>7} {megabits / our_s:>7.2f} {megabits / full_s:>7.2f} "
        f"{megabits / their_s:>7.4f} {their_s / our_s:>7.0f}x {their_s / full_s:>6.0f}x",
        flush=True,
    )


def transport(sinr_db, messages, rng):
    sinr = 10 ** (sinr_db / 10)
    order = coding.choose_bits_per_symbol(sinr)
    count = coding.symbols_needed(MESSAGE_BITS, order, sinr)
    shannon = MESSAGE_BITS / np.log2(1 + sinr)
    lengths = np.ceil(shannon * np.arange(1, 2, 0.005)).astype(int)
    recovered, shortest, seconds = 0, [], 0.0
    for key in range(messages):
        message = coding.Message(MESSAGE_BITS, order, key)
        bits = rng.integers(0, 2, MESSAGE_BITS, dtype=np.uint8)
        received = coding.Encoder(message, bits).symbols(0, max(count, lengths[-1]))
        received += unit_noise(rng, len(received)) / np.sqrt(sinr)
        start = time.process_time()
        first_try = coding.Decoder(message).attempt(received[:count], 1 / sinr)
        seconds += time.process_time() - start
        recovered += np.array_equal(first_try, bits)
        decoder = coding.Decoder(message)
        enough = (
            n for n in lengths if np.array_equal(decoder.attempt(received[:n], 1 / sinr), bits)
        )
        shortest.append(next(enough, np.inf))
    print(
        f"{sinr_db:>7.2f} {2**order:>4} {count:>8} {recovered / messages:>10.2f} "
        f"{1e3 * seconds / messages:>10.1f} {recovered / messages * shannon / count:>8.3f} "
        f"{shannon / np.mean(shortest):>9.3f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=64, help="code blocks for each code")
    parser.add_argument("--messages", type=int, default=50, help="messages at each SINR")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rng, unstopped = np.random.default_rng(0), without_early_stopping(ldpc.propagate)
    with threadpool_limits(1):
        print(f"{'Mbit/s':>59}{'speed-up':>25}")
        speeds = "  early  all 50  Sionna    early  all 50"
        print("BG     k  rate  QAM  SNR dB  BLER  Sionna  gap dB", speeds)
        for code in CODES:
            compare(*code, arguments.blocks, unstopped, rng)
        print(f"\n{'of Shannon':>60}")
        print("SINR dB  QAM  symbols  first try  decode ms  planned  shortest")
        for sinr_db in SINRS_DB:
            transport(sinr_db, arguments.messages, rng)


if __name__ == "__main__":
    main()
