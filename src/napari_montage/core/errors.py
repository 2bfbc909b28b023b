"""The errors that reach users, and the hook through which long steps report and stop."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the name of a step and the share done. It raises `Cancelled` to stop the work."""


class MontageError(Exception):
    """A problem that the user can mend. The message names the place and the cause."""


class NothingMatched(MontageError):
    """No match was found in any overlap."""


class WouldReplace(MontageError):
    """An output would replace an input, or something that is not recognisably ours."""


class Cancelled(Exception):
    """The work was stopped on request."""


def silent(step: str, share: float) -> None:
    """Ignore progress."""


def portion(progress: Progress, number: int, total: int, step: str = "") -> Progress:
    """Report one of some equal parts of a job, counted from 0, under its own steps or one given."""
    return lambda own, share: progress(step or own, (number + share) / total)


def count(number: int, noun: str) -> str:
    """Write a number with its noun: ``1 tile``, ``2,400 matches``."""
    if number != 1:
        noun += "es" if noun.endswith("ch") else "s"
    return f"{number:,} {noun}"
