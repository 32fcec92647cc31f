"""randextract computes the same key from Alice's input and the transcript."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from conftest import qdistill
from galois import GF2
from randextract import ModifiedToeplitzHashing, ToeplitzHashing


def unpack(data, count):
    return np.unpackbits(np.frombuffer(data, np.uint8))[:count]


@pytest.mark.skipif(
    "QDISTILL_LAB_DATA" not in os.environ, reason="needs the laboratory data"
)
@pytest.mark.parametrize(
    ("family", "extractor"),
    [("modified-toeplitz", ModifiedToeplitzHashing), ("toeplitz", ToeplitzHashing)],
)
def test_the_laboratory_key(tmp_path, family, extractor):
    data = Path(os.environ["QDISTILL_LAB_DATA"]) / "lab-entangled"
    options = [
        "--out",
        tmp_path,
        "--transcript",
        tmp_path / "public.json",
        "--family",
        family,
    ]
    report = qdistill("distill", data / "alice.txt", data / "bob.txt", *options)
    assert report["secret_bits"] >= 125_000
    assert report["efficiency"] <= 1.25

    public = json.loads((tmp_path / "public.json").read_text())
    sifted = np.loadtxt(data / "alice.txt", np.uint8)
    untested = sifted[unpack(bytes.fromhex(public["test_mask"]), len(sifted)) == 0]
    hashing = extractor(len(untested), report["secret_bits"])
    seed = unpack(bytes.fromhex(public["hash_seed"]), hashing.seed_length)
    key = np.packbits(np.asarray(hashing.extract(GF2(untested), GF2(seed)))).tobytes()
    assert (
        key
        == (tmp_path / "alice.key").read_bytes()
        == (tmp_path / "bob.key").read_bytes()
    )
