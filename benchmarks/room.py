"""Tracking, timed sounding and echoes in whole runs, in software and on the virtual Plutos.

The devices hold noise, so that their updates are independent, as the predicted MSE assumes. Give
--figure a file name to draw the gain against Doppler, and --measured a file of Intel 5300
channels to add those.
"""

import argparse
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import echoes
import numpy as np
import torch
from matplotlib.figure import Figure

from airfl.control import Task, load_config
from airfl.control.config import change_config
from airfl.control.experiments.experiment import open_experiment
from airfl.control.station.link.ris import simulated_panel
from airfl.control.station.radio.sounding import Sounder
from airfl.hil.lab.virtual import virtual_lab

QUIET = {
    "audit.every": 0,
    "audit.on_suspicion": False,
    "learning.compare_ideal": False,
    "learning.learning_rate": 1e-4,
}
RANDOM = {"design.phases": "random"}
STEPPED = {"sounding.timed": False}
UNTRACKED = STEPPED | {"sounding.tracking": False}
DOPPLERS_HZ = (0.01, 0.1, 0.5, 1, 2, 4)
WAYS = {
    "Tracking, timed": {},
    "Tracking, stepped": STEPPED,
    "No tracking, 264 configurations": UNTRACKED,
    "No tracking, 16 configurations": UNTRACKED | {"sounding.configurations": 16},
}


def db(ratio):
    return 10 * np.log10(ratio)


def noise_task():
    generator = torch.Generator().manual_seed(0)
    sets = [
        (torch.randn(32, 400, generator=generator), torch.randint(10, (32,), generator=generator))
        for _ in range(4)
    ]
    return Task(partial(torch.nn.Linear, 400, 10), sets[:3], sets[3])


def rounds_of(config, count):
    with open_experiment(config, noise_task()) as experiment:
        played = None
        for _ in range(count):
            played, _ = experiment.play(experiment.train(played))
            yield played


def mse_db(rounds, key="mse_measured"):
    return np.mean([db(getattr(one.result, key) or 3) for one in rounds])


@contextmanager
def on_virtual_plutos(changes):
    config = load_config("pluto", QUIET | changes)
    world = config.scene, config.impairments, config.radios, simulated_panel(config.ris)
    with virtual_lab(*world, config.seed) as lab:
        reaching = {"radios": lab.radios.model_dump(mode="json"), "ris.endpoint": lab.ris_endpoint}
        yield change_config(config, reaching | {"ris.timeout_s": 30}), lab


def plutos(seeds):
    print("Virtual Plutos, rounds 6 to 10: seed, gain over random phases, measured over predicted")
    for seed in range(seeds):
        found = []
        for changes in ({}, RANDOM):
            with on_virtual_plutos(changes | {"seed": seed}) as (config, _):
                found.append(list(rounds_of(config, 10))[5:])
        ours, random = found
        excess = mse_db(ours) - mse_db(ours, "mse_predicted")
        print(f"{seed:4}  {mse_db(random) - mse_db(ours):5.1f} dB  {excess:+5.1f} dB")


def sounding_seconds(changes):
    """Return the lab's time for a first sounding, from its first command to the next exchange."""
    sound, spans = Sounder.sound, []
    with on_virtual_plutos(changes) as (config, lab):

        def clocked(*arguments):
            began, sounding = lab.bench.seconds, sound(*arguments)
            spans.append(lab.bench.seconds - began)
            return sounding

        Sounder.sound = clocked
        try:
            (played,) = rounds_of(config, 1)
        finally:
            Sounder.sound = sound
    return spans[0], played.result.warnings


def estimate_error(played):
    """Return the estimate's error under random patterns, over the channel's power."""
    patterns = np.random.default_rng(0).choice([-1, 1], (32, played.panel.elements))
    guess, real = (
        links["H_d"] + np.einsum("mr,lm,kmt->lkrt", links["G"].conj(), patterns, links["H_r"])
        for links in (vars(played.uplink.estimate), played.truth.channel)
    )
    return np.mean(np.abs(guess - real) ** 2) / np.mean(np.abs(real) ** 2)


def timing(seeds):
    print("\nA timed sounding of 256 elements, on the virtual Plutos' clock")
    for name, write_s in (("SPI", 0.0004), ("OpenSourceRIS", 1 / 160)):
        seconds, warnings = sounding_seconds({"scene.panel_write_s": write_s})
        print(f"{name:14} {seconds:5.2f} s", *warnings)
    still = QUIET | {"impairments.doppler_hz": 0, "impairments.delay_spread_s": 0}
    errors = [
        [
            estimate_error(next(rounds_of(load_config("room", still | way | {"seed": seed}), 1)))
            for way in ({}, STEPPED)
        ]
        for seed in range(2 * seeds)
    ]
    losses = db(np.divide(*np.transpose(errors)))
    print(
        f"In a still room its error is {losses.min():+.2f} to {losses.max():+.2f} dB over stepping."
    )


def echoing_round(paths, folder):
    """Return a round's MSE over that of a design that knows each tone, and its exact updates."""
    file = Path(folder, f"{time.monotonic_ns()}.npz")
    np.savez(file, H_d=paths.gains, delays_s=(paths.delays - paths.delays.min()) / 20e6)
    units = {"scene.power_dbm": 0, "scene.noise_dbm": -db(0.75), "scene.channel_file": file}
    sizes = {"scene.rx_antennas": 2, "scene.tx_antennas": 1, "ris.elements": 0}
    rest = {"radios.sample_rate_hz": 20e6, "audit.every": 1}
    (played,) = rounds_of(load_config("demo", QUIET | units | sizes | rest), 1)
    exact = sum(bool(device.exact) for device in played.result.devices)
    return db(played.result.mse_measured / echoes.best_on_each_tone(paths.tones())), exact


def echoing(measured, trials=12):
    kinds = {"TDL-A": echoes.tdl_a} if find_spec("sionna") else {}
    kinds |= {"Intel 5300": partial(echoes.intel, measured)} if measured else {}
    print("\nWhole rounds at 20 MS/s, over a design that knows each tone")
    for name, draw in kinds.items():
        rng = np.random.default_rng(0)
        with tempfile.TemporaryDirectory() as folder:
            excess, exact = np.array([echoing_round(draw(rng), folder) for _ in range(trials)]).T
        print(
            f"{name:10}  mean {excess.mean():+.1f} dB, worst {excess.max():+.1f} dB; "
            f"{exact.sum():.0f} of {3 * trials} updates recovered"
        )


def after_the_probe():
    for name, changes in (("flat", {}), ("tone by tone", {"sounding.echoes": "always"})):
        rounds = list(rounds_of(load_config("room", QUIET | changes), 6))[1:]
        spent_ms = 1e3 * median(one.stage_s["beams"] for one in rounds)
        print(f"From the last probe to the beams, {name}: {spent_ms:.0f} ms")


def gains(seeds, figure):
    def mse(changes, doppler_hz):
        each = (changes | {"impairments.doppler_hz": doppler_hz, "seed": n} for n in range(seeds))
        return np.mean(
            [mse_db(list(rounds_of(load_config("room", QUIET | c), 10))[4:]) for c in each]
        )

    page = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = page.subplots(1, 2)
    print("\nRounds 5 to 10, by Doppler (Hz): gain over random phases, sounded alike, and MSE (dB)")
    print(f"{'':32}", *(f"{one:5g}" for one in DOPPLERS_HZ))
    for (name, changes), marker in zip(WAYS.items(), "osv^", strict=True):
        ours, random = (
            np.array([mse(changes | phases, one) for one in DOPPLERS_HZ]) for phases in ({}, RANDOM)
        )
        for axes, label, values in ((left, name, random - ours), (right, "", ours)):
            print(f"{label:32}", *(f"{one:5.1f}" for one in values))
            axes.plot(DOPPLERS_HZ, values, marker=marker, label=label)
    for axes, label in ((left, "Gain over random phases (dB)"), (right, "MSE (dB)")):
        axes.set(xscale="log", xlabel="Doppler (Hz)", ylabel=label)
        axes.set_xticks(DOPPLERS_HZ, map(str, DOPPLERS_HZ))
        axes.grid(alpha=0.3)
    page.legend(loc="outside upper center", ncols=len(WAYS), fontsize="small", frameon=False)
    if figure:
        page.savefig(figure, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--measured", type=Path, help=".npz with H (packets, 30, rx, tx)")
    given = parser.parse_args()
    plutos(given.seeds)
    timing(given.seeds)
    echoing(given.measured)
    after_the_probe()
    gains(given.seeds, given.figure)


if __name__ == "__main__":
    main()
