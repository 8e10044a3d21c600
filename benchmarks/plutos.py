"""Stock Plutos on the virtual lab: each on its own crystal, and on the wall clock.

python benchmarks/plutos.py [free] [wall]
"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from airfl.control import RunError, load_config, run
from airfl.control.config import change_config
from airfl.control.experiments.calibration import calibrate
from airfl.control.station.link.exchange import Exchanger

SEEDS = range(3)
RIGS = {
    "3 devices, 2 antennas": {},
    "3 devices, 1 antenna": {"scene.rx_antennas": 1},
    "8 devices, 2 antennas": {"scene.devices": 8},
}
PAUSE_S = 0.3  # The lab's clock stands for up to a third of that, so 0.2 s or more pass on it.


def apart(devices):
    """The receiver's crystal is at one end of 25 ppm, and device 0's at the other."""
    crystals = ", ".join(f"{{crystal_ppm={ppm}}}" for ppm in np.linspace(25, -25, devices))
    return {
        "radios.mode": "free-running",
        "impairments.receiver.crystal_ppm": -25,
        "impairments.devices": f"[{crystals}]",
    }


@contextmanager
def lab(changes, *flags):
    """Serve the `pluto` preset from a process of its own, and yield the settings that reach it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "lab.toml")
        sets = [f"--set={key}={value}" for key, value in changes.items()]
        command = [Path(sys.executable).with_name("airfl"), "virtual-lab", "--write-config", path]
        with subprocess.Popen([*command, *sets, *flags], stdout=subprocess.DEVNULL) as process:
            try:
                while not path.exists():
                    assert process.poll() is None, "the lab did not start"
                    time.sleep(0.1)
                yield load_config(path)
            finally:
                process.send_signal(signal.SIGINT)


def db(rounds, name):
    return 10 * np.log10(np.mean([getattr(one, name) for one in rounds if one.status == "done"]))


def summary(results):
    rounds = [one for result in results for one in result.rounds]
    audited = [device.exact for one in rounds if one.audited for device in one.devices]
    behind = max(abs(one.accuracy - one.ideal_accuracy) for one in results)
    return (
        f"MSE {db(rounds, 'mse_measured'):5.1f} dB, predicted {db(rounds, 'mse_predicted'):5.1f}; "
        f"{sum(map(bool, audited))}/{len(audited)} recovered; accuracy within {behind:.4f}; "
        f"{sum(device.flagged for one in rounds for device in one.devices)} flags; "
        f"{sum(' failed: ' in text for one in rounds for text in one.warnings)} retries"
    )


def free_running():
    for name, rig in RIGS.items():
        modes = {"shared": {}, "free": apart(rig.get("scene.devices", 3))}
        for mode, clocks in modes.items():
            results = []
            for seed in SEEDS:
                with lab(rig | clocks | {"seed": seed}) as config:
                    results.append(run(config))
            print(f"{name}, {mode:6}: {summary(results)}", flush=True)


@contextmanager
def pauses(every_s):
    """Stop this whole process for a moment, at random times while exchanges are being made."""
    aimed, rng, made, due = Exchanger.aimed, np.random.default_rng(0), [], [0.0]

    def stop():
        made.append(subprocess.Popen(["sh", "-c", f"sleep {PAUSE_S}; kill -CONT {os.getpid()}"]))
        os.kill(os.getpid(), signal.SIGSTOP)

    def pausing(*arguments, **named):
        if time.monotonic() > due[0] and rng.random() < 0.3:
            due[0] = time.monotonic() + every_s
            threading.Timer(rng.uniform(0, 0.05), stop).start()
        return aimed(*arguments, **named)

    Exchanger.aimed = pausing
    try:
        yield made
    finally:
        Exchanger.aimed = aimed
        for one in made:
            one.wait()


def wall_clock():
    sizes = {"rounds": 20, "learning.hidden_units": 128}
    with lab(sizes, "--wall-clock") as config:
        margin = calibrate(config).margin
        print(margin, flush=True)
        proposed = {"radios.buffer_s": margin.buffer_s, "radios.lead_s": margin.lead_s}
        for name, changes in {"default": {}, "proposed": proposed}.items():
            began = time.monotonic()
            try:
                outcome = summary([run(change_config(config, changes))])
            except RunError as error:
                outcome = str(error)
            print(f"{name}: {outcome}; {time.monotonic() - began:.0f} s", flush=True)
        with pauses(every_s=3) as made:
            result = run(change_config(config, proposed))
        again = sum("sent again" in text for one in result.rounds for text in one.warnings)
        print(f"proposed, {len(made)} pauses: {summary([result])}; {again} payloads sent again")


if __name__ == "__main__":
    for word, part in {"free": free_running, "wall": wall_clock}.items():
        if word in sys.argv or len(sys.argv) == 1:
            part()
