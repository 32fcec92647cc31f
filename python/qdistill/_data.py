"""From arrays, lists, tables and paths to the few forms that the compiled part takes."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sized
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Frame(Protocol):
    """A table such as pandas has."""

    @property
    def columns(self) -> Any: ...
    def __getitem__(self, name: Any, /) -> Any: ...


Data: TypeAlias = ArrayLike | Frame | Mapping[str, Any] | os.PathLike[str] | str | bytes
Packed: TypeAlias = tuple[bytes, int]
# A name for messages, what a file would hold, and whether that was made from a table.
Contents: TypeAlias = tuple[str, bytes, bool]
# Packed bits, contents, or a path.
Native: TypeAlias = Packed | Contents | str

# What pandas calls a column with no name, which the readers may take for the index.
UNNAMED = "Unnamed: 0"
PLAIN_NAME = re.compile(r"[\w :.()\[\]/µ-]{1,64}", re.ASCII)
# Text that is more likely data than the name of a missing file.
LIKE_DATA = re.compile(
    r"[\W01]{64}.*|.*\n.*|.{1024,}|(0[bx])?[\W\da-fA-F]{16,}", re.DOTALL
)
# The bits or events of one block, and the bytes of a buffer that must be copied.
MAX_VALUES = 1 << 30
MAX_COLUMNS = 64
MAX_LETTERS = 64
# So many elements stay in the cache between two looks at them.
PIECE = 1 << 17


def native(
    name: str,
    data: object,
    keywords: Mapping[str, object],
    with_index: bool = False,
    most: int = MAX_VALUES,
) -> Native:
    """`name` stands for the data in messages. `with_index` keeps a frame's index though it has no name."""
    refuse_oversized(name, data, str(keywords.get("format")).startswith("packed"), most)
    if (
        isinstance(data, str)
        and re.fullmatch(r"[01\s,]+", data)
        and not os.path.exists(data)
    ):
        return packed(
            name,
            np.frombuffer(re.sub(r"[\s,]", "", data).encode(), np.uint8) - ord("0"),
        )
    # An error would show all of it.
    if isinstance(data, str) and LIKE_DATA.fullmatch(data) and not os.path.exists(data):
        raise ValueError(f"{name} is neither a path nor a string of only 0s and 1s")
    if isinstance(data, (str, os.PathLike)):
        return os.fsdecode(data)
    if isinstance(data, (bytes, bytearray, memoryview)):
        return name, bytes(data), False
    if isinstance(data, Mapping):
        indexes = [
            values.index for values in data.values() if hasattr(values, "reindex")
        ]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError(
                f"{name} has series whose indexes differ; join them into one table"
            )
        if indexes and len(indexes) == len(data):
            first, *others = (values.rename(label) for label, values in data.items())
            return _frame(
                name,
                first.to_frame().assign(**{str(o.name): o.array for o in others}),
                with_index,
            )
        return _table(name, [(str(label), values) for label, values in data.items()])
    if hasattr(data, "columns"):
        return _frame(name, data, with_index)
    array = _array(name, data)
    if array.dtype.names:
        return _table(name, [(label, array[label]) for label in array.dtype.names])
    if array.ndim == 2 and min(array.shape) > 1:
        return name, saved(_plain(array)), False
    if array.dtype == np.uint8 and keywords.get("format") not in (None, "npy"):
        return name, array.tobytes(), False
    return packed(name, array)


def refuse_oversized(name: str, data: object, is_packed: bool, most: int) -> None:
    """Looks only at lengths, so that nothing is copied of data with over `most` bits or rows."""
    if isinstance(data, Mapping):
        for values in data.values():
            refuse_oversized(name, values, False, most)
        return
    # The compiled part reads these where they lie, and knows what they hold.
    if isinstance(data, bytes) and not is_packed:
        return
    shape = getattr(data, "shape", (len(data),) if isinstance(data, Sized) else ())
    if isinstance(data, memoryview):
        shape = (data.nbytes,)
    longest = max(shape, default=0)
    count = longest * (8 if is_packed else 1)
    # Packed bits may end in the middle of a byte.
    if count > most + 7 * is_packed or math.prod(shape) > MAX_COLUMNS * most:
        raise ValueError(
            f"{name} holds more than the {most} bits or rows that a block may have; split it"
        )


def both(
    alice: object, bob: object, keywords: Mapping[str, object]
) -> tuple[Native, Native]:
    """A frame that was filtered or sorted still knows its pulses by its index, so then both keep theirs."""
    for name, data in ("alice", alice), ("bob", bob):
        refuse_oversized(name, data, False, MAX_VALUES)
    is_said = any(_says_index(keywords, f"{side}_") for side in ("alice", "bob"))
    with_index = not is_said and (_has_telling_index(alice) or _has_telling_index(bob))
    hers = native("alice", alice, keywords, with_index)
    return hers, hers if bob is alice else native("bob", bob, keywords, with_index)


def alone(data: object, keywords: Mapping[str, object]) -> Native:
    """Converts one side's data, and keeps a frame's index by the same rule as `both`."""
    refuse_oversized("data", data, False, MAX_VALUES)
    with_index = not _says_index(keywords, "") and _has_telling_index(data)
    return native("data", data, keywords, with_index)


def _says_index(keywords: Mapping[str, object], prefix: str) -> bool:
    """Whether the keywords name the index, number the columns, or are those of time tags."""
    columns = str(keywords.get(f"{prefix}columns") or "")
    return keywords.get(f"{prefix}channels") is not None or bool(
        re.search(r"index|\b\d+\b", columns)
    )


def _has_telling_index(data: Any) -> bool:
    if isinstance(data, Mapping):
        return any(
            _has_telling_index(values.to_frame())
            for values in data.values()
            if hasattr(values, "reindex")
        )
    index = _unnamed_index(data)
    return index is not None and not np.array_equal(index, np.arange(len(index)))


def packed(name: str, array: NDArray[Any]) -> Packed:
    """Packs an array of 0s and 1s, of any type."""
    if array.ndim == 0 or array.size not in array.shape:
        raise ValueError(
            f"{name} has the shape {array.shape}, but bits are one row or one column"
        )
    ones = array = array.reshape(-1)
    if array.dtype.kind in "OSUT":
        text = np.char.lower(
            array.astype(str)
            if array.dtype.kind != "T"
            else array.astype(object).astype(str)
        )
        array = np.where(
            np.isin(text, ["1", "1.0", "true"]),
            1,
            2 * ~np.isin(text, ["0", "0.0", "false"]),
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} has the type {array.dtype}, but bits are booleans, integers or floats"
        )
    if array.dtype.kind != "b" and not (
        array.dtype == np.uint8 and array.max(initial=0) < 2
    ):
        ones = np.empty(array.size, bool)
        for start in range(0, array.size, PIECE):
            piece, its_ones = array[start : start + PIECE], ones[start : start + PIECE]
            np.equal(piece, 1, out=its_ones)
            if piece.dtype.kind != "f" and np.bitwise_or.reduce(piece) in (0, 1):
                continue
            wrong = (piece != 0) ^ its_ones
            if wrong.any():
                place = start + wrong.argmax()
                raise ValueError(f"{name}: the element at index {place} is not 0 or 1")
    return np.packbits(ones).tobytes(), array.size


def unpacked(data: bytes, bits: int) -> NDArray[np.uint8]:
    return np.unpackbits(np.frombuffer(data, np.uint8), count=bits)


def _array(name: str, data: object) -> NDArray[Any]:
    if isinstance(data, np.ma.MaskedArray) and any(np.ma.getmaskarray(data).tobytes()):
        raise ValueError(
            f"{name} has masked elements; leave them out, or fill them with -1 for Bob's missed pulses"
        )
    try:
        array = np.asarray(_in_one_type(data))
    except (ValueError, TypeError, OverflowError):
        # NumPy's own message may quote the data.
        raise ValueError(
            f"{name} is no array: its rows differ in length or type"
        ) from None
    if array.ndim == 0:
        raise ValueError(
            f"{name} is of the type {type(data).__name__}, but must be an array, a list, a table or a path"
        )
    return array


def _in_one_type(data: Any) -> Any:
    """NumPy would make floats of unsigned times with signed or floating channels, and so round the times."""
    if not isinstance(data, (tuple, list)) or not all(
        hasattr(row, "shape") and row.shape for row in data
    ):
        return data
    rows = [np.asarray(row) for row in data]
    kinds = {row.dtype.kind for row in rows}
    if len(kinds) < 2 or kinds - set("biuf"):
        return data
    with np.errstate(invalid="ignore"):
        whole = [row.astype(np.int64) for row in rows]
    return whole if all(map(np.array_equal, whole, rows)) else data


def _frame(name: str, frame: Any, with_index: bool) -> Native:
    levels = getattr(getattr(frame, "index", None), "names", ())
    if len(levels) > 1:
        frame = frame.reset_index(
            [level for level in levels if level not in (None, *frame.columns)]
        )
    labels = list(frame.columns)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has two columns of one name")
    columns = [(str(label), frame[label]) for label in labels]
    index_name = getattr(getattr(frame, "index", None), "name", None)
    if with_index and (index := _unnamed_index(frame)) is not None:
        columns.insert(0, (UNNAMED, index))
    elif index_name is not None and index_name not in labels:
        columns.insert(0, (str(index_name), frame.index))
    elif len(labels) > 1 and labels == list(range(len(labels))):
        return name, saved(_plain(_array(name, frame))), False
    return _table(name, columns)


def _unnamed_index(data: Any) -> NDArray[Any] | None:
    """Gives a frame's unnamed index of whole numbers, unless a column is the index."""
    if (
        not hasattr(data, "columns")
        or getattr(getattr(data, "index", None), "name", "") is not None
    ):
        return None
    index = np.asarray(data.index)
    has_other = any(
        str(label).lower() in ("index", UNNAMED.lower()) for label in data.columns
    )
    is_whole = index.dtype.kind in "iu" or (
        index.dtype.kind == "f" and np.array_equal(index, np.round(index))
    )
    return index if is_whole and not has_other else None


def _table(name: str, columns: list[tuple[str, Any]]) -> Native:
    labels = [label for label, _ in columns]
    arrays = [_array(f"{name}'s column {label!r}", values) for label, values in columns]
    if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise ValueError(
            f"{name} must have columns of one dimension and one length, but their shapes are {[a.shape for a in arrays]}"
        )
    if labels in (["bit"], ["bits"], ["0"]):
        return packed(name, arrays[0])
    arrays = [_plain(array) for array in arrays]
    if (
        len(labels) <= MAX_COLUMNS
        and len(set(labels)) == len(labels)
        and all(map(PLAIN_NAME.fullmatch, labels))
    ):
        fields = [(label, array.dtype) for label, array in zip(labels, arrays)]
        return name, saved(np.rec.fromarrays(arrays, fields)), True
    text = io.StringIO()
    csv.writer(text).writerows([labels, *zip(*(array.tolist() for array in arrays))])
    return name, text.getvalue().encode(), True


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """Converts an array to a type that the readers know."""
    kind = array.dtype.kind
    if kind in "biuf":
        return array
    text = (array.astype(object) if kind == "T" else array).astype(str)
    return text.astype(
        f"U{min(max(text.dtype.itemsize // 4, 1), MAX_LETTERS)}", copy=False
    )


def saved(array: NDArray[Any]) -> bytes:
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()
