"""Files as arrays, and the account of how they were read."""

from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import NDArray

from . import _data, _keywords, _native
from ._command import Command
from ._errors import warn
from ._results import Record

TAG = np.dtype([("time_ps", "<i8"), ("channel", "<i2")])
EVENT = np.dtype(
    [
        ("index", "<i8"),
        ("bit", "u1"),
        ("basis", "u1"),
        ("intensity", "u1"),
        ("double_click", "?"),
        ("cross_click", "?"),
    ]
)


def read(
    data: _data.Data,
    *,
    side: Literal["alice", "bob"] | None = None,
    **keywords: Unpack[_keywords.Read],
) -> NDArray[Any]:
    """Reads a file in any format that the commands take. The keywords are those of `qdistill inspect`.

    Sifted bits give an array of 0s and 1s. Time tags give the fields `time_ps` and `channel`. Events
    give `index`, `bit` and `basis` (0 for Z), and `intensity`, `double_click` and `cross_click` where
    there are such. `side` is needed for a table whose columns mean different things to Alice and Bob.
    `inspect` gives the account of all that was left out.
    """
    command = Command(_keywords.Read, keywords)
    array, doubts = load(_data.alone(data, keywords), command, side)
    warn(doubts)
    return array


def inspect(
    data: _data.Data,
    *,
    side: Literal["alice", "bob"] | None = None,
    **keywords: Unpack[_keywords.Read],
) -> Record:
    """How `read` takes this data, as `qdistill inspect --json` says it. It shows no bit.

    `account` has a tally for each `unit` of the data, with how many were `read`, how many were `used`,
    and those `left_out` by their `reason`. `findings` says which of those void secrecy.
    """
    command = Command(_keywords.Read, keywords)
    source = _data.alone(data, keywords)
    match source:
        case (bytes(packed), int(bits)):
            source = "data", _data.saved(_data.unpacked(packed, bits))
    found, _ = _examine(source, command, side)
    for finding in found["findings"]:
        finding["message"] = command.reworded(finding["message"])
    found["warnings"] = [finding["message"] for finding in found["findings"]]
    return Record(found)


def _examine(
    source: _data.Native, command: Command, side: str | None
) -> tuple[dict[str, Any], bytes]:
    """The command's JSON, and the records that were read."""
    if side is not None and not isinstance(side, str):
        raise ValueError('a side is "alice" or "bob"')
    code, text, records = _native.read(command.flags(), source, side)
    return command.document(code, text), records


def load(
    source: _data.Native, command: Command, side: str | None
) -> tuple[NDArray[Any], list[str]]:
    """Also gives the reader's warnings."""
    match source:
        case (bytes(packed), int(bits)):
            return _data.unpacked(packed, bits), []
    found, records = _examine(source, command, side)
    doubts = [command.reworded(doubt) for doubt in found["warnings"]]
    if found["kind"] == "sifted":
        return _data.unpacked(records, found["bits"]), doubts
    if found["kind"] == "tags":
        if found["time_unit_ps"] is None:
            raise ValueError(
                "the file does not say the unit of its times: give time_unit"
            )
        return np.frombuffer(records, TAG).copy(), doubts
    if side is None and found.get("columns_ignored") and found["read_as"] == "alice":
        _refuse_if_bobs_differs(source, command, found)
    events = np.frombuffer(records, EVENT)
    names = ["index", "bit", "basis", *["intensity"] * found["has_intensities"]]
    names += [name for name in ("double_click", "cross_click") if events[name].any()]
    return events[names].astype([(name, EVENT[name]) for name in names]), doubts


def _refuse_if_bobs_differs(
    source: _data.Native, command: Command, alices: dict[str, Any]
) -> None:
    code, text, _ = _native.read(command.flags(), source, "bob")
    only_bobs = (
        set(command.document(code, text)["columns_used"]) - set(alices["columns_used"])
        if code == 0
        else ()
    )
    if only_bobs:
        columns = ", ".join(sorted(used.partition("=")[2] for used in only_bobs))
        raise ValueError(
            f'only Bob reads the column {columns}, so say whose table this is: side="alice" or side="bob"'
        )
