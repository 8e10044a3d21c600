"""Devices as processes of their own, on the virtual lab: the same results, scaling, and faults.

    python benchmarks/network.py [same] [many] [faults] [--flowing] [--seed N]

With --flowing the streams flow freely on the wall clock, as real radios' do.
"""

import argparse
import queue
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from airfl.control import load_config, replay, run
from airfl.control.cli.device import free_endpoint
from airfl.control.config import change_config, dump_config
from airfl.control.experiments.ideal import Twin, ideal_round
from airfl.control.learning.task import image_task
from airfl.control.learning.trainer import Trainer
from airfl.control.station.link.ris import simulated_panel
from airfl.control.station.server_optimiser import ServerOptimiser, optimiser_stage
from airfl.control.traces.folder import round_files
from airfl.control.traces.roundfile import read_round
from airfl.hil.lab.virtual import virtual_lab

# Runs the command, and says if it opens a training file.
WATCHED = """
import sys
from airfl.control.cli.main import main
sys.addaudithook(lambda e, a: e == "open" and "train-" in str(a[0]) and print("OPENED", a[0]))
main()
"""
SMALL = {
    "learning.hidden_units": 8,
    "learning.images_per_device": 200,
    "learning.learning_rate": 0.1,
}
MILD = {"ris.elements": 15, "scene.blockage_db": 10}


class Relay:
    """Carries one device's connections to the station, counts its bytes, and delays each way."""

    def __init__(self, endpoint, delay_s):
        self._port, self._delay_s, self.sent = int(endpoint.rpartition(":")[2]), delay_s, 0
        self._server = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._server.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    near.close()
                    continue
                for source, sink in ((near, far), (far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line = queue.SimpleQueue()
                    for work in (
                        (self._read, source, line, sink is far),
                        (self._write, sink, line),
                    ):
                        threading.Thread(target=work[0], args=work[1:], daemon=True).start()

    def _read(self, source, line, upward):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                self.sent += len(data) * upward
                line.put((time.monotonic() + self._delay_s * random.uniform(0.5, 1.5), data))
        line.put(None)

    def _write(self, sink, line):
        with suppress(OSError):
            for due, data in iter(line.get, None):
                time.sleep(max(due - time.monotonic(), 0))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


class Testbed:
    """A virtual lab in this process, and the station and the devices in theirs."""

    def __init__(self, stack, changes, flowing, delay_s=0.0, apart=True):
        # Two cores that run a whole testbed cannot keep 4 ms buffers filled.
        pace = {"radios.buffer_s": 0.04, "radios.sample_rate_hz": 6e5} if flowing else {}
        config = load_config("pluto", pace | changes)
        world = config.scene, config.impairments, config.radios, simulated_panel(config.ris)
        self.lab = stack.enter_context(virtual_lab(*world, config.seed, flowing))
        reaching = {
            "radios": self.lab.radios.model_dump(mode="json"),
            "ris.endpoint": self.lab.ris_endpoint,
            "ris.timeout_s": 5,
            "network.endpoint": free_endpoint() if apart else None,
        }
        self.config = change_config(config, reaching)
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.file, self.out = self.folder / "lab.toml", self.folder / "run"
        self.file.write_text(dump_config(self.config), encoding="utf-8")
        self._log = stack.enter_context((self.folder / "log").open("w"))
        self.processes, self.relays = {}, []
        stack.callback(self._end)
        for number in range(config.scene.devices * apart):
            self.relays.append(Relay(self.config.network.endpoint, delay_s))
            stack.callback(self.relays[-1].close)
            self.start(number)

    def start(self, who, *more):
        """Start a device, by number, or the station."""
        if who == "station":
            words = ["-c", WATCHED, "run", self.file, "--out", self.out, "--resume", *more]
        else:
            words = ["-c", "from airfl.control.cli.main import main; main()", "device", self.file]
            words += [f"--number={who}", f"--set=network.endpoint={self.relays[who].endpoint}"]
        self.processes[who] = subprocess.Popen(
            [sys.executable, "-P", *words], stdout=self._log, stderr=self._log
        )

    def finish(self):
        """Wait for the station, and return its peak memory in MB."""
        station, peak = self.processes["station"], 0.0
        while station.poll() is None:
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{station.pid}/status").read_text(encoding="utf-8")
                peak = int(status.split("VmHWM:")[1].split()[0]) / 1e3
            time.sleep(0.1)
        assert not station.returncode, self.log[-2000:]
        return peak

    def _end(self):
        for process in self.processes.values():
            process.send_signal(signal.SIGCONT)
            process.terminate()
        for process in self.processes.values():
            process.wait()

    @property
    def log(self):
        return (self.folder / "log").read_text(encoding="utf-8")

    def rounds(self):
        return [read_round(path, captures=False) for path in round_files(self.out)]


@contextmanager
def testbed(*arguments, **options):
    with ExitStack() as stack:
        yield Testbed(stack, *arguments, **options)


def db(ratios):
    return 10 * np.log10(np.mean(ratios))


def trainer_of(config):
    task = image_task(config.learning, config.scene.devices, config.seed)
    return Trainer(task, config.learning, config.seed)


def step_errors(rounds):
    """Train the included devices again here, and return each step's error over their mean's."""
    trainer, errors = trainer_of(rounds[0].config), []
    for one in rounds:
        if rows := [k for k, device in enumerate(one.result.devices) if device.included]:
            start = one.before.model
            updates = [trainer.train(start, k, one.result.round).change_from(start) for k in rows]
            exact = np.average(updates, axis=0, weights=[trainer.sizes[k] for k in rows])
            errors.append(
                np.sum((one.after.model.change_from(start) - exact) ** 2) / (exact @ exact)
            )
    return errors


def same(flowing, seed):
    changes = {"rounds": 10, "seed": seed}
    with testbed(changes, flowing, apart=False) as bed:
        alone = run(bed.config)
    with testbed(changes | {"network.scoring": True}, flowing) as bed:
        bed.start("station")
        bed.finish()
        apart = [one.result for one in bed.rounds()]
    for name, rounds in (("one process", alone.rounds), ("three devices", apart)):
        mse_db = db([one.mse_measured for one in rounds])
        print(f"{name}: MSE {mse_db:.1f} dB, accuracy {rounds[-1].accuracy:.3f}")
    with testbed(changes | {"rounds": 5, "audit.every": 1}, flowing) as bed:
        bed.start("station")
        sent = [[0] * 3]
        while len(sent) <= 5:  # The first round's count includes the joining.
            if (bed.out / f"round-{len(sent):04d}.h5").exists():
                sent.append([relay.sent for relay in bed.relays])
            assert not bed.processes["station"].poll(), bed.log
            time.sleep(0.02)
        bed.finish()
        size, most = bed.rounds()[0].after.model.weights.nbytes, np.diff(sent, axis=0).max(axis=1)
        print(f"bytes from a device in each round: {most.tolist()}, of an update's {size:,}")
        print(f"training files that the station opened: {bed.log.count('OPENED')}")
        again = replay(bed.out)
        pairs = zip(again.rounds, again.recorded, strict=True)
        print(f"rounds that replay: {sum(a.model_sha256 == b.model_sha256 for a, b in pairs)} of 5")


def many(flowing, seed, counts=(2, 20)):
    for count in counts:
        changes = SMALL | {"rounds": 5, "seed": seed, "scene.devices": count}
        with testbed(changes | {"network.timeout_s": 20, "network.train_s": 600}, flowing) as bed:
            bed.start("station")
            peak, rounds = bed.finish(), bed.rounds()
            trainer = trainer_of(bed.config)
            twin, sgd = Twin(trainer.initial(), {}), ServerOptimiser(optimiser_stage(bed.config), 1)
            for index in range(1, 6):
                twin = ideal_round(trainer, bed.config, sgd, twin, index, range(count))
            ideal = trainer.accuracy(twin.model)
            times = [round(sum(one.stage_s.values()), 1) for one in rounds]
            included = [sum(d.included for d in one.result.devices) for one in rounds]
            print(
                f"{count} devices: accuracy {rounds[-1].result.accuracy:.3f} (error-free "
                f"{ideal:.3f}), step error {db(step_errors(rounds)):.1f} dB, included {included}, "
                f"rounds of {times} s, station {peak:.0f} MB"
            )
            for one in rounds:
                print(*(f"  {one.result.round}: {text}\n" for text in one.result.warnings), end="")


def within(seconds, condition):
    """Return how long a condition took to hold; infinity if it did not."""
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > seconds:
            return np.inf
        time.sleep(0.02)
    return time.monotonic() - began


def faults(flowing, seed, count=30):
    chance, timeout_s = random.Random(seed), 2.0
    changes = SMALL | MILD | {"rounds": 10_000, "seed": seed, "audit.every": 2}
    with testbed(changes | {"network.timeout_s": timeout_s}, flowing, delay_s=0.02) as bed:
        bed.start("station")
        done, muting, stopped = Counter(), [], 0

        def recorded():
            return len(list(bed.out.glob("round-*.h5")))

        def goes_on(least):
            nonlocal stopped
            if bed.processes["station"].poll() is not None:  # After three failures in a row.
                stopped += 1
                bed.start("station")
            return recorded() >= least

        for _ in range(count):
            assert within(180, lambda n=recorded() + 1: goes_on(n)) < np.inf, bed.log[-3000:]  # noqa: B008
            time.sleep(chance.uniform(0, 5))
            who = chance.choice(["station", *range(3)])
            what = chance.choice(["kill", "restart", "stall", "pause"])
            done[f"{what} {'station' if who == 'station' else 'device'}"] += 1
            process = bed.processes[who]
            process.send_signal({"kill": 9, "restart": 15}.get(what, signal.SIGSTOP))
            if what == "pause":
                time.sleep(chance.uniform(0, timeout_s))
            else:
                radios = bed.lab.devices if who == "station" else [bed.lab.devices[who]]
                muting.append(within(30, lambda own=radios: all(one.muted for one in own)))
                time.sleep(chance.uniform(timeout_s, 2 * timeout_s) * (what == "stall"))
            if what in ("stall", "pause"):
                process.send_signal(signal.SIGCONT)
            else:
                process.wait()
                bed.start(who)
        assert within(180, lambda n=recorded() + 4: goes_on(n)) < np.inf, bed.log[-3000:]  # noqa: B008
        bed.processes["station"].terminate()
        bed.processes["station"].wait()
        rounds = bed.rounds()
        results, errors = [one.result for one in rounds], step_errors(rounds)
        print(f"faults: {dict(sorted(done.items()))}")
        print(
            f"rounds: {dict(Counter(one.status for one in results))}; runs that stopped: {stopped}"
        )
        print(
            "devices in a step:", dict(Counter(sum(d.included for d in r.devices) for r in results))
        )
        print(f"step error: mean {db(errors):.1f} dB, worst {db([max(errors)]):.1f} dB")
        print(f"flagged: {sum(d.flagged for one in results for d in one.devices)}")
        print(f"muted after at most {max(muting):.1f} s, and at the end: {bed.lab.muted}")
        print(f"tracebacks: {bed.log.count('Traceback')}")
        kinds = Counter(
            "".join(c for c in text if not c.isdigit()) for r in results for text in r.warnings
        )
        print(*(f"  {n:3d} {text[:150]}" for text, n in kinds.most_common()), sep="\n")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (same, many, faults)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CHECK", help=", ".join(checks))
    parser.add_argument("--flowing", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.names or checks:
        checks[name](options.flowing, options.seed)
