"""How much room each of screening's fitted numbers has.

Each number of control/screening/thresholds.py is moved down and up by a quarter, and the same
short runs are played again: honest ones whose devices differ, and ones with attackers. A row gives
the honest device-rounds that were flagged or left out, and the attackers' that were not. It exits
with status 1 if a move lowers one count by three or more and does not raise the other, as the table
should then take that value, or if the table's own values wrong an honest device in over 2% of
its rounds. `--seed` gives runs that the numbers were not fitted to.
"""

import argparse
import logging
import sys
from unittest.mock import patch

from attacks import DIRICHLET, DOPPLER, images, recurrent
from torch import nn

from airfl.control import load_config, run
from airfl.control.screening import thresholds

FACTORS = 0.75, 1.25
CLEAR_GAIN, MOST_WRONGED = 3, 0.02
DERIVED = ("MEDIAN_DEVIATION", "ESTIMATION_ERRORS", "AGEING_CONFIDENCE", "COSINE_DEVIATIONS")
SHORT = {"rounds": 4, "audit.every": 1, "ris.elements": 0, "screening.suspend_after": 0}
SHORT |= {"scene.blockage_db": 0, "learning.hidden_units": 4}
LATE = {"rounds": 12, "attack.first_round": 9, "learning.learning_rate": 0.1}
CROWD = {"audit.devices": 6, "scene.rx_antennas": 8, "learning.batch_size": 5}
RULE = {"screening.rule": "recommended", "attack.devices": [0, 1]}


def cases(seed):
    """Yield the settings and the task of each run. Attackers are device 0 unless they are named."""
    three = [400] * 3
    yield images([40, 800, 800], {}, seed)
    yield images([160] * 3, DIRICHLET, seed)
    yield images([160] * 3, {"learning.optimizer": "adam", "attack.kind": "noise"}, seed)
    yield recurrent(nn.RNN, [64] * 3, seed)
    yield images(three, DOPPLER | {"attack.excess_power_db": 6, "rounds": 3}, seed)
    for kind in ("sign-flip", "scale", "noise", "label-flip", "two-faced"):
        yield images(three, {"attack.kind": kind, "rounds": 2}, seed)
    yield images(three, {"attack.kind": "sign-flip", "audit.every": 0, "rounds": 2}, seed)
    yield images(three, LATE | {"attack.kind": "sign-flip"}, seed)
    yield images([60] * 12, CROWD | {"attack.kind": "sign-flip"}, seed)
    yield images([160] * 7, DIRICHLET | RULE | {"attack.kind": "alie"}, seed)


def count(seeds):
    """Return the honest device-rounds that were wronged, all of them, and the attackers' missed."""
    wronged = honest = missed = 0
    for changes, task in (case for seed in seeds for case in cases(seed)):
        settings = SHORT | changes | {"ris.elements": 0, "learning.hidden_units": 4}
        config = load_config("demo", settings)
        for result in run(config, task=task).rounds:
            for number, device in enumerate(result.devices):
                if config.attack.of(number, result.round).attackers:
                    missed += device.included
                else:
                    wronged, honest = wronged + (not device.included), honest + 1
    return wronged, honest, missed


def moved(name, factor):
    """Return a number's other value. A share that is kept, or a quantile, stays below 1."""
    value = getattr(thresholds, name) * factor
    return min(value, 0.98) if name.endswith(("_KEPT", "_SAY")) else value


def main():
    fitted = [name for name in vars(thresholds) if name.isupper() and name not in DERIVED]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=fitted, help="all if none is named")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=1, help="of each case")
    asked = parser.parse_args()
    logging.disable()
    seeds = range(asked.seed, asked.seed + asked.runs)
    wronged, honest, missed = count(seeds)
    print(f"As they stand: {wronged} of {honest} honest device-rounds wronged, {missed} missed.")
    print(f"{'number':22}{'value':>8}  " + "  ".join(f"x {x}: wronged  missed" for x in FACTORS))
    better = []
    for name in asked.names:
        cells = []
        for factor in FACTORS:
            with patch.object(thresholds, name, moved(name, factor)):
                now_wronged, _, now_missed = count(seeds)
            cells.append(f"{now_wronged:15}  {now_missed:6}")
            gains = wronged - now_wronged, missed - now_missed
            if min(gains) >= 0 and max(gains) >= CLEAR_GAIN:
                better.append(f"{name} = {moved(name, factor):g}")
        print(f"{name:22}{getattr(thresholds, name):8g}  {'  '.join(cells)}", flush=True)
    if better:
        print(f"Clearly better on these runs: {', '.join(better)}.")
    sys.exit(bool(better) or wronged > MOST_WRONGED * honest)


if __name__ == "__main__":
    main()
