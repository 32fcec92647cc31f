//! The hash families of verification, authentication and privacy amplification.

mod field;
mod link;
mod matrix;
pub mod polynomial;
#[cfg(test)]
mod tests;
mod toeplitz;
mod trevisan;

use std::fmt;
use std::str::FromStr;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use crate::bits::{Bits, SecretBits};
use crate::gf2::{Field, Path};

pub use link::UnfitFamily;
pub use trevisan::{OneBitExtractor, Trevisan, WeakDesign};

/// The longest input that any family takes.
pub const MAX_INPUT_BITS: usize = 1 << 30;

/// The length of a seed that [`expand_seed`] takes.
pub const SHORT_SEED_BITS: usize = 256;

/// The most that n m may be for `random-linear`, whose seed is that long.
const MAX_MATRIX_BITS: u64 = 1 << 28;

/// The most that n m may be for `trevisan`, whose time grows with it.
const MAX_TREVISAN_STEPS: u64 = 1 << 34;

/// A family of linear or affine maps from n bits `x` to m bits `y`, of which the seed `s` picks
/// one.
///
/// Indices start at 0, and sums are modulo 2. An element of a field is written lowest power first.
/// GF(2^d) is *known* for every d up to 256, and above where 2 is a primitive root modulo d + 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Family {
    /// `y[i]` is the sum over j < n of `s[(i-j) mod (n+m-1)] x[j]`. The seed has n+m-1 bits.
    Toeplitz,
    /// `y[i]` is `x[n-m+i]` plus the sum over j < n-m of `s[(i-j) mod (n-1)] x[j]`. The seed has
    /// n-1 bits, or none if m = n.
    #[default]
    ModifiedToeplitz,
    /// `y[i]` is `x[i]` plus the sum over j < n-m of `s[(j-i) mod (n-1)] x[m+j]`: the dual of
    /// [`Family::ModifiedToeplitz`] with n-m outputs. The seed has n-1 bits, or none if m = n.
    ModifiedToeplitzDual,
    /// The first m bits of a x + b in the first known field of a degree d >= n, with zeros after
    /// `x`. The seed has d+m bits: a, and the first m of b.
    FiniteField,
    /// The first m input bits plus the first m of (r z, r² z, ...), where z is the other n-m input
    /// bits and r the seed, also of n-m bits. The field of that degree must be known.
    DualPolynomial,
    /// A uniform matrix, which the seed lists row by row. n m may be at most 2^28.
    RandomLinear,
    /// Trevisan's extractor. n m may be at most 2^34.
    Trevisan(Trevisan),
    /// The sum of x_i r^(L+1-i) over the input's L pieces of m bits, in GF(2^m), which must be
    /// known. The seed is r. With m = 128 it is POLYVAL, the hash in a link's authentication tags.
    ///
    /// It is almost universal, which is not enough for privacy amplification.
    Polynomial,
}

/// What is proven of a family at given lengths, for its linear part M and any x other than 0.
///
/// ```
/// # mod qdistill { pub use qdistill_core::{hash, length as bounds}; }
/// use qdistill::hash::Family;
///
/// let proven = Family::DualPolynomial.universality(1000, 900)?;
/// assert_eq!((proven.epsilon, proven.dual_epsilon), (None, Some(9)));
/// # Ok::<(), qdistill::hash::HashError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Universality {
    /// M x = 0 with probability at most `epsilon` / 2^m. `None` if there is no useful bound.
    pub epsilon: Option<u64>,
    /// x is in the row space of M with probability at most `dual_epsilon` / 2^(n-m). This is the
    /// delta of the key length. `None` if there is no useful bound.
    pub dual_epsilon: Option<u64>,
}

/// The reason why a hash cannot be computed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HashError {
    /// No family has this name.
    #[error("unknown hash family {name:?}: choose one of {}", family_names())]
    UnknownFamily {
        /// The name given.
        name: String,
    },
    /// The input is empty or too long.
    #[error("the input must have 1 to {MAX_INPUT_BITS} bits, not {input_bits}")]
    InputLength {
        /// The input's length.
        input_bits: usize,
    },
    /// The output would be empty, or longer than the input.
    #[error("the output must have 1 to {input_bits} bits (the input's length), not {output_bits}")]
    OutputLength {
        /// The input's length.
        input_bits: usize,
        /// The length asked for.
        output_bits: usize,
    },
    /// The seed does not have the length that [`Family::seed_bits`] gives.
    #[error("{family} needs a seed of {expected} bits at these lengths, not {actual}")]
    SeedLength {
        /// The family.
        family: Family,
        /// The length needed.
        expected: usize,
        /// The length given.
        actual: usize,
    },
    /// The output's length calls for a field that is not known.
    #[error(
        "{family} needs the field GF(2^{degree}), which is not known: the nearest output \
         lengths that have one are {}",
        nearest.iter().map(usize::to_string).collect::<Vec<_>>().join(" and ")
    )]
    UnknownField {
        /// The family.
        family: Family,
        /// The field's degree.
        degree: usize,
        /// Output lengths that can be used with this input.
        nearest: Vec<usize>,
    },
    /// The lengths are too large for a family that is meant for small sizes.
    #[error(
        "{family} is for small sizes: input bits times output bits must be 1 to {most}, not {size}"
    )]
    TooLarge {
        /// The family.
        family: Family,
        /// The product of the lengths.
        size: u64,
        /// The largest valid product.
        most: u64,
    },
    /// The parts of [`Trevisan`] do not fit each other or the lengths.
    #[error("trevisan needs {rule}")]
    Trevisan {
        /// The rule that the parts break.
        rule: String,
    },
    /// This error is never returned, since every path is exact. It remains for programs that name
    /// it.
    #[error("the floating-point FFT exceeded its error bound: this machine's arithmetic is faulty")]
    Rounding,
}

impl Family {
    /// Every family, with the default parts for Trevisan's.
    pub const ALL: &'static [Family] = &[
        Self::Toeplitz,
        Self::ModifiedToeplitz,
        Self::ModifiedToeplitzDual,
        Self::FiniteField,
        Self::DualPolynomial,
        Self::RandomLinear,
        Self::Trevisan(Trevisan::DEFAULT),
        Self::Polynomial,
    ];

    /// Returns the name that is used on the command line, in configuration and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Toeplitz => "toeplitz",
            Self::ModifiedToeplitz => "modified-toeplitz",
            Self::ModifiedToeplitzDual => "modified-toeplitz-dual",
            Self::FiniteField => "finite-field",
            Self::DualPolynomial => "dual-polynomial",
            Self::RandomLinear => "random-linear",
            Self::Trevisan(_) => "trevisan",
            Self::Polynomial => "polynomial",
        }
    }

    /// Returns the length of the seed for hashing `input_bits` down to `output_bits`.
    ///
    /// # Errors
    ///
    /// Fails unless 1 <= `output_bits` <= `input_bits` <= [`MAX_INPUT_BITS`], and the family exists
    /// at these lengths.
    pub fn seed_bits(self, input_bits: usize, output_bits: usize) -> Result<usize, HashError> {
        if !(1..=MAX_INPUT_BITS).contains(&input_bits) {
            return Err(HashError::InputLength { input_bits });
        }
        if !(1..=input_bits).contains(&output_bits) {
            return Err(HashError::OutputLength { input_bits, output_bits });
        }
        let n = input_bits;
        let m = output_bits;
        match self {
            _ if self.is_identity(n, m) => Ok(0),
            Self::Toeplitz => Ok(n + m - 1),
            Self::ModifiedToeplitz | Self::ModifiedToeplitzDual => Ok(n - 1),
            Self::FiniteField => Ok(Field::at_least(n).degree() + m),
            Self::DualPolynomial => self.check_field(n - m, n, |degree| n.saturating_sub(degree)),
            Self::RandomLinear => self.check_size(n, m, MAX_MATRIX_BITS).map(|()| n * m),
            Self::Trevisan(parts) => {
                self.check_size(n, m, MAX_TREVISAN_STEPS).and_then(|()| parts.seed_bits(n, m))
            }
            Self::Polynomial => self.check_field(m, n, |degree| degree),
        }
    }

    /// Returns how universal and how dual universal the family is proven to be.
    ///
    /// # Errors
    ///
    /// Fails if [`Family::seed_bits`] refuses the lengths.
    pub fn universality(
        self,
        input_bits: usize,
        output_bits: usize,
    ) -> Result<Universality, HashError> {
        self.seed_bits(input_bits, output_bits)?;
        let n = input_bits as u64;
        let m = output_bits as u64;
        let (epsilon, dual_epsilon) = match self {
            Self::DualPolynomial if m < n => ((m <= n - m).then_some(1), Some(m.div_ceil(n - m))),
            Self::Polynomial => (Some(n.div_ceil(m)), None),
            Self::Trevisan(_) => (None, None),
            Self::Toeplitz
            | Self::ModifiedToeplitz
            | Self::ModifiedToeplitzDual
            | Self::FiniteField
            | Self::DualPolynomial
            | Self::RandomLinear => (Some(1), Some(1)),
        };
        Ok(Universality { epsilon, dual_epsilon })
    }

    /// Hashes `input` down to `output_bits`, on one thread, by the fastest path this CPU has.
    ///
    /// The seed may be public, but must be uniform and independent of the input. No branch or
    /// address depends on the input's bits, and working memory is wiped.
    ///
    /// # Errors
    ///
    /// If [`Family::seed_bits`] refuses the lengths, or the seed has another length than it gives.
    pub fn hash(
        self,
        input: &Bits,
        seed: &Bits,
        output_bits: usize,
    ) -> Result<SecretBits, HashError> {
        self.hash_by(Path::fastest(), input, seed, output_bits)
    }

    /// Does what [`Family::hash`] does, by the given `path`.
    #[doc(hidden)]
    pub fn hash_by(
        self,
        path: Path,
        input: &Bits,
        seed: &Bits,
        output_bits: usize,
    ) -> Result<SecretBits, HashError> {
        let expected = self.seed_bits(input.len(), output_bits)?;
        if seed.len() != expected {
            return Err(HashError::SeedLength { family: self, expected, actual: seed.len() });
        }
        Ok(match self {
            _ if self.is_identity(input.len(), output_bits) => input.clone().into(),
            Self::Toeplitz => toeplitz::plain(path, input, seed, output_bits),
            Self::ModifiedToeplitz => toeplitz::modified(path, input, seed, output_bits),
            Self::ModifiedToeplitzDual => toeplitz::dual(path, input, seed, output_bits),
            Self::FiniteField => field::affine(path, input, seed, output_bits),
            Self::DualPolynomial => field::dual_polynomial(path, input, seed, output_bits),
            Self::RandomLinear => matrix::product(input, seed, output_bits),
            Self::Trevisan(parts) => parts.extract(input, seed, output_bits),
            Self::Polynomial => field::polynomial(path, input, seed, output_bits),
        })
    }

    /// Returns whether the matrix is just the identity, because the part beside the identity has no
    /// columns.
    fn is_identity(self, n: usize, m: usize) -> bool {
        n == m
            && matches!(
                self,
                Self::ModifiedToeplitz | Self::ModifiedToeplitzDual | Self::DualPolynomial
            )
    }

    /// Returns `degree` if its field is known. Otherwise the error suggests output lengths, and
    /// `output_for` turns a known degree into such a length.
    fn check_field(
        self,
        degree: usize,
        input_bits: usize,
        output_for: impl Fn(usize) -> usize,
    ) -> Result<usize, HashError> {
        Field::new(degree).map(Field::degree).ok_or_else(|| {
            let fields = [Field::at_most(degree), Field::at_least(degree)];
            let mut nearest = fields.map(|field| output_for(field.degree())).to_vec();
            nearest.retain(|bits| (1..=input_bits).contains(bits));
            nearest.sort_unstable();
            HashError::UnknownField { family: self, degree, nearest }
        })
    }

    fn check_size(self, n: usize, m: usize, most: u64) -> Result<(), HashError> {
        let size = n as u64 * m as u64;
        if size <= most { Ok(()) } else { Err(HashError::TooLarge { family: self, size, most }) }
    }
}

/// Expands a short seed. Returns the first `len` bits of ChaCha20's stream, with `short` as the key
/// and a nonce of zeros.
///
/// A hash with such a seed is outside the security proof: its key is only computationally secret.
pub fn expand_seed(short: &Bits, len: usize) -> Bits {
    let key = short.to_packed().try_into().expect("the caller has checked the seed's length");
    let mut stream = vec![0; len.div_ceil(8)];
    ChaCha20Rng::from_seed(key).fill_bytes(&mut stream);
    Bits::from_packed_prefix(&stream, len)
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Family {
    type Err = HashError;

    fn from_str(name: &str) -> Result<Self, HashError> {
        let known = Self::ALL.iter().copied().find(|family| family.name() == name);
        known.ok_or_else(|| HashError::UnknownFamily { name: name.to_owned() })
    }
}

fn family_names() -> String {
    Family::ALL.iter().map(|family| family.name()).collect::<Vec<_>>().join(", ")
}
