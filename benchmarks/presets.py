"""The demo and paper presets over several seeds, and a lossy 1-bit panel."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from airfl.control import load_config, run

ALONE = {"learning.compare_ideal": False}


def mean(result, key):
    return np.mean([getattr(one, key) for one in result.rounds])


def db(ratio):
    return 10 * np.log10(ratio)


def demo(seed):
    result = run(load_config("demo", {"seed": seed}))
    random = run(load_config("demo", {"seed": seed, "design.phases": "random"} | ALONE))
    exact = [bool(device.exact) for one in result.rounds if one.audited for device in one.devices]
    gain = db(mean(random, "mse_measured") / mean(result, "mse_measured"))
    accuracies = f"{result.accuracy:8.3f}  {result.ideal_accuracy:10.3f}"
    return f"{accuracies}  {gain:13.1f}  {sum(exact):2}/{len(exact)}"


def scatter():
    """Return measured over predicted MSE for 3,000 rounds of a tiny model, and for each 30."""
    tiny = {"learning.images_per_device": 10, "learning.hidden_units": 1, "screening.rule": "none"}
    changes = {"rounds": 300, "audit.every": 0} | tiny | ALONE
    runs = [run(load_config("paper", changes | {"seed": seed})) for seed in range(10)]
    pairs = np.array([(one.mse_measured, one.mse_predicted) for r in runs for one in r.rounds])
    return db(np.divide(*pairs.sum(axis=0))), db(np.divide(*pairs.reshape(-1, 30, 2).sum(axis=1).T))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, pooled = range(parser.parse_args().seeds), []
    print("      demo, 20 rounds                              paper, 30 rounds")
    print("seed  accuracy  error-free  RIS gain (dB)  exact  measured over predicted (dB)")
    for seed in seeds:
        paper = run(load_config("paper", {"seed": seed, "rounds": 30} | ALONE))
        pooled.append((mean(paper, "mse_measured"), mean(paper, "mse_predicted")))
        print(f"{seed:4}  {demo(seed)}  {db(np.divide(*pooled[-1])):+.2f}", flush=True)
    print(f"paper, all seeds together: {db(np.divide(*np.sum(pooled, axis=0))):+.2f} dB")
    bias, thirties = scatter()
    print(
        f"paper, 3,000 rounds: {bias:+.2f} dB; means of 30 scatter by {thirties.std():.2f} dB, "
        f"and {np.mean(np.abs(thirties) < 0.5):.0%} are within 0.5 dB"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "states.csv").write_text("code,gain_db,phase_deg\n0,-5,0\n1,-5,92\n")
        panel = Path(folder, "panel.toml")
        panel.write_text('rows = 16\ncolumns = 16\nstates = "states.csv"\n')
        lossy = run(load_config("demo", {"ris.panel_file": panel, "receiver.combiner": "designed"}))
    measured, predicted = (db(mean(lossy, key)) for key in ("mse_measured", "mse_predicted"))
    print(f"256 lossy 1-bit elements: measured {measured:.2f} dB, predicted {predicted:.2f} dB")


if __name__ == "__main__":
    main()
