//! The polynomial hash over GF(2^128) behind verification (P5) and authentication (P8).
//!
//! It is POLYVAL: words x_1..x_L map to the sum of x_i r^(L+1-i), with no constant term, where r
//! is the key times a fixed unit. Two different inputs of at most L words give any chosen
//! difference for at most L of the 2^128 keys. For a fixed key it is linear over GF(2).

#[cfg(target_arch = "x86_64")]
mod vpclmul;

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use zeroize::Zeroizing;

/// One element of the field: a key, a pad or a hash.
pub type Word = [u8; 16];

/// The running hash of a message under one key.
pub struct Polynomial {
    state: Polyval,
    #[cfg(target_arch = "x86_64")]
    key: Zeroizing<Word>,
    words: u64,
}

impl Polynomial {
    /// Starts the hash of an empty message.
    pub fn new(key: &Word) -> Self {
        Self {
            state: Polyval::new(key.into()),
            #[cfg(target_arch = "x86_64")]
            key: Zeroizing::new(*key),
            words: 0,
        }
    }

    /// Takes in `bytes`, padded with zeros to whole words.
    pub fn absorb(&mut self, bytes: &[u8]) {
        self.words += bytes.len().div_ceil(16) as u64;
        #[cfg(target_arch = "x86_64")]
        let bytes = self.absorb_groups(bytes);
        self.state.update_padded(bytes);
    }

    /// Takes in the start of a long message by a faster way if the CPU has one, and returns the rest.
    #[cfg(target_arch = "x86_64")]
    fn absorb_groups<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        /// For fewer bytes, working out the key's powers takes longer than they save.
        const LEAST_BYTES: usize = 4096;
        let kernel = vpclmul::Vpclmul::detect().filter(|_| bytes.len() >= LEAST_BYTES);
        let Some(kernel) = kernel else { return bytes };
        let (groups, _) = bytes[..bytes.len() - size_of::<Word>()].as_chunks();
        let mut sum = Zeroizing::new(kernel.absorb(&self.key, &self.hash_with(&[]), groups));
        // The crate's sum cannot be set, but adding it to the next word of an empty hash does the same.
        let (next, rest) = bytes[groups.as_flattened().len()..].split_at(size_of::<Word>());
        sum.iter_mut().zip(next).for_each(|(sum, byte)| *sum ^= byte);
        polyval::universal_hash::Reset::reset(&mut self.state);
        self.state.update_padded(&*sum);
        rest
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

    #[test]
    fn long_messages_of_any_length_get_the_crates_hash() {
        let bytes: Vec<u8> = (0..20_000u32).map(|i| (i.wrapping_mul(i) >> 5) as u8).collect();
        for len in (4090..4400).chain([19_999]) {
            let key = *bytes[len - 100..].first_chunk().unwrap();
            let mut expected = Polyval::new(&key.into());
            let mut hash = Polynomial::new(&key);
            for piece in [&bytes[..37], &bytes[1..len], &bytes[..len]] {
                expected.update_padded(piece);
                hash.absorb(piece);
            }
            assert_eq!(*hash.hash_with(&[]), Word::from(expected.finalize()), "{len}");
        }
    }
}
