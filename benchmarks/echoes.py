"""A round on echoing channels: wideband pilots, estimate, design, payload and audit.

Three devices with one antenna each send to two antennas. The MSE is given in dB above that of
`solve` on each tone of the true channel, and above `design_precoders` on it, which also shares each
device's power out over the tones. Give --measured a file of Intel 5300 channels to add those.
"""

import argparse
import time
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from airfl.control.messages.records import FrameCapture
from airfl.control.station.radio import harq
from airfl.dsp.channel.pilot_aided import track
from airfl.dsp.channel.sounding import observe, pilot_burst
from airfl.dsp.coding import Encoder
from airfl.dsp.receive.combining import designed_sum, soft_estimates
from airfl.dsp.receive.rebuild import rebuild
from airfl.dsp.receive.sic import stage_sinrs
from airfl.dsp.waveform.frame import FFT_SIZE, OCCUPANCY, Frame, beamformed
from airfl.dsp.waveform.multipath import denoise, path
from airfl.dsp.waveform.payload import Codec
from airfl.optimizer import Problem, solve
from airfl.optimizer.aggregation.wideband import design_precoders

DEVICES, ANTENNAS, MARGIN = 3, 2, 32
INTEL_TONES = np.r_[-28:-1:2, -1, 1:28:2, 28]


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


@dataclass(frozen=True)
class Paths:
    """Gains (K, rx, tx, paths) at delays in samples. A data symbol meets noise of power 1."""

    gains: np.ndarray
    delays: np.ndarray

    def tones(self):
        return np.moveaxis(self.gains @ path(self.delays), -1, 0)

    def capture(self, bursts, rng):
        size = scipy.fft.next_fast_len(next(iter(bursts.values())).shape[1] + 2 * MARGIN)
        turns = np.exp(-2j * np.pi * np.outer(MARGIN + self.delays, scipy.fft.fftfreq(size)))
        spectrum = sum(
            ((self.gains[k] @ turns) * scipy.fft.fft(x, size)).sum(axis=1)
            for k, x in bursts.items()
        )
        noise = gaussian(rng, *spectrum.shape) / OCCUPANCY**0.5
        return (scipy.fft.ifft(spectrum) + noise).astype(np.complex64)


def exponential(rng, snr_db=30, spread=1.0, shape=(DEVICES, ANTENNAS, 1), taps=7):
    """Return whole-sample echoes that die away, the first with a line of sight."""
    profile = np.exp(-np.arange(taps) / spread)
    gains = gaussian(rng, *shape, taps)
    gains[..., 0] = (gains[..., 0] + 2**0.5 * np.exp(2j * np.pi * rng.random(shape))) / 3**0.5
    return Paths(gains * np.sqrt(10 ** (snr_db / 10) * profile / profile.sum()), np.arange(taps))


def tdl_a(rng, snr_db=30):
    """Return Sionna's TDL-A with a spread of 50 ns, at 20 MS/s."""
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import TDL

    config.seed = int(rng.integers(2**31))
    gains, delays = TDL("A", 50e-9, 2.4e9, num_rx_ant=ANTENNAS)(DEVICES, 1, 20e6)
    return Paths(
        gains.numpy()[:, 0, :, 0, :, :, 0] * 10 ** (snr_db / 20), delays[0].numpy().ravel() * 20e6
    )


def intel(file, rng):
    """Return paths fitted to three measured packets, each at its own SNR and timed by its peak."""
    with np.load(file) as stored:
        packets = rng.permutation(stored["H"])[:DEVICES]
    seen = np.stack([one[:, :ANTENNAS, k % 2].T for k, one in enumerate(packets)])

    def at(delays):
        return np.exp(-2j * np.pi * np.outer(delays, INTEL_TONES) / FFT_SIZE)

    offsets, delays = np.arange(-16, 16), np.arange(-5, 11.1, 0.5)
    peaks = offsets[(np.abs(seen @ at(-offsets).T) ** 2).sum(axis=1).argmax(axis=1)]
    covariance = at(delays).conj().T @ at(delays) + len(delays) / np.mean(
        np.abs(seen) ** 2
    ) * np.eye(30)
    gains = (seen * at(-peaks)[:, None]) @ np.linalg.solve(covariance, at(delays).conj().T)
    return Paths(gains[:, :, None], delays)


def best_on_each_tone(H):
    (devices, rx, tx), limits = H.shape[1:], {"noise": 1, "p_max": 1, "sinr_min": 0, "p_gap": 0}
    rest = {"H_r": np.zeros((devices, 0, tx)), "G": np.zeros((0, rx)), **limits}
    problems = (Problem(H_d=one, var_d=0, var_r=0, var_g=0, **rest) for one in H)
    return np.mean([solve(problem, sic=False).mse for problem in problems])


def play(paths, rng, sections, size=8000, alike=0.0, audited=True):
    """Play one round, and return its figures by name."""
    count, _, tx, _ = paths.gains.shape
    devices, codec = range(count), Codec(size, 5, "echoes")
    probe = Frame.of_pilots(count * tx, sections, wideband=True)
    iq = paths.capture({k: pilot_burst(probe, k, tx) for k in devices}, rng)
    began = time.process_time()
    observed = observe(iq[None], probe, devices, tx)
    H, error_var = denoise(observed.channels[0], observed.variance)
    H, estimated = np.moveaxis(H, -1, 0), time.process_time()
    a, b, predicted = design_precoders(H, error_var.T, observed.noise)
    found = {"estimate_s": estimated - began, "design_s": time.process_time() - estimated}

    def heard(frame, symbols):
        iq = paths.capture({k: beamformed(frame, k, a[:, k], x) for k, x in symbols.items()}, rng)
        return iq, track(iq, frame, list(symbols), a.swapaxes(0, 1)[list(symbols)])

    updates = alike**0.5 * rng.normal(size=size) + (1 - alike) ** 0.5 * rng.normal(
        size=(count, size)
    )
    levels = [codec.quantise(update, rng)[0] for update in updates]
    sent = {k: codec.symbols(one) for k, one in enumerate(levels)}
    _, payload = heard(Frame.of_data(count * tx, codec.symbol_count, wideband=True), sent)
    lag = payload.lag(np.einsum("nkrt,nkt->nkr", H, a))
    totals = {
        "tracked": soft_estimates(payload, np.ones(count)).symbols.sum(axis=0),
        "designed": designed_sum(payload, b * path(lag)[:, None]),
    }
    for name, total in totals.items():
        found[name] = np.mean(np.abs(total[: codec.symbol_count] - sum(sent.values())) ** 2)
    found["predicted"] = predicted
    if not audited:
        return found

    def request(messages, frame, canceller, _part):
        coded = {k: Encoder(one, codec.to_bits(levels[k])) for k, one in messages.items()}
        first = canceller.position
        iq, tracked = heard(frame, {k: x.symbols(first, frame.capacity) for k, x in coded.items()})
        canceller.add(tracked)
        return FrameCapture(frame, iq, np.array(list(messages)))

    layout = partial(Frame.of_data, payload.frame.streams, wideband=True)
    sinrs = stage_sinrs(payload, None)
    done = harq.run_harq(sinrs, None, codec, 80 * codec.symbol_count, request, layout)
    decoded = {k: codec.symbols(one) for k, one in done.decoded.items()}
    found["recovered"] = sum(np.array_equal(x, sent[k]) for k, x in decoded.items())
    found["payloads"] = done.symbols / codec.symbol_count
    found["mismatch"] = max(rebuild(payload, np.ones(count), decoded).mismatch.values())
    return found


def db(ratio):
    return 10 * np.log10(ratio)


def report(name, draw, trials):
    rng = np.random.default_rng(0)
    rooms = [draw(rng) for _ in range(trials)]
    each = np.array([best_on_each_tone(room.tones()) for room in rooms])
    shared = np.array([design_precoders(room.tones(), 0, 1)[2] for room in rooms])
    for sections in (1, 2, 4, 8):
        rounds = [play(room, rng, sections, audited=sections == 2) for room in rooms]
        got = {key: np.array([one[key] for one in rounds]) for key in rounds[0]}
        over_each = db(got["tracked"] / each)
        print(
            f"{name:12} {sections:8}  {over_each.mean():+10.1f}  {over_each.max():+5.1f}  "
            f"{db(got['tracked'] / shared).mean():+17.1f}  "
            f"{db(got['designed'] / shared).mean():+10.1f}  "
            f"{db(got['designed'] / got['predicted']).mean():+14.1f}"
        )
        if sections == 2:
            last = (
                f"  Audits recover {got['recovered'].sum()} of {DEVICES * trials} updates in "
                f"{got['payloads'].mean():.1f} payload lengths, with a mismatch of at most "
                f"{got['mismatch'].max():.3f}. Estimating takes "
                f"{1e3 * np.median(got['estimate_s']):.1f} ms, and the design "
                f"{1e3 * np.median(got['design_s']):.1f} ms."
            )
    print(last)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12, help="channels of each kind")
    parser.add_argument("--measured", type=Path, help=".npz with H (packets, 30, rx, tx)")
    given, kinds = parser.parse_args(), {"exponential": exponential}
    if find_spec("sionna"):
        kinds["TDL-A"] = tdl_a
    if given.measured:
        kinds["Intel 5300"] = partial(intel, given.measured)
    print("channel      sections  over solve  worst  over allocation   designed b  over predicted")
    for name, draw in kinds.items():
        report(name, draw, given.trials)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
