//! The end of P2 for time tags: whether the times tell any two detectors apart.
//!
//! It reads bits only of the pairs whose bases differ, which make no key.

use super::Abort;
use super::channel::Wire;
use super::party::Party;
use crate::bits::Bits;
use crate::proto;
use crate::timing::{Skew, Unequal, check_jitter};

/// What Alice keeps for the test until Bob sends his bits of the pairs whose bases differ.
pub(super) struct DelayTest {
    /// For each such pair, her detector and the time difference.
    differing: Vec<(u8, i32)>,
    /// The time differences so far, by detector. The sifted pairs enter it only by their basis.
    skew: Box<Skew>,
    /// Under the rule for detector memory: the standard deviation of each side's dither.
    dithers: Option<[u64; 2]>,
}

impl DelayTest {
    pub(super) fn of(
        time_differences: &[i32],
        bits: &Bits,
        bases: &Bits,
        differing: &Bits,
        dithers: Option<[u64; 2]>,
    ) -> Self {
        let mut spare = Vec::new();
        let mut skew = Box::<Skew>::default();
        for (position, &time_difference) in
            time_differences.iter().enumerate().take(differing.len())
        {
            let first = 2 * u8::from(bases.get(position));
            match differing.get(position) {
                true => spare.push((first + u8::from(bits.get(position)), time_difference)),
                false => skew.add(first.into(), first.into(), time_difference.into()),
            }
        }
        Self { differing: spare, skew, dithers }
    }

    pub(super) fn check(self, party: &mut Party, bobs: &proto::Spare) -> Result<(), Abort> {
        let Self { differing: spare, mut skew, dithers } = self;
        let bobs = Bits::from_packed(&bobs.bits, spare.len())?;
        for ((detector, time_difference), bit) in spare.into_iter().zip(bobs.iter()) {
            skew.add(
                detector.into(),
                usize::from(!detector & 2) + usize::from(bit),
                time_difference.into(),
            );
        }
        let describe = |Unequal { groups, gap_ps }| proto::Delays { groups: groups as u32, gap_ps };
        let verdict = skew.worst().map(describe).unwrap_or_default();
        note(party, verdict);
        party.findings.note(dithers.and_then(|dithers| check_jitter(skew.variance(), dithers)));
        party.channel.send(Wire::Delays(verdict));
        Ok(())
    }
}

pub(super) fn note(party: &mut Party, proto::Delays { groups, gap_ps }: proto::Delays) {
    party
        .findings
        .note((gap_ps > 0).then(|| Unequal { groups: groups as usize, gap_ps }.finding()));
}
