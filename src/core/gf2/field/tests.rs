//! The fields against long division.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::*;

impl Field {
    /// The product by shifting and adding, one bit at a time.
    pub(crate) fn long_product(self, a: &Bits, b: &Bits) -> Bits {
        let lower_terms = match self.degree {
            ..=MAX_SPARSE_DEGREE => Sparse::new(self.degree).lower_terms(),
            _ => (0..self.degree).map(|_| true).collect(),
        };
        let mut sum = Bits::zeros(self.degree);
        let mut shifted = a.clone();
        for bit in b.iter() {
            if bit {
                sum.xor_assign(&shifted);
            }
            let overflow = shifted.get(self.degree - 1);
            shifted = Bits::concat([Bits::zeros(1), shifted.slice(0..self.degree - 1)].iter());
            if overflow {
                shifted.xor_assign(&lower_terms);
            }
        }
        sum
    }
}

#[test]
fn rabins_test_agrees_with_trial_division() {
    let remainder = |mut a: u32, b: u32| {
        while a != 0 && a.ilog2() >= b.ilog2() {
            a ^= b << (a.ilog2() - b.ilog2());
        }
        a
    };
    for modulus in (3..1u32 << 13).step_by(2) {
        let degree = modulus.ilog2() as usize;
        let middle: Vec<_> = (1..degree).filter(|power| modulus >> power & 1 == 1).collect();
        let irreducible = (2..2 << (degree / 2)).all(|factor| remainder(modulus, factor) != 0);
        assert_eq!(Sparse::modulo(degree, &middle).is_field(), irreducible, "{modulus:b}");
    }
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn every_small_degree_has_a_modulus_and_the_famous_ones_are_found() {
    let terms = |degree| Sparse::new(degree).lower_terms().ones().collect::<Vec<_>>();
    assert!((2..=MAX_SPARSE_DEGREE).all(|degree| matches!(terms(degree).len(), 2 | 4)));
    // Those of AES, GCM and the NIST curves B-163 and B-233.
    assert_eq!([terms(8), terms(128), terms(163)], [[0, 1, 3, 4], [0, 1, 2, 7], [0, 3, 6, 7]]);
    assert_eq!(terms(233), [0, 74]);
}

#[test]
fn the_all_one_polynomial_is_irreducible_exactly_where_two_is_primitive() {
    for degree in 2..=MAX_SPARSE_DEGREE {
        let all_ones = Sparse::modulo(degree, &(1..degree).collect::<Vec<_>>());
        assert_eq!(two_is_primitive(degree + 1), all_ones.is_field(), "degree {degree}");
    }
    for p in (3..20_000).chain(1_000_000..1_000_040) {
        let mut powers = std::iter::successors(Some(2), |power| Some(power * 2 % p)).take(p);
        assert_eq!(two_is_primitive(p), powers.position(|power| power == 1) == Some(p - 2), "{p}");
    }
    assert_eq!([Field::at_most(267).degree, Field::at_least(257).degree], [256, 268]);
    assert!(Field::at_least(1 << 30).degree < (1 << 30) + 1000);
}

#[test]
fn products_match_long_division_on_every_path() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let paths = [Path::testable(), vec![Path::Reference]].concat();
    for least in [1, 2, 3, 63, 64, 65, 128, 255, 256, 257, 500, 1024, 4000] {
        let field = Field::at_least(least);
        let d = field.degree;
        for (b_len, len) in [(d, d), (1, d), (d, 1), (d.div_ceil(2), d.div_ceil(3))].repeat(3) {
            let a = Bits::random(d, &mut rng);
            let b = Bits::random(b_len, &mut rng);
            let expected = field.long_product(&a, &b).slice(0..len);
            for &path in &paths {
                let product = field.product(path, (&a).into(), (&b).into(), len);
                assert_eq!(product.expose(), &expected, "{path:?}, degree {d}");
            }
        }
    }
}
