"""Errors that the command line shows as a message.

Any exception with an `exit_status` attribute is treated so, whichever package raises it.
"""


class InputError(ValueError):
    """A configuration, file or argument cannot be used."""

    exit_status = 2


class RunError(RuntimeError):
    """The input was fine, but the work could not be finished."""

    exit_status = 1


class StageError(RunError):
    """A stage of the round raised, or returned what cannot be used."""


def describe_failure(error: BaseException) -> str:
    """Return "raised ...", with the last line of the user's code that the error came through."""
    import sysconfig
    import traceback
    from pathlib import Path

    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    libraries += [str(Path(__file__).parents[1] / part) for part in ("control", "optimizer")]
    frames = traceback.extract_tb(error.__traceback__)
    own = [one for one in frames if not one.filename.startswith((*libraries, "<frozen"))]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    return f"raised {type(error).__name__}{where}: {str(error).rstrip('.') or 'no reason given'}"
