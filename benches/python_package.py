"""Compare the Python package on arrays with the command on packed files, and its hash with randextract's.

    pip install ./python randextract
    cargo build --release
    python3 benches/python_package.py target/release/qdistill

Times are medians of wall time, for 1e7 bits, with the contestants in turn.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import qdistill
from randextract import ModifiedToeplitzHashing  # type: ignore[import-untyped]

BITS = 10_000_000
RUNS = 11
TYPES = ["uint8", "bool", "int64"]


def medians(calls: dict[str, Callable[[], object]], runs: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(runs):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def show(work: str, times: dict[str, float]) -> None:
    ratios = "".join(f" {times[kind] / times['command']:.2f} |" for kind in TYPES)
    print(f"| {work} | {1e3 * times['command']:.0f} ms |{ratios}", flush=True)


def main(binary: Path, folder: Path) -> None:
    def command(*arguments: str) -> None:
        with tempfile.TemporaryDirectory(dir=folder) as out:
            subprocess.run(
                [binary, *arguments, "--out", f"{out}/out"],
                cwd=folder,
                capture_output=True,
                check=True,
            )

    alice, bob = qdistill.simulate(bits=BITS, qber=0.02, out=folder)
    seed = np.random.default_rng(1).integers(2, size=BITS - 1, dtype=np.uint8)
    np.packbits(seed).tofile(folder / "seed")
    print(f"| Call | Command | {' | '.join(TYPES)} |\n|---|---|---|---|---|")
    calls: dict[str, Callable[[], object]]
    for reconciler in ["cascade", "ldpc"]:
        calls = {
            kind: partial(
                qdistill.distill,
                alice.astype(kind),
                bob.astype(kind),
                reconciler=reconciler,
            )
            for kind in TYPES
        }
        calls["command"] = partial(
            command, "distill", "alice.bin", "bob.bin", "--reconciler", reconciler
        )
        show(f"distill, {reconciler}", medians(calls, RUNS))

    calls = {
        kind: partial(qdistill.hash, alice.astype(kind), seed.astype(kind), BITS // 2)
        for kind in TYPES
    }
    calls["command"] = partial(
        command,
        "hash",
        "--input=alice.bin",
        "--seed=seed",
        f"--input-bits={BITS}",
        f"--output-bits={BITS // 2}",
    )
    show("hash", medians(calls, RUNS))

    theirs = partial(ModifiedToeplitzHashing(BITS, BITS // 2).extract, alice, seed)
    if not np.array_equal(theirs(), np.asarray(calls["uint8"]())):
        sys.exit("qdistill and randextract differ")
    times = medians({**calls, "randextract": theirs}, 3)
    for kind in TYPES:
        print(
            f"On {kind}, hash is {times['randextract'] / times[kind]:.0f} times as fast as randextract."
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).resolve(), Path(scratch))
