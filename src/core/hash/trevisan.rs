//! Trevisan's extractor, in the conventions of randextract.

use std::f64::consts::E;

use super::HashError;
use crate::bits::{Bits, SecretBits};
use crate::gf2::{BitRange, Element, MAX_SPARSE_DEGREE, Sparse, prime_factors};

/// The overlap of the finite-field design, relative to the number of its sets.
const OVERLAP: f64 = 2.0 * E;

/// The longest seed of the XOR extractor.
const MAX_XOR_SEED_BITS: usize = 4096;

/// The parts of [`Family::Trevisan`](super::Family::Trevisan). Each output bit comes from a one-bit
/// extractor, whose own seed is the bits of the whole seed that one set of a weak design picks.
///
/// ```
/// # mod qdistill { pub use qdistill_core::{hash, length as bounds}; }
/// use qdistill::hash::{Family, OneBitExtractor, Trevisan, WeakDesign};
///
/// let parts = Trevisan::new(WeakDesign::FiniteField, OneBitExtractor::Polynomial, 40);
/// assert_eq!(Family::Trevisan(parts).seed_bits(10_000, 500)?, 41 * 41);
/// # Ok::<(), qdistill::hash::HashError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Trevisan {
    /// The weak design. Its sets have t members, where t is the first prime from
    /// `one_bit_seed_bits` up.
    pub design: WeakDesign,
    /// The extractor that makes each output bit.
    pub one_bit: OneBitExtractor,
    /// The length of the one-bit extractor's seed.
    pub one_bit_seed_bits: usize,
}

/// A weak design: a family of sets of seed bits that overlap little.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WeakDesign {
    /// The sets are the graphs of polynomials over GF(t). This takes t² seed bits, and has an
    /// overlap of 2e.
    FiniteField,
    /// Several finite-field designs lie side by side. This takes a longer seed, and has an overlap
    /// of 1.
    Block,
}

/// An extractor of one bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OneBitExtractor {
    /// Half of the seed picks a Reed-Solomon symbol of the input, and the bit is that symbol's
    /// inner product with the other half.
    Polynomial,
    /// The bit is the sum of the input bits that the seed names.
    Xor,
}

impl Default for Trevisan {
    /// Returns the finite-field design and the polynomial extractor, with a one-bit seed of 256
    /// bits.
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Trevisan {
    pub(super) const DEFAULT: Self =
        Self::new(WeakDesign::FiniteField, OneBitExtractor::Polynomial, 256);

    /// Puts the parts together. They are checked against the lengths when they are used.
    pub const fn new(
        design: WeakDesign,
        one_bit: OneBitExtractor,
        one_bit_seed_bits: usize,
    ) -> Self {
        Self { design, one_bit, one_bit_seed_bits }
    }

    pub(super) fn seed_bits(self, input_bits: usize, rows: usize) -> Result<usize, HashError> {
        let given = self.one_bit_seed_bits;
        let refuse = |rule| Err(HashError::Trevisan { rule });
        let (kind, least, most, step) = match self.one_bit {
            OneBitExtractor::Polynomial => ("an even number of", 2, 2 * MAX_SPARSE_DEGREE, 2),
            OneBitExtractor::Xor => ("a number of", index_bits(input_bits), MAX_XOR_SEED_BITS, 1),
        };
        if !(least..=most).contains(&given) || !given.is_multiple_of(step) {
            return refuse(format!("{kind} one-bit seed bits from {least} to {most}, not {given}"));
        }
        if self.design == WeakDesign::Block && rows.min(given) < 6 {
            return refuse(
                "6 or more output bits and one-bit seed bits for its block design".into(),
            );
        }
        Ok(self.blocks(rows).len() * self.set_size().pow(2))
    }

    /// Extracts `rows` bits from `input`. The caller has checked the lengths.
    pub(super) fn extract(self, input: &Bits, seed: &Bits, rows: usize) -> SecretBits {
        let t = self.set_size();
        let blocks = self.blocks(rows).into_iter().enumerate();
        let sets = blocks.flat_map(|(block, sets)| (0..sets).map(move |set| (block, set)));
        let seeds = sets.map(|(block, set)| {
            crate::cores::checkpoint();
            let position = |point| (block * t + evaluate(set, point, t)) * t + point;
            (0..self.one_bit_seed_bits).map(|point| seed.get(position(point))).collect::<Bits>()
        });
        let output: Bits = match self.one_bit {
            OneBitExtractor::Xor => seeds.map(|seed| xor_bit(input, &seed)).collect(),
            OneBitExtractor::Polynomial => {
                let degree = self.one_bit_seed_bits / 2;
                let symbols = elements(input, degree);
                let bit =
                    |seed| polynomial_bit(Sparse::new(degree), &symbols, &elements(&seed, degree));
                seeds.map(bit).collect()
            }
        };
        output.into()
    }

    fn set_size(self) -> usize {
        let mut size = self.one_bit_seed_bits.max(2);
        while prime_factors(size).next() != Some(size) {
            size += 1;
        }
        size
    }

    /// Returns how many sets each of the finite-field designs gives.
    fn blocks(self, rows: usize) -> Vec<usize> {
        if self.design == WeakDesign::FiniteField {
            return vec![rows];
        }
        let m = rows as f64;
        let t = self.set_size() as f64;
        let lg = libm::log2;
        let steps = (lg(m - OVERLAP) - lg(t - OVERLAP)) / (lg(OVERLAP) - lg(OVERLAP - 1.0));
        let mut blocks = Vec::new();
        let mut share = 0.0;
        let mut placed = 0;
        for step in 0..(libm::ceil(steps) as usize).max(1) {
            share += libm::pow(1.0 - 1.0 / OVERLAP, step as f64) * (m / OVERLAP - 1.0);
            blocks.push(libm::ceil(share) as usize - placed);
            placed = libm::ceil(share) as usize;
        }
        blocks.push(rows - placed);
        blocks
    }
}

/// Evaluates at `point` the polynomial whose coefficients are the digits of `set` in base `t`.
fn evaluate(set: usize, point: usize, t: usize) -> usize {
    if set < t { set } else { (evaluate(set / t, point, t) * point + set) % t }
}

fn elements(bits: &Bits, degree: usize) -> Vec<Element> {
    BitRange::from(bits).pieces(degree).map(|piece| Element::from_highest(piece, degree)).collect()
}

fn polynomial_bit(field: &Sparse, symbols: &[Element], seed: &[Element]) -> bool {
    let horner = |sum, symbol| field.product(&sum, &seed[0]).plus(symbol);
    symbols.iter().fold(Element::default(), horner).dot(&seed[1])
}

fn xor_bit(input: &Bits, seed: &Bits) -> bool {
    if input.len() == 1 {
        return input.get(0);
    }
    let width = index_bits(input.len());
    let index = |start| (seed.word_at(start).reverse_bits() >> (64 - width)) as usize % input.len();
    (0..seed.len() / width).fold(false, |sum, number| sum ^ input.get(index(number * width)))
}

fn index_bits(input_bits: usize) -> usize {
    input_bits.next_power_of_two().ilog2().max(1) as usize
}
