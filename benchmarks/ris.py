"""What an acknowledged 256-element update costs, beside a bare ZeroMQ round trip.

Each server has its own process on loopback TCP. The bare one is a REP socket that echoes one
byte. Cases take turns in short batches, so that other load falls on all of them alike.
"""

import argparse
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import zmq

from airfl.firmware_ris import Panel, RisClient, local_controller

ELEMENTS = 256
BATCH = 100
TARGET = 3.0
ECHO = """
import zmq
socket = zmq.Context().socket(zmq.REP)
print(socket.bind_to_random_port("tcp://127.0.0.1"), flush=True)
while True:
    socket.send(socket.recv())
"""


@contextmanager
def bare_round_trip():
    with subprocess.Popen([sys.executable, "-c", ECHO], stdout=subprocess.PIPE) as echo:
        try:
            with zmq.Context.instance().socket(zmq.REQ) as socket:
                socket.connect(f"tcp://127.0.0.1:{int(echo.stdout.readline())}")

                def round_trip(_index):
                    socket.send(b"x")
                    socket.recv()

                yield round_trip
        finally:
            echo.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=50, help=f"of {BATCH} calls for each case")
    batches = parser.parse_args().batches
    rng = np.random.default_rng(0)
    phases = rng.uniform(-np.pi, np.pi, (BATCH, ELEMENTS))
    codes = rng.integers(0, 2, (BATCH, ELEMENTS))
    with ExitStack() as stack:
        switched, continuous = (
            stack.enter_context(RisClient(stack.enter_context(local_controller(panel))))
            for panel in (Panel.ideal(ELEMENTS, bits=1), Panel.ideal(ELEMENTS))
        )
        switched.load_codebook(codes=codes)
        cases = {
            "bare ZeroMQ round trip": stack.enter_context(bare_round_trip()),
            "set_codes, 1 bit": lambda index: switched.set_codes(codes[index]),
            "set_phases, 1 bit": lambda index: switched.set_phases(phases[index]),
            "set_phases, continuous": lambda index: continuous.set_phases(phases[index]),
            "step, 1 bit": switched.step,
            "verify": lambda _index: switched.verify(),
        }
        times = {name: [] for name in cases}
        for _ in range(batches):
            for name, call in cases.items():
                for index in range(BATCH):
                    start = time.perf_counter()
                    call(index)
                    times[name].append(time.perf_counter() - start)
    bare = statistics.median(times["bare ZeroMQ round trip"])
    print(f"{'call':<24}{'median us':>10}{'99% us':>9}{'x bare':>8}  (target {TARGET:g})")
    for name, taken in times.items():
        median, tail = np.percentile(taken, [50, 99])
        print(f"{name:<24}{1e6 * median:>10.0f}{1e6 * tail:>9.0f}{median / bare:>8.2f}")


if __name__ == "__main__":
    main()
