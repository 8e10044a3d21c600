"""What the vendors' quirks cost a run at 3.5 GHz: each rig on the virtual lab, with and without.

python benchmarks/vendors.py [SEEDS] [ROUNDS]
"""

import logging
import sys

import numpy as np

from airfl.control import run
from airfl.control.config import change_config, load_config
from airfl.control.station.link.ris import simulated_panel
from airfl.hil.lab.virtual import virtual_lab

MIXED = {
    "radios.devices": [{"kind": "usrp", "model": "B210"}] * 3,
    "radios.receiver": {"kind": "usrp", "model": "X310"},
}
RIGS = {"pluto preset": ("pluto", {}), "B210s to an X310": ("usrp", MIXED)}
MOST_DB = 2.0


def rounds_of(config, quirks):
    world = config.scene, config.impairments, config.radios, simulated_panel(config.ris)
    with virtual_lab(*world, config.seed, quirks=quirks) as lab:
        reaching = {"radios": lab.radios.model_dump(mode="json"), "ris.endpoint": lab.ris_endpoint}
        return run(change_config(config, reaching | {"ris.timeout_s": 30})).rounds


def mse_db(rounds):
    """Return the mean measured MSE. A failed round counts as an error as large as the sum."""
    return 10 * np.log10(np.mean([one.mse_measured or len(one.devices) for one in rounds]))


def main(seeds=3, rounds=4):
    logging.disable(logging.WARNING)
    met = True
    print("Measured MSE (dB)  seed  without   with   loss  flagged  warnings")
    for name, (preset, rig) in RIGS.items():
        pairs = []
        for seed in range(seeds):
            changes = {"seed": seed, "rounds": rounds, "radios.frequency_hz": 3.5e9}
            config = load_config(preset, rig | changes)
            pairs.append((seed, rounds_of(config, False), rounds_of(config, True)))
        pairs.append(("all", *([one for pair in pairs for one in pair[i]] for i in (1, 2))))
        for seed, plain, quirky in pairs:
            loss = mse_db(quirky) - mse_db(plain)
            flagged = sum(device.flagged for one in quirky for device in one.devices)
            print(
                f"{name:17}  {seed:>4}  {mse_db(plain):7.1f}  {mse_db(quirky):5.1f}  {loss:5.1f}  "
                f"{flagged:7}  {sum(len(one.warnings) for one in quirky):8}",
                flush=True,
            )
        met &= loss <= MOST_DB and not flagged
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
