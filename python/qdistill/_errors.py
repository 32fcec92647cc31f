"""What can go wrong. No message holds a key or a bit of the input."""

import warnings
from collections.abc import Iterable

from ._results import Report


class NoKey(Exception):
    """The protocol ran and gave no key, or time tags gave no lock. `report` says why."""

    def __init__(self, message: str, report: Report) -> None:
        super().__init__(message, report)
        self.report = report

    def __str__(self) -> str:
        return str(self.args[0])


class KeywordError(ValueError, TypeError):
    """A keyword is unknown, or its value is of the wrong type."""


class Doubt(UserWarning):
    """A warning of a report or of a reader. Some say that the key is not secret."""


class DaemonError(RuntimeError):
    """A call to a daemon has failed."""


class Rejected(DaemonError, ValueError):
    """The request, its input or the client's files are wrong, and would be refused again."""


class NumberUsed(Rejected):
    """The number is taken, perhaps by these very bits: drop them, and never renumber them.

    `Device.next_batch` gives a free number for later bits.
    """


class Unavailable(DaemonError):
    """The daemon cannot be reached, its link is down, or it has no room or no key. Try again later."""


def warn(doubts: Iterable[str]) -> None:
    """Shows them at the line that called the caller."""
    for doubt in doubts:
        warnings.warn(doubt, Doubt, stacklevel=3)
