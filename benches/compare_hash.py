"""Compare the CPU time of `qdistill hash` with SciPy's FFT and randextract.

    pip install scipy randextract
    cargo build --release
    python3 benches/compare_hash.py target/release/qdistill

All three compute the same modified Toeplitz hash, to half the input's length.
qdistill is charged for its whole process, files included, and the peers for
their arithmetic alone. The exit code is 1 if the outputs differ. A second
table sets the whole of `qdistill distill` against that one SciPy product.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from randextract import ModifiedToeplitzHashing  # type: ignore[import-untyped]

Bits = NDArray[np.uint8]
# CPU seconds, and the output.
Timed = tuple[float, Bits]
# Takes the input, the seed and the output's length.
Hasher = Callable[[Bits, Bits, int], Timed]


def main() -> int:
    """Print a table of median times, and return the exit code."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path, help="path of the qdistill binary")
    parser.add_argument(
        "--bits",
        type=count,
        nargs="+",
        default=[1_000_000, 10_000_000, 32_000_000],
        help="input lengths (default: 1e6 1e7 3.2e7)",
    )
    parser.add_argument(
        "--runs", type=count, default=3, help="runs of each (default: 3)"
    )
    args = parser.parse_args()
    if not args.binary.is_file():
        parser.error(f"{args.binary} is not a file")
    if min(args.bits) < 2:
        parser.error("an input needs at least 2 bits")

    hashers: dict[str, Hasher] = {
        "qdistill": lambda x, seed, m: by_qdistill(args.binary.resolve(), x, seed, m),
        "SciPy": by_scipy,
        "randextract": by_randextract,
    }
    print("| Input bits | qdistill | SciPy | Ratio | randextract | Ratio |")
    print("|---|---|---|---|---|---|")
    for n in args.bits:
        ours, *peers = median_times(hashers, n, args.runs)
        cells = "".join(
            f" {1e3 * peer:,.0f} ms | {peer / ours:.1f} |" for peer in peers
        )
        print(f"| {n:,} | {1e3 * ours:.1f} ms |{cells}", flush=True)
    print("\nAll outputs agree.\n")
    print("| Sifted bits | Reconciler | `distill` | SciPy | Share |")
    print("|---|---|---|---|---|")
    compare_distill(args.binary.resolve(), max(args.bits), args.runs)
    return 0


def count(text: str) -> int:
    """Parse a positive whole number, which may be written as 3.2e7."""
    value = float(text)
    if value < 1 or not value.is_integer():
        raise ValueError(text)
    return int(value)


def median_times(hashers: dict[str, Hasher], n: int, runs: int) -> list[float]:
    """Run the hashers in turn, so that a change in load touches them alike."""
    rng = np.random.default_rng(n)
    times: dict[str, list[float]] = {name: [] for name in hashers}
    for _ in range(runs):
        x = rng.integers(2, size=n, dtype=np.uint8)
        seed = rng.integers(2, size=n - 1, dtype=np.uint8)
        outputs = {}
        for name, hasher in hashers.items():
            seconds, outputs[name] = hasher(x, seed, n // 2)
            times[name].append(seconds)
            if not np.array_equal(outputs[name], outputs["qdistill"]):
                sys.exit(f"qdistill and {name} differ on {n} bits")
    return [statistics.median(seconds) for seconds in times.values()]


def compare_distill(binary: Path, n: int, runs: int) -> None:
    """Print the time of both sides of `distill` at 2%, beside one SciPy product."""
    bits = np.random.default_rng(n).integers(2, size=n, dtype=np.uint8)
    times: dict[str, list[float]] = {"ldpc": [], "cascade": []}
    yardsticks = []
    with tempfile.TemporaryDirectory() as folder:
        simulate = ["simulate", "--out", ".", "--bits", str(n), "--qber", "0.02"]
        time_command([str(binary), *simulate], folder)
        for run in range(runs):
            yardsticks.append(by_scipy(bits, bits[1:], n // 2)[0])
            for name, seconds in times.items():
                command = [str(binary), "distill", "alice.bin", "bob.bin"]
                command += ["--reconciler", name, "--out", f"{name}{run}"]
                seconds.append(time_command(command, folder))
    peer = statistics.median(yardsticks)
    for name, seconds in times.items():
        ours = statistics.median(seconds)
        print(f"| {n:,} | {name} | {ours:.2f} s | {peer:.2f} s | {ours / peer:.2f} |")


def by_qdistill(binary: Path, x: Bits, seed: Bits, m: int) -> Timed:
    """Time the whole process, in user and system mode."""
    with tempfile.TemporaryDirectory() as folder:
        np.packbits(x).tofile(Path(folder, "input"))
        np.packbits(seed).tofile(Path(folder, "seed"))
        command = [str(binary), "hash", "--family", "modified-toeplitz"]
        command += ["--input-bits", str(len(x)), "--output-bits", str(m)]
        command += ["--input", "input", "--seed", "seed", "--out", "out"]
        seconds = time_command(command, folder)
        packed = np.fromfile(Path(folder, "out"), dtype=np.uint8)
    return seconds, np.unpackbits(packed)[:m]


def time_command(command: list[str], folder: str) -> float:
    """Return the CPU seconds of a command that must succeed."""
    start = children_time()
    subprocess.run(command, cwd=folder, capture_output=True, check=True)
    return children_time() - start


def children_time() -> float:
    """Return the CPU seconds of all finished child processes."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def by_scipy(x: Bits, seed: Bits, m: int) -> Timed:
    """Time one circular product: two real FFTs, an inverse and rounding."""
    columns = len(x) - m
    diagonals = np.roll(seed, -m).astype(np.float64)
    vector = x[:columns].astype(np.float64)
    size = scipy.fft.next_fast_len(len(x), real=True)
    start = time.process_time()
    spectrum = scipy.fft.rfft(vector, size) * scipy.fft.rfft(diagonals, size)
    counts = np.rint(scipy.fft.irfft(spectrum, size)[columns - 1 : columns - 1 + m])
    seconds = time.process_time() - start
    return seconds, (counts % 2).astype(np.uint8) ^ x[columns:]


def by_randextract(x: Bits, seed: Bits, m: int) -> Timed:
    """Time the call to `extract`."""
    extractor = ModifiedToeplitzHashing(len(x), m)
    start = time.process_time()
    output = extractor.extract(x, seed)
    return time.process_time() - start, np.asarray(output, dtype=np.uint8)


if __name__ == "__main__":
    sys.exit(main())
