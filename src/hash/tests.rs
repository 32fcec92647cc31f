//! One harness for every path: outside vectors, and the definition on random and boundary sizes.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use shake::{ExtendableOutput, Shake256};

use super::{Family, HashError, MAX_INPUT_BITS};
use crate::bits::Bits;
use crate::gf2::Path;

#[test]
fn every_path_matches_randextract() {
    #[derive(Deserialize)]
    struct Packed {
        input: String,
        seed: String,
        output: String,
    }
    let cases = cases::<Packed>(include_str!("../../tests/vectors/toeplitz.jsonl"));
    assert_eq!(cases.len(), 689);
    let unpack = |text: &str, len| Bits::from_packed(&hex::decode(text).unwrap(), len).unwrap();
    let paths = [Path::testable(), vec![Path::Reference]].concat();
    for (family, n, m, case) in cases {
        let input = unpack(&case.input, n);
        let seed = unpack(&case.seed, family.seed_bits(n, m).unwrap());
        check(&paths, family, &input, &seed, &unpack(&case.output, m));
    }
}

#[test]
fn every_path_matches_randextract_on_millions_of_bits() {
    #[derive(Deserialize)]
    struct Labelled {
        label_input: String,
        label_seed: String,
        output_sha256: String,
    }
    let cases = cases::<Labelled>(include_str!("../../tests/vectors/toeplitz-large.jsonl"));
    assert_eq!(cases.len(), 7);
    let expand = |label: &str, len: usize| {
        let mut bytes = vec![0; len.div_ceil(8)];
        Shake256::digest_xof(label, &mut bytes);
        Bits::from_packed_prefix(&bytes, len)
    };
    let paths = Path::testable();
    for (family, n, m, case) in cases {
        let input = expand(&case.label_input, n);
        let seed = expand(&case.label_seed, family.seed_bits(n, m).unwrap());
        for &path in &paths {
            let output = family.hash_by(path, &input, &seed, m).unwrap();
            let digest = hex::encode(Sha256::digest(&*output.to_packed()));
            assert_eq!(digest, case.output_sha256, "{path:?}, {family}, {n} to {m} bits");
        }
    }
}

#[test]
fn every_path_matches_the_definition() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let edges = [1, 2, 31, 32, 33, 63, 64, 65, 223, 224, 225, 255, 256, 257, 511, 512, 513];
    let mut sizes: Vec<_> = edges.iter().flat_map(|&m| edges.map(|k| (k + m, m))).collect();
    sizes.extend(edges.iter().flat_map(|&n| [(n, 1), (n, n)]));
    sizes.extend((0..40).map(|_| random_size(3000, &mut rng)));
    let paths = [Path::testable(), vec![Path::Reference]].concat();
    for (n, m) in sizes {
        for &family in Family::ALL {
            let (input, seed) = random_operands(family, n, m, &mut rng);
            let expected = (0..m).map(|row| defined_bit(family, &input, &seed, m, row)).collect();
            check(&paths, family, &input, &seed, &expected);
        }
    }
}

#[test]
fn every_path_matches_the_reference_around_powers_of_two() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut sizes: Vec<_> = (0..60).map(|_| random_size(100_000, &mut rng)).collect();
    for power in (11..=17).map(|log| 1 << log) {
        for n in [power - 512, power - 256, power - 1, power, power + 1, power + 256] {
            sizes.extend([1, n / 2 - 32, n / 2, n - 1].map(|m| (n, m)));
        }
    }
    let paths = Path::testable();
    for (n, m) in sizes {
        let family = Family::ModifiedToeplitz;
        let (input, seed) = random_operands(family, n, m, &mut rng);
        let expected = family.hash_by(Path::Reference, &input, &seed, m).unwrap();
        check(&paths, family, &input, &seed, expected.expose());
    }
}

#[test]
fn lengths_out_of_range_are_refused_with_the_range() {
    let message = |n, m| Family::Toeplitz.seed_bits(n, m).unwrap_err().to_string();
    assert_eq!(message(0, 0), "the input must have 1 to 1073741824 bits, not 0");
    assert_eq!(message(8, 9), "the output must have 1 to 8 bits (the input's length), not 9");
    for &family in Family::ALL {
        assert!(family.seed_bits(MAX_INPUT_BITS, MAX_INPUT_BITS).is_ok());
        for (n, m) in [(MAX_INPUT_BITS + 1, 1), (usize::MAX, usize::MAX), (8, 0)] {
            assert!(family.seed_bits(n, m).is_err(), "{family}, {n} to {m} bits");
        }
    }
}

#[test]
fn a_seed_of_another_length_is_refused() {
    let family = Family::default();
    for actual in [0, 6, 8] {
        let error = family.hash(&Bits::zeros(8), &Bits::zeros(actual), 4).unwrap_err();
        assert_eq!(error, HashError::SeedLength { family, expected: 7, actual });
    }
}

#[test]
fn names_parse_and_a_wrong_one_lists_them() {
    let message = "sha256".parse::<Family>().unwrap_err().to_string();
    for &family in Family::ALL {
        assert_eq!(family.to_string().parse(), Ok(family));
        assert!(message.contains(family.name()), "{message}");
    }
}

fn check(paths: &[Path], family: Family, input: &Bits, seed: &Bits, expected: &Bits) {
    let (n, m) = (input.len(), expected.len());
    for &path in paths {
        let output = family.hash_by(path, input, seed, m).unwrap();
        assert_eq!(output.expose(), expected, "{path:?}, {family}, {n} to {m} bits");
    }
}

/// Each line's family, input length, output length and other fields.
fn cases<T: for<'a> Deserialize<'a>>(lines: &str) -> Vec<(Family, usize, usize, T)> {
    #[derive(Deserialize)]
    struct Case<T> {
        family: String,
        n: usize,
        m: usize,
        #[serde(flatten)]
        rest: T,
    }
    let cases = lines.lines().map(|line| serde_json::from_str::<Case<T>>(line).unwrap());
    cases.map(|case| (case.family.parse().unwrap(), case.n, case.m, case.rest)).collect()
}

fn random_size(limit: usize, rng: &mut ChaCha8Rng) -> (usize, usize) {
    let n = rng.random_range(1..=limit);
    (n, rng.random_range(1..=n))
}

fn random_operands(family: Family, n: usize, m: usize, rng: &mut ChaCha8Rng) -> (Bits, Bits) {
    (Bits::random(n, rng), Bits::random(family.seed_bits(n, m).unwrap(), rng))
}

/// One output bit, by the formula in the family's documentation.
fn defined_bit(family: Family, input: &Bits, seed: &Bits, m: usize, row: usize) -> bool {
    let (columns, identity) = match family {
        Family::Toeplitz => (input.len(), false),
        Family::ModifiedToeplitz => (input.len() - m, input.get(input.len() - m + row)),
    };
    let term = |j| seed.get((row + seed.len() - j) % seed.len()) & input.get(j);
    (0..columns).fold(identity, |sum, j| sum ^ term(j))
}
