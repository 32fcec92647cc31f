//! What it takes for a family to make a link's keys.

use super::Family;
use crate::gf2::Field;

/// A hash family under which no key length is proven.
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

    /// The longest output, or 0, that is within `allowed(delta)` for its own delta. It is in
    /// whole bytes for the families that can have any length.
    ///
    /// `allowed` is below `input_bits`, and does not grow with delta.
    pub(crate) fn longest_output(self, input_bits: usize, allowed: impl Fn(u64) -> usize) -> usize {
        let mut output_bits = allowed(1);
        if self != Self::DualPolynomial {
            return output_bits / 8 * 8;
        }
        // Padding z instead would lose the dual universality, so s is raised by shortening the output.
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
