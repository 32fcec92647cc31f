//! Recognising pulses that Alice has sent before, whichever of them Bob detects this time.
//!
//! Only pulses of the test basis are compared. None of them can become a key bit, so she may refuse
//! before she discloses the test.

use zeroize::Zeroizing;

use super::fingerprint::{MAX_FOR_BLOCK, ReplayFingerprint};
use crate::events::{Basis, Events, Excerpt};

/// A fingerprint of pulses lies within this many at the start of its batch.
pub(super) const HEAD_PULSES: usize = 1 << 16;
/// A batch repeats a fingerprint if they agree at this many positions. Fresh bits do so with a
/// probability of 2^-96.
const AGREEING: usize = 96;
/// The number of test bits in a fingerprint of pulses. It is generous because, if the bits repeat
/// and the bases do not, only the test basis's share of them can be compared.
const MARKS: usize = 2048;

/// The starts of a block's batches, and the first test bits of some of them.
pub(in crate::protocol) struct Pulses<'a> {
    batches: &'a [Excerpt],
    key_basis: Basis,
    /// Each list of test bits, with the position of its batch in the block. They are encoded as in a
    /// [`ReplayFingerprint`], with positions that are offsets from the first pulse of the batch.
    lists: Vec<(usize, Zeroizing<Vec<u32>>)>,
}

impl<'a> Pulses<'a> {
    /// Lists the first test bits of the first batches. A list with gaps is skipped, since its first
    /// pulse says little about where the batch starts.
    pub(in crate::protocol) fn new(batches: &'a [Excerpt], key_basis: Basis) -> Self {
        let test_bits = |head: &Events| {
            let tested =
                head.iter().take(HEAD_PULSES).filter(|(_, pulse)| pulse.basis() != key_basis);
            let mut list = Zeroizing::new(Vec::with_capacity(MARKS));
            list.extend(tested.take(MARKS).map(|(index, pulse)| {
                ((index - head.first()) as u32) << 1 | u32::from(pulse.bit())
            }));
            list
        };
        let gapless = batches.iter().enumerate().filter(|(_, batch)| batch.is_gapless());
        let lists = gapless.map(|(position, batch)| (position, test_bits(&batch.head)));
        let lists = lists.filter(|(_, list)| list.len() >= AGREEING).take(MAX_FOR_BLOCK).collect();
        Self { batches, key_basis, lists }
    }

    /// Returns whether one of the batches has the test bits of an earlier block.
    pub(super) fn repeat(&self, known: &ReplayFingerprint) -> bool {
        self.batches.iter().any(|batch| self.agrees(batch, &known.marks))
    }

    /// Returns whether one batch has the test bits of another.
    pub(super) fn repeat_each_other(&self) -> bool {
        self.lists.iter().any(|(own, marks)| {
            let mut batches = self.batches.iter().enumerate();
            batches.any(|(position, batch)| position != *own && self.agrees(batch, marks))
        })
    }

    /// Returns whether [`Self::fingerprints`] can replace the fingerprints of the sifted bits.
    pub(super) fn are_marked(&self) -> bool {
        !self.lists.is_empty() && self.batches.iter().all(Excerpt::is_gapless)
    }

    pub(super) fn fingerprints(&self, block: u64) -> impl Iterator<Item = ReplayFingerprint> + '_ {
        self.lists.iter().map(move |(_, marks)| ReplayFingerprint { block, marks: marks.to_vec() })
    }

    fn agrees(&self, batch: &Excerpt, marks: &[u32]) -> bool {
        batch.is_gapless() && agrees(&batch.head, marks, self.key_basis)
    }
}

/// Returns whether `pulses`, which have no gap, agree with the first `marks` at which they are in the
/// test basis.
pub(super) fn agrees(pulses: &Events, marks: &[u32], key_basis: Basis) -> bool {
    let mut finder = pulses.finder();
    let agreeing = (marks.iter())
        .map_while(|mark| Some((finder.find(pulses.first() + u64::from(mark >> 1))?, mark & 1)))
        .filter(|(pulse, _)| pulse.basis() != key_basis)
        .take_while(|&(pulse, bit)| u32::from(pulse.bit()) == bit);
    agreeing.take(AGREEING).count() == AGREEING
}
