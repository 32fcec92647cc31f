//! Which hash families may make a link's keys, and at which output lengths.

use super::Family;
use crate::gf2::Field;

/// The error for a hash family under which no key length is proven.
#[derive(Debug, thiserror::Error)]
#[error(
    "the {family} family cannot make keys: {reason}. Choose toeplitz, modified-toeplitz, \
     modified-toeplitz-dual, finite-field or dual-polynomial"
)]
pub struct UnfitFamily {
    family: Family,
    reason: &'static str,
}

impl Family {
    /// Refuses a family that a link may not use.
    pub(crate) fn check_for_links(self) -> Result<(), UnfitFamily> {
        let reason = match self {
            Self::Toeplitz
            | Self::ModifiedToeplitz
            | Self::ModifiedToeplitzDual
            | Self::FiniteField
            | Self::DualPolynomial => return Ok(()),
            Self::RandomLinear => {
                "it is for tools only, since its seed and its time grow as the square of the block"
            }
            Self::Trevisan(_) => {
                "it is for tools only, since the key length needs a dual universal family"
            }
            Self::Polynomial => {
                "it is only almost universal, and such a family can leave Eve a part of the key however short \
                 that is (Theorem 9 of Tsurumaru and Hayashi; see `qdistill audit --family counterexample`)"
            }
        };
        Err(UnfitFamily { family: self, reason })
    }

    /// Returns the longest output that is within `allowed(delta)`, where delta is the family's dual
    /// epsilon at that output length. It is 0 if there is none. For the families that can have any
    /// length, it is a whole number of bytes.
    ///
    /// `allowed` must give less than `input_bits`, and must not grow with delta.
    pub(crate) fn longest_output(self, input_bits: usize, allowed: impl Fn(u64) -> usize) -> usize {
        let mut output_bits = allowed(1);
        if self != Self::DualPolynomial {
            return output_bits / 8 * 8;
        }
        // The field's degree s = n - m must be a known one. Padding z would lose the dual
        // universality, so s is raised by shortening the output instead.
        while output_bits > 0 {
            let s = Field::at_least(input_bits - output_bits).degree();
            output_bits = input_bits.saturating_sub(s);
            if output_bits == 0 || output_bits <= allowed(output_bits.div_ceil(s) as u64) {
                break;
            }
            output_bits -= 1;
        }
        output_bits
    }
}
