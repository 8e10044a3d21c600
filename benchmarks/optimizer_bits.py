"""One-bit panels: the fast solver against all patterns, and against rounding continuous phases."""

import argparse
import itertools
import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from optimizer_draws import draw  # noqa: E402

from airfl.optimizer import Infeasible, combiner, mse, solve  # noqa: E402

# The direct path is weakened in each, so that the pattern matters.
CASES = {
    "blocked": ("blocked", {}),
    "Table II, 30 dB down": ("blocked", {"rx": 16, "blocked_db": 30}),
    "one antenna, 10 dB down": ("one-antenna", {"blocked_db": 10, "sinr_min": 0.2}),
}


def lowest(problem, **options):
    try:
        return solve(problem, **options).mse
    except Infeasible:
        return np.inf


def best_of_all(problem):
    """Solve the beamformers for every pattern without SIC, then with it where that could win."""
    patterns = [dict(enumerate(p)) for p in itertools.product([1, -1], repeat=len(problem.G))]
    bounds = [lowest(problem, dead=pattern, sic=False, effort=0.25) for pattern in patterns]
    best = np.inf
    for i in np.argsort(bounds):
        if bounds[i] < 1.05 * best:
            best = min(best, lowest(problem, dead=patterns[i]))
    return best


def gains_db(problem):
    """Return the gain over rounding with nothing, b alone, and all beamformers solved again.

    Only the last of those three holds the SIC constraints.
    """
    continuous = solve(problem)
    rounded = np.where(continuous.reflection.real < 0, -1.0 + 0j, 1.0)
    combiners = continuous.b, combiner(problem, continuous.a, rounded)
    rivals = [mse(problem, continuous.a, b, rounded) for b in combiners]
    rivals.append(lowest(problem, dead=dict(enumerate(rounded))))
    return 10 * np.log10(np.array(rivals) / lowest(problem, bits=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--elements", type=int, default=10, help="M of the full search (up to 12)")
    options = parser.parse_args()
    seeds = range(100, 100 + options.draws)
    line = "{:24} {:>16} {:>7} {:>20} {:>20}".format
    print("Median gain in dB over rounding, with nothing / b / all beamformers solved again")
    print("(only the last of the three holds the SIC constraints)")
    print(line("", f"M={options.elements} within 1%", "worst", "M=64", "M=256"))
    for name, (family, changes) in CASES.items():
        small = [draw(family, seed, elements=options.elements, **changes) for seed in seeds]
        pairs = [(lowest(problem, bits=1), best_of_all(problem)) for problem in small]
        ratios = np.array([found / best for found, best in pairs if best < np.inf])
        gains = (
            np.median([gains_db(draw(family, s, elements=m, **changes)) for s in seeds], axis=0)
            for m in (64, 256)
        )
        cells = (" / ".join(f"{gain:.2f}" for gain in three) for three in gains)
        hits = f"{(ratios < 1.01).sum()}/{len(ratios)}"
        print(line(name, hits, f"{ratios.max(initial=0):.3f}", *cells), flush=True)


if __name__ == "__main__":
    main()
