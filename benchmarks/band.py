"""The room in a band that others use, through amplifiers, and what sensing costs when it is quiet.

The devices hold noise, so that their updates are independent. Give --amplifiers a file like
OpenDPD's, with arrays NAME_in and NAME_out, to add a memoryless fit to each amplifier in it.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
from room import QUIET, db, noise_task

from airfl.control import load_config, run

SHARED = Path(__file__).resolve().parents[2] / "shared" / "real" / "opendpd-amplifiers.npz"
BASE = QUIET | {"rounds": 10, "ris.elements": 64, "impairments.doppler_hz": 0.1}
BASE |= {"impairments.enabled": True, "sounding.timed": False}
DEAF = {"radios.sensing": False, "radios.max_pilot_factor": 1}
OTHERS = "interference."
CASES = {
    "Quiet": {},
    "Packets, 2% of the time": {OTHERS + "packet_duty": 0.02},
    "Packets, 15%": {OTHERS + "packet_duty": 0.15},
    "Narrowband packets, 15%": {OTHERS + "packet_duty": 0.15, OTHERS + "packet_kind": "narrowband"},
    "A tone, 20 dB": {OTHERS + "tone_db": 20},
    "The same, wandering by 2 kHz": {OTHERS + "tone_db": 20, OTHERS + "tone_wander_hz": 2000},
    "A steady neighbour, 15 dB": {OTHERS + "neighbour_db": 15},
    "An antenna with 12 dB more noise": {"antenna_noise_db": [0, 12]},
    "Amplifiers that saturate at 3 dB": {"saturation_db": 3, "am_pm_deg": 5},
    "Filters with 0.6 dB of droop": {"filter_droop_db": 0.6, "filter_phase_deg": 2},
}


def measured_amplifiers(path):
    if not path.exists():
        print(f"{path} is not there, so no measured amplifier is tried.")
        return {}
    with np.load(path) as file:
        names = [name.removesuffix("_in") for name in file if name.endswith("_in")]
    return {f"Amplifier {x}": {"amplifier_file": path, "amplifier_name": x} for x in names}


def play(changes, seeds):
    """Return the MSE and the air time of the later rounds, the bad rounds, and the CPU time."""
    began, later, bad = time.process_time(), [], 0
    for seed in seeds:
        try:
            rounds = run(
                load_config("room", BASE | changes | {"seed": seed}), task=noise_task()
            ).rounds
        except RuntimeError:
            return None
        bad += sum(x.status != "done" or any(d.flagged for d in x.devices) for x in rounds)
        later.append([(x.mse_measured, x.air_time_s) for x in rounds[3:] if x.status == "done"])
    mse, air_s = np.transpose([np.mean(one, axis=0) for one in later])
    return db(mse).mean(), air_s.mean(), bad, time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--amplifiers", type=Path, default=SHARED)
    given = parser.parse_args()
    logging.disable()
    seeds = range(given.seeds)
    play({"rounds": 4}, [0])  # Loads the compiled code.
    for name, trouble in (CASES | measured_amplifiers(given.amplifiers)).items():
        changes = {f"impairments.{key}": value for key, value in trouble.items()}
        sensed, deaf = play(changes, seeds), play(changes | DEAF, seeds)
        cells = [
            f"{one[0]:6.1f} dB, {1e3 * one[1]:3.0f} ms, {one[2]} bad" if one else "the run stops"
            for one in (sensed, deaf)
        ]
        print(f"{name:34} {cells[0]:26} without sensing: {cells[1]}", flush=True)
    pairs = [[play(way, [0])[3] for way in ({}, DEAF)] for _ in range(9)]
    print(
        f"In a quiet band, sensing takes {np.divide(*np.min(pairs, axis=0)):.2f} of the CPU time."
    )


if __name__ == "__main__":
    main()
