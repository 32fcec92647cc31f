//! Streams of rising times, each with a label, which arrive a piece at a time.

use crate::bits::WipedVec;

/// A source of events in the order of their times.
pub(crate) trait Stream {
    type Label: Copy;

    /// Appends the next events to `out`, perhaps none. Returns whether more may follow.
    fn fill(&mut self, out: &mut WipedVec<(i64, Self::Label)>) -> bool;
}

/// A stream whose events come from an iterator.
pub(crate) struct Listed<I>(pub(crate) I);

impl<L: Copy, I: Iterator<Item = (i64, L)>> Stream for Listed<I> {
    type Label = L;

    fn fill(&mut self, out: &mut WipedVec<(i64, L)>) -> bool {
        let before = out.len();
        out.extend(self.0.by_ref().take(4096));
        out.len() > before
    }
}

impl<S: Stream> Stream for &mut S {
    type Label = S::Label;

    fn fill(&mut self, out: &mut WipedVec<(i64, S::Label)>) -> bool {
        S::fill(self, out)
    }
}
