"""Each attack on the demo, beside the same run undefended; then flags where honest devices differ.

Every round is audited.
"""

import argparse
from functools import partial

import torch
from torch import nn

from airfl.control import Task, load_config, run

KINDS = ("sign-flip", "scale", "noise", "label-flip", "two-faced")
TEAMS = {3: [1], 7: [1, 4]}
LIES = {kind: {"attack.kind": kind} for kind in KINDS} | {
    "declared": {"attack.declared_scale": 20},
    "power": {"attack.excess_power_db": 10},
}
SMALL = {
    "scene.rx_antennas": 4,
    "scene.blockage_db": 10,
    "ris.elements": 4,
    "design.on_infeasible": "audit",
    "learning.compare_ideal": False,
}
DIRICHLET = {"learning.dirichlet_alpha": 0.5}
DOPPLER = {
    "impairments.enabled": True,
    "impairments.doppler_hz": 2,
    "impairments.turnaround_s": 0.048,
}


class Recurrent(nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.out = cell(2, 8, batch_first=True), nn.Linear(8, 2)

    def forward(self, inputs):
        return self.out(self.cell(inputs)[0][:, -1])


def sequences(count, generator):
    inputs = torch.randn(count, 5, 2, generator=generator)
    return inputs, (inputs.sum((1, 2)) > 0).long()


def images(sizes, changes, seed):
    """Return the settings of the built-in task, with 8 hidden units."""
    own = {"learning.images_per_device": sizes, "learning.hidden_units": 8}
    return SMALL | own | {"seed": seed, "scene.devices": len(sizes)} | changes, None


def recurrent(cell, sizes, seed):
    """Return the settings and the task of telling the sign of a sequence's sum."""
    generator = torch.Generator().manual_seed(seed)
    *devices, test = (sequences(size, generator) for size in (*sizes, 50))
    changes = {"seed": seed, "scene.devices": len(sizes), "learning.learning_rate": 0.1}
    return SMALL | changes, Task(partial(Recurrent, cell), devices, test)


SETTINGS = {
    "3 x 2,000 images": partial(images, [2000] * 3, {}),
    "40, 2,000, 2,000": partial(images, [40, 2000, 2000], {}),
    "40, 40, 2,000": partial(images, [40, 40, 2000], {}),
    "3 x 30, 3 x 1,500": partial(images, [30, 1500] * 3, {}),
    "Dirichlet, 3 x 2,000": partial(images, [2000] * 3, DIRICHLET),
    "Dirichlet, 3 x 160": partial(images, [160] * 3, DIRICHLET),
    "Dirichlet, 7 x 800": partial(images, [800] * 7, DIRICHLET),
    "GRU, 3 x 200": partial(recurrent, nn.GRU, [200] * 3),
    "LSTM, 3 x 200": partial(recurrent, nn.LSTM, [200] * 3),
    "RNN, 3 x 200": partial(recurrent, nn.RNN, [200] * 3),
    "2 Hz, 4 antennas": partial(images, [800] * 3, DOPPLER),
    "2 Hz, 1 antenna": partial(images, [800] * 3, DOPPLER | {"scene.rx_antennas": 1}),
    "2 Hz, Dirichlet, 20 to 1,000": partial(images, [20, 1000, 200, 1000], DOPPLER | DIRICHLET),
}


def demo(changes, task=None):
    return run(load_config("demo", {"audit.every": 1, **changes}), task=task)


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


def false_flags(name, seeds):
    """Print the flags with no attacker, and how often device 1 is flagged in round 1 if it lies."""
    wrong = sent = suspended = 0
    caught = dict.fromkeys(LIES, 0)
    for seed in seeds:
        changes, task = SETTINGS[name](seed)
        result, devices = demo(changes, task), range(changes["scene.devices"])
        counts = flags(result, devices)
        wrong, sent = wrong + counts[0], sent + counts[1]
        suspended += sum(any(r.devices[k].suspended for r in result.rounds) for k in devices)
        for lie, told in LIES.items():
            (first,) = demo(changes | told | {"attack.devices": [1], "rounds": 1}, task).rounds
            caught[lie] += first.devices[1].flagged
    shown = "  ".join(f"{count:{len(lie)}}" for lie, count in caught.items())
    print(f"{name:28}  {wrong:3}/{sent:<4}  {suspended:9}  {shown}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=5, help="for each row of the second table")
    parser.add_argument("--only", choices=("attacks", "false-flags"))
    asked = parser.parse_args()
    if asked.only != "false-flags":
        print("devices  attack      first flagged  accuracy  ideal  undefended  honest flagged")
        for devices in TEAMS:
            for kind in KINDS:
                attack(devices, kind, asked.seed)
    if asked.only != "attacks":
        print(f"\n{'setting':28}   flagged  suspended  {'  '.join(LIES)}  (of {asked.runs} runs)")
        for name in SETTINGS:
            false_flags(name, range(asked.seed, asked.seed + asked.runs))


if __name__ == "__main__":
    main()
