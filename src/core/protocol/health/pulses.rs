//! Recognising pulses that Alice has sent before, whichever of them Bob detects this time.
//!
//! Only pulses of the test basis are compared. None of them can become a key bit, so she may refuse
//! before she discloses the test.

use zeroize::Zeroizing;

use super::fingerprint::{MAX_FOR_BLOCK, ReplayFingerprint};
use crate::events::{Basis, Event, Events};

/// A batch repeats a fingerprint if they agree at this many positions. Fresh bits do so with a
/// probability of 2^-96.
const AGREEING: usize = 96;
/// The number of test bits in a fingerprint of pulses. It is generous because, if the bits repeat
/// and the bases do not, only the test basis's share of them can be compared.
const MARKS: usize = 2048;

/// Alice's batches of pulses, and the first test bits of some of them.
pub(in crate::protocol) struct Pulses {
    batches: Vec<Events>,
    marks: PulseTestBits,
}

/// The first test bits of some batches. They are encoded as in a [`ReplayFingerprint`], with
/// positions that are offsets from the first pulse of the batch.
pub(in crate::protocol) struct PulseTestBits {
    key_basis: Basis,
    /// Each list of test bits, with the position of its batch in the block.
    lists: Vec<(usize, Zeroizing<Vec<u32>>)>,
}

impl PulseTestBits {
    pub(in crate::protocol) fn new(key_basis: Basis) -> Self {
        Self { key_basis, lists: Vec::new() }
    }

    /// Records the first test bits of a batch, given those of its pulses that Bob `detected` in the
    /// test basis. A list with gaps is skipped, since its first pulse says little about where the
    /// batch starts.
    pub(in crate::protocol) fn note(
        &mut self,
        position: usize,
        batch: &Events,
        detected: impl Iterator<Item = (u64, Event)>,
    ) {
        if !batch.is_gapless() || self.lists.len() == MAX_FOR_BLOCK {
            return;
        }
        let mut list = Zeroizing::new(Vec::with_capacity(MARKS));
        let tested = detected.filter(|(_, pulse)| pulse.basis() != self.key_basis).take(MARKS);
        list.extend(
            tested.map(|(index, pulse)| {
                ((index - batch.first()) as u32) << 1 | u32::from(pulse.bit())
            }),
        );
        if list.len() >= AGREEING {
            self.lists.push((position, list));
        }
    }
}

impl Pulses {
    pub(in crate::protocol) fn new(batches: Vec<Events>, marks: PulseTestBits) -> Self {
        Self { batches, marks }
    }

    pub(in crate::protocol) fn batches(&self) -> &[Events] {
        &self.batches
    }

    /// Returns whether one of the batches has the bits that an earlier block disclosed.
    pub(super) fn repeat(&self, known: &ReplayFingerprint) -> bool {
        self.batches.iter().any(|batch| self.agrees(batch, &known.marks))
    }

    /// Returns whether one batch has the test bits of another.
    pub(super) fn repeat_each_other(&self) -> bool {
        self.marks.lists.iter().any(|(own, marks)| {
            let mut batches = self.batches.iter().enumerate();
            batches.any(|(position, batch)| position != *own && self.agrees(batch, marks))
        })
    }

    /// Returns whether [`Self::fingerprints`] can replace the fingerprints of the sifted bits.
    pub(super) fn are_marked(&self) -> bool {
        !self.marks.lists.is_empty() && self.batches.iter().all(Events::is_gapless)
    }

    pub(super) fn fingerprints(&self, block: u64) -> impl Iterator<Item = ReplayFingerprint> + '_ {
        self.marks
            .lists
            .iter()
            .map(move |(_, marks)| ReplayFingerprint { block, marks: marks.to_vec() })
    }

    fn agrees(&self, batch: &Events, marks: &[u32]) -> bool {
        if !batch.is_gapless() {
            return false;
        }
        let mut finder = batch.finder();
        let agreeing = (marks.iter())
            .map_while(|mark| Some((finder.find(batch.first() + u64::from(mark >> 1))?, mark & 1)))
            .filter(|(pulse, _)| pulse.basis() != self.marks.key_basis)
            .take_while(|&(pulse, bit)| u32::from(pulse.bit()) == bit);
        agreeing.take(AGREEING).count() == AGREEING
    }
}
