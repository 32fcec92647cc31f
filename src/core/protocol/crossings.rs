//! P2 for the time tags of entangled pairs: counting each receiver's cross clicks (F in
//! `docs/internals/detectors.md`) when the two receivers are at different sites.
//!
//! A cross click counts if its corridor holds the other side's isolated click in the same basis. Alice
//! finds the candidates from the times, and counts them once Bob has named their bases.

use super::{Abort, Role};
use crate::bits::Bits;
use crate::events::Basis;

#[derive(Default)]
pub(super) struct Crossings {
    /// Alice: the cross clicks that count if Bob's basis turns out to match.
    found: Vec<Crossing>,
    /// Alice: how many choices she made with hindsight while locking the clocks. Each costs key bits.
    pub(super) entries: u64,
    /// Bob: the packed bases that she asked for.
    pub(super) asked_bases: Vec<u8>,
}

/// A cross click of one side, and an isolated click of the other.
pub(super) struct Crossing {
    /// The side that had the cross click.
    pub(super) side: Role,
    pub(super) alices_basis: Basis,
    /// The position of Bob's click in `Matches.asked`.
    pub(super) bobs_position: usize,
}

impl Crossings {
    pub(super) fn add(&mut self, crossing: Crossing) {
        self.found.push(crossing);
    }

    /// Marks the clicks whose bases Alice needs, among all of Bob's `clicks`.
    pub(super) fn asked(&self, clicks: usize) -> Bits {
        let mut asked = Bits::zeros(clicks);
        self.indices().into_iter().for_each(|position| asked.flip(position));
        asked
    }

    /// Counts Alice's and Bob's cross clicks, from the bases that she [`Self::asked`] for. A click with two partners
    /// counts twice, which is safe.
    pub(super) fn count(&self, asked_bases: &[u8]) -> Result<[u64; 2], Abort> {
        let indices = self.indices();
        let bases = Bits::from_packed(asked_bases, indices.len())?;
        let mut counts = [0; 2];
        for crossing in &self.found {
            let rank = indices.partition_point(|&position| position < crossing.bobs_position);
            let is_same = bases.get(rank) == (crossing.alices_basis == Basis::X);
            counts[crossing.side.index()] += u64::from(is_same);
        }
        Ok(counts)
    }

    fn indices(&self) -> Vec<usize> {
        let mut indices: Vec<usize> =
            self.found.iter().map(|crossing| crossing.bobs_position).collect();
        indices.sort_unstable();
        indices.dedup();
        indices
    }
}
