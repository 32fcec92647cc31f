"""Files as arrays, and the account of how they were read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _data, _native
from ._errors import warn
from ._keywords import Keywords, Map, checked, given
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


@checked
def read(
    data: _data.Data,
    *,
    side: Literal["alice", "bob"] | None = None,
    format: str | None = None,
    columns: Map | None = None,
    basis_labels: str | Sequence[str] | None = None,
    time_unit: str | float | None = None,
    tag_format: str | None = None,
    tag_columns: Map | None = None,
    reference_period_ns: float | None = None,
) -> NDArray[Any]:
    """Reads a file or a table, in any format that `distill` takes, into an array.

    Sifted bits give 0s and 1s. Time tags give the fields `time_ps` and `channel`. Events
    give `index`, `bit` and `basis` (0 for Z), and also `intensity`, `double_click`,
    `cross_click` and `from_time_tags` if the data has those. `inspect` accounts for all
    that is left out.

    Whose data it is:
        side: "alice" or "bob". It is needed for a table whose columns mean different
            things to the two.

    For bits and events:
        format: The format of a file of bits or events, such as "packed". By default it
            is detected.
        columns: Other headers for the columns, or their numbers, as in {"index": "id",
            "bit": "state", "basis": 3}.
        basis_labels: The table's words for basis Z and for X, as in ["HV", "RL"].

    For time tags:
        time_unit: The unit of the times, where the data does not say. It is "ps", "ns",
            "us", "ms", "s", or a tick in seconds.
        tag_format: The format of a file of time tags, such as "ptu" or "swabian". By
            default it is detected.
        tag_columns: Other headers for the columns of time tags, or their numbers, as in
            {"time": "t", "channel": 3}.
        reference_period_ns: For ID Quantique's times that count from a reference
            signal, that signal's period.
    """
    keywords = given(locals(), "data", "side")
    array, messages = load(_data.alone(data, keywords), keywords, _side(side))
    warn(messages)
    return array


@checked
def inspect(
    data: _data.Data,
    *,
    side: Literal["alice", "bob"] | None = None,
    format: str | None = None,
    columns: Map | None = None,
    basis_labels: str | Sequence[str] | None = None,
    time_unit: str | float | None = None,
    tag_format: str | None = None,
    tag_columns: Map | None = None,
    reference_period_ns: float | None = None,
) -> Record:
    """Says how `read` takes this data, and shows no bit of it.

    The result's `account` has a tally for each `unit` of the data, with how many were
    `read`, how many were `used`, and those `left_out` by their `reason`. Its `findings`
    say which of those void a key's secrecy.

    Whose data it is:
        side: "alice" or "bob". It is needed for a table whose columns mean different
            things to the two.

    For bits and events:
        format: The format of a file of bits or events, such as "packed". By default it
            is detected.
        columns: Other headers for the columns, or their numbers, as in {"index": "id",
            "bit": "state", "basis": 3}.
        basis_labels: The table's words for basis Z and for X, as in ["HV", "RL"].

    For time tags:
        time_unit: The unit of the times, where the data does not say. It is "ps", "ns",
            "us", "ms", "s", or a tick in seconds.
        tag_format: The format of a file of time tags, such as "ptu" or "swabian". By
            default it is detected.
        tag_columns: Other headers for the columns of time tags, or their numbers, as in
            {"time": "t", "channel": 3}.
        reference_period_ns: For ID Quantique's times that count from a reference
            signal, that signal's period.
    """
    keywords = given(locals(), "data", "side")
    source = _data.alone(data, keywords)
    match source:
        case (bytes(packed), int(bits)):
            source = "data", _data.saved(_data.unpacked(packed, bits)), False
    found, _ = _native.read(source, _side(side), keywords, wanted=False)
    return Record(found)


def _side(side: object) -> str | None:
    if side is not None and not isinstance(side, str):
        raise ValueError('a side is "alice" or "bob"')
    return side


def load(
    source: _data.Native, keywords: Keywords, side: str | None
) -> tuple[NDArray[Any], list[str]]:
    """Gives the data as an array, and the reader's warnings."""
    match source:
        case (bytes(packed), int(bits)):
            return _data.unpacked(packed, bits), []
    found, records = _native.read(source, side, keywords, wanted=True)
    messages = found["warnings"]
    if found["kind"] == "sifted":
        return _data.unpacked(records, found["bits"]), messages
    if found["kind"] == "tags":
        if found["time_unit_ps"] is None:
            raise ValueError(
                "the file does not say the unit of its times: give time_unit, and "
                "reference_period_ns if they count from sync pulses"
            )
        return np.frombuffer(records, TAG).copy(), messages
    if side is None and found.get("columns_ignored") and found["read_as"] == "alice":
        _refuse_if_bobs_differs(source, keywords, found)
    events = np.frombuffer(records, EVENT)
    names = ["index", "bit", "basis", *["intensity"] * found["has_intensities"]]
    names += [name for name in ("double_click", "cross_click") if events[name].any()]
    fields = [(name, EVENT[name]) for name in names]
    # Without this mark, the array could give an established key where its time tags gave none.
    mark = [("from_time_tags", np.dtype("?"))] * found.get("from_time_tags", False)
    array = np.ones(len(events), fields + mark)
    array[names] = events[names]
    return array, messages


def _refuse_if_bobs_differs(
    source: _data.Native, keywords: Keywords, alices: dict[str, Any]
) -> None:
    try:
        bobs, _ = _native.read(source, "bob", keywords, wanted=False)
    except ValueError:
        # It cannot be Bob's table, so it is Alice's.
        return
    only_bobs = set(bobs["columns_used"]) - set(alices["columns_used"])
    if only_bobs:
        columns = ", ".join(sorted(used.partition("=")[2] for used in only_bobs))
        raise ValueError(
            f'only Bob reads the column {columns}, so say whose table this is: side="alice" or side="bob"'
        )
