//! Measures how universal and how dual universal a family is, by going through all its members.
//!
//! A linear hash is identified with its kernel, a code, as in Tsurumaru and Hayashi's *Dual
//! universality of hash functions and its applications to quantum cryptography*, whose theorems
//! are the ones named here.
//!
//! ```
//! # mod qdistill { pub use qdistill_core::hash; pub use qdistill_lab::theory::*; }
//! use qdistill::audit::CodeFamily;
//! use qdistill::hash::Family;
//!
//! let audit = CodeFamily::of_hash(Family::ModifiedToeplitz, 8, 3)?.audit();
//! assert_eq!((audit.members, audit.epsilon, audit.dual_epsilon), (128, 1.0, 1.0));
//! # Ok::<(), qdistill::audit::AuditError>(())
//! ```

mod family;
mod permuted;
mod subspaces;

use crate::theory::codes::CodeError;
use qdistill_core::hash::HashError;

pub use family::CodeFamily;
pub use permuted::{Permuted, search_code, search_subcode};

/// The most steps that an audit may take, as a power of two. A step takes a nanosecond or two.
const MAX_LG_STEPS: f64 = 36.0;

/// What an audit found of a family of maps M from n bits to m. Each maximum is over x other than 0.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Audit {
    /// How many members were gone through.
    pub members: u64,
    /// How universal the family is: 2^m max P[M x = 0].
    pub epsilon: f64,
    /// How dual universal the family is: 2^(n-m) max P[x is in the row space of M].
    pub dual_epsilon: f64,
    /// The delta for which a uniform word of the kernel is delta-biased (equation 20).
    pub delta_bias: f64,
    /// The most that Theorem 1 allows `dual_epsilon` to be, given `epsilon`.
    pub dual_epsilon_bound: f64,
}

/// Why there is no audit.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum AuditError {
    /// The hash family cannot be had at these lengths.
    #[error(transparent)]
    Hash(#[from] HashError),
    /// A length or an error rate is out of range.
    #[error(transparent)]
    Code(#[from] CodeError),
    /// No family of Theorem 2 has this epsilon.
    #[error("epsilon must be from {least} to {most} at these lengths, not {value}")]
    Epsilon {
        /// The value given.
        value: f64,
        /// The smallest valid value.
        least: f64,
        /// The largest valid value.
        most: f64,
    },
    /// The audit would not finish.
    #[error(
        "this audit is too large: its 2^{lg_members:.0} members would cost about 2^{lg_steps:.1} \
         steps, and the limit is 2^{MAX_LG_STEPS} (a minute or two). Choose smaller lengths"
    )]
    TooLarge {
        /// The base-2 logarithm of the number of members.
        lg_members: f64,
        /// The base-2 logarithm of the number of steps.
        lg_steps: f64,
    },
}

impl Audit {
    /// Derives the figures from the largest probabilities that a word is in the kernel and in its dual.
    fn new(members: u64, n: usize, m: usize, in_kernel: f64, in_dual: f64) -> Self {
        let outputs = libm::exp2(m as f64);
        let kernel = libm::exp2((n - m) as f64);
        let epsilon = outputs * in_kernel;
        Self {
            members,
            epsilon,
            dual_epsilon: kernel * in_dual,
            delta_bias: in_dual.sqrt(),
            dual_epsilon_bound: 2.0 * (1.0 - in_kernel) + (epsilon - 1.0) * kernel,
        }
    }
}
