"""What can go wrong with a panel. The command line shows each as a message."""


class RisInputError(ValueError):
    """An endpoint, key, panel description or pattern cannot be used."""

    exit_status = 2


class RisError(RuntimeError):
    """The controller did not do what was asked."""

    exit_status = 1


class BusyError(RisError):
    """Another client holds the panel."""


class StateLostError(RisError):
    """The panel may not be in the acknowledged state, or the codebook is gone.

    Discard what was measured since the last check, then load the codebook and set the pattern
    again. The client needs no other repair.
    """


class PanelFaultError(StateLostError):
    """The panel is unplugged, silent, or reports another pattern than the one it was sent."""
