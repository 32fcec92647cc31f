//! Checking whether half of a block is public data, as when the sifted bits were saved together
//! with their bases.
//!
//! Both sides have the same bases, so that half has no error. The check reads only the positions of
//! the errors, which Eve is given anyway.

use crate::bits::Bits;
use crate::secrecy::{Code, Finding};

/// The check needs this many errors. If they fall at random, they all miss one half in under one
/// block of 1e8.
const LEAST_ERRORS: usize = 30;
const EVEN_POSITIONS: u64 = 0x5555_5555_5555_5555;

/// Returns a finding if the `errors` lie all over one half of the positions, and nowhere in the
/// other half.
pub(in crate::protocol) fn public_half(errors: &Bits) -> Option<Finding> {
    let len = errors.len();
    let has_any =
        |from: usize, to: usize| errors.count_ones_in(len * from / 100..len * to / 100) > 0;
    // The errors must reach the middle and end there. A mere burst of errors may end anywhere.
    let in_first_half = has_any(38, 52) && !has_any(52, 100);
    let in_second_half = has_any(48, 62) && !has_any(0, 48);
    let misses = |positions: u64| errors.words().iter().all(|word| word & positions == 0);
    // Errors with a longer period, as of a stuck data line, are another fault.
    let has_period_two = || {
        let first = errors.ones().next().unwrap_or(0);
        errors.ones().fold(0, |divisor, position| common_divisor(divisor, position - first)) == 2
    };
    let halves = [
        ("its second half", in_first_half && has_any(0, 12)),
        ("its first half", in_second_half && has_any(88, 100)),
        (
            "every second place",
            (misses(EVEN_POSITIONS) || misses(!EVEN_POSITIONS)) && has_period_two(),
        ),
    ];
    let (half, _) = halves
        .into_iter()
        .find(|&(_, is_clean)| is_clean && errors.count_ones() >= LEAST_ERRORS)?;
    Some(Code::DoubtfulLayout.because(format!(
        "The block has errors, but none in {half}. Those may be bases, or other public data that was saved with the \
         bits, so eps_sec is not established. Save the sifted bits alone."
    )))
}

fn common_divisor(one: usize, other: usize) -> usize {
    if other == 0 { one } else { common_divisor(other, one % other) }
}
