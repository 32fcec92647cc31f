"""The configuration's keys and types, as the binary's errors give them, and its defaults."""

import re
from collections.abc import Iterator
from pathlib import Path

from binary import Binary


def facts(binary: Binary, path: str = "", frame: str = "@") -> Iterator[str]:
    """`frame` is a document with a place, @, for one key of the table at `path`."""
    known = complaint(binary, frame.replace("@", "unknown = 0")).partition("expected")[
        2
    ]
    for key in re.findall(r"`(\w+)`", known):
        name, place = path + key, frame.replace("@", f"{key} = @")
        kind = type_at(binary, place)
        if kind == "a sequence":
            name, place = f"{name}[]", place.replace("@", "[@]")
            kind = type_at(binary, place)
        if kind.startswith("struct "):
            yield from facts(binary, f"{name}.", place.replace("@", "{ @ }"))
        else:
            yield f"{name}: {kind}"


def type_at(binary: Binary, place: str) -> str:
    refusal = complaint(binary, place.replace("@", "true"))
    if wanted := re.search(r"invalid type: .*, expected (.*)", refusal):
        return wanted[1]
    return "a boolean" if "missing field" in refusal else "a choice"


def complaint(binary: Binary, document: str) -> str:
    (binary.folder / "probe.toml").write_text(document)
    return binary.run("validate --config probe.toml").stderr


def documented_defaults(source: Path) -> Iterator[str]:
    """Lines such as `link.block_bits = 1000000`, or `relayed.` for a key of relayed links alone.

    No command prints these, so the manual is read.
    """
    [page] = (source / "docs").rglob("configuration.md")
    table = ""
    for line in page.read_text().splitlines():
        if line.startswith("#"):
            table = "link." if "[[link]]" in line else ""
        row = re.match(r"\| `([\w.]+)` \| (`[^`]+`|\d[\de^-]*) \|", line)
        if not row:
            continue
        value = row[2].strip("`")
        if value.startswith("2^"):
            value = str(2 ** int(value[2:]))
        elif not re.match(r"\d|true$|false$", value):
            value = f'"{value}"'
        owner = "relayed." if "With `routes`" in line else table
        yield f"{owner}{row[1]} = {value}"
