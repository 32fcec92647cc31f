//! The first test bits of a batch, by which it is known if it comes again.

use crate::bits::Bits;

pub(super) const MAX_FOR_BLOCK: usize = 8;
/// Fresh bits agree in this many places with probability 2^-77.
const AGREEING: usize = 77;
/// A fingerprint is long enough to share this many places with another test of the same density.
const SHARED: usize = 256;
const MAX_MARKS: usize = 1 << 16;

/// The first test bits from the start of a batch on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fingerprint {
    pub block: u64,
    /// Twice the place, plus the bit; rising. Places count sifted bits, or pulses. The kinds need no
    /// label, since fresh bits agree with either only by chance.
    pub marks: Vec<u32>,
}

impl Fingerprint {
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

/// One from the block's start, and each further one from the next batch that the last did not reach.
pub(super) fn fingerprints(
    block: u64,
    mask: &Bits,
    test: &Bits,
    batch_starts: &[usize],
) -> Vec<Fingerprint> {
    let wanted =
        (SHARED as u64 * mask.len() as u64 / test.len().max(1) as u64).min(MAX_MARKS as u64);
    let mut tested = mask.ones().zip(test.iter()).peekable();
    let mut found = Vec::new();
    let mut reached = 0;
    for &start in batch_starts {
        if start < reached || found.len() == MAX_FOR_BLOCK {
            continue;
        }
        while tested.next_if(|&(place, _)| place < start).is_some() {}
        let mark = |(place, bit): (usize, bool)| ((place - start) as u32) << 1 | u32::from(bit);
        let marks: Vec<u32> = tested.by_ref().take(wanted as usize).map(mark).collect();
        let Some(last) = marks.get(AGREEING - 1..).and_then(<[u32]>::last) else { break };
        reached = start + (last >> 1) as usize + 1;
        found.push(Fingerprint { block, marks });
    }
    found
}
