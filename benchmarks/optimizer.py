"""The fast solver against the best-known MSE and against the paper's method, family by family.

A family is the files that share a name up to the last "-". A file's `best_mse` is its yardstick;
fresh draws, and files without one, are measured against multi-start SLSQP.
"""

import argparse
import os
import statistics
import time
from collections import defaultdict
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from optimizer_draws import FAMILIES, draw, reference_mse  # noqa: E402

from airfl.optimizer import Infeasible, ProblemError, load_problem, solve  # noqa: E402

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "problems"


def timed(problem, method, repeats):
    """Return the MSE, which is infinite if nothing feasible is found, and the median CPU time."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        try:
            mse = solve(problem, method, max_rounds=50, tolerance=1e-4).mse
        except Infeasible:
            mse = np.inf
        times.append(time.process_time() - started)
    return mse, statistics.median(times)


def read_folder(folder):
    families = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".npz", ".h5", ".hdf5", ".mat"):
            problem, best = load_problem(path), None
            if path.suffix == ".npz":
                with np.load(path) as stored:
                    best = stored.get("best_mse")
            families[path.stem.rsplit("-", 1)[0]].append((problem, best))
    return families


def ratio(mse, yardstick):
    return 1.0 if mse == yardstick else mse / yardstick


def row(name, cases, fresh, options):
    """Measure one family. The paper's method runs on its first few problems."""
    to_best, to_paper, fast_s, paper_s, speedups, feasible = [], [], [], [], [], 0
    for i, (problem, best) in enumerate(cases + fresh):
        mse, seconds = timed(problem, "fast", 15)
        to_best.append(ratio(mse, best or reference_mse(problem, options.starts)))
        feasible += mse < np.inf
        fast_s.append(seconds)
        if i < options.paper:
            slow_mse, slow_s = timed(problem, "paper", 1)
            to_paper.append(ratio(mse, slow_mse))
            paper_s.append(slow_s)
            speedups.append(slow_s / seconds)

    def cell(values, summary, form):
        return format(summary(values), form) if values else "-"

    return (
        name,
        f"{feasible}/{len(to_best)}",
        cell(to_best[: len(cases)], max, ".4f"),
        cell(to_best[len(cases) :], max, ".4f"),
        cell(to_paper, max, ".4f"),
        f"{1e3 * statistics.median(fast_s):.2f}",
        cell(paper_s, statistics.median, ".2f"),
        cell(speedups, statistics.median, ",.0f"),
    )


def describe(folder, families, count, options):
    """Say which problems are timed, as times differ by problem and a clone has no stored ones."""
    fresh = f"fresh draws, {count} for each built-in family from seed {options.seed}"
    if families:
        stored = f"the {sum(map(len, families.values()))} files in {folder}"
        problems = f"Problems: {stored}{f', then {fresh}' * (count > 0)}."
    else:
        problems = (
            f"Problems: only {fresh}, as there are no files in {folder}.\n"
            "The table in docs/benchmarks.md includes those files, so this one will differ."
        )
    return (
        f"{problems}\nfast is timed on all of them; paper and the speed-up on the first "
        f"{options.paper} of each family."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="default: ../shared/problems")
    parser.add_argument("--paper", type=int, default=3, help="paper solves a family (default 3)")
    parser.add_argument("--fresh", type=int, help="fresh draws a family (default 3; 0 with folder)")
    parser.add_argument("--seed", type=int, default=100, help="the first fresh draw's seed")
    parser.add_argument("--starts", type=int, default=6, help="SLSQP starts a problem (default 6)")
    options = parser.parse_args()
    folder = options.folder or DEFAULT_FOLDER
    try:
        families = read_folder(folder) if options.folder or folder.is_dir() else {}
    except (OSError, ProblemError) as error:
        parser.error(str(error))
    if options.folder and not families:
        parser.error(f"{folder} holds no problem files")
    count = options.fresh if options.fresh is not None else 0 if options.folder else 3
    if not families and count < 1:
        parser.error(f"{folder} holds no problem files, and --fresh asks for no draws")
    print(describe(folder, families, count, options))

    # Compile, and import cvxpy, before anything is timed.
    solve(draw("one-antenna", 0), time_budget_s=1)
    solve(draw("one-antenna", 0), "paper", max_rounds=1)
    line = "{:20} {:>8} {:>10} {:>10} {:>10} {:>8} {:>8} {:>9}".format
    print("Worst MSE of fast over each yardstick; median CPU times and speed-up")
    headers = ("family", "feasible", "/ files", "/ fresh", "/ paper", "fast ms", "paper s")
    print(line(*headers, "speed-up"))
    for name in dict.fromkeys([*families, *(FAMILIES if count else ())]):
        seeds = range(options.seed, options.seed + count) if name in FAMILIES else ()
        fresh = [(draw(name, seed), None) for seed in seeds]
        print(line(*row(name, families.get(name, []), fresh, options)), flush=True)


if __name__ == "__main__":
    main()
