//! Recognising a recent block by its test bits, or by its heads.
//!
//! Two tests of the same bits share some places, and agree there. Alice compares before she discloses
//! the new test, because its other places are key bits of the earlier block.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::fingerprint::{Fingerprint, fingerprints};
use super::heads::Starts;
use super::pulses::Pulses;
use crate::bits::Bits;

pub(crate) const MAX_FINGERPRINTS: usize = 256;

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
        memory.add(own);
        None
    }

    /// As [`Self::admit`], for a block that has no test and sets up to `most` bits aside as heads.
    pub(in crate::protocol) fn admit_heads(
        &self,
        block: u64,
        starts: &Starts,
        most: usize,
    ) -> Option<u64> {
        let (own, repeats_itself) = starts.fingerprints(block, most);
        let mut memory = self.memory();
        let repeated = (starts.repeated_head(memory.known.iter()))
            .or_else(|| {
                memory
                    .known
                    .iter()
                    .find(|known| starts.repeats_test(known))
                    .map(|known| known.block)
            })
            .or(repeats_itself.then_some(block));
        if repeated.is_none() {
            memory.add(own);
        }
        repeated
    }

    /// The block whose head a batch begins with. A link may go back from `whole` to `sample`.
    pub(in crate::protocol) fn repeated_head(&self, starts: &Starts) -> Option<u64> {
        starts.repeated_head(self.memory().known.iter())
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Memory {
    fn add(&mut self, fingerprints: Vec<Fingerprint>) {
        self.unsaved.extend_from_slice(&fingerprints);
        self.known.extend(fingerprints);
        let surplus = self.known.len().saturating_sub(MAX_FINGERPRINTS);
        self.known.drain(..surplus);
    }
}
