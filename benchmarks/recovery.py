"""Exact recovery by SIC when every stage has the paper's minimum SINR, 0.414.

Three devices send a payload and answer an audit on IQ, through the receiver that a run uses.
Their channels have random directions, and are scaled so that the true SINR of each stage is the
minimum. With the paper's one combiner they share a direction. The receiver is told no channel: it
takes that combiner and its decoding order from the payload's pilots.
"""

import argparse
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from airfl.control.messages.records import FrameCapture
from airfl.control.station.radio import harq
from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.coding import Encoder, choose_bits_per_symbol, symbols_needed
from airfl.dsp.receive.sic import FixedCombiner, stage_sinrs
from airfl.dsp.waveform.frame import OCCUPANCY, Frame, modulate
from airfl.dsp.waveform.payload import Codec

DEVICES = 3


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5


def channels_at(sinr, antennas, one_direction, rng):
    """Return channels (devices, rx) for unit noise, with that SINR when decoded in order."""
    rows = gaussian(rng, 1 if one_direction else DEVICES, antennas)
    rows = np.broadcast_to(rows, (DEVICES, antennas)).astype(complex)
    covariance = np.eye(antennas, dtype=complex)
    for row in rows[::-1]:
        row *= np.sqrt(sinr / np.vdot(row, np.linalg.solve(covariance, row)).real)
        covariance += np.outer(row, row.conj())
    return rows


def estimated_combiner(tracked):
    """Return the direction in which the most power seems to arrive, and the strongest first."""
    gains = tracked.gains.reshape(-1, *tracked.gains.shape[2:])
    direction = np.linalg.eigh(np.einsum("nik,njk->ij", gains, gains.conj()))[1][:, -1]
    power = np.sum(np.abs(direction.conj() @ gains) ** 2, axis=0)
    order = tuple(tracked.streams[k] for k in np.argsort(-power))
    return FixedCombiner(direction / np.sqrt(tracked.noise), order)


def trial(codec, sinr, antennas, mode, rng):
    """Return the updates recovered, those wrongly accepted, the symbols used, and the channels."""
    h = channels_at(sinr, antennas, mode == "paper", rng)
    levels = [codec.quantise(rng.standard_normal(codec.size), rng)[0] for _ in range(DEVICES)]

    def capture(frame, symbols):
        iq = gaussian(rng, antennas, frame.samples + 64) * np.float32(OCCUPANCY**-0.5)
        waves = np.stack([modulate(frame, k, data) for k, data in symbols.items()])
        start = rng.integers(64)
        iq[:, start : start + frame.samples] += h[list(symbols)].T.astype(np.complex64) @ waves
        return FrameCapture(frame, iq, np.array(list(symbols)))

    def request(messages, frame, canceller, _part):
        streams = {k: Encoder(one, codec.to_bits(levels[k])) for k, one in messages.items()}
        first = canceller.position
        heard = capture(
            frame, {k: one.symbols(first, frame.capacity) for k, one in streams.items()}
        )
        canceller.add(track(heard.iq, frame, list(messages)))
        return heard

    frame = Frame.of_data(DEVICES, codec.symbol_count)
    payload = capture(frame, {k: codec.symbols(one) for k, one in enumerate(levels)})
    tracked = track(payload.iq, frame, range(DEVICES))
    fixed = estimated_combiner(tracked) if mode == "paper" else None
    sinrs, layout = stage_sinrs(tracked, fixed), partial(Frame.of_data, DEVICES)
    done = harq.run_harq(sinrs, fixed, codec, 80 * codec.symbol_count, request, layout)
    right = sum(np.array_equal(one, levels[k]) for k, one in done.decoded.items())
    return right, len(done.decoded) - right, done.symbols, h


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=34, help="audits for each row")
    trials, sinr = parser.parse_args().trials, 2**0.5 - 1
    codec, rng = Codec(15_910, 5, "benchmark"), np.random.default_rng(0)
    print("antennas  SIC    recovered  wrong  symbols  over Shannon  over one at a time")
    for antennas in (1, 2, 16):
        for mode in ("mmse", "paper"):
            right, wrong, used, h = zip(
                *(trial(codec, sinr, antennas, mode, rng) for _ in range(trials)), strict=True
            )
            snrs = (np.abs(np.array(h)) ** 2).sum(axis=2).ravel()
            alone = sum(
                symbols_needed(codec.part_bits(), choose_bits_per_symbol(s), s) for s in snrs
            )
            shannon = codec.part_bits() / np.log2(1 + sinr)
            print(
                f"{antennas:8}  {mode:5}  {sum(right):5}/{DEVICES * trials:<3}  {sum(wrong):5}  "
                f"{np.mean(used):7.0f}  {np.mean(used) / shannon:12.2f}  {sum(used) / alone:18.2f}"
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
