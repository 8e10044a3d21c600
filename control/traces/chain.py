"""Checking that a folder's round files are one run: all there, well named, and joined."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from ..config import Config
from ..config.loading import differences
from ..config.roles import role
from ..messages.records import Round
from ..screening.reputation import Reputation


def round_name(index: int) -> str:
    """Return the name of a round's file."""
    return f"round-{index:04d}.h5"


def round_number(path: Path) -> int:
    """Return the round that a file's name stands for."""
    return int(path.stem.removeprefix("round-"))


def fixed_difference(old: Config, new: Config) -> tuple[str, object, object] | None:
    """Return a key that differs, and that no resume could have changed, with its two values."""
    # Real radios use none of the impairments, whose values in their presets may be refined.
    idle = ("impairments.",) * (old.radios.front_end == "hardware")
    fixed = (one for one in differences(old, new).items() if not role(one[0]).resumable)
    found = (one for one in fixed if not one[0].startswith(idle))
    return next(((key, *values) for key, values in found), None)


@dataclass(frozen=True)
class Seam:
    """What ties a round to its run: its number, its settings, and its two ends."""

    round: int
    config: Config
    before: tuple[str, tuple[Reputation, ...]]
    after: tuple[str, tuple[Reputation, ...]]

    @classmethod
    def of(cls, played: Round) -> "Seam":
        return cls(
            played.result.round,
            played.config,
            (played.before.model.sha256(), played.before.reputations),
            (played.result.model_sha256, played.after.reputations),
        )


def strangers(seams: Mapping[Path, Seam]) -> dict[Path, str]:
    """Return the files that are misnamed, or whose settings are not those of most; and why."""
    faults, kinds = {}, list[Config]()
    kind_of: dict[Path, int] = {}
    for path, seam in seams.items():
        if path.name != round_name(seam.round):
            faults[path] = (
                f"{path} holds round {seam.round}, so it should be {round_name(seam.round)}."
            )
            continue
        known = (
            n
            for n, one in enumerate(kinds)
            if one == seam.config or not fixed_difference(one, seam.config)
        )
        kind_of[path] = next(known, len(kinds))
        kinds += [seam.config] * (kind_of[path] == len(kinds))
    for usual, _ in Counter(kind_of.values()).most_common(1):
        example = next(path.name for path, kind in kind_of.items() if kind == usual)
        for path in (path for path, kind in kind_of.items() if kind != usual):
            key, old, new = fixed_difference(kinds[usual], seams[path].config) or ("",) * 3
            faults[path] = (
                f"{path} is from another run: it has {key} = {new}, and {example} has {old}."
            )
    return faults


def _missing(folder: Path, numbers: Sequence[int]) -> Iterator[str]:
    for low, high in pairwise(numbers):
        if high > low + 1:
            span = f" and the {high - low - 2:,} after it are" if high > low + 2 else " is"
            yield f"{folder / round_name(low + 1)}{span} missing."


def breaks(paths: Sequence[Path], seams: Mapping[Path, Seam]) -> list[str]:
    """Return the gaps among a folder's files, and the places where `seams` do not join."""
    found = list(_missing(paths[0].parent, [0, *map(round_number, paths)])) if paths else []
    for (earlier, first), (later, second) in pairwise(seams.items()):
        if second.round == first.round + 1 and second.before != first.after:
            found.append(
                f"{later} does not start from the model and standings that {earlier.name} left, "
                "so one of them is from another run."
            )
    return found
