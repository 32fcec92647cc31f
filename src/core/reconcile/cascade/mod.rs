//! Error correction by Cascade; see `docs/internals/reconciliation.md`.
//!
//! A *pass* puts a frame's bits in some order and divides them into parity blocks, which this
//! module calls just *blocks*. A *range* of level l is 2^l bits that start at a multiple of 2^l. A
//! *cut* is a position between two bits, and its answer is the parity of its block's bits before
//! it. A *wave* bisects many ranges of one pass in step.

mod frame;
mod order;
mod parities;
mod pass;
mod query;
mod schedule;
mod search;
#[cfg(test)]
mod tests;
mod wave;
mod window;

pub(super) use parities::Parities;
pub(super) use search::Search;

pub(super) const MAX_ROUND_TRIPS: usize = 4096;

/// Proof that Alice's bit at every corrected position is a sum of disclosed parities. That earns a
/// refund of leak under parameter estimation after error correction. Cascade bisects down to each
/// error, and never guesses.
///
/// It is made only from Cascade's own state, so a reconciler that guesses cannot have one.
pub(crate) struct Located(());

impl Located {
    pub(super) fn by(_: &Parities) -> Self {
        Self(())
    }
}
