//! For P2 of entangled time tags: counting F between two sites.
//!
//! A cross click counts if its corridor holds the other side's isolated click in the same basis. Alice
//! finds the candidates from the times, and counts them once Bob has named their bases.

use super::{Abort, Role};
use crate::bits::Bits;
use crate::events::Basis;

#[derive(Default)]
pub(super) struct Crossings {
    /// Alice: the candidates.
    found: Vec<Crossing>,
    /// Alice: the entries that her locks cost.
    pub(super) entries: u64,
    /// Bob: the packed bases that she asked for.
    pub(super) asked_bases: Vec<u8>,
}

/// A cross click of one side, and an isolated click of the other.
pub(super) struct Crossing {
    /// Whose the cross click is.
    pub(super) side: Role,
    pub(super) alices_basis: Basis,
    /// The place of Bob's click in `Matches.asked`.
    pub(super) bobs_place: usize,
}

impl Crossings {
    pub(super) fn add(&mut self, crossing: Crossing) {
        self.found.push(crossing);
    }

    /// Marks those of Bob's so many `clicks` whose bases are needed.
    pub(super) fn asked(&self, clicks: usize) -> Bits {
        let mut asked = Bits::zeros(clicks);
        self.places().into_iter().for_each(|place| asked.flip(place));
        asked
    }

    /// Alice's and Bob's F, from the bases that she [`Self::asked`] for. A click that has two partners
    /// counts twice, which is safe.
    pub(super) fn count(&self, asked_bases: &[u8]) -> Result<[u64; 2], Abort> {
        let places = self.places();
        let bases = Bits::from_packed(asked_bases, places.len())?;
        let mut counts = [0; 2];
        for crossing in &self.found {
            let rank = places.partition_point(|&place| place < crossing.bobs_place);
            let is_same = bases.get(rank) == (crossing.alices_basis == Basis::X);
            counts[crossing.side.index()] += u64::from(is_same);
        }
        Ok(counts)
    }

    fn places(&self) -> Vec<usize> {
        let mut places: Vec<usize> =
            self.found.iter().map(|crossing| crossing.bobs_place).collect();
        places.sort_unstable();
        places.dedup();
        places
    }
}
