"""How a sweep scales from one process to two, and whether each place gives the same table.

Each case is the whole `airfl sweep` command in a fresh folder, with its start-up and its figure.
The last two cases lose a worker to SIGKILL a third of the way through. It needs two idle cores.
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

TARGET = 1.6
SWEEP = """
[grid]
ris.elements = [0, 40]
sounding.nmse = [0, 0.1]
scene.rx_antennas = [2, 4, 8, 16, 32]
"""
COMBINATIONS = 20


def cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def sweep(folder, name, seeds, options, victim=None):
    """Return the command's wall time, its CPU time with its workers', and its table."""
    command = [Path(sys.executable).with_name("airfl"), "sweep", "grid.toml", "--out", name]
    journal = folder / name / "grid.jsonl"
    began, used = time.perf_counter(), cpu_s()
    with subprocess.Popen(
        [*command, "--set", f"seeds={seeds}", *options],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while victim and process.poll() is None:
            if journal.exists() and journal.read_bytes().count(b"\n") > seeds * COMBINATIONS / 3:
                os.kill(victim(process.pid), signal.SIGKILL)
                victim = None
            time.sleep(0.1)
        complaints = process.communicate()[1]
    if process.returncode or victim:
        sys.exit(f"The sweep failed, or ended before a worker was killed:\n{complaints}")
    return time.perf_counter() - began, cpu_s() - used, (folder / name / "grid.csv").read_bytes()


def with_kills(folder, seeds):
    import psutil
    from distributed import LocalCluster

    def first_child(parent):
        return psutil.Process(parent).children()[0].pid

    yield "2 processes, one killed", sweep(folder, "killed", seeds, ["--workers", "2"], first_child)
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    ) as cluster:
        options = ["--scheduler", cluster.scheduler_address]
        wall, _, table = sweep(folder, "dask", seeds, options, lambda _: cluster.workers[0].pid)
    yield "Dask, 2 workers, one killed", (wall, None, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500, help="for each of 20 combinations")
    seeds = parser.parse_args().seeds
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "grid.toml").write_text(SWEEP)
        sweep(folder, "compile", 1, ["--workers", "1"])
        fixed_s = sweep(folder, "fixed", 1, ["--workers", "1"])[0]
        cases = {
            "1 process": sweep(folder, "one", seeds, ["--workers", "1"]),
            "2 processes": sweep(folder, "two", seeds, ["--workers", "2"]),
        }
        if find_spec("distributed"):
            cases |= with_kills(folder, seeds)
    alone_s, _, expected = cases["1 process"]
    print(f"Sweep of {seeds * COMBINATIONS:,} designs (target for 2 processes: {TARGET} times)")
    print(f"{'':30}{'wall s':>8}{'CPU s':>8}{'speed-up':>10}  same table")
    for name, (wall, cpu, table) in cases.items():
        used, same = "-" if cpu is None else f"{cpu:.1f}", "yes" if table == expected else "NO"
        print(f"{name:30}{wall:8.1f}{used:>8}{alone_s / wall:10.2f}  {same}")
    print(f"Start-up and the figure take {fixed_s:.1f} s, which more workers do not shorten.")
    if any(table != expected for _, _, table in cases.values()):
        sys.exit("The tables differ.")


if __name__ == "__main__":
    main()
