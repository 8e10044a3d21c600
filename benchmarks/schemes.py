"""Accuracy and air time of each scheme, in scenes that suit AirComp and scenes that do not."""

import argparse
import logging

import numpy as np

from airfl.control import load_config, run

COMMON = {
    "learning.learning_rate": 0.05,
    "learning.compare_ideal": False,
    "sounding.configurations": 9,
    "sounding.pilot_sections": 1,
}
ONE_ANTENNA = {"scene.rx_antennas": 1, "scene.tx_antennas": 1, "scene.blockage_db": 0}
SCENES = {
    "3 devices": {},
    "30 devices": {"scene.devices": 30},
    "3, one antenna, 30 dB": ONE_ANTENNA | {"scene.snr_db": 30},
    "3, one antenna, 3 dB": ONE_ANTENNA | {"scene.snr_db": 3, "sounding.pilot_sections": 8},
}
SCHEMES = {
    "aircomp": {"audit.every": 0, "audit.on_suspicion": False, "design.sic": False},
    "audited in every round": {"audit.every": 1},
    **{name: {"payload.scheme": name} for name in ("inversion", "sign", "digital")},
    "aircomp, a tenth kept": {"audit.every": 0, "design.sic": False, "payload.keep": 0.1},
}


def outcome(changes, seed):
    result = run(load_config("demo", COMMON | changes | {"seed": seed}))
    return result.accuracy, sum(one.air_time_s for one in result.rounds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="seeds for each cell")
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    for scene in asked.scenes:
        for name, scheme in SCHEMES.items():
            runs = [outcome(SCENES[scene] | scheme, seed) for seed in range(asked.runs)]
            accuracy, air_s = np.mean(runs, axis=0)
            print(f"{scene:22} {name:23} {accuracy:.3f} in {air_s:5.2f} s", flush=True)


if __name__ == "__main__":
    main()
