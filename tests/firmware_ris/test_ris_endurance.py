"""A real controller process and its serial driver, through everything that a lab does to them."""

import heapq
import random
import threading
import time
from collections import Counter

import zmq

from airfl.firmware_ris import PanelFaultError, RisClient, RisError

UPDATES = 10_000
TIMEOUT_S = 0.01
RETRIES = 10


class LossyNetwork(threading.Thread):
    """Passes messages both ways, and drops, delays or duplicates some of them."""

    def __init__(self, controller):
        super().__init__(daemon=True)
        self.front = zmq.Context.instance().socket(zmq.ROUTER)
        self.back = zmq.Context.instance().socket(zmq.DEALER)
        self.front.router_handover = 1
        self.endpoint = f"tcp://127.0.0.1:{self.front.bind_to_random_port('tcp://127.0.0.1')}"
        self.back.connect(controller)
        self.mishaps = Counter()
        self.running = True

    def run(self):
        dice, held, poller = random.Random(0), [], zmq.Poller()
        routes = {"request": self.back, "reply": self.front}
        for socket in routes.values():
            poller.register(socket, zmq.POLLIN)
        while self.running:
            for source, _ in poller.poll(2):
                kind = "request" if source is self.front else "reply"
                message = source.recv_multipart()
                (fate,) = dice.choices(["passed", "dropped", "delayed", "doubled"], [194, 1, 1, 4])
                self.mishaps[kind, fate] += 1
                if fate in ("passed", "doubled"):
                    routes[kind].send_multipart(message)
                if fate in ("delayed", "doubled"):
                    due = time.monotonic() + dice.uniform(0, 5 * TIMEOUT_S)
                    heapq.heappush(held, (due, kind, message))
            while held and held[0][0] < time.monotonic():
                _, kind, message = heapq.heappop(held)
                routes[kind].send_multipart(message)
        for socket in routes.values():
            socket.close(0)

    def close(self):
        self.running = False
        self.join()


def test_no_acknowledged_pattern_differs_from_the_panels_and_no_call_hangs(
    serve, serial_panel, stack, rng
):
    flags = ("--elements", 256, "--driver", "opensourceris", "--port", serial_panel.path)
    controller, endpoint = serve("--bind", "tcp://127.0.0.1:*", *flags)
    network = LossyNetwork(endpoint)
    network.start()
    stack.callback(network.close)
    ris = stack.enter_context(RisClient(network.endpoint, timeout_s=TIMEOUT_S, retries=RETRIES))
    errors, slowest_s, number = Counter(), 0.0, 0

    def update():
        """Try one pattern, whose first 32 bits count the attempts, and check what came of it."""
        nonlocal slowest_s, number
        number += 1
        codes = [*map(int, f"{number:032b}"), *rng.integers(0, 2, 224).tolist()]
        start = time.monotonic()
        try:
            applied = ris.set_codes(codes)
        except RisError as error:
            errors[type(error).__name__] += 1
            return error
        finally:
            slowest_s = max(slowest_s, time.monotonic() - start)
        assert applied.codes.tolist() == serial_panel.codes == codes
        return None

    def first_answer():
        """Return the outcome of the first attempt that the controller answers."""
        return next(e for e in (update() for _ in range(200)) if type(e) is not RisError)

    for acknowledged in range(UPDATES):
        if acknowledged % 2500 == 500:
            if acknowledged < UPDATES / 2:  # After the latch, before the reply.
                serial_panel.on_latch = controller.kill
            else:
                controller.kill()
                controller.wait()
            assert update() is not None
            controller.wait(10)
            serial_panel.on_latch = lambda: None
            controller, _ = serve("--bind", endpoint, *flags)
            assert first_answer() is not None
        if acknowledged % 1000 == 900:
            serial_panel.unplug()
            assert isinstance(first_answer(), PanelFaultError)
            serial_panel.plug()
        assert any(update() is None for _ in range(200))

    time.sleep(10 * TIMEOUT_S)  # The last delayed copies arrive.
    assert ris.last.codes.tolist() == serial_panel.codes
    numbers = [int(digits[:8], 16) for digits in serial_panel.latched]
    assert numbers == sorted(numbers)
    assert slowest_s < 10
    assert len(network.mishaps) == 8
    assert min(network.mishaps.values()) >= 20
    print(f"{dict(errors)}, {dict(network.mishaps)}, slowest call {slowest_s:.2f} s")
    print(f"{len(numbers)} latches, {len(numbers) - len(set(numbers))} of them repeats")
