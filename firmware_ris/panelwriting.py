"""Writing a panel's description as a file that `load_panel` reads."""

import textwrap
from collections.abc import Sequence

from .panel import Panel


def _quoted(text: str) -> str:
    def spelt(character: str) -> str:
        if character.isprintable() and character not in '"\\':
            return character
        is_surrogate = "\ud800" <= character <= "\udfff"  # TOML cannot hold one.
        return "?" if is_surrogate else f"\\U{ord(character):08x}"

    return '"' + "".join(map(spelt, text)) + '"'


def _numbers(values: Sequence[int]) -> str:
    lines = textwrap.wrap(", ".join(map(str, values)), 88)
    return "[\n    " + "\n    ".join(lines) + "\n]" if len(lines) > 1 else f"[{''.join(lines)}]"


def panel_text(panel: Panel, comment: str = "") -> str:
    """Return a panel file's TOML, which keeps every value exactly.

    >>> print(panel_text(Panel(1, 2, dead=(1,)), "On the bench."), end="")
    # On the bench.
    name = ""
    rows = 1
    columns = 2
    settle_s = 0.0
    dead = [1]
    """
    lines = [f"# {part}" for line in comment.splitlines() for part in textwrap.wrap(line, 98)]
    lines += [
        f"name = {_quoted(panel.name)}",
        f"rows = {panel.rows}",
        f"columns = {panel.columns}",
        f"settle_s = {panel.settle_s!r}",
        f"dead = {_numbers(panel.dead)}",
    ]
    if panel.wiring is not None:
        lines.append(f"wiring = {_numbers(panel.wiring)}")
    if panel.states is not None:
        states = [f"    {{ real = {s.real!r}, imag = {s.imag!r} }}," for s in panel.states.tolist()]
        lines += ["states = [", *states, "]"]
    return "\n".join(lines) + "\n"
