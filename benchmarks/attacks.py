"""Each attack on the demo, audited every round, beside the same run undefended; and false flags."""

import argparse

from airfl.control import load_config, run

KINDS = ("sign-flip", "scale", "noise", "label-flip", "two-faced")
TEAMS = {3: [1], 7: [1, 4]}


def demo(changes):
    return run(load_config("demo", {"audit.every": 1, **changes}))


def flags(result, devices):
    """Return how often these devices were flagged, and in how many rounds they sent."""
    sent = [r.devices[k] for r in result.rounds for k in devices if not r.devices[k].suspended]
    return sum(one.flagged for one in sent), len(sent)


def attack(devices, kind, seed):
    attackers = TEAMS[devices]
    changes = {"seed": seed, "scene.devices": devices, "attack.devices": attackers}
    changes["attack.kind"] = kind
    defended = demo(changes)
    off = {"screening.rule": "none", "audit.every": 0, "learning.compare_ideal": False}
    undefended = demo(changes | off)
    first = [
        next((r.round for r in defended.rounds if r.devices[k].flagged), "never") for k in attackers
    ]
    wrong, sent = flags(defended, set(range(devices)) - set(attackers))
    print(
        f"{devices:7}  {kind:10}  {', '.join(map(str, first)):13}  {defended.accuracy:8.3f}  "
        f"{defended.ideal_accuracy:5.3f}  {undefended.accuracy:10.3f}  {wrong}/{sent}",
        flush=True,
    )


def false_flags(devices, alpha, seeds):
    changes = {"scene.devices": devices, "learning.dirichlet_alpha": alpha}
    changes["learning.compare_ideal"] = False
    counts = [flags(demo(changes | {"seed": seed}), range(devices)) for seed in seeds]
    wrong, sent = map(sum, zip(*counts, strict=True))
    data = f"Dirichlet({alpha})" if alpha else "i.i.d."
    print(f"{devices:7}  {data:14}  {wrong}/{sent} = {wrong / sent:.1%}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print("devices  attack      first flagged  accuracy  ideal  undefended  honest flagged")
    for devices in TEAMS:
        for kind in KINDS:
            attack(devices, kind, seed)
    print("\ndevices  data            flagged with no attacker")
    for devices, runs in ((3, 4), (7, 2)):
        for alpha in (None, 0.5):
            false_flags(devices, alpha, range(seed, seed + runs))


if __name__ == "__main__":
    main()
