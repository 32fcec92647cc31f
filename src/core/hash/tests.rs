//! One harness for every path: outside vectors, and the definition on random and boundary sizes.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use shake::{ExtendableOutput, Shake256};

use super::*;

/// The families that are a Toeplitz matrix, alone or beside an identity.
const TOEPLITZ: [Family; 3] =
    [Family::Toeplitz, Family::ModifiedToeplitz, Family::ModifiedToeplitzDual];

#[test]
fn every_path_matches_randextract() {
    #[derive(Deserialize)]
    struct Packed {
        input: String,
        seed: String,
        output: String,
    }
    let cases = cases::<Packed>(include_str!("../../../tests/vectors/toeplitz.jsonl"));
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
#[ignore = "slow; .ci/run runs it"]
fn every_path_matches_randextract_on_millions_of_bits() {
    #[derive(Deserialize)]
    struct Labelled {
        label_input: String,
        label_seed: String,
        output_sha256: String,
    }
    let cases = cases::<Labelled>(include_str!("../../../tests/vectors/toeplitz-large.jsonl"));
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
        for family in TOEPLITZ {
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
fn the_field_families_match_their_definitions() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let paths = [Path::testable(), vec![Path::Reference]].concat();
    for (degree, m) in [1, 3, 64, 100, 268, 1018]
        .into_iter()
        .flat_map(|d| [1, d, d + 1, 3 * d + 7].map(|m| (d, m)))
    {
        let n = degree + m;
        let (input, seed) = random_operands(Family::FiniteField, n, m, &mut rng);
        let field = Field::at_least(n);
        let d = seed.len() - m;
        let mut expected = field.long_product(&seed.slice(0..d), &input).slice(0..m);
        expected.xor_assign(&seed.slice(d..d + m));
        check(&paths, Family::FiniteField, &input, &seed, &expected);

        let field = Field::new(degree).unwrap();
        let r = Bits::random(degree, &mut rng);
        let terms =
            std::iter::successors(Some(input.slice(m..n)), |z| Some(field.long_product(&r, z)));
        let terms: Vec<_> = terms.skip(1).take(m.div_ceil(degree)).collect();
        let mut expected = Bits::concat(terms.iter()).slice(0..m);
        expected.xor_assign(&input.slice(0..m));
        check(&paths, Family::DualPolynomial, &input, &r, &expected);

        let mut expected = Bits::zeros(degree);
        let mut power = r.clone();
        for start in (0..n).step_by(degree).rev() {
            expected.xor_assign(
                &field.long_product(&power, &input.slice(start..n.min(start + degree))),
            );
            power = field.long_product(&power, &r);
        }
        check(&paths, Family::Polynomial, &input, &r, &expected);
    }
}

#[test]
fn a_random_matrix_is_its_seed_row_by_row() {
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    for (n, m) in [(1, 1), (7, 3), (64, 64), (130, 65)] {
        let (input, seed) = random_operands(Family::RandomLinear, n, m, &mut rng);
        let row = |i| input.ones().filter(|j| seed.get(i * n + j)).count() % 2 == 1;
        check(&[Path::fastest()], Family::RandomLinear, &input, &seed, &(0..m).map(row).collect());
    }
}

#[test]
fn polynomial_at_128_bits_and_the_short_seed_match_their_rfcs() {
    let bits = |text: &str| Bits::from_packed(&hex::decode(text).unwrap(), 4 * text.len()).unwrap();
    // RFC 8452, appendix A.
    let input = bits("4f4f95668c83dfb6401762bb2d01a262d1a24ddd2721d006bbe45f20d3c9f362");
    let key = "25629347589242761d31f826ba4b757b";
    let hash = "f7a3b47b846119fae5b7866cf5e5b77e";
    check(&[Path::fastest()], Family::Polynomial, &input, &bits(key), &bits(hash));
    // RFC 8439, appendix A.1.
    let stream = bits("76b8e0ada0f13d90405d6ae55386bd28").slice(0..125);
    assert_eq!(expand_seed(&Bits::zeros(SHORT_SEED_BITS), 125), stream);
}

#[test]
fn a_family_that_cannot_be_had_says_what_can() {
    let trevisan = |design, one_bit, bits| Family::Trevisan(Trevisan::new(design, one_bit, bits));
    let block = WeakDesign::Block;
    let xor = OneBitExtractor::Xor;
    for (family, n, m, valid) in [
        (Family::DualPolynomial, 1000, 740, "are 732 and 744"),
        (Family::DualPolynomial, 261, 1, "are 5"),
        (Family::Polynomial, 1000, 260, "are 256 and 268"),
        (Family::RandomLinear, 1 << 20, 257, "1 to 268435456"),
        (Family::Trevisan(Trevisan::default()), 1 << 30, 17, "1 to 17179869184"),
        (trevisan(block, OneBitExtractor::Polynomial, 7), 100, 8, "from 2 to 512, not 7"),
        (trevisan(block, xor, usize::MAX), 100, 8, "from 7 to 4096"),
        (trevisan(block, xor, 14), 100, 5, "6 or more"),
    ] {
        let message = family.seed_bits(n, m).unwrap_err().to_string();
        assert!(message.contains(valid), "{message}");
    }
}

#[test]
fn lengths_out_of_range_are_refused_with_the_range() {
    let message = |n, m| Family::Toeplitz.seed_bits(n, m).unwrap_err().to_string();
    assert_eq!(message(0, 0), "the input must have 1 to 1073741824 bits, not 0");
    assert_eq!(message(8, 9), "the output must have 1 to 8 bits (the input's length), not 9");
    for family in TOEPLITZ.into_iter().chain([Family::FiniteField, Family::DualPolynomial]) {
        assert!(family.seed_bits(MAX_INPUT_BITS, MAX_INPUT_BITS).is_ok());
    }
    for &family in Family::ALL {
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
    let n = input.len();
    let m = expected.len();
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
    if family == Family::ModifiedToeplitzDual {
        let term = |j| seed.get((j + seed.len() - row) % seed.len()) & input.get(m + j);
        return (0..input.len() - m).fold(input.get(row), |sum, j| sum ^ term(j));
    }
    let (columns, identity) = match family {
        Family::Toeplitz => (input.len(), false),
        _ => (input.len() - m, input.get(input.len() - m + row)),
    };
    let term = |j| seed.get((row + seed.len() - j) % seed.len()) & input.get(j);
    (0..columns).fold(identity, |sum, j| sum ^ term(j))
}
