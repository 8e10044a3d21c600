"""`airfl solve`: design beamformers and an RIS configuration for channels in a file."""

import math
import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from ..errors import InputError
from .output import JsonFlag, err, out, print_json, print_table

if TYPE_CHECKING:
    from collections.abc import Callable

    from ...optimizer import Design

_Item = TypeVar("_Item")


class Method(StrEnum):
    FAST = "fast"
    PAPER = "paper"


class Order(StrEnum):
    SEARCH = "search"
    PAPER = "paper"


def solve(
    problem: Annotated[Path, typer.Argument(metavar="PROBLEM", help="An .npz, .h5 or .mat file.")],
    method: Annotated[Method, typer.Option(help="The paper's takes seconds.")] = Method.FAST,
    bits: Annotated[int | None, typer.Option(help="Use 2^N evenly spaced phases.")] = None,
    states: Annotated[
        str | None, typer.Option(metavar="LIST", help="Use these reflections, as in 0.6,-0.1+0.5j.")
    ] = None,
    groups: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="A label for each element; equal labels share a state."),
    ] = None,
    dead: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Elements stuck in the first state, counted from 0."),
    ] = None,
    sic: Annotated[bool, typer.Option(help="Keep every device's update recoverable.")] = True,
    order: Annotated[Order, typer.Option(help="The paper's is by channel norm.")] = Order.SEARCH,
    warm_start: Annotated[
        Path | None, typer.Option(metavar="DESIGN", help="Start from a design saved by --out.")
    ] = None,
    time_budget: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Stop then, with the best feasible design so far."),
    ] = None,
    effort: Annotated[float, typer.Option(help="Scales the fast method's starts.")] = 1.0,
    max_rounds: Annotated[int, typer.Option(help="The paper's method's outer rounds.")] = 50,
    destination: Annotated[
        Path | None,
        typer.Option("--out", metavar="DESIGN.npz", help="Save the design (.npz, .h5 or .mat)."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Design the beamformers and RIS phases for a file's channels."""
    from ... import optimizer
    from ...optimizer.files import check_destination, has_groups, load_warm_start, save_design

    loaded = optimizer.load_problem(problem)
    if groups is None and has_groups(problem):
        err.print(
            f"Warning: {problem} has `groups`, which this command ignores. If it was exported from "
            "a panel that was sounded in groups, pass them with --groups, or the design is wrong."
        )
    if destination is not None:
        check_destination(destination)
        if destination.exists() and destination.samefile(problem):
            raise InputError(f"--out {destination} would overwrite the problem. Give another name.")
    options: dict[str, Any] = {
        "method": method.value,
        "bits": bits,
        "states": _items("--states", states, _complex, "a complex number such as -0.1+0.5j"),
        "groups": _items("--groups", groups, int, "a whole number"),
        "dead": _items("--dead", dead, int, "a whole number"),
        "sic": sic,
        "order": order.value,
        "warm_start": None if warm_start is None else load_warm_start(warm_start),
        "time_budget_s": time_budget,
        "effort": effort,
        "max_rounds": max_rounds,
    }
    started = time.perf_counter()
    design = optimizer.solve(loaded, **options)
    elapsed_s = time.perf_counter() - started
    if destination is not None:
        save_design(design, destination)
    summary = _summary(design) | {"method": method.value, "elapsed_s": elapsed_s}
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)
        if destination is not None:
            out.print(f"Saved {destination}")


def _complex(text: str) -> complex:
    """Read Python's or MATLAB's spelling of a complex number."""
    return complex(text.replace(" ", "").replace("i", "j"))


def _items(
    flag: str, text: str | None, read: "Callable[[str], _Item]", expected: str
) -> list[_Item] | None:
    if text is None:
        return None
    items = []
    for item in filter(
        str.strip, text.strip().strip("[]").replace("\N{MINUS SIGN}", "-").split(",")
    ):
        try:
            items.append(read(item))
        except ValueError:
            raise InputError(
                f"{flag} takes a list with commas, and {item!r} is not {expected}."
            ) from None
    return items


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def _summary(design: "Design") -> dict[str, Any]:
    return {
        "feasible": design.feasible,
        "mse": design.mse,
        "order": design.order.tolist(),
        "sinr": design.sinr.tolist(),
        "sinr_db": [_decibels(ratio) for ratio in design.sinr.tolist()],
        "power": (abs(design.a) ** 2).sum(axis=1).tolist(),
        "phases": design.phases.tolist(),
        "codes": None if design.codes is None else design.codes.tolist(),
        "history": design.history.tolist(),
    }


def _print_summary(summary: dict[str, Any]) -> None:
    verdict = "the SIC constraints hold" if summary["feasible"] else "SIC is not assured"
    out.print(f"MSE {summary['mse']:.6g} ({_decibels(summary['mse']):.2f} dB); {verdict}.")
    rows = (
        (str(place), str(k), f"{summary['sinr_db'][k]:.2f}", f"{summary['power'][k]:.4g}")
        for place, k in enumerate(summary["order"], 1)
    )
    print_table(("Decoded", "Device", "SINR (dB)", "Power"), rows)
    out.print(f"Took {summary['elapsed_s']:.3g} s, with the time to load or compile the solver.")
