"""The error budget beside the truth, with each impairment made dominant in turn.

For each it prints how far the station's own MSE is from the measured one, the budget's largest
part, and how far the impairment's part is from the MSE that switching it off removes.
"""

import argparse
import logging

import numpy as np
from room import QUIET, db, noise_task

from airfl.control import load_config, run


def impaired(**values):
    return {f"impairments.{name}": value for name, value in values.items()}


BASE = {"rounds": 4, "ris.elements": 32, "sounding.timed": False, "scene.blockage_db": 15}
BASE |= {"learning.hidden_units": 5, "learning.images_per_device": 400}
BASE |= impaired(doppler_hz=0, delay_spread_s=0)
CLEAN = impaired(enabled=True, late_start_s=0.001, converter_bits=0, dc_offset=0)
CLEAN |= impaired(phase_jitter_deg=0, phase_drift_deg=0, phase_walk_deg=0)
CLEAN |= impaired(iq_gain_db=0, iq_phase_deg=0)
GIVEN = {"sounding.source": "error-model", "sounding.tracking": False, "sounding.nmse": 0}
FREE = CLEAN | {"radios.mode": "free-running"}

# The part, the settings without the impairment, and the impairment.
CASES = {
    "An SNR of 10 dB": ("noise", {"scene.snr_db": 50}, {"scene.snr_db": 10}),
    "A neighbour": ("interference", {}, {"impairments.interference.neighbour_db": 25}),
    "A channel NMSE of 0.05": ("estimation", GIVEN, {"sounding.nmse": 0.05}),
    "4 Hz of Doppler": ("ageing", {}, impaired(doppler_hz=4)),
    "Phase jitter": ("oscillators", CLEAN, impaired(phase_jitter_deg=5)),
    "A phase walk": ("oscillators", FREE, impaired(phase_walk_deg=10)),
    "Compression": ("distortion", CLEAN, impaired(saturation_db=2)),
    "IQ imbalance": ("distortion", CLEAN, impaired(iq_gain_db=2, iq_phase_deg=15)),
    "5-bit converters": ("distortion", CLEAN, impaired(converter_bits=5)),
}


def later_rounds(changes, alike, seeds):
    quiet = {key: x for key, x in QUIET.items() if not (alike and key == "learning.learning_rate")}
    configs = (load_config("room", quiet | BASE | changes | {"seed": seed}) for seed in seeds)
    results = (run(config, task=None if alike else noise_task()) for config in configs)
    return [one for result in results for one in result.rounds[1:] if one.status == "done"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds = range(parser.parse_args().seeds)
    logging.disable()
    for alike in (False, True):
        print("Alike updates" if alike else "Independent updates")
        for name, (part, without, impairment) in CASES.items():
            on, off = (later_rounds(without | x, alike, seeds) for x in (impairment, {}))
            mse, rest = (np.mean([one.mse_measured for one in x]) for x in (on, off))
            budget = {key: np.mean([one.budget[key] for one in on]) for key in on[0].budget}
            print(
                f"  {name:24} adds {db(mse / rest):4.1f} dB;",
                f"estimate {db(sum(budget.values()) / mse):+.1f} dB;",
                f"largest part {max(budget, key=budget.get):12};",
                f"{part} {db((budget[part] + 1e-12) / max(mse - rest, 1e-12)):+.1f} dB",
                flush=True,
            )


if __name__ == "__main__":
    main()
