"""The JSON of the commands that need no daemon, in each shape that it takes."""

import json
from collections.abc import Iterator

from binary import Binary, fields

LASER = "--source decoy --intensities 0.5,0.1,0 --probabilities 0.7,0.2,0.1"
QUBIT_COUNTS = (
    "--key-bits 1000000 --test-bits 50000 --test-errors 900 --leak-bits 150000"
)
DECOY_COUNTS = (
    "--intensities 0.5,0.1,0 --probabilities 0.7,0.2,0.1 --leak-bits 90000 "
    "--key-detections 900000,52000,30 --key-errors 9000,540,15 "
    "--test-detections 180000,10400,6 --test-errors 1800,110,3"
)
TWO_INTENSITIES = (
    "--intensities 0.5,0.1 --probabilities 0.7,0.3 --leak-bits 90000 "
    "--key-detections 900000,78000 --key-errors 9000,800 "
    "--test-detections 180000,15600 --test-errors 1800,160"
)
CHANNELS = "1=Z0,2=Z1,3=X0,4=X1"
TAGS = (
    f"tags/alice.csv tags/bob.csv --alice-channels {CHANNELS} --bob-channels {CHANNELS}"
)
WHOLE = "--estimate whole --reconciler cascade"
FLAWS = "--x-share 0.45,0.55 --detector-mismatch 0.01"
HASH = "hash --input-bits 4 --output-bits 2"
HAMMING = "--code 1000110,0100101,0010011,0001111"

# In order, since some read what others wrote.
CALLS = {
    "simulate": "simulate --out bits --bits 100000 --qber 0.02 --seed 1",
    "simulate/events": "simulate --out eve --events --pulses 100000 --eve breidbart --seed 1",
    "simulate/decoy": f"simulate --out laser --events --distance 0 --seed 1 {LASER}",
    "distill": "distill bits/alice.bin bits/bob.bin --out keys --transcript public.json",
    "distill/short-seed": "distill bits/alice.bin bits/bob.bin --out short --short-seed",
    "distill/decoy": f"distill laser/alice.csv laser/bob.csv --out laser {LASER}",
    "simulate/tags": "simulate --out tags --tags --seconds 1 --seed 1",
    "distill/whole": f"distill bits/alice.bin bits/bob.bin --out whole {WHOLE}",
    "distill/b-step": "distill bits/alice.bin bits/bob.bin --out b-step --estimate whole --b-step",
    "distill/flawed": f"distill bits/alice.bin bits/bob.bin --out flawed {WHOLE} {FLAWS}",
    "distill/tags": f"distill {TAGS} --out paired {WHOLE} --dead-time-ns 50",
    "coincide": f"coincide {TAGS}",
    "inspect/bits": "inspect bits/alice.bin",
    "inspect/events": "inspect laser/alice.csv",
    "inspect/tags": "inspect tags/alice.csv",
    "init/chain": "init chain --chain a,b,c",
    "keylength/whole": f"keylength {WHOLE} --key-bits 1000000 --errors 20000 --leak-bits 150000",
    "plan/whole": f"plan {WHOLE}",
    "distill/aborted": "distill eve/alice.csv eve/bob.csv --out eve",
    "distill/error": "distill missing missing --out none",
    "usage-error": "distill",
    "hash": f"{HASH} --input-string 1011 --seed-string 101",
    "hash/short-seed": f"{HASH} --input-string 1011 --short-seed --seed-string {'01' * 128}",
    "hash/describe": f"{HASH} --describe",
    "audit": "audit --family toeplitz --input-bits 5 --output-bits 2 --error-rate 0.1",
    "audit/code": f"audit {HAMMING} --error-rate 0.1",
    "audit/pair": f"audit {HAMMING} --subcode 1111111 --error-rate 0.1",
    "keylength": f"keylength {QUBIT_COUNTS}",
    "keylength/decoy": f"keylength {DECOY_COUNTS}",
    **{
        f"keylength/{bound}": f"keylength --bound {bound} {counts}"
        for bound, counts in {
            "tomamichel2012": QUBIT_COUNTS,
            "lim2014": DECOY_COUNTS,
            "rusca2018": TWO_INTENSITIES,
            "leftover-hash": "--min-entropy 1000",
            "bbr1988": "--key-bits 1000 --leak-bits 100 --safety-bits 50",
            "noisy-storage": "--key-bits 10000 --storage-r 0.5",
            "pauli": "--key-bits 1000 --sacrificed-bits 400 --phase-error-rate 0.03",
        }.items()
    },
    "plan": "plan --pulse-rate 1e9",
    "plan/decoy": f"plan {LASER}",
    "plan/no-key": "plan --misalignment 0.3",
    "auth-new": "auth new --out spare",
    "bench": "bench --bits 100000",
    "completions": "completions bash",
    "demo": "demo",
    "man": "man --out man",
}


def facts(binary: Binary) -> Iterator[str]:
    for name, line in CALLS.items():
        yield from binary.output(name, line)
    transcript = binary.folder / "public.json"
    if transcript.exists():
        yield from fields("distill/transcript ", json.loads(transcript.read_text()))
