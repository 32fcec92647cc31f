//! Recognising a recent block by its test bits alone.
//!
//! Two tests of the same bits share some places, and agree there. Alice compares before she discloses
//! the new test, because its other places are key bits of the earlier block.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Pulses;
use crate::bits::Bits;

pub(crate) const MAX_FINGERPRINTS: usize = 256;

pub(super) const MAX_FOR_BLOCK: usize = 8;
/// Fresh bits agree in this many places with probability 2^-77.
const AGREEING: usize = 77;
/// A fingerprint is long enough to share this many places with another test of the same density.
const SHARED: usize = 256;
const MAX_MARKS: usize = 1 << 16;

/// The first test bits from the start of a batch on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub(crate) block: u64,
    /// Twice the place, plus the bit; rising. Places count sifted bits, or pulses. The kinds need no
    /// label, since fresh bits agree with either only by chance.
    pub(crate) marks: Vec<u32>,
}

/// A link's latest fingerprints. Its blocks in flight share them, so that they see each other.
#[derive(Default)]
pub(crate) struct Recent(Mutex<Memory>);

#[derive(Default)]
struct Memory {
    known: VecDeque<Fingerprint>,
    unsaved: Vec<Fingerprint>,
}

impl Recent {
    /// From stored fingerprints, oldest first.
    pub(crate) fn new(known: Vec<Fingerprint>) -> Self {
        Self(Mutex::new(Memory { known: known.into(), unsaved: Vec::new() }))
    }

    /// Those added since the last call. They must be durable before their test bits are sent.
    pub(crate) fn take_unsaved(&self) -> Vec<Fingerprint> {
        std::mem::take(&mut self.memory().unsaved)
    }

    /// Gives the block that this one repeats, which may be itself, or else remembers it.
    pub(in crate::protocol) fn admit(
        &self,
        block: u64,
        mask: &Bits,
        test: &Bits,
        batch_starts: &[usize],
        pulses: Option<&Pulses>,
    ) -> Option<u64> {
        if pulses.is_some_and(Pulses::repeat_each_other) {
            return Some(block);
        }
        let mut own = fingerprints(block, mask, test, batch_starts);
        let mut memory = self.memory();
        let repeated = |known: &&Fingerprint| {
            own.iter().any(|own| own.matches(known)) || pulses.is_some_and(|all| all.repeat(known))
        };
        if let Some(known) = memory.known.iter().find(repeated) {
            return Some(known.block);
        }
        if let Some(pulses) = pulses {
            if pulses.are_marked() {
                own.clear();
            }
            own.extend(pulses.fingerprints(block));
        }
        memory.unsaved.extend_from_slice(&own);
        memory.known.extend(own);
        let surplus = memory.known.len().saturating_sub(MAX_FINGERPRINTS);
        memory.known.drain(..surplus);
        None
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Fingerprint {
    fn matches(&self, other: &Self) -> bool {
        let (mut ours, mut theirs, mut agreeing) = (0, 0, 0);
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
fn fingerprints(block: u64, mask: &Bits, test: &Bits, batch_starts: &[usize]) -> Vec<Fingerprint> {
    let wanted =
        (SHARED as u64 * mask.len() as u64 / test.len().max(1) as u64).min(MAX_MARKS as u64);
    let mut tested = mask.ones().zip(test.iter()).peekable();
    let (mut found, mut reached) = (Vec::new(), 0);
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
