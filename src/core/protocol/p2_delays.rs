//! The end of P2 for time tags: whether the times tell any two detectors apart.
//!
//! It reads bits only of the pairs whose bases differ, which make no key.

use super::Abort;
use super::block::Wire;
use super::party::Party;
use crate::bits::Bits;
use crate::proto;
use crate::timing::{Skew, Unequal, check_jitter};

/// Alice's detector in each of those pairs, and how late Bob's event was; and the other pairs by basis.
pub(super) struct Spare {
    differing: Vec<(u8, i32)>,
    skew: Box<Skew>,
    /// Under the rule for detector memory: the standard deviation of each side's dither.
    dithers: Option<[u64; 2]>,
}

impl Spare {
    pub(super) fn of(
        lates: &[i32],
        bits: &Bits,
        bases: &Bits,
        differing: &Bits,
        dithers: Option<[u64; 2]>,
    ) -> Self {
        let mut spare = Vec::new();
        let mut skew = Box::<Skew>::default();
        for (place, &late) in lates.iter().enumerate().take(differing.len()) {
            let first = 2 * u8::from(bases.get(place));
            match differing.get(place) {
                true => spare.push((first + u8::from(bits.get(place)), late)),
                false => skew.add(first.into(), first.into(), late.into()),
            }
        }
        Self { differing: spare, skew, dithers }
    }

    pub(super) fn judge(self, party: &mut Party, bobs: &proto::Spare) -> Result<(), Abort> {
        let Self { differing: spare, mut skew, dithers } = self;
        let bobs = Bits::from_packed(&bobs.bits, spare.len())?;
        for ((detector, late), bit) in spare.into_iter().zip(bobs.iter()) {
            skew.add(detector.into(), usize::from(!detector & 2) + usize::from(bit), late.into());
        }
        let describe = |Unequal { groups, gap_ps }| proto::Delays { groups: groups as u32, gap_ps };
        let verdict = skew.worst().map(describe).unwrap_or_default();
        note(party, verdict);
        party.findings.note(dithers.and_then(|dithers| check_jitter(skew.variance(), dithers)));
        party.block.send(Wire::Delays(verdict));
        Ok(())
    }
}

pub(super) fn note(party: &mut Party, proto::Delays { groups, gap_ps }: proto::Delays) {
    party
        .findings
        .note((gap_ps > 0).then(|| Unequal { groups: groups as usize, gap_ps }.finding()));
}
