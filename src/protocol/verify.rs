//! P5: checking that the two strings are equal.
//!
//! The hash is the polynomial one, multiplied by a second random element and cut to t bits. That
//! is linear over GF(2), and two different strings of L words collide with probability at most
//! L / 2^128 + 2^-t.

use crate::bits::{Bits, SecretBits};
use crate::hash::polynomial::{Polynomial, Word};

/// How often a block may be verified. The attempts share `eps_cor` equally.
pub(super) const ATTEMPTS: usize = 4;

pub(super) type Seed = [Word; 2];

/// Proof that P5 has passed.
pub(super) struct Verified(());

impl Verified {
    /// Bob's proof: his own hash equals Alice's.
    pub(super) fn by_hash(own: SecretBits, alices: Bits) -> Option<Self> {
        (own == alices.into()).then_some(Self(()))
    }

    /// Alice's proof: Bob says so. It counts only beside the tag that covers his verdict.
    pub(super) fn by_verdict(equal: bool) -> Option<Self> {
        equal.then_some(Self(()))
    }
}

/// t, the length of one attempt's hash.
pub(super) fn hash_bits(key_bits: usize, eps_cor: f64) -> usize {
    let polynomial_share = libm::ldexp(key_bits.div_ceil(128) as f64, -128);
    libm::ceil(-libm::log2(eps_cor / ATTEMPTS as f64 - polynomial_share)) as usize
}

pub(super) fn hash(key: &SecretBits, seed: &Seed, bits: usize) -> SecretBits {
    let inner = Polynomial::new(&seed[0]).hash_with(&key.to_packed());
    let outer = Polynomial::new(&seed[1]).hash_with(&*inner);
    Bits::from_packed_prefix(&*outer, bits).into()
}
