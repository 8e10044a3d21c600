"""A recorded round of a large model: its CPU time and peak memory, with and without an audit.

With --old, an earlier version of airfl plays the round without an audit too.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RESNET_18 = 11_173_962
ROUND_NUMBER = 2**13 * 1350  # 11,059,200, which has no prime factor above 5.


def play(weights, audit, rounds):
    """Print the CPU time of a round, the peak memory in GiB, the file's GB, and who was exact."""
    import torch
    from torch import nn

    from airfl.control import Task, load_config, run

    class Model(nn.Module):
        """An MLP, with a second bias on its inputs' first few to make up the count."""

        def __init__(self, count):
            super().__init__()
            hidden, rest = divmod(count - 10, 795)
            self.bias = nn.Parameter(torch.zeros(rest))
            self.layers = nn.Sequential(nn.Linear(784, hidden), nn.ReLU(), nn.Linear(hidden, 10))

        def forward(self, x):
            return self.layers(x + nn.functional.pad(self.bias, (0, 800))[:784])

    def data():
        labels = torch.arange(32) % 10
        return 0.3 * torch.randn(32, 784) + 3 * torch.eye(784)[labels], labels

    def timed(count, rounds):
        task = Task(lambda: Model(count), [data() for _ in range(3)], data())
        changes = {"rounds": rounds, "audit.every": audit, "audit.on_suspicion": False}
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            result = run(load_config("demo", changes), folder, task=task)
            size = Path(folder, "round-0001.h5").stat().st_size
            return (time.process_time() - began) / rounds, size, result.rounds[-1]

    torch.manual_seed(0)
    timed(5000, 1)  # Imports and compiles.
    seconds, size, last = timed(weights, rounds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(seconds, peak, size / 1e9, sum(bool(one.exact) for one in last.devices))


def measure(name, weights, audit=0, rounds=1, old=None):
    """Play in a process of its own, so that the peak is this round's."""
    extra = {"OMP_NUM_THREADS": "1"} | ({"PYTHONPATH": str(old)} if old else {})
    command = [sys.executable, __file__, "--play", *map(str, (weights, audit, rounds))]
    printed = subprocess.check_output(command, env=os.environ | extra, text=True)
    seconds, peak, size, exact = map(float, printed.split())
    recovered = f", {exact:.0f} of 3 recovered" * bool(audit)
    print(f"{name:22} {weights:11,} {seconds:6.1f} s {peak:5.2f} GiB {size:5.2f} GB{recovered}")
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", type=Path, help="holds airfl/, as git archive --prefix gives it")
    parser.add_argument("--play", type=int, nargs=3, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.play:
        return play(*asked.play)
    sys.stdout.reconfigure(line_buffering=True)
    measure("audited, two rounds", RESNET_18, audit=1, rounds=2)
    tenth, whole = measure("a tenth", RESNET_18 // 10), measure("not audited", RESNET_18)
    print(f"Ten times the weights take {whole / tenth:.1f} times as long.")
    if asked.old:
        # An FFT's time depends on the factors of its length, so a lucky length is tried too.
        for weights, new in ((RESNET_18, whole), (ROUND_NUMBER, measure("lucky", ROUND_NUMBER))):
            print(f"That is {new / measure('earlier', weights, old=asked.old):.2f} of the time.")
    return None


if __name__ == "__main__":
    main()
