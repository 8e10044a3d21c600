"""Save Sionna's TDL-A channels for scene.channel_file. It needs `pip install sionna-no-rt`.

python sionna_channels.py
airfl run room --rounds 4 --set scene.channel_file=tdl.npz --set ris.elements=16
"""

import numpy as np
from sionna.phy.channel.tr38901 import TDL


def draw(batch, senders, sending_antennas, receiving_antennas, gain_db):
    """Return one link's taps and delays, in the layout of all Sionna's channel models."""
    model = TDL("A", 50e-9, 3.5e9, num_rx_ant=receiving_antennas, num_tx_ant=sending_antennas)
    drawn = [model(batch, 1, 1.0) for _ in range(senders)]  # A TDL has one transmitter.
    a = np.concatenate([a.cpu().numpy() for a, _ in drawn], axis=3)
    return 10 ** (gain_db / 20) * a, drawn[0][1].cpu().numpy()


def save(path, direct, to_ris, from_ris, tau):
    """Each link's axes are (batch, receiver, its antenna, sender, its antenna, tap, time).

    A TDL's links share their delays. A ray tracer's go in delays_d_s, delays_r_s and delays_g_s.
    """

    def by_sender(a):
        return a[:, 0, ..., 0].swapaxes(1, 2)  # (round, sender, receiving, sending, tap)

    # The wave passes through G^H, so G is the conjugate transpose of each of that link's taps.
    G = by_sender(from_ris)[:, 0].swapaxes(1, 2).conj()
    np.savez(path, H_d=by_sender(direct), H_r=by_sender(to_ris), G=G, delays_s=tau[0, 0, 0])


if __name__ == "__main__":
    rounds, devices, rx, tx, elements = 4, 3, 2, 1, 16
    direct, tau = draw(rounds, devices, tx, rx, -100)
    to_ris, _ = draw(rounds, devices, tx, elements, -50)
    from_ris, _ = draw(rounds, 1, elements, rx, -50)
    save("tdl.npz", direct, to_ris, from_ris, tau)
