"""Measure the way from time tags to pairs: its speed, its memory and what it keeps.

    pip install fpfind
    cargo build --release
    python3 benches/tags.py target/release/qdistill

Both programs are charged for their whole process. It needs GNU time.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

MAP = "1=Z0,2=Z1,3=X0,4=X1"
ROUNDS = 3
RULE = "--estimate whole --reconciler cascade --strict --dead-time-ns 50 --passive-splitter 0.5 --dark-count 0 --x-share 0.5"


def timed(*words: str | Path) -> tuple[float, int, str]:
    """The CPU seconds, the peak memory in MiB, and the output."""
    command = ["/usr/bin/time", "-f", "%U %S %M", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    user, system, kib = done.stderr.split()[-3:]
    return float(user) + float(system), int(kib) // 1024, done.stdout


def simulate(options: str, folder: Path) -> Any:
    words = f"simulate --tags --seed 1 --json {options} --out".split()
    return json.loads(timed(sys.argv[1], *words, folder)[2])


def coincide(link: Any, *options: str) -> tuple[float, int, Any]:
    maps = [f"--{side}-channels={MAP}" for side in ("alice", "bob")]
    files = link["alice"], link["bob"]
    seconds, mib, out = timed(
        sys.argv[1], "coincide", *files, *maps, *options, "--json"
    )
    return seconds, mib, json.loads(out)


def analyze(link: Any, *options: str) -> tuple[float, int, Any]:
    maps = [f"--{side}-channels={MAP}" for side in ("alice", "bob")]
    files = link["alice"], link["bob"]
    seconds, mib, out = timed(sys.argv[1], "analyze", *files, *maps, *options, "--json")
    return seconds, mib, json.loads(out)


def distill(link: Any, *options: str) -> tuple[float, int, Any]:
    """Under the rule for detector memory, up to the key files."""
    maps = [f"--{side}-channels={MAP}" for side in ("alice", "bob")]
    words = [link["alice"], link["bob"], *maps, *RULE.split(), *options, "--json"]
    with tempfile.TemporaryDirectory() as keys:
        seconds, mib, out = timed(sys.argv[1], "distill", *words, "--out", keys)
    return seconds, mib, json.loads(out)


def print_first_lock(folder: Path) -> None:
    link = simulate("--qcrypto --seconds 10 --drift-ppm 10", folder)
    fpfind = ["fpfind", "-t", link["alice"], "-T", link["bob"], "-q20", "-R512"]
    runs = [(coincide(link), timed(*fpfind)) for _ in range(ROUNDS)]
    ours, theirs = (statistics.median(run[n][0] for run in runs) for n in (0, 1))
    print(f"A first lock on 10 s at 10 ppm, {theirs / ours:.1f} times as fast:")
    print(
        f"  qdistill, pairing included: {ours:.2f} s, {runs[0][0][2]['drift_ppm']:.4f} ppm"
    )
    print(f"  fpfind: {theirs:.2f} s, {float(runs[0][1][2].split()[0]) * 1e6:.4f} ppm")


def print_rate(name: str, form: str, options: list[str], folder: Path) -> None:
    """What a longer recording adds is the cost once locked."""
    links = [
        simulate(f"{form} --seconds {length}", folder / str(length))
        for length in (30, 300)
    ]
    few, many = (
        sum(found[side]["seen"]["tags"] for side in ("alice", "bob"))
        for _, _, found in map(coincide, links)
    )
    for command in coincide, analyze, distill:
        runs = [[command(link, *options) for _ in range(ROUNDS)] for link in links]
        short, long = (statistics.median(run[0] for run in each) for each in runs)
        small, large = (each[0][1] for each in runs)
        rate = (many - few) / (long - short) / 1e6
        print(
            f"{name}, {command.__name__}: {rate:.0f}M tags a CPU-second; "
            f"{small} MiB for {few} tags, {large} for {many}"
        )


def print_pulsed(folder: Path) -> None:
    """Alice's list is a table, and its reading is charged to Bob's tags."""
    runs = []
    for pulses in (20_000_000, 60_000_000):
        form = f"--events --source decoy --qcrypto --pulses {pulses}"
        link = simulate(form, folder / str(pulses))
        words = [
            link["alice"],
            link["bob"],
            f"--bob-channels={MAP}",
            "--pulse-rate=1e8",
        ]
        rounds = [
            timed(sys.argv[1], "analyze", *words, "--json") for _ in range(ROUNDS)
        ]
        tags = json.loads(rounds[0][2])["bob"]["seen"]["tags"]
        runs.append((statistics.median(run[0] for run in rounds), rounds[0][1], tags))
    (short, small, few), (long, large, many) = runs
    print(
        f"A pulsed link, analyze: {(many - few) / (long - short) / 1e6:.0f}M tags a CPU-second; "
        f"{small} MiB for {few} tags, {large} for {many}"
    )


def print_kept(folder: Path) -> None:
    print("True pairs kept in 100 s, under a ramp of 10 ns/s^2:")
    for pairs, singles in [(200, 5e3), (1e4, 6e4), (5e4, 2e5)]:
        rates = f"--pair-rate {pairs} --single-rate {singles}"
        link = simulate(f"--qcrypto --seconds 100 --ramp 10 {rates}", folder)
        found = coincide(link)[2]
        kept = (found["coincidences"] - found["accidentals"]) / link["pairs"]
        print(f"  {pairs:.0f} pairs and {singles:.0f} other tags a second: {kept:.2%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        print_first_lock(scratch)
        print_rate("qcrypto's binary form", "--qcrypto", [], scratch)
        delays = [f"--{side}-delays-ns=0,0.1,0.2,0.1" for side in ("alice", "bob")]
        delayed = " ".join(["--qcrypto", *delays])
        print_rate("The same with delays", delayed, delays, scratch)
        print_rate("A table", "", [], scratch)
        print_pulsed(scratch)
        print_kept(scratch)
