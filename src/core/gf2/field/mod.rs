//! The fields GF(2^d) whose modulus is proven irreducible. An element is d bits, lowest power
//! first.
//!
//! Up to degree 256 the modulus is sparse, and Rabin's test proves it when it is first used. Above,
//! it is 1 + x + ... + x^d, the cyclotomic polynomial of a prime p = d + 1. That splits over GF(2)
//! into factors whose degree is the order of 2 modulo p, so it is irreducible exactly when 2 is a
//! primitive root. About one degree in 2.7 ln d qualifies.

mod sparse;
#[cfg(test)]
mod tests;

use super::{BitRange, Path};
use crate::bits::{Bits, Builder, SecretBits};

pub(crate) use sparse::{Element, MAX_SPARSE_DEGREE, Sparse};

/// A field GF(2^d) for which a modulus is known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Field {
    degree: usize,
}

impl Field {
    /// Returns the field of exactly this degree, if it is known.
    pub(crate) fn new(degree: usize) -> Option<Self> {
        let known = (1..=MAX_SPARSE_DEGREE).contains(&degree) || two_is_primitive(degree + 1);
        known.then_some(Self { degree })
    }

    /// Returns the smallest known field of at least this degree.
    pub(crate) fn at_least(mut degree: usize) -> Self {
        loop {
            match Self::new(degree) {
                Some(field) => return field,
                None => degree += 1,
            }
        }
    }

    /// Returns the largest known field of at most this degree, or else GF(2).
    pub(crate) fn at_most(degree: usize) -> Self {
        (1..=degree).rev().find_map(Self::new).unwrap_or(Self { degree: 1 })
    }

    pub(crate) fn degree(self) -> usize {
        self.degree
    }

    /// Returns the first `len` bits of the product of the element `a` and `b`, which is padded with
    /// zeros to an element.
    ///
    /// No branch or address depends on either factor.
    pub(crate) fn product(
        self,
        path: Path,
        a: BitRange<'_>,
        b: BitRange<'_>,
        len: usize,
    ) -> SecretBits {
        assert!(a.len() == self.degree && b.len().max(len) <= self.degree, "not of this field");
        if self.degree > MAX_SPARSE_DEGREE {
            return all_one_product(path, a, b, len);
        }
        let product = Sparse::new(self.degree).product(&a.into(), &b.into());
        product.to_secret(len)
    }
}

/// Multiplies in a field whose modulus is 1 + x + ... + x^d. That divides x^p + 1, so the product
/// is a cyclic one of length p = d + 1, in which x^d then stands for the sum of all lower powers.
fn all_one_product(path: Path, a: BitRange<'_>, b: BitRange<'_>, len: usize) -> SecretBits {
    let mut diagonals = Builder::with_capacity(b.len() + len);
    a.part(a.len() + 1 - b.len(), b.len()).append_to(&mut diagonals);
    diagonals.push(false);
    a.part(0, len).append_to(&mut diagonals);
    let diagonals = SecretBits::from(diagonals.finish());

    // The coefficient of x^d comes first.
    let cyclic = path.middle_product(diagonals.expose().into(), b);
    let cyclic = cyclic.expose();
    let starts = (1..=len).step_by(64);
    let top = std::hint::black_box((cyclic.word_at(0) & 1).wrapping_neg());
    Bits::from_words(starts.map(|start| cyclic.word_at(start) ^ top).collect(), len).into()
}

/// Returns whether 2 has order p - 1 modulo p. By Lucas's test that also proves p prime.
fn two_is_primitive(p: usize) -> bool {
    let power_of_two = |exponent: usize| {
        (0..usize::BITS - exponent.leading_zeros())
            .rev()
            .fold(1u128, |power, bit| ((power * power) << (exponent >> bit & 1)) % p as u128)
    };
    p > 2
        && power_of_two(p - 1) == 1
        && prime_factors(p - 1).all(|q| power_of_two((p - 1) / q) != 1)
}

/// Lists the distinct primes that divide a positive number, in rising order.
pub(crate) fn prime_factors(mut rest: usize) -> impl Iterator<Item = usize> {
    let mut least = 2;
    std::iter::from_fn(move || {
        if rest == 1 {
            return None;
        }
        least = (least..=rest.isqrt()).find(|&q| rest.is_multiple_of(q)).unwrap_or(rest);
        while rest.is_multiple_of(least) {
            rest /= least;
        }
        Some(least)
    })
}
