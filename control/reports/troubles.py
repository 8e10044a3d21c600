"""Findings over many rounds. A lasting trouble is one entry, though its numbers change."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from ..messages.results import FindingResult, RoundResult

Kind: TypeAlias = tuple[str, int | None, int | None, str]

UNCODED = "warning"
"""Stands for the code of a warning that has none, as in older traces."""

_DECIMAL = re.compile(r"[-+]?\d+\.\d+")
_SINGLY = 3


def _kind(finding: FindingResult) -> Kind:
    """Packets, tones and a steady signal share a code, so their opening words tell them apart."""
    if finding.code == UNCODED:
        wording = _DECIMAL.sub("", finding.text)
    elif finding.device is None and finding.antenna is None:
        wording = _DECIMAL.split(finding.text, maxsplit=1)[0]
    else:
        wording = ""
    return finding.code, finding.device, finding.antenna, wording


def by_kind(result: RoundResult) -> dict[Kind, FindingResult]:
    """Return a round's findings, and whatever else it warns of as findings without a code."""
    texts = {finding.text for finding in result.findings}
    uncoded = [text for text in result.warnings if text not in texts] + [
        f"Device {number} passed its CRC with bits that it did not code."
        for number, device in enumerate(result.devices)
        if device.exact is False
    ]
    others = (FindingResult(code=UNCODED, text=text) for text in uncoded)
    return {_kind(finding): finding for finding in (*result.findings, *others)}


@dataclass
class Trouble:
    """One kind of finding.

    Attributes:
        finding: As it read in the round `worded_in`.
        rounds: All that had it.
        others: The further devices that have it, if they are too many to list singly.
    """

    finding: FindingResult
    worded_in: int
    rounds: list[int] = field(default_factory=list)
    others: Sequence[int] = ()


def gathered(
    rounds: Iterable[tuple[int, Mapping[Kind, FindingResult]]], latest: bool = False
) -> list[Trouble]:
    """Return the troubles of some rounds, each in its first wording or in its `latest`."""
    found: dict[Kind, Trouble] = {}
    for index, findings in rounds:
        for kind, finding in findings.items():
            if (trouble := found.get(kind)) is None:
                trouble = found[kind] = Trouble(finding, index)
            elif latest:
                trouble.finding, trouble.worded_in = finding, index
            trouble.rounds.append(index)
    return list(found.values())


def ranked(troubles: Iterable[Trouble]) -> list[Trouble]:
    """Return the costliest first. What many devices share is one entry, so it hides no other."""
    ordered = sorted(troubles, key=lambda one: -(one.finding.cost_db or 0))
    devices: defaultdict[str, list[int]] = defaultdict(list)
    for one in ordered:
        if one.finding.device is not None:
            devices[one.finding.code].append(one.finding.device)
    listed = []
    for one in ordered:
        alike = devices[one.finding.code]
        if one.finding.device is None or len(alike) <= _SINGLY:
            listed.append(one)
        elif one.finding.device == alike[0]:
            listed.append(replace(one, others=sorted(alike[1:])))
    return listed
