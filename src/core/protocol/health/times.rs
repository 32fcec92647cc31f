//! Recognising time tags that were paired before, even if the recording is now cut at other points.
//!
//! A block is remembered by runs of Alice's times. They hold no bit, and dither moves them only a
//! little.

use super::fingerprint::ReplayFingerprint;
use crate::events::Events;

/// The first two words of a fingerprint of times, with which no fingerprint of bits can begin.
/// After them, each time takes two words.
const LABEL: [u32; 2] = [u32::MAX; 2];
const RUN: usize = 28;
/// A run recurs if this many of its times each match a different time in the batch. A match must be
/// within 1/64 of the mean gap, both of the run and of the batch at that position. Fresh times do
/// so with a probability of 2^-105, however dense either is.
const AGREEING: usize = 24;
const NEARNESS: u64 = 64;
/// A block's fingerprint has about this many runs, but at least the first and the last run of each
/// batch.
const RUNS: usize = 128;
const MAX_BATCHES: usize = 512;

/// The times of each of a block's batches.
pub(in crate::protocol) struct Times(Vec<Vec<u64>>);

/// Returns whether a fingerprint holds times, and not bits.
pub(super) fn is_of_times(known: &ReplayFingerprint) -> bool {
    known.marks.starts_with(&LABEL)
}

impl Times {
    pub(in crate::protocol) fn of(batches: &[Events]) -> Self {
        Self(batches.iter().map(|batch| batch.iter().map(|(time, _)| time).collect()).collect())
    }

    /// Returns whether a run of the `known` fingerprint recurs in one of the batches.
    pub(super) fn repeat(&self, known: &ReplayFingerprint) -> bool {
        let words = known.marks[LABEL.len()..].as_chunks().0.iter();
        let times: Vec<_> =
            words.map(|&[low, high]| u64::from(high) << 32 | u64::from(low)).collect();
        times.chunks_exact(RUN).any(|run| self.0.iter().any(|batch| holds(batch, run)))
    }

    /// Returns whether two of the batches overlap.
    pub(super) fn repeat_each_other(&self) -> bool {
        let others = |own| self.0.iter().enumerate().filter(move |(position, _)| *position != own);
        self.runs().any(|(own, run)| others(own).any(|(_, batch)| holds(batch, run)))
    }

    pub(super) fn fingerprint(&self, block: u64) -> ReplayFingerprint {
        let words = self
            .runs()
            .flat_map(|(_, run)| run)
            .flat_map(|&time| [time as u32, (time >> 32) as u32]);
        ReplayFingerprint { block, marks: LABEL.into_iter().chain(words).collect() }
    }

    /// Lists the runs that are remembered, each with the position of its batch in the block. They
    /// are spread evenly.
    fn runs(&self) -> impl Iterator<Item = (usize, &[u64])> {
        let steps = (RUNS / self.0.len().max(1)).max(1);
        let spread = self.0.iter().enumerate().step_by(self.0.len().div_ceil(MAX_BATCHES).max(1));
        spread.filter(|(_, batch)| batch.len() >= RUN).flat_map(move |(position, batch)| {
            (0..=steps)
                .map(move |step| (position, &batch[(batch.len() - RUN) * step / steps..][..RUN]))
        })
    }
}

fn holds(batch: &[u64], run: &[u64]) -> bool {
    let near_in_run = run[RUN - 1].saturating_sub(run[0]) / (NEARNESS * (RUN as u64 - 1));
    let is_near = |position: usize, time: u64| {
        let before = position.saturating_sub(1);
        let after = (position + 1).min(batch.len() - 1);
        let near_in_batch =
            (batch[after] - batch[before]) / (NEARNESS * (after - before).max(1) as u64);
        batch[position].abs_diff(time) <= near_in_run.min(near_in_batch)
    };
    // This is the first position in the batch that no time of the run has matched yet.
    let mut free = 0;
    let mut missing = 0;
    for &time in run {
        let next = batch.partition_point(|&own| own < time);
        let mut neighbours = next.saturating_sub(1).max(free)..(next + 1).min(batch.len());
        match neighbours.find(|&position| is_near(position, time)) {
            Some(position) => free = position + 1,
            None if missing == RUN - AGREEING => return false,
            None => missing += 1,
        }
    }
    true
}
