//! P2 for time tags of entangled pairs: Bob names his times, and Alice says which have a partner.
//!
//! No basis is named until the pairs are fixed. Then pair k has the index k, and P2 goes on as for any events.

use super::block::Wire;
use super::health::Times;
use super::p2_sift::{counting_cross_clicks, without_cross_clicks};
use super::party::Party;
use super::{Abort, Reason, Recent, detections};
use crate::bits::Bits;
use crate::events::{Events, EventsError, Packer, Places};
use crate::proto;
use crate::timing::pairing::{self, NoLock};
use crate::timing::{Listed, ORIGIN};

/// Beyond any that a reader of tags lets through.
const MAX_TIME: u64 = 3 << 60;

/// Her events, waiting for Bob's times.
pub(super) struct Alice(pub(super) Vec<Events>);

/// His events, announced by their times alone, and how many of each batch were clicks in both arms.
pub(super) struct Bob(Vec<Events>, Vec<u64>);

impl Alice {
    /// Gives her events of the pairs, in Bob's batches.
    pub(super) fn pair(
        self,
        party: &mut Party,
        message: &proto::Times,
        recent: &Recent,
    ) -> Result<Vec<Events>, Abort> {
        let _step = tracing::debug_span!("P2 pair").entered();
        let (batches, crossed) = without_cross_clicks(self.0)?;
        let times =
            read_times(&message.gaps, &detections::counts(&party.plan, &message.cross_clicks)?)?;
        let starts: Vec<usize> = times
            .iter()
            .scan(0, |end, times| Some(std::mem::replace(end, *end + times.len())))
            .collect();
        let mut paired = Bits::zeros(times.iter().map(Vec::len).sum());
        let mut packers: Vec<_> = batches.iter().map(|_| Packer::new()).collect();
        let (mut lock, mut verdict, mut packed) = (recent.lock(), NoLock::TooFew, Ok(()));
        for run in runs(&batches, &times) {
            let alices = batches[run.clone()]
                .iter()
                .flat_map(Events::iter)
                .map(|(time, event)| (time as i64, event));
            let bobs = run.flat_map(|batch| {
                times[batch]
                    .iter()
                    .enumerate()
                    .map(move |(place, &time)| (time, (batch as u32, place as u32)))
            });
            let summary = pairing::pair(
                Listed(alices),
                Listed(bobs),
                lock,
                party.plan.settings.window,
                |meeting| {
                    if let (true, Ok(()), (batch, place)) = (meeting.is_pair, &packed, meeting.bobs)
                    {
                        let packer = &mut packers[batch as usize];
                        paired.flip(starts[batch as usize] + place as usize);
                        party.lates.push(meeting.late as i32);
                        packed = packer.push(packer.end(), meeting.alices);
                    }
                },
            );
            match summary {
                Ok(summary) => {
                    let mut clocks = proto::Clocks::from(&summary);
                    // The line was drawn back to the index 0, which lies before the time 0.
                    clocks.offset_ns += clocks.drift_ppm * 1e-9 * ORIGIN as f64;
                    (lock, party.report.clocks) = (summary.lock, Some(clocks))
                }
                Err(failure) => verdict = failure,
            }
        }
        packed.map_err(too_large)?;
        if party.report.clocks.is_none() {
            party
                .block
                .send(Wire::Matches(proto::Matches { paired: Vec::new(), has_no_lock: true }));
            return Err(Reason::NoLock.because(format!("{verdict}.")));
        }
        if let Some(block) = recent.admit_times(party.plan.block, &Times::of(&batches)) {
            party.block.send(Wire::Unhealthy(proto::Unhealthy {}));
            return Err(Reason::SourceHealth.because(format!(
                "Alice's time tags repeat some of block {block}. A tag may enter only one batch: cut recordings so that they do not overlap."
            )));
        }
        recent.keep_lock(lock);
        party
            .block
            .send(Wire::Matches(proto::Matches { paired: paired.to_packed(), has_no_lock: false }));
        let pairs: Vec<_> = packers.iter().map(Packer::end).collect();
        replan(party, &pairs, &message.cross_clicks);
        packers
            .into_iter()
            .zip(crossed)
            .map(|(packer, crossed)| finish(packer, crossed.len() as u64))
            .collect()
    }
}

impl Bob {
    pub(super) fn announce(party: &mut Party, batches: Vec<Events>) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P2 pair").entered();
        let (batches, cross_clicks) = counting_cross_clicks(party, batches)?;
        let mut gaps = Vec::new();
        batches.iter().for_each(|batch| batch.places().write_gaps(&mut gaps));
        party.block.send(Wire::Times(proto::Times { gaps, cross_clicks: cross_clicks.clone() }));
        Ok(Self(batches, cross_clicks))
    }

    /// Gives his events of the pairs.
    pub(super) fn keep(
        self,
        party: &mut Party,
        matches: &proto::Matches,
    ) -> Result<Vec<Events>, Abort> {
        let _step = tracing::debug_span!("P2 pair").entered();
        if matches.has_no_lock {
            return Err(Reason::NoLock.because(
                "Alice found no sure peak of coincidences with these tags; her report says why.",
            ));
        }
        let Self(batches, cross_clicks) = self;
        let paired = Bits::from_packed(
            &matches.paired,
            batches.iter().map(|batch| batch.shape().len).sum(),
        )?;
        let (mut paired, mut kept, mut pairs) = (paired.iter(), Vec::new(), Vec::new());
        for (place, batch) in batches.iter().enumerate() {
            let mut packer = Packer::new();
            let mut events = batch.iter().filter(|_| paired.next() == Some(true));
            events
                .try_for_each(|(_, event)| packer.push(packer.end(), event))
                .map_err(too_large)?;
            pairs.push(packer.end());
            kept.push(finish(packer, cross_clicks.get(place).copied().unwrap_or(0))?);
        }
        replan(party, &pairs, &cross_clicks);
        Ok(kept)
    }
}

fn read_times(mut gaps: &[u8], counts: &[usize]) -> Result<Vec<Vec<i64>>, Abort> {
    let mut of_batch = |&count: &usize| {
        let times: Vec<u64> = Places::of_gaps(&mut gaps, count)?.iter().collect();
        // They rise, so the last is the highest.
        let is_sound = times.last().is_none_or(|&last| last < MAX_TIME);
        is_sound.then(|| times.into_iter().map(u64::cast_signed).collect())
    };
    let times: Option<_> = counts.iter().map(&mut of_batch).collect();
    times
        .filter(|_| gaps.is_empty())
        .ok_or_else(|| Abort::malformed("its times are not of the agreed number"))
}

/// Batches are paired as one recording, but where either side's clock has begun anew.
fn runs(alices: &[Events], bobs: &[Vec<i64>]) -> Vec<std::ops::Range<usize>> {
    let (mut runs, mut ends) = (Vec::<std::ops::Range<usize>>::new(), [0; 2]);
    for (place, (alices, bobs)) in alices.iter().zip(bobs).enumerate() {
        let spans = [
            (alices.shape().len > 0).then(|| alices.first() as i64..alices.end() as i64),
            bobs.first().zip(bobs.last()).map(|(&first, &last)| first..last + 1),
        ];
        let goes_on = spans
            .iter()
            .zip(ends)
            .all(|(span, end)| span.as_ref().is_none_or(|span| span.start >= end));
        match runs.last_mut().filter(|_| goes_on) {
            Some(run) => run.end += 1,
            None => {
                runs.push(place..place + 1);
                ends = [0; 2];
            }
        }
        ends = [0, 1].map(|side| spans[side].as_ref().map_or(ends[side], |span| span.end));
    }
    runs
}

/// From now on, a batch is its pairs and Bob's clicks in both arms.
fn replan(party: &mut Party, pairs: &[u64], cross_clicks: &[u64]) {
    for (place, batch) in party.plan.batches.iter_mut().enumerate() {
        batch.bits = (pairs[place] + cross_clicks.get(place).unwrap_or(&0)) as usize;
    }
    party.report.detections = pairs.iter().sum();
}

/// Clicks in both arms follow the pairs, where sifting counts them.
fn finish(mut packer: Packer, crossed: u64) -> Result<Events, Abort> {
    packer.push_cross_clicks(crossed).and_then(|()| packer.finish(false, None)).map_err(too_large)
}

fn too_large(error: EventsError) -> Abort {
    Reason::TooShort.because(format!("The block cannot be paired: {error}."))
}
