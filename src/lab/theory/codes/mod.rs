//! Small linear codes, and the protocols of Tsurumaru and Hayashi on nested pairs of them.
//!
//! They are for study. Everything is done by exhaustion, in time that depends on the bits, and
//! nothing is wiped.
//!
//! ```
//! # mod qdistill { pub use qdistill_core::hash; pub use qdistill_lab::theory::*; }
//! use qdistill::codes::Code;
//!
//! let hamming: Code = "1000110,0100101,0010011,0001111".parse()?;
//! assert_eq!(hamming.weights(), [1, 0, 0, 7, 7, 0, 0, 1]);
//! assert_eq!(hamming.decode(&"1100110".parse()?)?.to_string(), "1000110");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod nested;

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use qdistill_core::bits::{Bits, BitsError};

pub use nested::NestedCodes;

/// The most bits that a code's words may have.
pub const MAX_LENGTH: usize = 24;

/// A subspace of the words of some length.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    length: usize,
    /// A basis in reduced echelon form, by rising pivot. A pivot is a row's lowest one, which no other row has.
    rows: Vec<u32>,
}

/// Why there is no such code, word or figure.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum CodeError {
    /// A length is out of range.
    #[error("{name} must have {} bits, not {actual}", span(valid))]
    Length {
        /// What has that length.
        name: &'static str,
        /// The length given.
        actual: usize,
        /// The valid lengths.
        valid: RangeInclusive<usize>,
    },
    /// A row is not made of 0s and 1s.
    #[error("row {row} of the code: {cause}")]
    Row {
        /// The row, counted from 1.
        row: usize,
        /// What is wrong with it.
        cause: BitsError,
    },
    /// C2 is not a proper subcode of C1.
    #[error("the subcode must have the code's length, lie within it and be smaller")]
    NotNested,
    /// An error rate is out of range.
    #[error("the error rate must be from 0 to 0.5, not {0}")]
    ErrorRate(f64),
}

impl Code {
    /// The code of `length` bits that `rows` span. They need not be independent.
    pub fn spanned_by(length: usize, rows: &[Bits]) -> Result<Self, CodeError> {
        check_length("a code", length, 1..=MAX_LENGTH)?;
        let words = rows.iter().map(|row| to_word("each row", row, length));
        Ok(Self::span(length, words.collect::<Result<Vec<_>, _>>()?))
    }

    /// Returns n, the number of bits in a word.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Returns the dimension. The code has 2^`dimension` words.
    pub fn dimension(&self) -> usize {
        self.rows.len()
    }

    /// The words that are orthogonal to all of this code's.
    pub fn dual(&self) -> Self {
        let check = |place: usize| {
            let touched = self.rows.iter().filter(|&row| row >> place & 1 == 1);
            touched.fold(1 << place, |check, &row| check | pivot(row))
        };
        let pivots = self.pivots();
        Self::span(
            self.length,
            (0..self.length).filter(|place| pivots >> place & 1 == 0).map(check),
        )
    }

    /// How many codewords have each weight from 0 to n.
    pub fn weights(&self) -> Vec<u64> {
        let mut counts = vec![0; self.length + 1];
        self.words().for_each(|word| counts[word.count_ones() as usize] += 1);
        counts
    }

    /// The word's parity checks: n - `dimension` bits, which are zeros exactly for a codeword.
    pub fn syndrome(&self, word: &Bits) -> Result<Bits, CodeError> {
        let syndrome = self.syndrome_of(to_word("the word", word, self.length)?);
        Ok(to_bits(syndrome, self.length - self.dimension()))
    }

    /// The nearest codeword. Ties are broken by the syndrome alone.
    pub fn decode(&self, word: &Bits) -> Result<Bits, CodeError> {
        Ok(to_bits(self.nearest(to_word("the word", word, self.length)?), self.length))
    }

    /// The probability that [`Code::decode`] errs when each bit flips with this probability.
    pub fn decoding_error(&self, error_rate: f64) -> Result<f64, CodeError> {
        // The likeliest pattern of each coset is corrected, and no other.
        let likeliest = self.fold_cosets(error_rate, f64::max)?;
        Ok((1.0 - likeliest.iter().sum::<f64>()).max(0.0))
    }

    /// The bits of information that Eve has about the coset of a uniform word, which is its hash
    /// by a matrix with this kernel, when she sees each bit flipped with this probability.
    pub fn leaked_bits(&self, error_rate: f64) -> Result<f64, CodeError> {
        let cosets = self.fold_cosets(error_rate, |sum, pattern| sum + pattern)?;
        let entropy: f64 = cosets.iter().filter(|&&p| p > 0.0).map(|&p| -p * libm::log2(p)).sum();
        Ok(((self.length - self.dimension()) as f64 - entropy).max(0.0))
    }

    pub(crate) fn span(length: usize, words: impl IntoIterator<Item = u32>) -> Self {
        let mut code = Self { length, rows: Vec::new() };
        words.into_iter().for_each(|word| code.include(word));
        code
    }

    /// Extends the code so that it holds `word`.
    pub(crate) fn include(&mut self, word: u32) {
        let new = self.reduce(word);
        if new != 0 {
            self.rows.iter_mut().filter(|row| **row & pivot(new) != 0).for_each(|row| *row ^= new);
            self.rows.insert(self.rows.partition_point(|&row| pivot(row) < pivot(new)), new);
        }
    }

    /// Every codeword, in the order of a Gray code from 0.
    pub(crate) fn words(&self) -> impl Iterator<Item = u32> + '_ {
        let steps =
            (1..1u32 << self.dimension()).map(|step| self.rows[step.trailing_zeros() as usize]);
        [0].into_iter().chain(steps).scan(0, |word, step| {
            *word ^= step;
            Some(*word)
        })
    }

    /// The sum of the rows that the bits of `choice` pick.
    fn encode(&self, choice: u32) -> u32 {
        let rows = self.rows.iter().enumerate();
        rows.fold(0, |sum, (index, row)| sum ^ (row * (choice >> index & 1)))
    }

    /// The word of the same coset that is zero at every pivot.
    fn reduce(&self, word: u32) -> u32 {
        self.rows
            .iter()
            .fold(word, |word, &row| if word & pivot(row) == 0 { word } else { word ^ row })
    }

    fn nearest(&self, word: u32) -> u32 {
        let patterns = self.words().map(|codeword| codeword ^ word);
        word ^ patterns.min_by_key(|&pattern| (pattern.count_ones(), pattern)).unwrap_or(0)
    }

    fn pivots(&self) -> u32 {
        self.rows.iter().map(|&row| pivot(row)).sum()
    }

    fn syndrome_of(&self, word: u32) -> u32 {
        gather(self.reduce(word), !self.pivots() & ((1 << self.length) - 1))
    }

    /// Combines, for each coset, the probabilities of its error patterns.
    fn fold_cosets(
        &self,
        error_rate: f64,
        combine: impl Fn(f64, f64) -> f64,
    ) -> Result<Vec<f64>, CodeError> {
        if !(0.0..=0.5).contains(&error_rate) {
            return Err(CodeError::ErrorRate(error_rate));
        }
        let n = self.length as i32;
        let by_weight: Vec<_> =
            (0..=n).map(|k| error_rate.powi(k) * (1.0 - error_rate).powi(n - k)).collect();
        let free = (0..n).map(|place| 1 << place).filter(|unit| self.pivots() & unit == 0);
        let coset = |leader: u32| {
            self.words()
                .map(|word| by_weight[(word ^ leader).count_ones() as usize])
                .fold(0.0, &combine)
        };
        Ok(Self::span(self.length, free).words().map(coset).collect())
    }
}

impl FromStr for Code {
    type Err = CodeError;

    /// Reads rows of 0s and 1s, with commas between them.
    fn from_str(text: &str) -> Result<Self, CodeError> {
        let row = |(index, row): (usize, &str)| {
            row.trim().parse().map_err(|cause| CodeError::Row { row: index + 1, cause })
        };
        let rows: Vec<Bits> = text.split(',').enumerate().map(row).collect::<Result<_, _>>()?;
        Self::spanned_by(rows.first().map_or(0, Bits::len), &rows)
    }
}

impl fmt::Display for Code {
    /// The rows in reduced echelon form, or one row of zeros, as they are parsed.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = if self.rows.is_empty() { &[0] } else { &self.rows[..] };
        let rows: Vec<_> = rows.iter().map(|&row| to_bits(row, self.length).to_string()).collect();
        f.write_str(&rows.join(","))
    }
}

#[doc(hidden)]
pub fn check_length(
    name: &'static str,
    actual: usize,
    valid: RangeInclusive<usize>,
) -> Result<(), CodeError> {
    if valid.contains(&actual) { Ok(()) } else { Err(CodeError::Length { name, actual, valid }) }
}

fn span(range: &RangeInclusive<usize>) -> String {
    match (range.start(), range.end()) {
        (least, most) if least == most => least.to_string(),
        (least, most) => format!("{least} to {most}"),
    }
}

fn pivot(row: u32) -> u32 {
    row & row.wrapping_neg()
}

/// The bits of `word` under `mask`, moved together.
fn gather(word: u32, mask: u32) -> u32 {
    let places = (0..u32::BITS).rev().filter(|place| mask >> place & 1 == 1);
    places.fold(0, |gathered, place| gathered << 1 | word >> place & 1)
}

fn to_word(name: &'static str, bits: &Bits, length: usize) -> Result<u32, CodeError> {
    check_length(name, bits.len(), length..=length).map(|()| bits.word_at(0) as u32)
}

fn to_bits(word: u32, length: usize) -> Bits {
    Bits::from_words(vec![word.into()], length)
}
