"""A run and a replay in the terminal: as they go, and their closing tables."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..messages.wording import named
from .output import err, out, plain_table, print_table

if TYPE_CHECKING:
    from ..config import Config
    from ..messages.results import ReplayResult, RoundResult, RunResult

_ROWS, _WARNINGS, _LISTED = 12, 5, 4
_ERRORS = ("mse_predicted", "mse_measured", "step_nmse")


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"


def _db(value: float | None) -> str:
    return f"{10 * math.log10(value):.1f}" if value else "-"


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_scene(config: "Config") -> str:
    """Return what a run is about to meet, in a line or two."""
    scene, ris, radios = config.scene, config.ris, config.radios
    if ris.endpoint or ris.panel_file:
        panel = f"the RIS of {ris.endpoint or ris.panel_file}"
    else:
        states = f"{ris.bits}-bit" if ris.bits else "continuous"
        panel = (
            f"a RIS of {_counted(ris.elements, f'{states} element')}" if ris.elements else "no RIS"
        )
    sizes = (
        f"Scene: {_counted(scene.devices, 'device')} with {_counted(scene.tx_antennas, 'antenna')} "
        f"each, {_counted(scene.rx_antennas, 'receive antenna')}, {panel}"
    )
    if config.payload.scheme != "aircomp":
        sizes += f"; the scheme {config.payload.scheme}"
    if chosen := config.selection.devices:
        sizes += f"; {chosen} of the devices in a round, by the rule {config.selection.rule}"
    if radios.front_end == "hardware":
        return f"{sizes}; {'virtual ' * radios.lockstep}radios, {radios.mode}."
    direct = (
        f"direct path from {scene.direct_file}"
        if scene.direct_file
        else f"{scene.direct_fading.title()} direct path"
    )
    blocked = f"{scene.blockage_db:g} dB down" if scene.blockage_db else "not blocked"
    links = f"{direct}, {blocked}"
    if scene.channel_file:
        links = f"links from {scene.channel_file}"
    elif scene.fading == "room":
        links = f"a room at {config.impairments.doppler_hz:g} Hz, {links}"
    faults = f"impaired radios, {radios.mode}" if config.impairments.enabled else "ideal radios"
    return f"{sizes}; software channel, {links}; {faults}."


def _verdicts(result: "RoundResult") -> str:
    notes: list[str] = [] if result.status == "done" else [result.status]
    if result.audited:
        asked = [one.recovered for one in result.devices if one.recovered is not None]
        notes.append(f"recovered {sum(asked)}/{len(asked)}")
    if result.selected is not None:
        few = len(result.selected) <= _LISTED
        notes.append(f"chose {named(result.selected) if few else len(result.selected)}")
    if result.backdoor_success is not None:
        notes.append(f"backdoor {result.backdoor_success:.0%}")
    sent = {k: one for k, one in enumerate(result.devices) if one.sinr_db is not None}
    if left_out := [k for k, one in sent.items() if not (one.included or one.flagged)]:
        notes.append(f"left out: {named(left_out)}")
    flagged = {k: one.reasons for k, one in enumerate(result.devices) if one.flagged}
    suspended = [k for k, one in enumerate(result.devices) if one.suspended]
    if len(flagged) + len(suspended) > _LISTED:
        reasons = ", ".join(dict.fromkeys(why for own in flagged.values() for why in own))
        notes += [f"flagged: {named(flagged)} ({reasons})"] * bool(flagged)
        notes += [f"suspended: {_counted(len(suspended), 'device')}"] * bool(suspended)
        return "; ".join(notes)
    for number in sorted({*flagged, *suspended}):
        if number in flagged:
            notes.append(f"flagged: device {number} ({', '.join(flagged[number])})")
        else:
            notes.append(f"suspended: device {number}")
    return "; ".join(notes)


def _worth_showing(rounds: Sequence["RoundResult"]) -> list[int]:
    """Return the places of the first and last rounds, the first flags, and an even spread."""
    flagged = [i for i, one in enumerate(rounds) if any(d.flagged for d in one.devices)]
    step = 1 if len(rounds) <= _ROWS else 5 * math.ceil(len(rounds) / (3 * _ROWS))
    return sorted({0, len(rounds) - 1, *range(step - 1, len(rounds), step), *flagged[:4]})


def _print_warnings(rounds: Sequence["RoundResult"]) -> None:
    """Print each round's warnings. A finding that recurs is printed once."""
    lasting: dict[object, list[tuple[int, str]]] = {}
    for one in rounds:
        kinds = {x.text: (x.code, x.device, re.sub(r"[\d.+-]+", "", x.text)) for x in one.findings}
        for text in one.warnings:
            lasting.setdefault(kinds.get(text, (one.round, text)), []).append((one.round, text))
    warnings = []
    for (index, text), *later in lasting.values():
        again = f" Likewise in {_counted(len(later), 'later round')}." if later else ""
        warnings.append(f"Round {index}: {text}{again}")
    for line in warnings[:_WARNINGS]:
        err.print(line)
    if len(warnings) > _WARNINGS:
        err.print(f"{len(warnings) - _WARNINGS} more warnings are in the report and in --json.")


def _print_budget(rounds: Sequence["RoundResult"]) -> None:
    budgets = [one.budget for one in rounds if one.budget]
    if not (total := sum(sum(one.values()) for one in budgets)):
        return
    shares = {name: sum(one[name] for one in budgets) / total for name in budgets[0]}
    largest = sorted((name for name in shares if shares[name] >= 0.01), key=lambda x: -shares[x])
    parts = ", ".join(f"{name} {shares[name]:.0%}" for name in largest)
    out.print(f"The station measures an MSE of {_db(total / len(budgets))} dB: {parts}.")
    if (gain_db := _mean(one.ris_gain_db for one in rounds)) is not None:
        out.print(f"The RIS gains {gain_db:.1f} dB over random phases.")


def _headers(rounds: Iterable["RoundResult"]) -> list[str]:
    measured = any(one.accuracy is None and one.metric is not None for one in rounds)
    errors = ["predicted\nMSE (dB)", "measured\nMSE (dB)", "step\nNMSE (dB)"]
    return ["round", "metric" if measured else "accuracy", "error-free", *errors, "devices"]


def _row(one: "RoundResult") -> list[str]:
    classifies = one.accuracy is not None
    scores = (one.accuracy, one.ideal_accuracy) if classifies else (one.metric, one.ideal_metric)
    errors = (_db(getattr(one, name)) for name in _ERRORS)
    return [str(one.round), *map(_number, scores), *errors, _verdicts(one)]


@contextmanager
def following(config: "Config") -> Iterator[Callable[["RoundResult"], None]]:
    """Yield the function that shows a round on standard error: in a live table, or as a line."""
    from rich.live import Live

    total, latest = config.rounds, deque["RoundResult"](maxlen=_ROWS)

    def as_line(one: "RoundResult") -> None:
        if 20 * one.round // total != 20 * (one.round - 1) // total:
            name, (_, score, _, predicted, measured, _, notes) = _headers([one])[1], _row(one)
            mse = next((f", MSE {x} dB" for x in (measured, predicted) if x != "-"), "")
            err.print(f"round {one.round}/{total}: {name} {score}{mse}{'; ' * bool(notes)}{notes}")

    def in_table(one: "RoundResult") -> None:
        latest.append(one)
        table = plain_table(_headers(latest), map(_row, latest))
        table.caption = f"round {one.round}/{total}"
        live.update(table)

    if not err.is_terminal:
        yield as_line
        return
    with Live(f"round 0/{total}", console=err, transient=True) as live:
        yield in_table


def print_run(result: "RunResult") -> None:
    """Print some rounds, the means over all of them, and their air time."""
    rounds = result.rounds
    rows = [_row(rounds[place]) for place in _worth_showing(rounds)]
    means = (_db(_mean(getattr(one, name) for one in rounds)) for name in _ERRORS)
    print_table(_headers(rounds), [*rows, ["mean", "", "", *means, ""]])
    if (air_s := _mean(one.air_time_s for one in rounds)) is not None:
        out.print(f"Air time: {1e3 * air_s:,.1f} ms a round.")
    _print_budget(rounds)
    _print_warnings(rounds)


def print_replay(result: "ReplayResult") -> None:
    """Print some replayed rounds beside what was recorded."""
    pairs = list(zip(result.rounds, result.recorded, strict=True))
    if not pairs:
        return
    rows = [
        [
            str(new.round),
            f"{_number(new.accuracy)} ({_number(old.accuracy)})",
            f"{_db(new.mse_measured)} ({_db(old.mse_measured)})",
            "same" if new.model_sha256 == old.model_sha256 else "differs",
            _verdicts(new) + f" ({_verdicts(old) or 'none'})" * (_verdicts(new) != _verdicts(old)),
        ]
        for new, old in (pairs[place] for place in _worth_showing(result.rounds))
    ]
    headers = ["round", "accuracy\n(recorded)", "MSE in dB\n(recorded)", "model", "devices"]
    print_table(headers, rows)
    same = sum(new.model_sha256 == old.model_sha256 for new, old in pairs)
    out.print(f"{same} of {len(pairs)} replayed rounds give the recorded model.")
    _print_warnings(result.rounds)
