"""The types of keywords, and how their values are handed to the compiled part."""

import difflib
import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import KeywordError, warn

Path: TypeAlias = str | os.PathLike[str]
# A whole number, which may be written as 1e6.
Count: TypeAlias = int | float
# One number, several, or a string with commas.
Numbers: TypeAlias = float | Sequence[float] | NDArray[Any] | str
# A dictionary such as {"bit": "state"} or {1: "Z0", 2: "Z1"}, or a string such as "bit=state".
Map: TypeAlias = str | Mapping[Any, Any]

Scalar: TypeAlias = bool | int | float | str
Keywords: TypeAlias = dict[str, Scalar | list[Scalar]]

# No keyword takes a longer list, and a longer one may be data that an error would then show.
MAX_ITEMS = 8

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Makes an unknown keyword a `KeywordError` that suggests the nearest one.

    A function with the keyword `setup` gets that file's keys as keywords in its place.
    """
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for name in keywords.keys() - names:
            near = difflib.get_close_matches(name, names, 1)
            advice = (
                f"did you mean {near[0]!r}?" if near else f"they are {', '.join(names)}"
            )
            raise KeywordError(f"there is no keyword {name!r}; {advice}")
        if (path := keywords.pop("setup", None)) is not None:
            keywords.update(_of_setup(function.__name__, path, keywords, names))
        return function(*arguments, **keywords)

    return call


def _of_setup(
    command: str, path: object, keywords: Mapping[str, object], names: Sequence[str]
) -> dict[str, str | bool]:
    """Gives the keywords that a setup file adds to a call's own, and names the unused."""
    if not isinstance(path, (str, os.PathLike)):
        raise KeywordError("setup must be the path of a setup file")
    file = os.fsdecode(path)
    own = given(keywords, "alice", "bob", "loss_table")
    if keywords.get("loss_table") is not None:
        # It may be an array, and the file's keys need only know that it is given.
        own["loss_table"] = "table"
    flags, note = _native.setup(command, file, own)
    notes = [note] if note else []
    if others := [name for name, _ in flags if name not in names]:
        notes.append(f"{file}: only the command uses {', '.join(others)}")
    warn(notes)
    return {
        name: values[0] if values else True for name, values in flags if name in names
    }


def given(arguments: Mapping[str, object], *others: str) -> Keywords:
    """Picks from a function's `locals()` all that is not None, except for `others`."""
    return {
        name: _plain(name, value)
        for name, value in arguments.items()
        if value is not None and name not in others
    }


def count(name: str, value: object, most: int) -> int:
    """Checks a whole number, which may be written as 1e6."""
    number = _scalar(name, value) if isinstance(value, numbers.Real) else None
    if type(number) is not int or not 0 <= number <= most:
        raise KeywordError(f"{name} must be a whole number from 0 to {most}")
    return number


def _plain(name: str, value: object) -> Scalar | list[Scalar]:
    """Turns a value into Python's own types. A map becomes a string such as "bit=state"."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Iterable) and not isinstance(
        value, (str, bytes, bytearray, memoryview, set)
    ):
        items = [item for item, _ in zip(value, range(MAX_ITEMS + 1))]
        if isinstance(value, Mapping) and len(items) <= MAX_ITEMS:
            return ",".join(
                f"{_scalar(name, key)}={_scalar(name, value[key])}" for key in items
            )
        if len(items) <= MAX_ITEMS:
            return [_scalar(name, item) for item in items]
    return _scalar(name, value)


def _scalar(name: str, value: object) -> Scalar:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    if isinstance(value, (str, os.PathLike)):
        return os.fsdecode(value)
    if isinstance(value, numbers.Integral):
        # The compiled part holds 128 bits, and refuses the digits of a longer number by name.
        return int(value) if abs(int(value)) < 2**127 else str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        return int(number) if number.is_integer() and abs(number) < 2**63 else number
    raise KeywordError(
        f"{name} takes a number, a word or a short list of them, and not this {type(value).__name__}"
    )
