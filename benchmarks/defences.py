"""Accuracy of each rule under each attack, beside honest devices' error-free learning.

Three of ten devices attack, classes are Dirichlet(0.5), and the learning rate is 0.05. Every run
goes through the whole round, screening included. The link has antennas enough to tell the updates
apart without an audit; `--audited` takes the demo's link, where a rule's run takes 10 times longer.
"""

import argparse
import logging

import numpy as np

from airfl.control import load_config, run

LEARNING = {"scene.devices": 10, "learning.dirichlet_alpha": 0.5, "learning.learning_rate": 0.05}
QUICK_LINK = {
    "scene.rx_antennas": 16,
    "scene.tx_antennas": 1,
    "scene.blockage_db": 0,
    "ris.elements": 0,
    "design.sic": False,
    "audit.every": 0,
    "audit.on_suspicion": False,
}
ATTACKS = {
    "none": {},
    **{kind: {"attack.kind": kind} for kind in ("alie", "ipm", "min-max")},
    **{f"{k}+noise": {"attack.kind": k, "attack.noise": 1} for k in ("alie", "ipm", "min-max")},
    "backdoor": {"attack.kind": "backdoor"},
}
RULES = {
    **{rule: {"screening.rule": rule} for rule in ("none", "outlier", "median")},
    "multi-krum": {"screening.rule": "multi-krum", "screening.attackers": 3},
    **{
        rule: {"screening.rule": rule}
        for rule in ("geometric-median", "centred-clipping", "fltrust", "recommended")
    },
    "recommended-alone": {"screening.rule": "recommended", "learning.trusted_examples": 0},
}


def row(name, cells):
    print(f"| {name:17} | " + " | ".join(f"{cell:>13}" for cell in cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=5, help="seeds for each cell")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--attacks", nargs="+", choices=ATTACKS, default=list(ATTACKS))
    parser.add_argument("--audited", action="store_true")
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    common, ideals = LEARNING | ({} if asked.audited else QUICK_LINK), {}

    def outcome(rule, attack, seed):
        """Return the accuracy less the ideal one, and the backdoor's success."""
        key = seed, attack == "none"
        changes = RULES[rule] | ATTACKS[attack] | {"learning.compare_ideal": key not in ideals}
        team = {"attack.devices": [0, 1, 2]} if ATTACKS[attack] else {}
        result = run(load_config("demo", common | changes | team | {"seed": seed}))
        ideal = ideals.setdefault(key, result.ideal_accuracy)
        return result.accuracy - ideal, result.rounds[-1].backdoor_success or 0

    print("Points of accuracy, and the backdoor's success. `alone` is without trusted examples.")
    row("rule", asked.attacks)
    row("---", ["---"] * len(asked.attacks))
    for rule in asked.rules:
        cells = []
        for attack in asked.attacks:
            seeds = range(asked.seed, asked.seed + asked.runs)
            gain, success = np.mean([outcome(rule, attack, seed) for seed in seeds], axis=0)
            cells.append(f"{100 * gain:+.1f}" + f" ({success:.0%})" * (attack == "backdoor"))
        row(rule, cells)
    for clean in sorted({clean for _, clean in ideals}):
        accuracy = np.mean([value for key, value in ideals.items() if key[1] == clean])
        print(f"Error-free accuracy of {10 if clean else 7} honest devices: {accuracy:.3f}")


if __name__ == "__main__":
    main()
