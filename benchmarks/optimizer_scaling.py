"""The fast solver's time against the number of elements, and the cost of its first call."""

import os
import subprocess
import sys
import tempfile
import time

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from optimizer_draws import draw  # noqa: E402

from airfl.optimizer import solve  # noqa: E402
from airfl.optimizer.panel import describe_panel  # noqa: E402
from airfl.optimizer.scaled import Scaled  # noqa: E402
from airfl.optimizer.sic.descent import Budget  # noqa: E402
from airfl.optimizer.sic.search import Search  # noqa: E402

FIRST_CALL = """
import time
from optimizer_draws import draw
from airfl.optimizer import solve
started = time.process_time()
solve(draw({family!r}, 0), bits={bits})
print(time.process_time() - started)
"""


def step_times_us(problem):
    """Return the time of one L-BFGS step, and of one Newton step with the SIC constraints."""
    scaled = Scaled(problem, describe_panel(len(problem.G), None, None, None, None))
    search, space, times = Search(scaled, True, False, Budget(None, 1000), 1, 0), scaled.free(), []
    for _ in range(15):
        point = search.random_start(space, 0)
        started = time.process_time()
        point.relax(search.budget, 0.0, steps=25)
        light = (time.process_time() - started) / len(point.history[-1])
        point = search.recoveries(point, 6, 1)[0]
        started = time.process_time()
        point.descend(search.gamma, search.budget, 0.0, steps=8)
        times.append((light, (time.process_time() - started) / len(point.history[-1])))
    return 1e6 * np.median(times, axis=0)


def first_call_s(family, bits, cache):
    """Time the first solve of a new process that keeps its compiled code in `cache`."""
    script = FIRST_CALL.format(family=family, bits=bits)
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", script]
    return float(subprocess.check_output(command, cwd=sys.path[0], env=environment))


def main():
    line = "{:>5} {:>10} {:>12} {:>10} {:>12} {:>9}".format
    print(line("M", "L-BFGS us", "per element", "Newton us", "per element", "solve ms"))
    solve(draw("paper-strict", 0))
    for elements in (40, 64, 128, 256, 512, 1024):
        problem = draw("paper-strict", 0, elements=elements)
        started = time.process_time()
        solve(problem)
        whole_ms = 1e3 * (time.process_time() - started)
        steps = [(f"{us:.1f}", f"{us / elements:.3f}") for us in step_times_us(problem)]
        print(line(elements, *steps[0], *steps[1], f"{whole_ms:.1f}"))
    for label, family, bits in (("Table II", "paper-robust", None), ("all", "one-antenna", 1)):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (first_call_s(family, bits, cache) for _ in range(2))
        print(f"First call, {label} kernels: {cold:.1f} s to compile, {warm:.2f} s from the cache")


if __name__ == "__main__":
    main()
