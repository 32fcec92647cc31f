//! Section IV: the family of all permutations of one code, and codes for which it is nearly universal.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::AuditError;
use crate::theory::codes::{Code, MAX_LENGTH, NestedCodes, check_length};

/// How many codes a search compares, at the least.
const TRIES: usize = 32;

/// How universal the n! permutations of a code or a pair are. Weights alone decide it (Lemma 4).
///
/// ```
/// # mod qdistill { pub use qdistill_core::hash; pub use qdistill_lab::theory::*; }
/// use qdistill::audit::{Permuted, search_code};
///
/// let code = search_code(16, 8)?;
/// assert!(Permuted::code(&code).epsilon <= 17.0);
/// # Ok::<(), qdistill::audit::AuditError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Permuted {
    /// How universal the family is: ε(C) of equation 34 or, for a pair, ε(C1/C2).
    pub epsilon: f64,
    /// The epsilon of the dual code, or of the dual pair.
    pub dual_epsilon: f64,
    /// The delta for which a uniform word of a permutation of the code is delta-biased. For a pair
    /// the code is C2, and the words of C1's dual are left out.
    pub delta_bias: f64,
}

impl Permuted {
    /// The permuted family of one code.
    pub fn code(code: &Code) -> Self {
        let zero = Code::span(code.length(), []);
        Self::new([code, &zero], [&code.dual(), &zero])
    }

    /// The permuted family of a pair (Lemma 5).
    pub fn pair(pair: &NestedCodes) -> Self {
        let dual = pair.dual();
        Self::new([pair.code(), pair.subcode()], [dual.code(), dual.subcode()])
    }

    fn new([code, subcode]: [&Code; 2], [dual, dual_subcode]: [&Code; 2]) -> Self {
        let dual_epsilon = epsilon(dual, dual_subcode);
        let delta_bias = (dual_epsilon / cosets(dual)).sqrt();
        Self { epsilon: epsilon(code, subcode), dual_epsilon, delta_bias }
    }
}

/// A code whose permuted family has an epsilon of at most n + 1 (Theorem 5), and always the same one.
pub fn search_code(length: usize, dimension: usize) -> Result<Code, AuditError> {
    check_length("a code", length, 1..=MAX_LENGTH)?;
    check_length("its information", dimension, 0..=length)?;
    Ok(search(&Code::span(length, []), dimension))
}

/// A deterministic hash from `code` to `secret_bits`: a subcode with which it makes a pair whose
/// dual epsilon is at most n + 1 (Theorem 6 and Proposition 3).
pub fn search_subcode(code: &Code, secret_bits: usize) -> Result<NestedCodes, AuditError> {
    if code.dimension() == 0 {
        return Err(crate::theory::codes::CodeError::NotNested.into());
    }
    check_length("the output", secret_bits, 1..=code.dimension())?;
    let dual = code.dual();
    Ok(NestedCodes::new(code.clone(), search(&dual, dual.dimension() + secret_bits).dual())?)
}

/// Returns the best of some random extensions. By Markov's inequality at least one in n + 1 will do.
fn search(subcode: &Code, dimension: usize) -> Code {
    let n = subcode.length();
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut best = subcode.clone();
    let mut least = f64::INFINITY;
    let mut tries = 0;
    while tries < TRIES || least > (n + 1) as f64 {
        let mut code = subcode.clone();
        while code.dimension() < dimension {
            code.include(rng.next_u32() >> (32 - n));
        }
        let epsilon = epsilon(&code, subcode);
        if epsilon < least {
            best = code;
            least = epsilon;
        }
        tries += 1;
    }
    best
}

/// The largest share of the words of one weight that are in `code` but not `subcode`, over the
/// share of all words that are in `code`.
fn epsilon(code: &Code, subcode: &Code) -> f64 {
    let n = code.length();
    let all = code.weights();
    let excluded = subcode.weights();
    let mut words = 1.0;
    let mut largest = 0.0f64;
    for weight in 1..=n {
        words = words * (n + 1 - weight) as f64 / weight as f64;
        largest = largest.max((all[weight] - excluded[weight]) as f64 / words);
    }
    largest * cosets(code)
}

fn cosets(code: &Code) -> f64 {
    f64::from(1u32 << (code.length() - code.dimension()))
}
