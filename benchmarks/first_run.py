"""The first run after installing: the time to the demo's first round, and to its end.

With --old, an earlier version of airfl runs too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def timed_run(folder, extra):
    command = [Path(sys.executable).with_name("airfl"), "run", "demo", "--out", folder]
    began = time.monotonic()
    with subprocess.Popen(
        command, env=os.environ | extra, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as process:
        times = [time.monotonic() for line in process.stderr if line.startswith(b"round 1/")]
    if process.returncode:
        sys.exit("The demo failed.")
    return np.array([times[0], time.monotonic()]) - began


def measure(name, source=None):
    """Return the time that compiling adds, to the first round and to the whole run."""
    with tempfile.TemporaryDirectory() as folder:
        extra = {"NUMBA_CACHE_DIR": f"{folder}/cache"} | ({"PYTHONPATH": source} if source else {})
        cold, warm = (timed_run(f"{folder}/{number}", extra) for number in range(2))
    print(f"{name:8} first run {cold.round(1)} s, second {warm.round(1)} s", flush=True)
    return cold - warm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old", help="holds airfl/, as git archive --prefix gives it")
    old, new = parser.parse_args().old, measure("now")
    if old:
        print(f"Compiling takes {(new / measure('earlier', old)).round(2)} of the time.")


if __name__ == "__main__":
    main()
