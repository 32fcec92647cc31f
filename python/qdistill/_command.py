"""From keywords to a command's flags, and from its reply back to Python's terms."""

import difflib
import json
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ._data import in_rows
from ._errors import KeywordError, NoKey
from ._results import Report

# The only truth value whose flag takes one.
SPELLED_OUT = "entangled"
# No flag takes a longer list, and a longer one may be data that an error would then show.
MAX_ITEMS = 8


class Command:
    """One call's keywords, which `known` lists."""

    def __init__(
        self, known: type, keywords: Mapping[str, object], **fixed: object
    ) -> None:
        self.names = [*known.__annotations__, *fixed]
        for name in keywords.keys() - known.__annotations__.keys():
            near = difflib.get_close_matches(name, self.names, 1)
            advice = (
                f"did you mean {near[0]!r}?"
                if near
                else f"they are {', '.join(self.names)}"
            )
            raise KeywordError(f"there is no keyword {name!r}; {advice}")
        self.given = {
            name: value
            for name, value in {**keywords, **fixed}.items()
            if value is not None
        }
        self.switches = {
            name
            for name, kind in known.__annotations__.items()
            if kind == bool | None and name != SPELLED_OUT
        } | {name for name, value in fixed.items() if value is True}

    def texts(self) -> dict[str, str]:
        return {
            name: _text(name, value)
            for name, value in self.given.items()
            if name not in self.switches
        }

    def flags(self) -> list[str]:
        flags = [
            f"--{name.replace('_', '-')}={text}" for name, text in self.texts().items()
        ]
        for name in self.switches & self.given.keys():
            value = self.given[name]
            if not isinstance(value, (bool, np.bool_, int)) or value not in (0, 1):
                raise KeywordError(f"{name} must be True or False")
            flags += [f"--{name.replace('_', '-')}"] * bool(value)
        return flags

    def document(self, code: int, text: str) -> dict[str, Any]:
        """The command's JSON, unless its exit code says that it failed."""
        document: dict[str, Any] = json.loads(text) or {}
        if "warnings" in document:
            document["warnings"] = list(map(in_rows, document["warnings"]))
        for finding in document.get("findings", ()):
            finding["message"] = in_rows(finding["message"])
        if code == 3:
            raise self.no_key(document)
        if code != 0:
            raise (ValueError if code == 2 else OSError)(
                self.reworded(document["error"])
            )
        return document

    def no_key(self, document: dict[str, Any]) -> NoKey:
        return NoKey(
            f"{document['reason']}: {self.reworded(document['message'])}",
            Report(document),
        )

    def reworded(self, message: str) -> str:
        """With keywords in place of flags."""

        def keyword(flag: re.Match[str]) -> str:
            name = flag[1].replace("-", "_")
            return name if name in self.names else flag[0]

        message = in_rows(message)
        if message.startswith("error: "):
            message = " ".join(
                re.split(r"\n\n(?:Usage|For more)", message.removeprefix("error: "))[
                    0
                ].split()
            )
        return re.sub(
            r"(?<![\w/.-])--([a-z]+(?:-[a-z]+)*)(?: <[^>]*>)?", keyword, message
        )


def count(name: str, value: object, most: int) -> int:
    """A whole number, which may be written as 1e6."""
    text = _text(name, value) if isinstance(value, numbers.Real) else ""
    if not text.isdigit() or int(text) > most:
        raise KeywordError(f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _text(name: str, value: object, depth: int = 0) -> str:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, (bool, np.bool_)):
        return "true" if value else "false"
    if isinstance(value, (str, os.PathLike)):
        return os.fsdecode(value)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        number = float(value)
        return (
            str(int(number))
            if number.is_integer() and abs(number) < 2**63
            else repr(number)
        )
    if (
        depth == 0
        and isinstance(value, Iterable)
        and not isinstance(value, (bytes, bytearray, memoryview, set))
    ):
        items = [item for item, _ in zip(value, range(MAX_ITEMS + 1))]
        if isinstance(value, Mapping) and len(items) <= MAX_ITEMS:
            return ",".join(
                f"{_text(name, key, 1)}={_text(name, value[key], 1)}" for key in items
            )
        if len(items) <= MAX_ITEMS:
            return ",".join(_text(name, item, 1) for item in items)
    raise KeywordError(
        f"{name} takes a number, a word or a short list of them, and not this {type(value).__name__}"
    )
