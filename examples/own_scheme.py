"""A physical layer of your own: a majority vote by energy, which needs no channel knowledge."""

import numpy as np

from airfl.control import load_config, replay, run


class EnergyVote:
    coherent = False  # No sounding, precoders or phase alignment.

    def encode(self, update, rng):
        """Each weight has two subcarriers. Its sign says on which of them the device sends."""
        pairs = np.stack([update > 0, update < 0], axis=1)
        return (pairs * np.sqrt(2) * np.exp(2j * np.pi * rng.random(pairs.shape))).ravel()

    def decode(self, received):
        """Move each weight a fixed step towards the subcarrier that holds more energy."""
        up, down = np.sum(np.abs(received.symbols) ** 2, axis=0).reshape(-1, 2).T
        return 0.004 * np.sign(up - down)


mine = {"payload.scheme": EnergyVote()}
folder = f"runs/own-scheme-{np.datetime64('now')}".replace(":", "")
result = run(load_config("demo", {"rounds": 10, "scene.blockage_db": 10} | mine), folder)
again = replay(folder, mine)  # Its `decode` runs again, on the recorded IQ.
print(f"Accuracy {result.accuracy:.3f}, replayed {again.accuracy:.3f}")
