//! A batch's outline, which is public.

use super::doubts::Doubts;

/// What the two sides tell each other of a batch before P1. It holds no bit, basis or intensity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// Sifted bits, Alice's pulses or Bob's detections.
    pub len: usize,
    /// `None` for sifted bits.
    pub span: Option<Span>,
}

/// The pulses from `first` up to, and without, `end`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub end: u64,
    /// The indices are only the numbers of a file's rows.
    pub by_position: bool,
    /// The indices are times, in picoseconds of this side's own clock. The pairs have yet to be found.
    pub is_timed: bool,
    /// These are told only in P2.
    pub doubts: Doubts,
}

impl Shape {
    pub(crate) fn is_timed(self) -> bool {
        self.span.is_some_and(|span| span.is_timed)
    }

    /// Whether it holds events, and whether those have times. A block's batches are of one kind.
    pub fn kind(self) -> (bool, bool) {
        (self.span.is_some(), self.is_timed())
    }
}
