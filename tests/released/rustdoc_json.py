"""Reads rustdoc's JSON of every crate in the workspace, as if they were one crate.

The root crate re-exports nearly all of its items, and each crate's JSON holds only its own. Each
also numbers its items from 0, so an item's ID here is a string with its crate's name in front.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

ROOT = "qdistill"
# The keys under which an integer, or each integer in a list, is an item's ID.
ID_KEYS = {"id", "root", "items", "impls", "variants", "fields", "tuple"}


def load(source: Path) -> Any:
    """Gives the `root` module's ID, the `index` of items, and the `paths` that define them."""
    crates = {name: json.loads(file.read_text()) for name, file in document(source)}
    defined = {
        definition(entry): f"{name}:{number}"
        for name, crate in crates.items()
        for number, entry in crate["paths"].items()
        if entry["crate_id"] == 0
    }
    index, paths = {}, {}
    for name, crate in crates.items():
        ids = {number: f"{name}:{number}" for number in crate["index"]}
        for number, entry in crate["paths"].items():
            ids[number] = defined.get(definition(entry), f"{name}:{number}")
            paths[ids[number]] = entry
        for number, item in crate["index"].items():
            index[f"{name}:{number}"] = renumbered(item, name, ids)
    return {"root": f"{ROOT}:{crates[ROOT]['root']}", "index": index, "paths": paths}


def document(source: Path) -> list[tuple[str, Path]]:
    """Runs rustdoc on the workspace's default members, and gives each one's name and file."""
    target = Path(os.environ.get("CARGO_TARGET_DIR", source / "target")).resolve()
    with tempfile.TemporaryDirectory() as folder:
        # Set for Cargo too, the variable would have it rebuild the dependencies.
        wrapper = Path(folder) / "rustdoc"
        wrapper.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n')
        wrapper.chmod(0o700)
        env = os.environ | {
            "RUSTDOC": str(wrapper),
            "RUSTDOCFLAGS": "-Zunstable-options --output-format=json",
            "CARGO_TARGET_DIR": str(target),
        }
        command = "cargo doc --locked --no-deps --lib --message-format=json-render-diagnostics"
        done = subprocess.run(
            command.split(), cwd=source, env=env, check=True, stdout=subprocess.PIPE
        )
    messages = map(json.loads, done.stdout.splitlines())
    names = {
        message["target"]["name"]
        for message in messages
        if message["reason"] == "compiler-artifact"
        and message["target"]["name"].startswith(ROOT)
    }
    return [(name, target / f"doc/{name}.json") for name in sorted(names)]


def definition(entry: Any) -> tuple[str, ...]:
    """Names an item alike in the crate that defines it and in those that use it."""
    return (entry["kind"], *entry["path"])


def renumbered(value: Any, crate: str, ids: dict[str, str], key: str = "") -> Any:
    match value:
        case dict():
            return {k: renumbered(inner, crate, ids, k) for k, inner in value.items()}
        case list():
            return [renumbered(inner, crate, ids, key) for inner in value]
        case int() if key in ID_KEYS:
            return ids.get(str(value), f"{crate}:{value}")
    return value
