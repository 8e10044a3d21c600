"""The `hundred` preset with ten sign-flippers: who is flagged, the accuracy, air time and cost."""

import argparse
import copy
import statistics
import time

import numpy as np
import torch

from airfl.control import load_config, run
from airfl.control.config.loading import parse_overrides
from airfl.control.experiments.experiment import open_experiment

NO_AUDIT = {
    "audit.every": 0,
    "audit.probability": 0,
    "audit.on_suspicion": False,
    "audit.devices": None,
}
ALONE = {"learning.compare_ideal": False}


def attacked(seed, changes):
    """Return the settings of an attack by a tenth of the devices, which the seed picks."""
    count = load_config("hundred", changes).scene.devices
    attackers = np.random.default_rng(seed).choice(count, count // 10, replace=False)
    return {
        "seed": seed,
        "attack.kind": "sign-flip",
        "attack.devices": attackers.tolist(),
    } | changes


def air_ms(rounds):
    return 1e3 * statistics.mean(one.air_time_s for one in rounds)


def decoding_all_ms(changes):
    """Return a round's air time when all are decoded. The attackers are absent, which lowers it."""
    config = load_config("hundred", changes)
    honest = {"scene.devices": config.scene.devices - config.scene.devices // 10}
    everyone = {"audit.every": 1, "rounds": 3, "attack.kind": "none"}
    rounds = run(load_config("hundred", changes | honest | NO_AUDIT | ALONE | everyone)).rounds
    assert all(device.recovered for one in rounds for device in one.devices)
    return air_ms(rounds)


def defend(changes, undefended):
    """Print one attack's row, and return a round's mean air time."""
    config = load_config("hundred", changes)
    result, attackers, first = run(config), config.attack.attackers, config.attack.first_round
    flags = [[one.round for one in result.rounds if one.devices[k].flagged] for k in attackers]
    took = sorted(rounds[0] - first + 1 for rounds in flags if rounds)
    honest = [
        device.flagged
        for one in result.rounds
        for k, device in enumerate(one.devices)
        if (k not in attackers or one.round < first) and device.sinr_db is not None
    ]
    off = changes | NO_AUDIT | ALONE | {"screening.rule": "none"}
    without = f"{run(load_config('hundred', off)).accuracy:.3f}" if undefended else "-"
    print(
        f"{config.seed:4}  {first:5}  {sum(n <= 15 for n in took):4} of {len(attackers):<2}  "
        f"{max(took, default=0):7}  {sum(honest):5} of {len(honest):<4}  {result.accuracy:8.3f}  "
        f"{result.ideal_accuracy:5.3f}  {without:>10}  {air_ms(result.rounds):8.1f}",
        flush=True,
    )
    return air_ms(result.rounds)


def plain_training(model, task, learning):
    """Every device's training, as a torch tutorial writes it."""
    for inputs, labels in task.devices:
        local = copy.deepcopy(model)
        optimiser = torch.optim.SGD(local.parameters(), lr=learning.learning_rate)
        for batch in torch.randperm(len(labels)).split(learning.batch_size):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(local(inputs[batch]), labels[batch]).backward()
            optimiser.step()


def cost_s(changes):
    """Return the CPU time of a round without an audit, with its twin, and of plain training."""
    config, played, pairs = load_config("hundred", changes | NO_AUDIT), None, []
    hidden = config.learning.hidden_units
    layers = torch.nn.Linear(784, hidden), torch.nn.ReLU(), torch.nn.Linear(hidden, 10)
    model = torch.nn.Sequential(torch.nn.Flatten(), *layers)
    with open_experiment(config) as experiment:
        for _ in range(6):
            began = time.process_time()
            played, _ = experiment.play(experiment.train(played))
            between = time.process_time()
            plain_training(model, experiment.task, config.learning)
            pairs.append((between - began, time.process_time() - between))
    return np.median(pairs[1:], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--starts", type=int, nargs="+", default=[1], help="first attack rounds")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--flags-only", action="store_true", help="leave out the yardsticks")
    asked = parser.parse_args()
    changes = parse_overrides(asked.set)
    torch.set_num_threads(1)
    print(f"{'flagged in':>23}{'honest':>25}")
    print("seed  start   15 rounds  slowest         flagged  accuracy  twin  undefended  air (ms)")
    airs = [
        defend(attacked(seed, changes | {"attack.first_round": start}), not asked.flags_only)
        for seed in asked.seeds
        for start in asked.starts
    ]
    if asked.flags_only:
        return
    whole_ms = decoding_all_ms(changes | {"seed": asked.seeds[0]})
    print(f"Decoding every update takes {whole_ms:.0f} ms a round; the most above is ", end="")
    print(f"{max(airs) / whole_ms:.2f} of that.")
    round_s, plain_s = cost_s(changes)
    print(f"A round without an audit takes {round_s:.2f} s, and plain training {plain_s:.2f} s.")
    print(f"That is {round_s / (2 * plain_s + 1):.2f} of twice the training plus a second.")


if __name__ == "__main__":
    main()
