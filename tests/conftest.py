import os
import subprocess
import sys
from pathlib import Path

# The suite runs on several processes; threads inside each one would only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference files beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference folder ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def airfl_command():
    return [str(Path(sys.executable).with_name("airfl"))]


@pytest.fixture
def cli(airfl_command, tmp_path):
    """Run `airfl` in a scratch folder, as a user would, and fail on a traceback."""

    def run(*arguments, timeout=300):
        done = subprocess.run(
            [*airfl_command, *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            timeout=timeout,
            check=False,
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def small():
    """Return the demo's settings, shrunk so that a round takes milliseconds, with some changes."""
    from airfl.control import load_config

    shrunk = {
        "rounds": 2,
        "scene.rx_antennas": 4,
        "scene.blockage_db": 10,
        "ris.elements": 6,
        "learning.images_per_device": 160,
        "learning.hidden_units": 4,
        "learning.learning_rate": 0.05,
    }
    return lambda changes=None, preset="demo": load_config(preset, shrunk | (changes or {}))
