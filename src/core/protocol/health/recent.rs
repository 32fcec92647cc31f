//! Recognising a recent block by its test bits, its prefix fingerprints or its times.
//!
//! Two samples of the same bits share some positions, and agree there. Alice compares them before
//! she discloses the new sample, because its other positions are key bits of the earlier block.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::fingerprint::{ReplayFingerprint, fingerprints};
use super::prefixes::{BatchStarts, MAX_PREFIXES, PREFIX_BITS, pulses_repeat_test};
use super::pulses::{self, HEAD_PULSES, Pulses};
use super::times::{Times, is_of_times};
use crate::bits::Bits;
use crate::events::{Events, Loops};
use crate::protocol::Settings;
use crate::timing::pairing::Lock;

/// The number of replay fingerprints that a link keeps.
pub const MAX_FINGERPRINTS: usize = 256;

/// A link's latest replay fingerprints. Its blocks in flight share them, so that they are compared
/// with each other too.
#[derive(Default)]
pub struct Recent {
    state: Mutex<State>,
    /// The search for a loop in Alice's pulses. It is not kept in the store.
    loops: Mutex<Loops>,
}

#[derive(Default)]
struct State {
    known: VecDeque<ReplayFingerprint>,
    unsaved: Vec<ReplayFingerprint>,
    /// With time tags, the number of the last batch that was paired, and the lock of the clocks at
    /// its end. It is not kept in the store.
    lock: Option<(u64, Lock)>,
}

impl Recent {
    /// Starts from the fingerprints in the store, oldest first.
    pub fn new(known: Vec<ReplayFingerprint>) -> Self {
        let state = Mutex::new(State { known: known.into(), ..State::default() });
        Self { state, ..Self::default() }
    }

    /// Takes the fingerprints that were added since the last call. They must be durably stored
    /// before their test bits are sent.
    pub fn take_unsaved(&self) -> Vec<ReplayFingerprint> {
        std::mem::take(&mut self.state().unsaved)
    }

    /// Checks a block's sample against the fingerprints. Returns the number of the block that it
    /// repeats, which may be its own. If it repeats none, its fingerprints are remembered.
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
        let mut state = self.state();
        let repeated = |known: &&ReplayFingerprint| {
            own.iter().any(|own| own.matches(known)) || pulses.is_some_and(|all| all.repeat(known))
        };
        if let Some(known) = state.of_bits().find(repeated) {
            return Some(known.block);
        }
        if let Some(pulses) = pulses {
            if pulses.are_marked() {
                own.clear();
            }
            own.extend(pulses.fingerprints(block));
        }
        state.add(own);
        None
    }

    /// Does what [`Self::admit`] does, for a block that has no sample and sets up to `most` bits
    /// aside as prefix fingerprints.
    pub(in crate::protocol) fn admit_prefixes(
        &self,
        block: u64,
        starts: &BatchStarts,
        most: usize,
    ) -> Option<u64> {
        let (own, repeats_itself) = starts.fingerprints(block, most);
        let mut state = self.state();
        let repeated = (starts.repeated_prefix(state.of_bits()))
            .or_else(|| {
                state.of_bits().find(|known| starts.repeats_test(known)).map(|known| known.block)
            })
            .or(repeats_itself.then_some(block));
        if repeated.is_none() {
            state.add(own);
        }
        repeated
    }

    /// Returns the number of a block with whose prefix fingerprint one of these batches begins. A
    /// block with a sample needs this check too, since a link may go back from `whole` to `sample`.
    pub(in crate::protocol) fn repeated_prefix(&self, starts: &BatchStarts) -> Option<u64> {
        starts.repeated_prefix(self.state().of_bits())
    }

    /// Returns the number of a block whose test bits the batch at this `position` repeats, among the
    /// fingerprints that reach past a batch's head. Version 0.1.0 stored such fingerprints, and they
    /// can be compared only while the batch is whole.
    pub(in crate::protocol) fn repeated_beyond_head(
        &self,
        batch: &Events,
        position: usize,
        settings: &Settings,
    ) -> Option<u64> {
        let reaches_beyond = |known: &&ReplayFingerprint| {
            known.marks.last().is_some_and(|last| *last as usize >> 1 >= HEAD_PULSES)
        };
        let is_repeated = |known: &&ReplayFingerprint| match settings.is_whole() {
            true => position < MAX_PREFIXES && pulses_repeat_test(batch, known),
            false => batch.is_gapless() && pulses::agrees(batch, &known.marks, settings.key_basis),
        };
        self.state().of_bits().filter(reaches_beyond).find(is_repeated).map(|known| known.block)
    }

    /// Returns whether a `batch` of Alice's pulses is a part of a loop.
    pub(in crate::protocol) fn is_in_a_loop(&self, batch: &Events) -> bool {
        self.loops.lock().unwrap_or_else(PoisonError::into_inner).read_batch(batch)
    }

    /// Does what [`Self::admit`] does, for the times of Alice's time tags.
    pub(in crate::protocol) fn admit_times(&self, block: u64, times: &Times) -> Option<u64> {
        let itself = times.repeat_each_other().then_some(block);
        let mut state = self.state();
        // A refused block adds no fingerprint, so without an age limit one could refuse a link's
        // blocks for ever.
        let is_recent = |known: &ReplayFingerprint| {
            block.saturating_sub(known.block) <= MAX_FINGERPRINTS as u64
        };
        let mut known = state.known.iter().filter(|known| is_of_times(known) && is_recent(known));
        let repeated = known.find(|known| times.repeat(known)).map(|known| known.block).or(itself);
        if repeated.is_none() {
            state.add(vec![times.fingerprint(block)]);
        }
        repeated
    }

    /// Returns the latest lock of the clocks, for a block that begins with this `batch`.
    pub(in crate::protocol) fn lock_for(&self, batch: u64) -> Option<Lock> {
        let (last, lock) = self.state().lock?;
        Some(if last + 1 == batch { lock } else { lock.after_a_gap() })
    }

    pub(in crate::protocol) fn keep_lock(&self, last_batch: u64, lock: Option<Lock>) {
        self.state().lock = lock.map(|lock| (last_batch, lock));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns how many of the first pulses the comparisons need of the batch at this `position`.
pub(in crate::protocol) fn head_pulses(position: usize, settings: &Settings) -> usize {
    if settings.is_whole() && position >= MAX_PREFIXES { PREFIX_BITS } else { HEAD_PULSES }
}

impl State {
    fn of_bits(&self) -> impl Iterator<Item = &ReplayFingerprint> {
        self.known.iter().filter(|known| !is_of_times(known))
    }

    fn add(&mut self, fingerprints: Vec<ReplayFingerprint>) {
        self.unsaved.extend_from_slice(&fingerprints);
        self.known.extend(fingerprints);
        let surplus = self.known.len().saturating_sub(MAX_FINGERPRINTS);
        self.known.drain(..surplus);
    }
}
