//! What a block under the `whole` estimate has counted so far. All of it is public.

use super::levels::Levels;
use super::{Abort, Report};
use crate::bits::Bits;
use crate::length::whole::{Counts, pooled};
use crate::proto;

#[derive(Default)]
pub(super) struct Whole {
    /// Its errors are 0 until P5 has passed.
    pub(super) counts: Counts,
    /// Of the key bits, if P2 sifted and no B step has mixed them.
    pub(super) bases: Option<Bits>,
    /// The sizes of Bob's probes.
    pub(super) probes: Vec<usize>,
}

impl Whole {
    pub(super) fn count_bits(&mut self, key_bits: usize, levels: &Levels) {
        self.counts.has_bases = self.bases.is_some();
        self.counts.bits = match &self.bases {
            None => Counts::sifted(key_bits as u64, 0).bits,
            Some(bases) => {
                levels.cells(bases, Some(bases)).map(|row| row.map(|[zeros, ones]| zeros + ones))
            }
        };
    }

    /// Bob: the errors of basis X at each of so many `intensities`, for his verdict.
    pub(super) fn x_errors(&self, errors: &Bits, levels: &Levels, intensities: usize) -> Vec<u64> {
        let Some(bases) = &self.bases else { return Vec::new() };
        levels.cells(errors, Some(bases))[1][..intensities].iter().map(|[_, ones]| *ones).collect()
    }

    /// Takes in the errors of a verdict that says that the bits are equal.
    pub(super) fn count_errors(
        &mut self,
        verdict: &proto::Verdict,
        intensities: usize,
    ) -> Result<(), Abort> {
        let mut counts = self.counts;
        let all =
            if intensities > 1 { &verdict.by_intensity[..] } else { &[verdict.corrected_errors] };
        let mut fits = all.len() == intensities
            && verdict.x_errors.len() == if self.bases.is_some() { intensities } else { 0 };
        if let Some(dropped) = counts.dropped_pairs {
            fits &= verdict.corrected_errors <= counts.hashed().0;
            counts = Counts::paired(counts.all_bits(), dropped, verdict.corrected_errors);
        } else {
            for (level, &errors) in all.iter().enumerate().take(intensities) {
                let in_x = verdict.x_errors.get(level).copied().unwrap_or(0);
                let in_z = errors.wrapping_sub(in_x);
                fits &= in_x <= counts.bits[1][level].min(errors) && in_z <= counts.bits[0][level];
                counts.errors[0][level] = in_z;
                counts.errors[1][level] = in_x;
            }
        }
        if !fits {
            return Err(Abort::malformed("its counts of errors do not fit the key bits"));
        }
        self.counts = counts;
        Ok(())
    }

    /// Writes the counts into a report of a block under `whole`.
    pub(super) fn describe(&self, report: &mut Report) {
        let (Some(whole), counts) = (&mut report.whole, &self.counts) else { return };
        let intensities = report.decoy.as_ref().map_or(1, |decoy| decoy.intensities.len());
        let listed = |list: [u64; 3]| list[..intensities].to_vec();
        if counts.has_bases {
            whole.x_bits = listed(counts.bits[1]);
            whole.x_errors = listed(counts.errors[1]);
        }
        if !whole.cross_clicks.is_empty() {
            whole.cross_clicks = counts.cross_clicks.into();
        }
        if let Some(receivers) = counts.memory {
            let receivers = receivers.map(Option::unwrap_or_default);
            whole.clicks = receivers.map(|receiver| receiver.clicks).into();
            whole.isolated_clicks = receivers.map(|receiver| receiver.isolated).into();
            whole.stretches = receivers.map(|receiver| receiver.stretches).into();
        }
        whole.hindsight_bits = counts.hindsight_bits;
        whole.dropped_pairs = counts.dropped_pairs;
        if let Some(decoy) = &mut report.decoy {
            decoy.key_detections = listed(pooled(counts.bits));
            decoy.key_errors = listed(pooled(counts.errors));
        }
    }
}
