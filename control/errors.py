"""Errors that the command line shows as a message.

Any exception with an `exit_status` attribute is treated so, whichever package raises it.
"""


class InputError(ValueError):
    """A configuration, file or argument cannot be used."""

    exit_status = 2


class RunError(RuntimeError):
    """The input was fine, but the work could not be finished."""

    exit_status = 1
