//! The polynomial hash over GF(2^128) behind verification (P5) and authentication (P8).
//!
//! It is POLYVAL: words x_1..x_L map to the sum of x_i r^(L+1-i), with no constant term, where r
//! is the key times a fixed unit. Two different inputs of at most L words give any chosen
//! difference for at most L of the 2^128 keys. For a fixed key it is linear over GF(2).

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use zeroize::Zeroizing;

/// One element of the field: a key, a pad or a hash.
pub type Word = [u8; 16];

/// The running hash of a message under one key.
pub struct Polynomial {
    state: Polyval,
    words: u64,
}

impl Polynomial {
    /// Starts the hash of an empty message.
    pub fn new(key: &Word) -> Self {
        Self { state: Polyval::new(key.into()), words: 0 }
    }

    /// Takes in `bytes`, padded with zeros to whole words.
    pub fn absorb(&mut self, bytes: &[u8]) {
        self.state.update_padded(bytes);
        self.words += bytes.len().div_ceil(16) as u64;
    }

    /// Returns the number of words that have been absorbed.
    pub(crate) fn words(&self) -> u64 {
        self.words
    }

    /// Returns the hash of all that was absorbed, followed by `last`.
    pub fn hash_with(&self, last: &[u8]) -> Zeroizing<Word> {
        let mut state = self.state.clone();
        state.update_padded(last);
        Zeroizing::new(state.finalize().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Multiplies one bit at a time, and returns a b / x^128 modulo x^128 + x^127 + x^126 + x^121 +
    /// 1.
    fn dot(a: u128, b: u128) -> u128 {
        (0..128).fold(0, |sum, bit| {
            let sum = sum ^ (b * (a >> bit & 1));
            (sum >> 1) ^ ((sum & 1) * (0xe1 << 120))
        })
    }

    #[test]
    fn it_is_horners_rule_with_no_constant_term() {
        let key = 0x0123_4567_89ab_cdef_0f1e_2d3c_4b5a_6978u128;
        let bytes: Vec<u8> = (0..400u32).map(|i| (i * i + 7) as u8).collect();
        let expected = bytes.as_chunks::<16>().0.iter();
        let expected = expected.fold(0, |sum, word| dot(sum ^ u128::from_le_bytes(*word), key));
        let mut hash = Polynomial::new(&key.to_le_bytes());
        hash.absorb(&bytes[..384]);
        assert_eq!(hash.words(), 24);
        assert_eq!(*hash.hash_with(&bytes[384..]), expected.to_le_bytes());
    }
}
