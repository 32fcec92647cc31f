//! The pieces of a file that the two sides must have in common.

use std::fmt;

/// A numbered stretch of bits that the other side must have too: an epoch or a key record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Part {
    pub(super) id: u32,
    pub(super) bits: u64,
}

impl Part {
    /// The numbers before and after the first gap in the parts' numbering.
    pub(super) fn first_gap(parts: &[Self]) -> Option<(u32, u32)> {
        let mut steps = parts.windows(2).map(|pair| (pair[0].id, pair[1].id));
        steps.find(|&(before, after)| after.abs_diff(before) > 1)
    }

    /// Warns of a gap. It bears on secrecy, because once the devices have announced their bases,
    /// Eve knows which parts she would like to be lost.
    pub(super) fn gap_warning(parts: &[Self], noun: &str) -> Option<String> {
        let (before, after) = Self::first_gap(parts)?;
        Some(format!(
            "there is a gap in the {noun}, between {before:08x} and {after:08x}; if sifted data was lost \
             there, Eve may have chosen which, and eps_sec is not established"
        ))
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#010x} of {} bits", self.id, self.bits)
    }
}
