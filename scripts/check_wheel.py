"""Build the wheel, and fail if it lacks a file of the package.

A sub-package that pyproject.toml does not list works in a checkout and is absent once installed.
"""

import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ("__init__.py", "py.typed", "control", "dsp", "firmware_ris", "hil", "optimizer")


def tracked(*paths: str) -> list[str]:
    return subprocess.check_output(["git", "ls-files", *paths], cwd=ROOT, text=True).splitlines()


with tempfile.TemporaryDirectory() as scratch:
    source = Path(scratch, "source")
    for name in tracked():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", scratch, str(source)]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    (wheel,) = Path(scratch).glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = set(archive.namelist())

missing = sorted({f"airfl/{name}" for name in tracked(*PACKAGE)} - shipped)
if missing:
    sys.exit("The wheel lacks:\n" + "\n".join(missing))
print(f"The wheel has all {len(tracked(*PACKAGE))} files of the package.")
