"""What a simulated round costs: beside plain torch, with recording, at ten times each size.

Times are medians of wall time over rounds without an audit. A simulated round includes the
error-free twin and both evaluations. Each size runs in a process of its own, for its peak memory.
"""

import copy
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median

import torch

from airfl.control import load_config, replay, run
from airfl.control.experiments.experiment import open_experiment
from airfl.control.learning.task import image_task
from airfl.control.traces.folder import round_path

NO_AUDIT = {"audit.every": 0, "audit.on_suspicion": False}
SIZES = {
    "paper's size": {},
    "30 devices": {"scene.devices": 30},
    "400 elements": {"ris.elements": 400},
    "159,010 weights": {"learning.hidden_units": 200},
}


def plain_round(model, task):
    """One round of federated averaging as a torch tutorial writes it."""
    states = []
    for inputs, labels in task.devices:
        local = copy.deepcopy(model)
        optimiser = torch.optim.SGD(local.parameters(), lr=0.01)
        for batch in torch.randperm(len(labels)).split(16):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(local(inputs[batch]), labels[batch]).backward()
            optimiser.step()
        states.append(local.state_dict())
    model.load_state_dict({k: sum(s[k] for s in states) / len(states) for k in states[0]})
    with torch.no_grad():
        return (model(task.test[0]).argmax(1) == task.test[1]).float().mean()


def timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(changes, rounds):
    torch.set_num_threads(1)
    config = load_config("demo", NO_AUDIT | changes)
    task, hidden = (
        image_task(config.learning, config.scene.devices, 0),
        config.learning.hidden_units,
    )
    layers = torch.nn.Linear(784, hidden), torch.nn.ReLU(), torch.nn.Linear(hidden, 10)
    model, rows = torch.nn.Sequential(torch.nn.Flatten(), *layers), []
    with open_experiment(config) as experiment:
        played = None
        for _ in range(rounds + 1):
            round_s, (played, _) = timed(
                lambda last: experiment.play(experiment.train(last)), played
            )
            plain_s, _ = timed(plain_round, model, task)
            rows.append({"round": round_s, "plain": plain_s, **played.stage_s})
            captured = played.uplink.sounding.iq.nbytes + played.uplink.payload.iq.nbytes
            played = replace(played, uplink=None)
    medians = {key: median(row[key] for row in rows[1:]) for key in rows[0]}
    return medians | {"mib": peak_mib(), "iq_mib": captured / 2**20}


def round_seconds(folder):
    """Return the usual time from one finished round to the next."""
    stamps = []
    config = load_config("demo", NO_AUDIT | {"rounds": 9})
    run(config, folder, progress=lambda *_: stamps.append(time.perf_counter()))
    return median(later - earlier for earlier, later in pairwise(stamps[:-1]))


def recording_share():
    """Compare many short pairs of runs, as a computer's speed wanders by more than the answer."""
    ratios = []
    for _ in range(21):
        with tempfile.TemporaryDirectory() as folder:
            ratios.append(round_seconds(folder) / round_seconds(None))
    return median(ratios) - 1


def replay_peak(folder):
    replay(folder)
    return peak_mib()


def apart(name, *arguments):
    """Call one of this script's functions in a fresh process."""
    command = [sys.executable, __file__, name, json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def record(folder, rounds):
    run(load_config("demo", {"rounds": rounds, "learning.compare_ideal": False}), folder)


def main():
    print("size             round (ms)  over first  over plain torch  IQ over first  peak (MiB)")
    found = {name: apart("measure", c, 5 if c else 20) for name, c in SIZES.items()}
    base = found["paper's size"]
    for name, one in found.items():
        print(
            f"{name:15}  {1e3 * one['round']:10.0f}  {one['round'] / base['round']:10.1f}  "
            f"{one['round'] / one['plain']:16.2f}  {one['iq_mib'] / base['iq_mib']:13.1f}  "
            f"{one['mib']:10.0f}"
        )
    stages = [key for key in base if key not in ("round", "plain", "mib", "iq_mib")]
    print("Stages (ms): " + ", ".join(f"{key} {1e3 * base[key]:.1f}" for key in stages))
    print(f"Recording adds {recording_share():.1%} to a round.")
    with tempfile.TemporaryDirectory() as folder:
        long, short = Path(folder, "long"), Path(folder, "short")
        apart("record", str(long), 200)
        short.mkdir()
        for index in range(1, 21):
            os.link(round_path(long, index), round_path(short, index))
        few, many = (apart("replay_peak", str(one)) for one in (short, long))
    print(f"Replay peaks at {few:.0f} MiB for 20 rounds and {many:.0f} for 200: {many / few:.2f}x.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
    else:
        main()
