"""The steps that make a key."""

import numbers
import os
import pathlib
from typing import Unpack

import numpy as np
from numpy.typing import NDArray

from . import _data, _keywords, _native, _reading
from ._command import Command, count
from ._errors import KeywordError, warn
from ._results import Distilled, Reconciled, Report

MAX_BITS = 2**62


def distill(
    alice: _data.Data, bob: _data.Data, **keywords: Unpack[_keywords.Distill]
) -> Distilled:
    """Turns both sides' sifted bits, events or time tags into a key, or raises `NoKey`.

    The default source is single photons or entangled pairs: a laser needs `source="decoy"`. Give each
    input only once, since two keys from the same bits are not both secret. No file is written
    without `out` or `transcript`.
    """
    command = Command(_keywords.Distill, keywords)
    sides = _data.both(alice, bob, keywords)
    code, text, key = _native.call("distill", command.flags(), sides)
    document = command.document(code, text)
    if bob is alice and isinstance(sides[0][0], bytes):
        message = (
            "THE KEY IS NOT SECRET: both sides are one array, so nothing was measured."
        )
        # Such a block has no error either, which has voided its secrecy already.
        document["findings"].append(
            {"code": "one-input", "voids_secrecy": True, "message": message}
        )
        document["warnings"].append(message)
    report = Report(document)
    warn(map(command.reworded, report.warnings))
    return Distilled(key, report)


def reconcile(
    alice: _data.Data,
    bob: _data.Data,
    *,
    reconciler: str = "ldpc",
    error_rate: float | None = None,
    **unknown: Unpack[_keywords.Nothing],
) -> Reconciled:
    """Corrects Bob's sifted bits to Alice's by "ldpc" or "cascade", verifies them, and counts the leak.

    Knowing the `error_rate` roughly saves a little. With too many errors it raises `NoKey`.
    """
    command = Command(
        _keywords.Nothing, unknown, reconciler=reconciler, error_rate=error_rate
    )
    if not isinstance(error_rate, numbers.Real | None) or not isinstance(
        reconciler, str
    ):
        raise KeywordError("error_rate must be a number, and reconciler a name")
    alices, bobs = _bits("alice", alice), _bits("bob", bob)
    code, text, corrected = _native.reconcile(alices, bobs, reconciler, error_rate)
    return Reconciled(command.document(code, text), _data.unpacked(corrected, bobs[1]))


def hash(
    bits: _data.Data,
    seed: _data.Data,
    output_bits: _keywords.Count,
    *,
    input_bits: _keywords.Count | None = None,
    **keywords: Unpack[_keywords.Hash],
) -> NDArray[np.uint8]:
    """Applies one privacy-amplification hash, and gives an array of 0s and 1s.

    The seed must be uniformly random, and as long as `seed_bits` says. Bytes are packed bits, top bit
    first. So is a file of just the size that `input_bits` or the seed takes.
    """
    output_bits = count("output_bits", output_bits, MAX_BITS)
    stated = None if input_bits is None else count("input_bits", input_bits, MAX_BITS)
    hashed = _bits("bits", bits, stated)
    if stated not in (None, hashed[1]):
        raise ValueError(f"input_bits is {stated}, but there are {hashed[1]} bits")
    length = seed_bits(hashed[1], output_bits, **keywords)
    chosen = _bits("seed", seed, length)
    if chosen[1] != length:
        raise ValueError(f"the seed must have {length} bits, but has {chosen[1]}")
    command = Command(
        _keywords.Hash, keywords, input_bits=hashed[1], output_bits=output_bits
    )
    code, text, output = _native.hash(command.flags(), hashed, chosen)
    command.document(code, text)
    warn(
        ["the seed is expanded by ChaCha20: the output's secrecy is computational"]
        * bool(keywords.get("short_seed"))
    )
    return _data.unpacked(output, output_bits)


def seed_bits(
    input_bits: _keywords.Count,
    output_bits: _keywords.Count,
    **keywords: Unpack[_keywords.Hash],
) -> int:
    """The length of the seed that `hash` takes."""
    command = Command(
        _keywords.Hash,
        keywords,
        input_bits=input_bits,
        output_bits=output_bits,
        describe=True,
    )
    code, text, _ = _native.call("hash", command.flags(), None)
    return int(command.document(code, text)["seed_bits"])


def _bits(name: str, data: object, length: int | None = None) -> _data.Packed:
    """Plain bits, of which there should be `length`."""
    size = None if length is None else (length + 7) // 8
    if (
        isinstance(data, (str, os.PathLike))
        and os.path.isfile(data)
        and os.path.getsize(data) == size
    ):
        data = pathlib.Path(data).read_bytes()
    # A seed may be longer than a block.
    most = max(length or 0, _data.MAX_VALUES)
    if isinstance(data, (bytes, bytearray, memoryview)):
        _data.refuse_oversized(name, data, True, most)
        packed = bytes(data)
        return packed, length if length is not None and len(
            packed
        ) == size else 8 * len(packed)
    source = _data.native(name, data, {}, most=most)
    match source:
        case (bytes(packed), int(bits)):
            return packed, bits
    array, doubts = _reading.load(source, Command(_keywords.Nothing, {}), "alice")
    if array.dtype.names:
        raise ValueError(
            f"{name} holds events or time tags, but sifted bits are needed"
        )
    warn(doubts)
    return _data.packed(name, array)
