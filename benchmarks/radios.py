"""The receiver against impaired radios, against its bounds, and against the clock."""

import time
import timeit
from statistics import median

import numpy as np
import scipy.fft

from airfl.control import load_config
from airfl.control.experiments.experiment import open_experiment
from airfl.control.experiments.rig import pilots_only
from airfl.control.schemes.choice import scheme_of
from airfl.control.station.build import recorded_parts
from airfl.control.station.stages import NamedStages
from airfl.dsp.channel.sounding import observe
from airfl.dsp.receive.combining import soft_estimates
from airfl.dsp.sync.offsets import PROBE_SECTIONS
from airfl.dsp.waveform.frame import FFT_SIZE, OCCUPANCY, SYMBOL, WIDTH, Frame
from airfl.hil import SoftwareChannel

QUIET = {"audit.every": 0, "audit.on_suspicion": False, "learning.compare_ideal": False}
AT_20_DB = {"scene.snr_db": 20, "scene.blockage_db": 0}
WORST_CRYSTALS = {
    "impairments.receiver": {"crystal_ppm": -25},
    "impairments.devices": [{"crystal_ppm": ppm} for ppm in (25, -25, 10)],
}
MODES = {
    "shared-reference": {"impairments.enabled": True},
    "free-running": {"impairments.enabled": True, "radios.mode": "free-running", **WORST_CRYSTALS},
}


def db(ratio):
    return 10 * np.log10(ratio)


def rounds_of(changes, count):
    with open_experiment(load_config("demo", QUIET | changes)) as experiment:
        played = None
        for _ in range(count):
            played, _ = experiment.play(experiment.train(played))
            yield played


def mse_db(changes):
    found = [played.result.mse_measured for played in rounds_of(AT_20_DB | changes, 8)]
    return db(np.mean(found)) if all(found) else np.nan


def link_on(changes):
    config = load_config("demo", AT_20_DB | {"scene.rx_antennas": 4} | changes)
    channel = SoftwareChannel(config.scene, config.impairments, config.radios, 0, list, 0)
    return channel, pilots_only(channel, config, config.radios.mode)


def worst_alignment(changes):
    """Return the largest true arrival error 50 ms after the loop was closed, in samples."""
    (channel, link), errors = link_on(changes), []
    for index in range(1, 21):
        link.acquire(index, 0, range(3))
        due = channel.now() + 50_000
        for t, clock in link.clocks.items():
            errors.append(channel.arrival(t, due - clock.moved(due).offset) - due)
    return np.abs(errors).max()


def impairments():
    print("MSE at 20 dB SNR  antennas  clean (dB)  impaired  loss  worst alignment (samples)")
    for antennas in (3, 4, 16):
        size = {"scene.rx_antennas": antennas}
        clean = mse_db(size)
        for mode, changes in MODES.items():
            impaired, late = mse_db(size | changes), worst_alignment(size | changes)
            print(
                f"{mode:16}  {antennas:8}  {clean:10.1f}  {impaired:8.1f}  "
                f"{impaired - clean:4.1f}  {late:.3f}"
            )
    size = {"scene.rx_antennas": 4}
    clean = mse_db(size)
    print("\nLoss (dB) with 4 antennas, by phase noise in degrees RMS")
    sweeps = {
        "shared-reference": ("phase_jitter_deg", (1, 2, 3, 5, 10)),
        "free-running": ("phase_walk_deg", (2.5, 4, 6, 11, 20)),
    }
    for mode, (key, values) in sweeps.items():
        losses = [mse_db(size | MODES[mode] | {f"impairments.{key}": v}) - clean for v in values]
        print(
            f"{key:16}  " + "  ".join(f"{v}: {x:.1f}" for v, x in zip(values, losses, strict=True))
        )


def frequency_over_bound(snr_db):
    channel, link = link_on({"scene.snr_db": snr_db})
    frame, ratios = Frame.of_pilots(3, PROBE_SECTIONS), []
    for index in range(1, 101):
        link.acquire(index, 0, range(3))
        truth = channel.truth()
        for t, seen in link.probe(dict.fromkeys(range(3), np.array([1, 0])))[0].items():
            snr = np.sum(np.abs(truth["H_d"][t, :, 0]) ** 2) / (OCCUPANCY * truth["noise"])
            energy = snr * frame.samples / SYMBOL * WIDTH
            ratios.append(seen.frequency**2 * (2 * np.pi * frame.samples) ** 2 * energy / 6)
    return db(np.mean(ratios))


def channel_errors(changes):
    """Return the whole channel's error over its bound, and over what the estimator reported."""
    rng, rows = np.random.default_rng(0), []
    for played in rounds_of(changes | {"learning.images_per_device": 20}, 12):
        e, true, sounding = played.uplink.estimate, played.truth.channel, played.uplink.sounding
        (devices, elements, tx), rx = e.H_r.shape, e.G.shape[1]
        patterns = np.exp(2j * np.pi * rng.random((16, elements)))
        guess, real = (
            H_d + np.einsum("mr,lm,kmt->lkrt", G.conj(), patterns, H_r)
            for H_d, H_r, G in ((e.H_d, e.H_r, e.G), (true["H_d"], true["H_r"], true["G"]))
        )
        if played.config.impairments.enabled:  # The truth leaves out each radio's own fixed gain.
            gain = np.einsum("lkrt,lkrt->k", real.conj(), guess)
            real *= (gain / np.einsum("lkrt,lkrt->k", real.conj(), real))[:, None, None]
        one = observe(sounding.iq, sounding.frame, range(devices), tx).variance / len(sounding.iq)
        bound = one * (1 + elements * (rx + devices * tx - 1) / (rx * devices * tx))
        reported = e.var_d + e.var_g * np.sum(np.abs(e.H_r) ** 2, axis=(1, 2)) / tx
        reported += e.var_r * (elements * e.var_g + np.sum(np.abs(e.G) ** 2) / rx)
        rows.append((np.mean(np.abs(guess - real) ** 2), bound, reported.mean()))
    error, bound, reported = np.mean(rows, axis=0)
    return db(error / bound), db(error / reported)


def bounds():
    found = ", ".join(f"{frequency_over_bound(snr):+.1f} dB at {snr} dB" for snr in (-5, 20))
    print(f"\nFrequency error over its Cramer-Rao bound: {found}")
    print("Channel error (dB)      over its bound  over the reported variance")
    scenes = {"demo": {}, "demo, 10 dB weaker": {"scene.power_dbm": 20}, "at 20 dB": AT_20_DB}
    scenes |= {f"demo, {mode}": changes for mode, changes in MODES.items()}
    still = AT_20_DB | {"impairments.doppler_hz": 0}
    scenes |= {f"20 dB, {mode}": still | changes for mode, changes in MODES.items()}
    scenes["20 dB, shared, ageing"] = AT_20_DB | MODES["shared-reference"]
    for name, changes in scenes.items():
        print("{:23} {:+14.1f}  {:+.1f}".format(name, *channel_errors(changes)))


def receiver_seconds(played):
    """Return the time of aggregation, of the whole receiver, of a bare FFT, and of the burst."""
    uplink, config, iq = played.uplink, played.config, played.uplink.payload.iq
    codec = played.codec
    receiver = recorded_parts(
        played, config, NamedStages.of(config, scheme_of(config))
    ).access.receiver
    whole = iq[:, : iq.shape[1] // FFT_SIZE * FFT_SIZE].reshape(len(iq), -1, FFT_SIZE)
    amplitudes = uplink.declared.amplitudes

    def aggregate():
        soft = soft_estimates(uplink.follow(uplink.payload), amplitudes)
        return codec.vector((amplitudes @ soft.symbols)[: codec.symbol_count])

    jobs = (
        aggregate,
        lambda: codec.vector(receiver.receive(uplink, codec).total),
        lambda: scipy.fft.fft(whole),
    )
    times = (min(timeit.Timer(job, timer=time.process_time).repeat(9, 1)) for job in jobs)
    return *times, uplink.payload.frame.samples / 1e6


def speed():
    print()
    for name, changes in {"ideal radios": {}, "impaired": MODES["shared-reference"]}.items():
        rounds = [(one.stage_s, *receiver_seconds(one)) for one in rounds_of(changes, 8)]
        stages, (ours, whole, bare, air) = (
            [one[0] for one in rounds],
            np.median([r[1:] for r in rounds], axis=0),
        )
        print(
            f"{name}: finding the frame and aggregating 16 antennas takes {1e3 * ours:.1f} ms, "
            f"{ours / air:.2f} of the air time and {ours / bare:.1f} bare FFTs; "
            f"{whole / bare:.1f} with the predicted MSE, the SINRs and the power check."
        )
        sync_ms = 1e3 * median(one["synchronise"] for one in stages)
        print(f"  Synchronising takes {sync_ms:.0f} ms more, with the simulation of its bursts.")
        keys = ("estimate", "design", "configure", "transmit")
        times = {key: median(one[key] for one in stages) for key in keys}
        total = sum(times.values())
        shares = ", ".join(f"{key} {value / total:.0%}" for key, value in times.items())
        print(f"  From the last pilot to the payload's capture, {1e3 * total:.0f} ms: {shares}.")


if __name__ == "__main__":
    impairments()
    bounds()
    speed()
