"""Fails if anything that was released has gone or changed. Additions pass.

    python3 tests/released/surface.py check target/debug/qdistill

Each file in baseline/ lists facts about the last release, one a line, and this finds the same
facts for the tree at hand. Two files are checked by Cargo instead:

    cargo clippy --test released    # api.rs
    cargo test -p qdistill-site     # defaults.txt

At a release, renew the baseline from that commit's source and binary:

    python3 tests/released/surface.py record BINARY --source FOLDER

With `--baseline FOLDER`, it writes the files there instead, or checks against those. That shows
all that a release would make public. Add a call to outputs.py or daemons.py first for each new command, output or route.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import commands
import configuration
import daemons
import outputs
import protos
import python_api
import rust_api
from binary import Binary

BASELINE = Path(__file__).resolve().parent / "baseline"


def survey(path: Path, source: Path, baseline: Path) -> dict[str, set[str]]:
    defaults = (baseline / "defaults.txt").read_text().splitlines()
    with tempfile.TemporaryDirectory() as folder:
        binary = Binary(path.resolve(), Path(folder))
        return {
            "commands": set(commands.facts(binary)),
            "configuration": set(configuration.facts(binary)),
            "daemons": set(daemons.facts(binary, defaults)),
            "outputs": set(outputs.facts(binary)),
            "proto": set(protos.facts(source / "proto")),
            "python": set(python_api.facts(source / "python/qdistill")),
        }


def check(path: Path, source: Path, baseline: Path) -> int:
    lost = [
        f"{kind}: {fact}"
        for kind, facts in survey(path, source, baseline).items()
        for fact in (baseline / f"{kind}.txt").read_text().splitlines()
        if fact not in facts
    ]
    if lost:
        print("Released, but now gone or changed:", *lost, sep="\n  ", file=sys.stderr)
    return 1 if lost else 0


def record(path: Path, source: Path, baseline: Path) -> int:
    def write(name: str, lines: list[str]) -> None:
        (baseline / name).write_text("".join(f"{line}\n" for line in lines))

    baseline.mkdir(exist_ok=True)
    write("defaults.txt", sorted(configuration.documented_defaults(source)))
    for kind, facts in survey(path, source, baseline).items():
        write(f"{kind}.txt", sorted(facts))
    write("api.rs", rust_api.program(source))
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["check", "record"])
    parser.add_argument("binary", type=Path)
    parser.add_argument("--source", type=Path, default=BASELINE.parents[2])
    parser.add_argument("--baseline", type=Path, default=BASELINE)
    args = parser.parse_args()
    action = {"check": check, "record": record}[args.action]
    sys.exit(action(args.binary, args.source, args.baseline))
