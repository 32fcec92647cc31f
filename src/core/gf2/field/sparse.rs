//! Small fields, modulo the first irreducible trinomial or else pentanomial of their degree.

use std::array;
use std::hint::black_box;
use std::sync::OnceLock;

use zeroize::Zeroize;

use super::prime_factors;
use crate::bits::{Bits, SecretBits};
use crate::gf2::BitRange;

pub(crate) const MAX_SPARSE_DEGREE: usize = 64 * WORDS;

const WORDS: usize = 4;

/// An element of a small field, as its coefficients with the lowest first. It is wiped on drop.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Element([u64; WORDS]);

/// The ring of polynomials modulo one sparse polynomial of the given degree.
pub(crate) struct Sparse {
    degree: usize,
    /// The modulus, without x^256 if it has that.
    modulus: Element,
}

impl Sparse {
    /// Returns the field of a degree from 1 to [`MAX_SPARSE_DEGREE`].
    pub(crate) fn new(degree: usize) -> &'static Self {
        static FOUND: [OnceLock<Sparse>; MAX_SPARSE_DEGREE] =
            [const { OnceLock::new() }; MAX_SPARSE_DEGREE];
        FOUND[degree - 1].get_or_init(|| {
            let trinomials = (1..=degree / 2).map(|k| vec![k]);
            let pentanomials = (3..degree)
                .flat_map(|a| (2..a).flat_map(move |b| (1..b).map(move |c| vec![a, b, c])));
            let mut rings = (trinomials.chain(pentanomials).chain([Vec::new()]))
                .map(|middle| Self::modulo(degree, &middle));
            rings.find(Self::is_field).expect("a test finds one for every degree")
        })
    }

    /// Multiplies by Horner's rule on the bits of `a`, with masks instead of branches.
    pub(crate) fn product(&self, a: &Element, b: &Element) -> Element {
        let mut sum = Element::default();
        for power in (0..self.degree).rev() {
            let [reduce, add] = black_box([sum.mask(self.degree - 1), a.mask(power)]);
            let mut carry = 0;
            for ((word, modulus), b) in sum.0.iter_mut().zip(&self.modulus.0).zip(&b.0) {
                (*word, carry) =
                    ((*word << 1 | carry) ^ (modulus & reduce) ^ (b & add), *word >> 63);
            }
        }
        sum
    }

    /// Makes the ring whose modulus is x^`degree` + 1 plus the `middle` powers of x.
    pub(super) fn modulo(degree: usize, middle: &[usize]) -> Self {
        let powers = [0, degree].into_iter().filter(|&power| power < MAX_SPARSE_DEGREE);
        Self { degree, modulus: powers.chain(middle.iter().copied()).collect() }
    }

    /// Returns whether the modulus is irreducible, by Rabin's test: x^(2^d) = x, and x^(2^(d/q)) +
    /// x is a unit for each prime q that divides d.
    pub(super) fn is_field(&self) -> bool {
        if self.degree == 1 {
            return true;
        }
        let one = Element::from_iter([0]);
        let x = Element::from_iter([1]);
        let squares = |start: Element| {
            std::iter::successors(Some(start), |square| Some(self.product(square, square)))
        };
        // Once the first condition holds, the units are the elements whose power 2^d - 1 is 1.
        let is_unit = |element| {
            let factors = squares(element).take(self.degree);
            factors.fold(one.clone(), |power, factor| self.product(&power, &factor)) == one
        };
        let of_x: Vec<_> = squares(x.clone()).take(self.degree + 1).collect();
        of_x[self.degree] == x
            && prime_factors(self.degree).all(|q| is_unit(of_x[self.degree / q].plus(&x)))
    }

    #[cfg(test)]
    pub(super) fn lower_terms(&self) -> Bits {
        self.modulus.to_secret(self.degree).expose().clone()
    }
}

impl Element {
    pub(crate) fn plus(&self, other: &Self) -> Self {
        Self(array::from_fn(|index| self.0[index] ^ other.0[index]))
    }

    /// Returns the inner product of the two elements' coefficients.
    pub(crate) fn dot(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).fold(0, |sum, (a, b)| sum ^ (a & b)).count_ones() % 2 == 1
    }

    /// Makes the element whose `degree` coefficients are `bits` with the highest power first,
    /// padded with zeros at the low end.
    pub(crate) fn from_highest(bits: BitRange<'_>, degree: usize) -> Self {
        let mut element = Self::default();
        for (position, power) in (0..degree).rev().enumerate() {
            element.0[power / 64] |= (bits.word_at(position) & 1) << (power % 64);
        }
        element
    }

    pub(super) fn to_secret(&self, len: usize) -> SecretBits {
        Bits::from_words(self.0.to_vec(), len).into()
    }

    /// Returns a word of all ones if the coefficient of this power is 1, and otherwise 0.
    fn mask(&self, power: usize) -> u64 {
        (self.0[power / 64] >> (power % 64) & 1).wrapping_neg()
    }
}

impl From<BitRange<'_>> for Element {
    fn from(bits: BitRange<'_>) -> Self {
        Self(array::from_fn(|index| bits.word_at(64 * index)))
    }
}

impl FromIterator<usize> for Element {
    /// Makes the sum of these powers of x.
    fn from_iter<I: IntoIterator<Item = usize>>(powers: I) -> Self {
        let mut sum = Self::default();
        powers.into_iter().for_each(|power| sum.0[power / 64] ^= 1 << (power % 64));
        sum
    }
}

impl Drop for Element {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}
