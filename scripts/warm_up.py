"""Fill numba's cache, so that the first real run does not wait for the compiler."""

from airfl.control import load_config, run
from airfl.optimizer.solver import warm_up

SMALL = {"rounds": 1, "audit.every": 1, "learning.images_per_device": 20}

for changes in ({}, {"scene.rx_antennas": 1, "ris.bits": 1, "impairments.enabled": True}):
    run(load_config("demo", SMALL | changes))
run(load_config("room", SMALL | {"sounding.echoes": "always", "ris.elements": 16}))
warm_up(100, discrete=False)
