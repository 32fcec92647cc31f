"""`qdistill hash` against randextract and galois."""

import os

import galois
import numpy as np
import pytest
from conftest import qdistill
from galois import GF2
from randextract import (
    ModifiedToeplitzHashing,
    ToeplitzHashing,
    TrevisanExtractor,
    Validator,
    WeakDesign,
)


def accepted(extractor, options, **how):
    """Whether randextract's own Validator passes the command."""
    validator = Validator(extractor)
    validator.add_implementation(
        label="qdistill",
        input_method="stdio",
        command=f"{os.environ['QDISTILL']} hash {options}"
        " --input-bits $INPUT_LENGTH$ --output-bits $OUTPUT_LENGTH$"
        " --input-string $INPUT$ --seed-string $SEED$",
    )
    validator.validate(**how)
    return validator.all_passed


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    """The Validator saves a failing case in the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("family", "extractor"),
    [("toeplitz", ToeplitzHashing), ("modified-toeplitz", ModifiedToeplitzHashing)],
)
def test_the_validator_accepts_toeplitz(family, extractor):
    options = f"--family {family}"
    assert accepted(extractor(3, 2), options, mode="brute-force", max_attempts="all")
    for n, m in [(64, 63), (1000, 1), (10_000, 4321)]:
        assert accepted(extractor(n, m), options, mode="random", sample_size=5, rng=n)


def test_the_validator_can_refuse():
    wrong = "--family modified-toeplitz-dual"
    extractor = ModifiedToeplitzHashing(64, 32)
    assert not accepted(extractor, wrong, mode="random", sample_size=5, rng=1)


@pytest.mark.parametrize(
    ("design", "one_bit", "t", "n", "m"),
    [
        ("finite_field", "polynomial", 2, 9, 5),
        ("finite_field", "polynomial", 6, 61, 60),
        ("finite_field", "polynomial", 256, 300, 4),
        ("finite_field", "xor", 23, 100, 60),
        ("block", "polynomial", 10, 52, 50),
        ("block", "xor", 28, 512, 200),
        ("block", "xor", 28, 512, 8),
    ],
)
def test_trevisan_is_equal(design, one_bit, t, n, m):
    extractor = TrevisanExtractor(n, m, "finite_field", one_bit, t)
    if design == "block":
        # In randextract 0.2.2 the constructor fails on this design, so it is put in afterwards.
        sets = extractor.weak_design.size_of_sets
        block = WeakDesign.create("block", number_of_sets=m, size_of_sets=sets)
        block.compute_design()
        extractor._weak_design, extractor._seed_length = block, block.range_design
    options = (
        f"--family trevisan --weak-design {design.replace('_', '-')}"
        f" --one-bit-extractor {one_bit} --one-bit-seed-bits {t}"
    )
    assert accepted(extractor, options, mode="random", sample_size=3, rng=t)


@pytest.mark.parametrize(("n", "degree"), [(8, 8), (163, 163), (260, 268)])
def test_finite_field_is_a_x_plus_b(n, degree):
    if degree <= 256:
        modulus = galois.irreducible_poly(2, degree, terms="min")
    else:
        modulus = galois.Poly([1] * (degree + 1))
    assert modulus.is_irreducible()
    rng, m = np.random.default_rng(n), n - 3
    x, a, b = (GF2.Random(size, seed=rng) for size in (n, degree, m))
    product = galois.Poly(a, order="asc") * galois.Poly(x, order="asc") % modulus
    expected = product.coefficients(degree, order="asc")[:m] + b

    def text(bits):
        return "".join(map(str, bits.tolist()))

    lengths = ["--input-bits", n, "--output-bits", m]
    operands = ["--input-string", text(x), "--seed-string", text(a) + text(b)]
    hashed = qdistill("hash", "--family", "finite-field", *lengths, *operands)
    assert hashed["output"] == text(expected)
