"""The fast solver on many devices: its MSE against far more effort, and its time.

With --old, an earlier version of airfl solves the same problems in turn with this one.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from optimizer_draws import draw  # noqa: E402

from airfl.optimizer import Problem, load_problem, solve  # noqa: E402
from airfl.optimizer.solver import warm_up  # noqa: E402

SHARED = Path(__file__).resolve().parents[2] / "shared"
CROWDS = {
    "twenty": {"devices": 20, "rx": 5, "nmse": 0},
    "forty-blocked": {"devices": 40, "rx": 5, "nmse": 0.01, "blocked_db": 25},
    "hundred": {"devices": 100, "rx": 8, "nmse": 0.001},
}
SERVER = """
import pickle, sys, time
from airfl.optimizer import Problem, solve
while sys.stdin.buffer.peek():
    fields, options = pickle.load(sys.stdin.buffer)
    problem, started = Problem(**fields), time.process_time()
    design = solve(problem, **options)
    pickle.dump((design.mse, time.process_time() - started, design.a), sys.stdout.buffer)
    sys.stdout.flush()
"""


def timed(problem, **options):
    """Return the MSE, the CPU time and the beams."""
    started = time.process_time()
    design = solve(problem, **options)
    return design.mse, time.process_time() - started, design.a


def earlier(folder):
    """Return `timed` for the airfl in `folder`, which runs in a process of its own."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, **pipes)

    def ask(problem, **options):
        pickle.dump((vars(problem), options), server.stdin)
        server.stdin.flush()
        return pickle.load(server.stdout)

    return ask


def in_turn(solvers, problem, repeats, **options):
    """Return each solver's MSE, least time and beams."""
    runs = [[] for _ in solvers]
    for _ in range(2):
        for one, own in zip(solvers, runs, strict=True):
            own += [one(problem, **options) for _ in range(repeats)]
    return [min(own, key=lambda run: run[1]) for own in runs]


def much_more(problem, **options):
    """Return the MSE of ten times the effort, from other starts."""
    return solve(problem, sic=False, effort=10, seed=1, **options).mse


def stored(folder):
    """Return each family's problems, with their best-known MSEs."""
    families = defaultdict(list)
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            families[path.stem.rsplit("-", 1)[0]].append((load_problem(path), file["best_mse"]))
    return families


def crowds(options, old):
    files, times = stored(options.shared / "crowds"), {}
    line = "{:14} {:>8} {:>8} {:>8} {:>8} {:>8} {:>16}".format
    print("Worst MSE over the stored best and over ten times the effort; mean CPU times")
    print(line("family", "/ files", "/ fresh", "ms", "/ old", "old ms", "speed-up (least)"))
    for name, sizes in CROWDS.items():
        seeds = range(options.seed, options.seed + options.fresh)
        fresh = [draw("paper-robust", seed, tx=1, **sizes) for seed in seeds]
        cases = files[name] + [(problem, much_more(problem)) for problem in fresh]
        solvers = [timed, *old] if sizes["devices"] <= 32 else [timed]
        runs = [in_turn(solvers, problem, 2, sic=False) for problem, _ in cases]
        mse, seconds = (np.array([[run[i] for run in row] for row in runs]).T for i in (0, 1))
        ratios = np.split(mse[0] / [best for _, best in cases], [len(files[name])])
        times[name], against = seconds[0].mean(), ["-"] * 3
        if len(solvers) > 1:
            gain = f"{seconds[1].mean() / times[name]:.1f} ({min(seconds[1] / seconds[0]):.1f})"
            against = [f"{max(mse[0] / mse[1]):.4f}", f"{1e3 * seconds[1].mean():.0f}", gain]
        worst = [f"{part.max():.4f}" if len(part) else "-" for part in ratios]
        print(line(name, *worst, f"{1e3 * times[name]:.1f}", *against), flush=True)
    print(f"100 devices take {times['hundred'] / times['twenty']:.1f} times as long as 20.")
    for devices in (8, 16, 32, 64, 128, 256):
        sizes = CROWDS["hundred"] | {"devices": devices}
        problems = [draw("paper-robust", options.seed + i, tx=1, **sizes) for i in range(5)]
        seconds = statistics.median(timed(problem, sic=False)[1] for problem in problems)
        print(f"{devices:4} devices on 8 antennas: {1e3 * seconds:.1f} ms")


def few_devices(options, old):
    print("\nThe stored problems with SIC, against the earlier version")
    for name, cases in stored(options.shared / "problems").items():
        runs = [in_turn([timed, *old], problem, 10) for problem, _ in cases]
        same = all(np.array_equal(new[2], before[2]) for new, before in runs)
        ratio = sum(new[1] for new, _ in runs) / sum(before[1] for _, before in runs)
        print(f"{name:20} {'the same' if same else 'OTHER'} bits, in {ratio:.2f} of the time")


def any_crowd(seed):
    """Return a problem of any size, SNR and error, and the bits of its panel."""
    rng = np.random.default_rng([1, seed])
    choices = {
        "devices": (8, 12, 20, 32, 50, 100, 256),
        "rx": (1, 2, 4, 8, 16),
        "tx": (1, 1, 2, 4),
        "elements": (0, 16, 40, 64, 256),
        "nmse": (0, 0, 0.001, 0.01, 0.1),
        "blocked_db": (0, 0, 25, 45),
    }
    sizes = {name: rng.choice(values) for name, values in choices.items()}
    problem = draw("paper-robust", seed, **sizes)
    if rng.random() < 0.25:  # No lines of sight, and a panel that is 20 dB stronger.
        H_d, H_r, G = (
            rng.normal(size=(*one.shape, 2)).view(complex)[..., 0] * abs(one) / 2**0.5
            for one in (problem.H_d, problem.H_r, 10 * problem.G)
        )
        problem = Problem(**vars(problem) | {"H_d": H_d, "H_r": H_r, "G": G})
    problem = replace(problem, noise=rng.choice([1e-9, 1e-11, 1e-11, 1e-14]))
    return problem, 1 if sizes["elements"] and rng.random() < 0.35 else None


def anything(options, old):
    print("\nProblems of any kind: the MSE over that of ten times the effort, and the old one's")
    ratios = defaultdict(list)
    for seed in range(options.seed, options.seed + options.any):
        problem, bits = any_crowd(seed)
        kind, (mse, seconds, _) = (
            "1 bit" if bits else "continuous",
            timed(problem, sic=False, bits=bits),
        )
        ratios[f"{kind} / effort"].append(ratio := mse / much_more(problem, bits=bits))
        if old and len(problem.H_d) <= 32:
            ratios[f"{kind} / old"].append(mse / old[0](problem, sic=False, bits=bits)[0])
        if ratio > 1.02:
            sizes = f"K, N_r, N_t = {problem.H_d.shape}, M = {len(problem.G)}"
            print(f"Seed {seed}: {ratio:.3f} in {seconds:.2f} s; {sizes}, {kind}", flush=True)
    for name, values in sorted(ratios.items()):
        close = f"{sum(value <= 1.02 for value in values)} of {len(values)} within 2%"
        print(f"{name:20} {close}; mean {np.mean(values):.4f}, worst {max(values):.4f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--old", type=Path, help="holds airfl/, as from git archive --prefix airfl/"
    )
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds crowds/ and problems/")
    parser.add_argument("--fresh", type=int, default=10, help="fresh draws a family (default 10)")
    parser.add_argument("--any", type=int, default=0, help="draws of any kind, at 3 s each")
    parser.add_argument("--seed", type=int, default=1000, help="the first fresh draw's seed")
    options = parser.parse_args()
    if options.old and not (options.old / "airfl" / "optimizer").is_dir():
        parser.error(f"{options.old} does not hold airfl/optimizer")
    old = [earlier(options.old)] if options.old else []
    warm_up(8, discrete=True)
    if options.fresh > 0:
        crowds(options, old)
    if options.fresh > 0 and old:
        few_devices(options, old)
    if options.any:
        anything(options, old)


if __name__ == "__main__":
    main()
