//! Replay fingerprints, by which a batch is recognised if it comes again, and how they are made
//! from a block's disclosed sample.

use crate::bits::Bits;

/// The most fingerprints of one kind that are kept for a block.
pub(super) const MAX_FOR_BLOCK: usize = 8;
/// Two fingerprints match if they agree at this many positions. Fresh bits do so with a probability
/// of 2^-77.
const AGREEING: usize = 77;
/// A fingerprint is made long enough to share this many positions with another sample of the same
/// density.
const SHARED: usize = 256;
const MAX_MARKS: usize = 1 << 16;

/// What Alice's store remembers of a recent batch, so that a replay of it can be refused.
///
/// It is one of three kinds: the batch's first test bits, a prefix fingerprint of its first 128
/// bits or pulses, or runs of its block's times.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReplayFingerprint {
    /// The number of the block that the batch was in.
    pub block: u64,
    /// The remembered bits in rising order, each as twice its position plus its value. Positions
    /// count either sifted bits or pulses, from the start of the batch. Those two need no label,
    /// since fresh bits agree with either only by chance. A fingerprint of times has a layout of
    /// its own.
    pub marks: Vec<u32>,
}

impl ReplayFingerprint {
    /// Returns whether the two fingerprints agree at the first [`AGREEING`] positions that both
    /// have.
    pub(super) fn matches(&self, other: &Self) -> bool {
        let mut ours = 0;
        let mut theirs = 0;
        let mut agreeing = 0;
        while let (Some(a), Some(b)) = (self.marks.get(ours), other.marks.get(theirs)) {
            agreeing += usize::from(a == b);
            if a ^ b == 1 || agreeing == AGREEING {
                break;
            }
            ours += usize::from(a <= b);
            theirs += usize::from(b <= a);
        }
        agreeing == AGREEING
    }
}

/// Makes a block's fingerprints from its `test` bits, whose positions `mask` marks. The first
/// begins at the block's start, and each further one at the next batch that the previous one did
/// not reach.
pub(super) fn fingerprints(
    block: u64,
    mask: &Bits,
    test: &Bits,
    batch_starts: &[usize],
) -> Vec<ReplayFingerprint> {
    let wanted =
        (SHARED as u64 * mask.len() as u64 / test.len().max(1) as u64).min(MAX_MARKS as u64);
    let mut tested = mask.ones().zip(test.iter()).peekable();
    let mut found = Vec::new();
    let mut reached = 0;
    for &start in batch_starts {
        if start < reached || found.len() == MAX_FOR_BLOCK {
            continue;
        }
        while tested.next_if(|&(position, _)| position < start).is_some() {}
        let mark =
            |(position, bit): (usize, bool)| ((position - start) as u32) << 1 | u32::from(bit);
        let marks: Vec<u32> = tested.by_ref().take(wanted as usize).map(mark).collect();
        let Some(last) = marks.get(AGREEING - 1..).and_then(<[u32]>::last) else { break };
        reached = start + (last >> 1) as usize + 1;
        found.push(ReplayFingerprint { block, marks });
    }
    found
}
