"""How much room each of screening's fitted numbers has.

Each number of control/screening/thresholds.py is halved and doubled, and the same short runs are
played again: honest ones whose devices differ, and attacks that are near the limit of what is
caught. A row gives the honest device-rounds that were flagged or left out, and the attackers' that
were not. A row that does not move is not constrained by these runs. It exits with status 1 if the
table's own values flag an honest device in over 2% of its rounds, and it names each move that
lowers one count by three or more and does not raise the other. Try those on other seeds first.
"""

import argparse
import logging
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import torch
from attacks import DIRICHLET, DOPPLER, images, recurrent
from torch import nn

from airfl.control import builtin_task, load_config, run
from airfl.control.screening import thresholds

FACTORS = 0.5, 2.0
CLEAR_GAIN, MOST_FLAGGED = 3, 0.02
DERIVED = ("MEDIAN_DEVIATION", "ESTIMATION_ERRORS", "AGEING_CONFIDENCE", "COSINE_DEVIATIONS")
SHORT = {"rounds": 4, "audit.every": 1, "screening.suspend_after": 0}
SMALL = {"ris.elements": 0, "learning.hidden_units": 4}
FLIP = {"attack.kind": "sign-flip"}
LATE = {"rounds": 12, "attack.first_round": 9, "learning.learning_rate": 0.1}
CROWD = {"audit.devices": 6, "scene.rx_antennas": 8, "learning.batch_size": 5}
RULE = {"screening.rule": "recommended", "attack.devices": [0, 1]}


def own_training(optimiser, rate, model, loader):
    stepper = optimiser(model.parameters(), rate)
    for inputs, labels in loader:
        stepper.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        stepper.step()


def cases(seed):
    """Yield the settings and the task of each run. Attackers are device 0 unless they are named."""
    three = [400] * 3
    yield images([40, 800, 800], {}, seed)
    yield images([160] * 3, DIRICHLET, seed)
    yield images([160] * 3, DIRICHLET | FLIP, seed)
    yield images([40, 400, 400], {"attack.kind": "label-flip"}, seed)
    yield images([160] * 3, {"learning.optimizer": "adam", "attack.kind": "noise"}, seed)
    yield recurrent(nn.RNN, [64] * 3, seed)
    yield images(three, DOPPLER | {"attack.excess_power_db": 6, "rounds": 3}, seed)
    for kind, strength in (("scale", 3.5), ("scale", 0.2), ("noise", 1.5), ("two-faced", 0.01)):
        yield images(three, {"attack.kind": kind, "attack.strength": strength, "rounds": 2}, seed)
    yield images(three, FLIP | {"audit.every": 0, "audit.on_suspicion": False, "rounds": 2}, seed)
    yield images(three, LATE | FLIP, seed)
    for optimiser, rate in ((torch.optim.SGD, 0.3), (torch.optim.Adam, 3e-3)):
        changes, _ = images([160] * 5, DIRICHLET | {"attack.kind": "noise"}, seed)
        task = builtin_task(load_config("demo", changes | SMALL))
        yield changes, replace(task, train=partial(own_training, optimiser, rate))
    yield images([60] * 12, CROWD | FLIP, seed)
    yield images([160] * 7, DIRICHLET | RULE | {"attack.kind": "alie", "attack.noise": 0.5}, seed)


def count(seeds):
    """Count the device-rounds: honest, wronged and flagged ones, and those of missed attackers."""
    counts = Counter()
    for changes, task in (case for seed in seeds for case in cases(seed)):
        config = load_config("demo", SHORT | changes | SMALL)
        for result in run(config, task=task).rounds:
            for number, device in enumerate(result.devices):
                if config.attack.of(number, result.round).attackers:
                    counts["missed"] += device.included
                else:
                    counts.update(honest=1, wronged=not device.included, flagged=device.flagged)
    return counts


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
    base = count(seeds)
    print(
        f"Of {base['honest']} honest device-rounds {base['flagged']} are flagged and "
        f"{base['wronged']} wronged in all, and {base['missed']} of the attackers' are missed."
    )
    print(f"{'number':22}{'value':>8}  " + "  ".join(f"x {x}: wronged  missed" for x in FACTORS))
    better = []
    for name in asked.names:
        cells = []
        for factor in FACTORS:
            with patch.object(thresholds, name, moved(name, factor)):
                now = count(seeds)
            cells.append(f"{now['wronged']:14}  {now['missed']:6}")
            gains = [base[key] - now[key] for key in ("wronged", "missed")]
            if min(gains) >= 0 and max(gains) >= CLEAR_GAIN:
                better.append(f"{name} = {moved(name, factor):g}")
        print(f"{name:22}{getattr(thresholds, name):8g}  {'  '.join(cells)}", flush=True)
    if better:
        print(f"Clearly better on these runs: {', '.join(better)}.")
    sys.exit(base["flagged"] > MOST_FLAGGED * base["honest"])


if __name__ == "__main__":
    main()
