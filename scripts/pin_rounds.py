"""Check that a change to the code leaves every mode's rounds as they were, bit for bit.

    python scripts/pin_rounds.py record before.json     # on the code as it was
    python scripts/pin_rounds.py compare before.json    # after the change

Each mode is run and replayed. What is pinned is each round's result, with its model hash and its
warnings, and a digest of each dataset in its file. The last bits depend on the processor, so both
commands must run on one computer, and this is a script and not a test.
"""

import argparse
import hashlib
import json
import logging
import sys
import tempfile
import threading
from collections import Counter
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import h5py
import numpy as np

from airfl.control import InputError, RunError, load_config, replay, run, run_device
from airfl.control.cli.device import free_endpoint
from airfl.control.config import change_config
from airfl.control.experiments import distributed, rig
from airfl.control.learning.trainer import Trainer
from airfl.hil import SoftwareChannel
from airfl.optimizer import solve

SMALL = {
    "rounds": 3,
    "audit.every": 2,
    "scene.rx_antennas": 4,
    "scene.blockage_db": 10,
    "ris.elements": 6,
    "learning.images_per_device": 160,
    "learning.hidden_units": 4,
    "learning.learning_rate": 0.05,
}
TWO = {"scene.rx_antennas": 2, "scene.tx_antennas": 1}
ROOM = TWO | {"ris.elements": 32}
MULTIPATH = ROOM | {"radios.sample_rate_hz": 20e6, "impairments.delay_spread_s": 1e-7}
MOVED = TWO | {"ris.elements": 128, "sounding.timed": False, "scene.blockage_db": 30, "rounds": 4}
IMPAIRED = {"impairments.enabled": True}
FREE = IMPAIRED | {"radios.mode": "free-running"}
CROWD = {"scene.devices": 20, "scene.tx_antennas": 1, "learning.images_per_device": 60}
REPEAT = TWO | {"attack.kind": "scale", "audit.every": 0, "audit.on_suspicion": False}
REMOTE = IMPAIRED | {"ris.elements": 0, "radios.lockstep": True, "network.timeout_s": 60}
# What depends on the clock, and the settings, of which a later version may have more.
UNPINNED = ("about", "config", "result")


def own_design(problem, states, groups, sic):
    return solve(problem, states=states, groups=groups, sic=sic)


def own_rule(updates, weights, memory):
    memory["velocity"] = 0.5 * memory.get("velocity", 0) + weights @ updates
    return memory["velocity"]


def own_compression(update, rng, memory):
    memory["rounds"] = memory.get("rounds", 0) + 1
    return np.clip(update, -0.01, 0.01)


# Each mode's preset and changes.
MODES = {
    "flat": ("demo", {}),
    "paper": ("paper", {}),
    "designed": ("demo", TWO | {"receiver.combiner": "designed", "ris.bits": 1}),
    "infeasible": ("demo", {"design.min_sinr_db": 55}),
    "skipped": ("demo", {"design.min_sinr_db": 55, "design.on_infeasible": "skip"}),
    "unheard": ("demo", {"scene.snr_db": -28, "scene.blockage_db": 0}),
    "multipath": ("room", MULTIPATH | {"sounding.echoes": "always"}),
    "multipath-found": ("room", MULTIPATH),
    "multipath-untracked": ("room", MULTIPATH | FREE | {"sounding.tracking": False}),
    "inversion": ("demo", {"payload.scheme": "inversion", "payload.cutoff": 0.6}),
    "inversion-multipath": ("room", MULTIPATH | {"payload.scheme": "inversion"}),
    "inversion-parts": ("demo", {"payload.scheme": "inversion", "payload.part_weights": 1500}),
    "sign": ("demo", IMPAIRED | {"payload.scheme": "sign"}),
    "digital": ("demo", {"payload.scheme": "digital", "attack.kind": "scale"}),
    "digital-room": ("room", ROOM | IMPAIRED | {"payload.scheme": "digital"}),
    "tracking": ("room", ROOM),
    "tracking-stepped": ("room", ROOM | IMPAIRED | {"sounding.timed": False}),
    "tracking-moved": (
        "room",
        MOVED | {"scene.moves": [{"round": 4, "what": 0, "to_m": [-2, 2, 0]}]},
    ),
    "shared-reference": ("demo", IMPAIRED),
    "free-running": ("demo", FREE),
    "free-running-pieces": ("room", ROOM | FREE | {"payload.piece_s": 0.002}),
    "sequential": ("demo", IMPAIRED | {"radios.mode": "sequential"}),
    "sequential-aligned": ("demo", {"radios.mode": "sequential"}),
    "sequential-multipath": ("room", MULTIPATH | IMPAIRED | {"radios.mode": "sequential"}),
    "lost-samples": ("demo", IMPAIRED | {"impairments.lost_samples_per_s": 3, "rounds": 6}),
    "parts": ("room", ROOM | {"payload.part_weights": 1500, "attack.kind": "sign-flip"}),
    "top-k": ("demo", {"payload.keep": 0.2}),
    "selection": (
        "demo",
        {"scene.devices": 6, "selection.devices": 3, "selection.rule": "channel"},
    ),
    "sampled-audit": (
        "demo",
        CROWD | IMPAIRED | {"audit.devices": 8, "audit.every": 1, "attack.kind": "sign-flip"},
    ),
    "repeat": ("demo", REPEAT | IMPAIRED),
    "repeat-tracked": ("room", REPEAT | ROOM),
    "two-faced": ("demo", {"attack.kind": "two-faced", "audit.every": 1, "rounds": 4}),
    "excess-power": ("demo", {"attack.excess_power_db": 10}),
    "recommended": ("demo", {"screening.rule": "recommended", "scene.devices": 6}),
    "median": ("demo", TWO | {"screening.rule": "median", "audit.on_suspicion": False}),
    "own-stages": (
        "demo",
        {
            "design.method": own_design,
            "screening.rule": own_rule,
            "payload.scheme": own_compression,
        },
    ),
    "own-design-multipath": ("room", MULTIPATH | {"design.method": own_design, "rounds": 1}),
    "remote": ("demo", REMOTE | {"network.scoring": True}),
    "remote-top-k": ("demo", REMOTE | {"payload.keep": 0.2}),
}
OTHER_RECEIVER = {"receiver.estimator": "least-squares", "screening.rule": "median"}


class SharedChannel:
    """One software channel behind the radios of the station and of devices in other threads.

    The virtual lab would do, but its streams run on the wall clock, so its noise never repeats.
    """

    def __init__(self, config):
        world = config.scene, config.impairments, config.radios
        self.channel = SoftwareChannel(*world, 0, lambda: np.zeros(0, complex), config.seed)
        self.all_claimed = threading.Barrier(config.scene.devices + 1, timeout=60)
        self.bursts, self.span, self.index, self.starts = {}, None, 0, 0

    def start(self):
        self.starts += 1
        self.channel.start(self.starts, 0)
        self.index = self.channel.now()

    def claim(self, bursts, *span):
        self.bursts |= bursts
        self.span = span

    def capture(self):
        self.all_claimed.wait()
        capture = self.channel.exchange(dict(sorted(self.bursts.items())), *self.span)
        self.bursts, self.index = {}, self.channel.now()
        return capture

    def open_part(self, _scene, _radios, part, _patience_s=None):
        receives = part == "receiver"
        radio = SimpleNamespace(
            rig=self.channel.rig,
            unmute=self.start if receives else lambda: {part},
            mark=lambda: None,
            now=lambda: self.index,
            claim=self.claim,
            complete=self.capture if receives else self.all_claimed.wait,
            change_gain=self.channel.change_gain,
            stop=lambda: None,
            describe=lambda: {"radios": [{"kind": "pluto"}]},
        )
        return nullcontext(radio)


def one_at_a_time(work, lock):
    """Training seeds torch's global generator, which threads share."""

    def locked(*arguments, **options):
        with lock:
            return work(*arguments, **options)

    return locked


def with_remote_devices(config, stack):
    """Start each device as a thread that talks to the station over loopback."""
    lock, until = threading.RLock(), threading.Event()
    stack.enter_context(
        patch.object(distributed, "open_radio_part", SharedChannel(config).open_part)
    )
    stack.enter_context(patch.object(distributed, "check_part"))
    stack.enter_context(patch.object(rig, "check_part"))
    for name in ("__init__", "train", "scores"):
        stack.enter_context(patch.object(Trainer, name, one_at_a_time(vars(Trainer)[name], lock)))
    config = change_config(config, {"network.endpoint": free_endpoint()})
    for number in range(config.scene.devices):
        device = threading.Thread(target=run_device, args=(config, number), kwargs={"until": until})
        device.start()
        stack.callback(device.join)
        stack.callback(until.set)
    return config


def digests(path):
    found = {}

    def add(name, node):
        if isinstance(node, h5py.Dataset) and name not in UNPINNED:
            found[name] = hashlib.sha256(node[()].tobytes()).hexdigest()[:12]

    with h5py.File(path) as file:
        file.visititems(add)
    return found


def outcome(work):
    try:
        result = work()
    except (InputError, RunError) as error:
        return {"error": str(error)}
    return result.model_dump(mode="json", include={"rounds", "warnings", "errors"})


def pinned(name):
    preset, changes = MODES[name]
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        config, folder = load_config(preset, SMALL | changes), Path(scratch, "run")
        if name.startswith("remote"):
            config = with_remote_devices(config, stack)
        found = {
            "live": outcome(lambda: run(config, folder)),
            "replay": outcome(lambda: replay(folder)),
            "other receiver": outcome(lambda: replay(folder, OTHER_RECEIVER)),
            "files": {path.name: digests(path) for path in sorted(folder.glob("*.h5"))},
        }
        return json.loads(json.dumps(found).replace(scratch, ""))


def differences(before, now, place):
    """Yield where `now` departs from `before`. It may have more keys."""
    if isinstance(before, dict) and isinstance(now, dict):
        for key in before:
            yield from differences(before[key], now.get(key), f"{place}/{key}")
    elif isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        for index, pair in enumerate(zip(before, now, strict=True)):
            yield from differences(*pair, f"{place}/{index}")
    elif before != now:
        yield place


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("file", type=Path)
    parser.add_argument("modes", nargs="*", default=list(MODES), help="all if none is named")
    asked = parser.parse_args()
    logging.disable()
    pins = json.loads(asked.file.read_text()) if asked.file.exists() else {}
    changed = 0
    for name in asked.modes:
        if asked.action == "record":
            pins[name] = pinned(name)
            asked.file.write_text(json.dumps(pins))
        elif found := list(differences(pins[name], pinned(name), name)):
            changed += 1
            fields = Counter(place.rpartition("/")[2] for place in found)
            print(f"{name}: {', '.join(f'{key} ({n})' for key, n in fields.items())}", flush=True)
    if asked.action == "compare":
        print(f"{len(asked.modes) - changed} of {len(asked.modes)} modes are as they were.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
