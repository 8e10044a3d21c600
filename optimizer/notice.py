"""Says once that a wait is the compiler's."""

import logging

from numba.core import event


class _Announcer(event.Listener):
    said = False

    def on_start(self, happened: event.Event) -> None:
        if not self.said and happened.data["dispatcher"].__module__.startswith(__package__):
            self.said = True
            logging.getLogger(__name__).warning(
                "Compiling the solver for this computer. That happens once, and may take a minute."
            )

    def on_end(self, happened: event.Event) -> None:
        """Nothing."""


announcer = _Announcer()
event.register("numba:compile", announcer)
