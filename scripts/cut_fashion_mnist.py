"""Cut the packaged Fashion-MNIST subset from the files of Debian's dataset-fashion-mnist."""

import argparse
from pathlib import Path

import numpy as np

from airfl.control.errors import InputError
from airfl.control.learning.datasets import DEBIAN_FOLDER, IDX_NAMES, SUBSET_FOLDER, read_folder
from airfl.control.learning.idx import write_idx

TRAIN_PER_CLASS, TEST_PER_CLASS = 600, 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, default=DEBIAN_FOLDER / "fashion-mnist")
    parser.add_argument("--out", type=Path, default=SUBSET_FOLDER)
    arguments = parser.parse_args()
    try:
        train, test = read_folder(arguments.source)
    except InputError as error:
        parser.error(f"--source needs the full Fashion-MNIST. {error}")
    arrays = []
    for images, count in ((train, TRAIN_PER_CLASS), (test, TEST_PER_CLASS)):
        firsts = [np.flatnonzero(images.labels == label)[:count] for label in range(10)]
        kept = np.sort(np.concatenate(firsts))
        arrays += [images.pixels[kept], images.labels[kept]]
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, array in zip(IDX_NAMES, arrays, strict=True):
        write_idx(arguments.out / f"{name}.gz", array)


if __name__ == "__main__":
    main()
