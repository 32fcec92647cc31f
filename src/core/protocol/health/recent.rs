//! Recognising a recent block by its test bits, its heads or its times.
//!
//! Two tests of the same bits share some places, and agree there. Alice compares before she discloses
//! the new test, because its other places are key bits of the earlier block.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::fingerprint::{Fingerprint, fingerprints};
use super::heads::Starts;
use super::pulses::Pulses;
use super::times::{Times, is_of_times};
use crate::bits::Bits;
use crate::timing::pairing::Lock;

pub const MAX_FINGERPRINTS: usize = 256;

/// A link's latest fingerprints. Its blocks in flight share them, so that they see each other.
#[derive(Default)]
pub struct Recent(Mutex<Memory>);

#[derive(Default)]
struct Memory {
    known: VecDeque<Fingerprint>,
    unsaved: Vec<Fingerprint>,
    /// With time tags, the last batch that was paired, and how the clocks stood at its end. It is not stored.
    lock: Option<(u64, Lock)>,
}

impl Recent {
    /// From stored fingerprints, oldest first.
    pub fn new(known: Vec<Fingerprint>) -> Self {
        Self(Mutex::new(Memory { known: known.into(), ..Memory::default() }))
    }

    /// Those added since the last call. They must be durable before their test bits are sent.
    pub fn take_unsaved(&self) -> Vec<Fingerprint> {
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
        if let Some(known) = memory.of_bits().find(repeated) {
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
        let repeated = (starts.repeated_head(memory.of_bits()))
            .or_else(|| {
                memory.of_bits().find(|known| starts.repeats_test(known)).map(|known| known.block)
            })
            .or(repeats_itself.then_some(block));
        if repeated.is_none() {
            memory.add(own);
        }
        repeated
    }

    /// The block whose head a batch begins with. A link may go back from `whole` to `sample`.
    pub(in crate::protocol) fn repeated_head(&self, starts: &Starts) -> Option<u64> {
        starts.repeated_head(self.memory().of_bits())
    }

    /// As [`Self::admit`], for Alice's time tags.
    pub(in crate::protocol) fn admit_times(&self, block: u64, times: &Times) -> Option<u64> {
        let itself = times.repeat_each_other().then_some(block);
        let mut memory = self.memory();
        // A refused block adds no fingerprint, so without an age limit one could refuse a link's blocks for ever.
        let is_recent =
            |known: &Fingerprint| block.saturating_sub(known.block) <= MAX_FINGERPRINTS as u64;
        let mut known = memory.known.iter().filter(|known| is_of_times(known) && is_recent(known));
        let repeated = known.find(|known| times.repeat(known)).map(|known| known.block).or(itself);
        if repeated.is_none() {
            memory.add(vec![times.fingerprint(block)]);
        }
        repeated
    }

    /// The latest lock, for a block that begins with this `batch`.
    pub(in crate::protocol) fn lock_for(&self, batch: u64) -> Option<Lock> {
        let (last, lock) = self.memory().lock?;
        Some(if last + 1 == batch { lock } else { lock.after_a_gap() })
    }

    pub(in crate::protocol) fn keep_lock(&self, last_batch: u64, lock: Option<Lock>) {
        self.memory().lock = lock.map(|lock| (last_batch, lock));
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Memory {
    fn of_bits(&self) -> impl Iterator<Item = &Fingerprint> {
        self.known.iter().filter(|known| !is_of_times(known))
    }

    fn add(&mut self, fingerprints: Vec<Fingerprint>) {
        self.unsaved.extend_from_slice(&fingerprints);
        self.known.extend(fingerprints);
        let surplus = self.known.len().saturating_sub(MAX_FINGERPRINTS);
        self.known.drain(..surplus);
    }
}
