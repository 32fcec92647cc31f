"""What can go wrong. No message holds a key or a bit of the input."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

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


def raise_if_aborted(document: dict[str, Any]) -> None:
    """Raises `NoKey` if a result is the report of an aborted block."""
    if document.get("status") == "aborted":
        raise NoKey(f"{document['reason']}: {document['message']}", Report(document))


def warn(messages: Iterable[str]) -> None:
    """Shows each message as a `Doubt`, at the line that called into this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        level += 1
        frame = frame.f_back
    for message in messages:
        warnings.warn(message, Doubt, stacklevel=level)
