"""Compare the two estimates: the key that each gives, and the time that each takes.

    cargo build --release
    python3 benches/estimates.py target/release/qdistill [ALICE_FILE BOB_FILE]

The two files add a row for a recording of your own.
"""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

ESTIMATES = ["sample", "whole"]
SIFTED = [(10_000, 0.02, 200), (1_000_000, 0.02, 20), (1_000_000, 0.12, 20)]
TIMED_BITS = [100_000, 1_000_000, 32_000_000]
ROUNDS = 5


def ask(command: str, *paths: Path) -> Any:
    words = [sys.argv[1], *command.split(), *map(str, paths), "--json"]
    done = subprocess.run(words, capture_output=True, check=False)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr.decode())
    return json.loads(done.stdout)


def secret_bits(files: Iterable[Path], options: str, scratch: Path) -> int:
    keys = scratch / "keys"
    shutil.rmtree(keys, ignore_errors=True)
    report = ask(f"distill --reconciler cascade {options} --out", keys, *files)
    return int(report["secret_bits"])


def sifted(bits: int, rate: float, seed: int, estimate: str, scratch: Path) -> int:
    ask(f"simulate --bits {bits} --qber {rate} --seed {seed} --out", scratch)
    b_step = "--b-step" if estimate == "whole" and rate > 0.1 else ""
    files = [scratch / "alice.bin", scratch / "bob.bin"]
    return secret_bits(files, f"--estimate {estimate} {b_step}", scratch)


def laser(seed: int, estimate: str, scratch: Path) -> float:
    """Secret bits for each pulse, at the settings that `plan` finds best."""
    link = "--source decoy --distance 25"
    plan = ask(f"plan {link} --reconciler cascade --estimate {estimate}")
    source = "--source decoy"
    for name in ["intensities", "probabilities"]:
        source += f" --{name} " + ",".join(map(str, plan[name]))
    pulses, share = int(plan["pulses"]), plan["key_basis_share"]
    optics = f"--distance 25 --pulses {pulses} --key-basis-share {share}"
    ask(f"simulate --events {source} {optics} --seed {seed} --out", scratch)
    declared = f"--x-share {plan['x_share']}" if estimate == "whole" else ""
    files = [scratch / "alice.csv", scratch / "bob.csv"]
    options = f"{source} --estimate {estimate} {declared}"
    return secret_bits(files, options, scratch) / pulses


def print_yields(scratch: Path) -> None:
    print("| Mean secret bits, with Cascade | sample | whole |")
    for bits, rate, blocks in SIFTED:
        means = (
            statistics.mean(sifted(bits, rate, n, e, scratch) for n in range(blocks))
            for e in ESTIMATES
        )
        print(f"| {bits} bits at {rate:.0%} |", *(f"{mean:.0f} |" for mean in means))
    rates = (statistics.mean(laser(n, e, scratch) for n in range(3)) for e in ESTIMATES)
    print("| A laser at 25 km, for each pulse |", *(f"{r:.5f} |" for r in rates))
    if files := [Path(name) for name in sys.argv[2:]]:
        keys = (secret_bits(files, f"--estimate {e}", scratch) for e in ESTIMATES)
        print("| The two files |", *(f"{bits} |" for bits in keys))


def rates(bits: int, estimate: str) -> dict[str, float]:
    """Reconciled Mbit a second, for each reconciler."""
    runs = ask(f"bench --bits {bits} --estimate {estimate}")["reconcilers"]
    return {
        run["name"]: run["stages"][-1]["mbit_per_second"] * run["key_bits"] / bits
        for run in runs
    }


def print_times() -> None:
    print(f"Time for each reconciled bit, whole over sample; median of {ROUNDS} pairs:")
    for bits in TIMED_BITS:
        pairs = [[rates(bits, e) for e in ESTIMATES] for _ in range(ROUNDS)]
        for name in pairs[0][0]:
            ratio = statistics.median(old[name] / new[name] for old, new in pairs)
            print(f"  {bits} bits, {name}: {ratio:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print_yields(Path(folder))
    print_times()
