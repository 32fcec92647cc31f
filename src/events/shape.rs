//! A batch's outline, which is public.

/// What the two sides tell each other of a batch before P1. It holds no bit, basis or intensity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape {
    /// Sifted bits, Alice's pulses or Bob's detections.
    pub(crate) len: usize,
    /// `None` for sifted bits.
    pub(crate) span: Option<Span>,
}

/// The pulses from `first` up to, and without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) first: u64,
    pub(crate) end: u64,
    /// The indices are only the numbers of a file's rows.
    pub(crate) by_position: bool,
}
