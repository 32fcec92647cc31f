//! A code C2 within a code C1: C1 corrects errors, and the coset of C2 is the secret.

use super::{Code, CodeError, gather, to_bits, to_word};
use qdistill_core::bits::Bits;

/// A pair C2 within C1, the classical CSS code of Tsurumaru and Hayashi's sections V to VII.
///
/// ```
/// # mod qdistill { pub use qdistill_core::hash; pub use qdistill_lab::theory::*; }
/// use qdistill::codes::{Code, NestedCodes};
///
/// let hamming: Code = "1000110,0100101,0010011,0001111".parse()?;
/// let pair = NestedCodes::new(hamming.clone(), hamming.dual())?;
///
/// // BB84 by code offset: Bob's fourth bit is wrong, and the keys are still equal.
/// let (offset, key) = pair.announce(&"1011001".parse()?, &"0111".parse()?)?;
/// assert_eq!(pair.recover(&"1010001".parse()?, &offset)?, key);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NestedCodes {
    code: Code,
    subcode: Code,
    /// One word of each coset of C2 in C1: those that are zero at C2's pivots.
    quotient: Code,
}

impl NestedCodes {
    /// Makes the pair of `code`, C1, and its `subcode`, C2.
    pub fn new(code: Code, subcode: Code) -> Result<Self, CodeError> {
        let quotient = Code::span(code.length, code.rows.iter().map(|&row| subcode.reduce(row)));
        let within =
            subcode.length == code.length && subcode.rows.iter().all(|&row| code.reduce(row) == 0);
        if !within || quotient.dimension() == 0 {
            return Err(CodeError::NotNested);
        }
        Ok(Self { code, subcode, quotient })
    }

    /// Returns C1, the code that corrects errors.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Returns C2, the subcode whose cosets are the secrets.
    pub fn subcode(&self) -> &Code {
        &self.subcode
    }

    /// The length of a key or message: C1's dimension less C2's.
    pub fn secret_bits(&self) -> usize {
        self.quotient.dimension()
    }

    /// The dual of C1 within the dual of C2, which is the pair that corrects phase errors.
    pub fn dual(&self) -> Self {
        Self::new(self.subcode.dual(), self.code.dual()).expect("duality reverses inclusion")
    }

    /// A linear hash of any word, which on C1 names the coset of C2.
    ///
    /// Disclosing C1's [`Code::syndrome`] and keeping this hash is the syndrome form of BB84.
    pub fn hash(&self, word: &Bits) -> Result<Bits, CodeError> {
        Ok(self.coset_of(self.word(word)?))
    }

    /// Wire-tap coding: the word of the message's coset that `randomness` picks.
    ///
    /// `randomness` is uniform and secret, with as many bits as C2 has dimensions.
    pub fn encode(&self, message: &Bits, randomness: &Bits) -> Result<Bits, CodeError> {
        let message = to_word("the message", message, self.secret_bits())?;
        let choice = to_word("the randomness", randomness, self.subcode.dimension())?;
        Ok(to_bits(self.quotient.encode(message) ^ self.subcode.encode(choice), self.code.length))
    }

    /// Wire-tap coding: the message whose coset holds the word of C1 nearest to `received`.
    pub fn decode(&self, received: &Bits) -> Result<Bits, CodeError> {
        Ok(self.coset_of(self.code.nearest(self.word(received)?)))
    }

    /// Alice's step of BB84 by code offset. It returns the offset of her sifted bits from a random word of C1, which
    /// she announces, and her key, which is that word's coset.
    ///
    /// `randomness` is uniform and secret, with as many bits as C1 has dimensions.
    pub fn announce(&self, sifted: &Bits, randomness: &Bits) -> Result<(Bits, Bits), CodeError> {
        let word = self.code.encode(to_word("the randomness", randomness, self.code.dimension())?);
        Ok((to_bits(self.word(sifted)? ^ word, self.code.length), self.coset_of(word)))
    }

    /// Bob's step of BB84 by code offset. It returns his key, from his sifted bits and Alice's offset.
    pub fn recover(&self, sifted: &Bits, offset: &Bits) -> Result<Bits, CodeError> {
        Ok(self.coset_of(self.code.nearest(self.word(sifted)? ^ self.word(offset)?)))
    }

    /// The bits of information that Eve has about a uniform message, or about a key once the offset
    /// is public, when she sees each of Alice's bits flipped with this probability.
    pub fn leaked_bits(&self, error_rate: f64) -> Result<f64, CodeError> {
        // What she knows of the coset of C2 is that of C1, which is public, and that of the secret.
        Ok((self.subcode.leaked_bits(error_rate)? - self.code.leaked_bits(error_rate)?).max(0.0))
    }

    fn word(&self, bits: &Bits) -> Result<u32, CodeError> {
        to_word("the word", bits, self.code.length)
    }

    fn coset_of(&self, word: u32) -> Bits {
        to_bits(gather(self.subcode.reduce(word), self.quotient.pivots()), self.secret_bits())
    }
}
