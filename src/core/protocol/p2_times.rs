//! P2 for time tags of entangled pairs: Bob names his times, and Alice says which have a partner.
//!
//! No basis is named until the pairs are fixed. Then pair k has the index k, and P2 goes on as for any events.

use std::ops::Range;

use super::channel::Wire;
use super::crossings::Crossing;
use super::health::Times;
use super::party::Party;
use super::{Abort, Reason, Recent, Role, detections};
use crate::bits::Bits;
use crate::events::{Basis, Event, Events, EventsError, Packer, PulseIndices};
use crate::proto;
use crate::timing::pairing::{self, Label, NearbyEvents, NoLock};
use crate::timing::{Listed, ORIGIN, SECOND};

/// A time in picoseconds that is later than any which a reader of time tags lets through.
const MAX_TIME: u64 = 3 << 60;
/// A guard time in picoseconds that is longer than any which the settings can give.
const MAX_GUARD: u64 = 1 << 40;

/// Alice holds her events, and waits for Bob's times.
pub(super) struct Alice(pub(super) Vec<Events>);

/// Bob has announced only the times of his events. He also holds the number of cross clicks in each batch.
pub(super) struct Bob(Vec<Events>, Vec<u64>);

/// Bob's times, by batch.
struct BobsTimes {
    ordinary: Vec<Vec<i64>>,
    /// These are empty unless the rule for detector memory holds.
    crossed: Vec<Vec<i64>>,
}

#[derive(Clone, Copy)]
struct AlicesClick {
    batch: u32,
    event: Event,
}

#[derive(Clone, Copy)]
struct BobsClick {
    batch: u32,
    /// Its position in `Matches.asked`. An ordinary click has the same position in `Matches.paired`.
    position: u32,
    is_cross_click: bool,
}

impl Label for AlicesClick {
    fn is_cross_click(self) -> bool {
        is_cross_click(self.event)
    }
}

impl Label for BobsClick {
    fn is_cross_click(self) -> bool {
        self.is_cross_click
    }
}

impl Alice {
    /// Finds the coincidences, and gives her events of them, sorted into Bob's batches.
    pub(super) fn pair(
        self,
        party: &mut Party,
        message: &proto::Times,
        recent: &Recent,
    ) -> Result<Vec<Events>, Abort> {
        let _step = tracing::debug_span!("P2 pair").entered();
        let Self(batches) = self;
        let own_guard = party.provenance.clicks.map(|clicks| clicks.guard_ps);
        let guards = own_guard.filter(|_| message.guard_ps > 0).map(|own| [own, message.guard_ps]);
        let guards = guards.map(|guards| guards.map(|guard| guard.min(MAX_GUARD) as i64));
        if guards.is_none() {
            // The rule covers both receivers or neither.
            party.provenance.clicks = None;
        }
        let times = BobsTimes::read(party, message, guards.is_some())?;
        let starts = times.starts();
        let mut paired = Bits::zeros(times.ordinary.iter().map(Vec::len).sum());
        let mut packers: Vec<_> = batches.iter().map(|_| Packer::new()).collect();
        let numbers: Vec<u64> = party.plan.batches.iter().map(|batch| batch.number).collect();
        let mut lock = recent.lock_for(numbers[0]);
        let mut verdict = NoLock::TooFew;
        let mut packed = Ok(());
        let hints = party.plan.settings.hints().counted_from(ORIGIN);
        let mut seconds = 0.0;
        let mut locked_seconds = 0.0;
        for run in runs(&batches, &times.ordinary) {
            let length = seconds_of(&batches[run.clone()], &times.ordinary[run.clone()]);
            let alices = run.clone().flat_map(|batch| {
                let click =
                    move |(time, event)| (time as i64, AlicesClick { batch: batch as u32, event });
                batches[batch]
                    .iter()
                    .filter(|&(_, event)| guards.is_some() || !is_cross_click(event))
                    .map(click)
            });
            let bobs = run.flat_map(|batch| times.merged(batch, &starts));
            let meet = |meeting: NearbyEvents<AlicesClick, BobsClick>| {
                let NearbyEvents { alices, bobs, .. } = meeting;
                // Only its own batch's nonces show that a click came before its partner's batch was known.
                if guards.is_some() && alices.batch != bobs.batch {
                    return;
                }
                if meeting.is_crossing {
                    party.crossings.add(Crossing {
                        side: if bobs.is_cross_click { Role::Bob } else { Role::Alice },
                        alices_basis: alices.event.basis(),
                        bobs_position: bobs.position as usize,
                    });
                } else if meeting.is_pair && packed.is_ok() {
                    let packer = &mut packers[bobs.batch as usize];
                    paired.flip(bobs.position as usize);
                    party.time_differences.push(meeting.time_difference as i32);
                    packed = packer.push(packer.end(), alices.event);
                }
            };
            match pairing::pair(
                Listed(alices),
                Listed(bobs),
                hints,
                lock,
                party.plan.settings.window,
                guards,
                meet,
            ) {
                Ok(summary) => {
                    let mut clocks = proto::Clocks::from(&summary);
                    // The line was drawn back to the index 0, which lies before the time 0.
                    clocks.offset_ns += clocks.drift_ppm * 1e-9 * ORIGIN as f64;
                    seconds += clocks.seconds;
                    locked_seconds += clocks.locked_seconds;
                    party.clocks = Some(clocks);
                    party.findings.note(summary.wrong_hint);
                    party.crossings.entries += summary.entries;
                    lock = summary.lock.map(|lock| lock.after_a_gap());
                    recent.keep_lock(numbers[numbers.len() - 1], summary.lock);
                }
                Err(failure) => {
                    seconds += length;
                    verdict = failure;
                }
            }
            if verdict == NoLock::Crowded {
                party.clocks = None;
                break;
            }
        }
        packed.map_err(too_large)?;
        let Some(clocks) = party.clocks else {
            party
                .channel
                .send(Wire::Matches(proto::Matches { has_no_lock: true, ..Default::default() }));
            return Err(Reason::NoLock.because(format!("{verdict}.")));
        };
        party.clocks = Some(proto::Clocks { seconds, locked_seconds, ..clocks });
        party.findings.note(pairing::check_share(seconds, locked_seconds));
        if let Some(block) = recent.admit_times(party.plan.block, &Times::of(&batches)) {
            party.channel.send(Wire::Unhealthy(proto::Unhealthy {}));
            return Err(Reason::SourceHealth.because(format!(
                "The time tags repeat some of block {block}. A tag may enter only one batch: cut both sides' recordings so that they do not overlap."
            )));
        }

        let asked = guards.map(|_| party.crossings.asked(starts[2 * batches.len()]).to_packed());
        let matches = proto::Matches {
            paired: paired.to_packed(),
            has_no_lock: false,
            asked: asked.unwrap_or_default(),
        };
        party.channel.send(Wire::Matches(matches));
        let pairs: Vec<_> = packers.iter().map(Packer::end).collect();
        replan(party, &pairs, &message.cross_clicks);
        packers
            .into_iter()
            .zip(&batches)
            .map(|(packer, batch)| finish(packer, cross_clicks(batch)))
            .collect()
    }
}

impl Bob {
    pub(super) fn announce(party: &mut Party, batches: Vec<Events>) -> Self {
        let _step = tracing::debug_span!("P2 pair").entered();
        let guard_ps = party.provenance.clicks.map_or(0, |clicks| clicks.guard_ps);
        let mut message = proto::Times { guard_ps, ..Default::default() };
        for batch in &batches {
            write_times(batch, false, &mut message.gaps);
            if guard_ps > 0 {
                write_times(batch, true, &mut message.cross_gaps);
            }
        }
        if party.plan.settings.devices.passive.is_some() {
            message.cross_clicks = batches.iter().map(cross_clicks).collect();
        }
        let cross_clicks = message.cross_clicks.clone();
        party.channel.send(Wire::Times(message));
        Self(batches, cross_clicks)
    }

    /// Keeps his events of the coincidences that Alice has found.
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
        let all: usize = batches.iter().map(|batch| batch.shape().len).sum();
        if !matches.asked.is_empty() {
            let asked = Bits::from_packed(&matches.asked, all)?;
            let of_kind =
                |crossed| batches.iter().flat_map(move |batch| clicks_of_kind(batch, crossed));
            let clicks = of_kind(false).chain(of_kind(true)).zip(asked.iter());
            let bases: Bits = clicks
                .filter(|click| click.1)
                .map(|((_, event), _)| event.basis() == Basis::X)
                .collect();
            party.crossings.asked_bases = bases.to_packed();
        }

        let paired =
            Bits::from_packed(&matches.paired, all - cross_clicks.iter().sum::<u64>() as usize)?;
        let mut paired = paired.iter();
        let mut kept = Vec::new();
        let mut pairs = Vec::new();
        for (position, batch) in batches.iter().enumerate() {
            let mut packer = Packer::new();
            let mut events = clicks_of_kind(batch, false).filter(|_| paired.next() == Some(true));
            events
                .try_for_each(|(_, event)| packer.push(packer.end(), event))
                .map_err(too_large)?;
            pairs.push(packer.end());
            kept.push(finish(packer, cross_clicks.get(position).copied().unwrap_or(0))?);
        }
        replan(party, &pairs, &cross_clicks);
        Ok(kept)
    }
}

/// Bob: ends a block whose times Alice has refused. She refuses them only as a replay.
pub(super) fn refused_as_a_repeat() -> Abort {
    Reason::SourceHealth.because(
        "The time tags repeat some of a recent block. A tag may enter only one batch: cut both sides' recordings so that they do not overlap.",
    )
}

impl BobsTimes {
    fn read(party: &Party, message: &proto::Times, with_crossed: bool) -> Result<Self, Abort> {
        let counts = detections::counts(&party.plan, &message.cross_clicks)?;
        let ordinary = read_times(&message.gaps, &counts)?;
        if !with_crossed {
            return Ok(Self { ordinary, crossed: vec![Vec::new(); counts.len()] });
        }
        let left = party.plan.batches.iter().zip(counts).map(|(batch, count)| batch.bits - count);
        Ok(Self { ordinary, crossed: read_times(&message.cross_gaps, &left.collect::<Vec<_>>())? })
    }

    /// Where each batch's ordinary clicks start in `Matches.asked`, then each batch's cross clicks, and last where it ends.
    fn starts(&self) -> Vec<usize> {
        let lengths = self.ordinary.iter().chain(&self.crossed).map(Vec::len).chain([0]);
        lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length))).collect()
    }

    /// One batch's clicks of both kinds, by rising time.
    fn merged(&self, batch: usize, starts: &[usize]) -> impl Iterator<Item = (i64, BobsClick)> {
        let lists = [&self.ordinary[batch], &self.crossed[batch]];
        let starts = [starts[batch], starts[self.ordinary.len() + batch]];
        let mut done = [0; 2];
        std::iter::from_fn(move || {
            let [ordinary, crossed] = [0, 1].map(|kind| lists[kind].get(done[kind]).copied());
            let is_cross_click =
                crossed.is_some_and(|crossed| ordinary.is_none_or(|time| crossed < time));
            let time = if is_cross_click { crossed } else { ordinary }?;
            let kind = usize::from(is_cross_click);
            let position = (starts[kind] + done[kind]) as u32;
            done[kind] += 1;
            Some((time, BobsClick { batch: batch as u32, position, is_cross_click }))
        })
    }
}

fn is_cross_click(event: Event) -> bool {
    event.level() == Event::CROSS_CLICK
}

/// Goes through a batch's cross clicks if `crossed` is set, and otherwise through its other events.
fn clicks_of_kind(batch: &Events, crossed: bool) -> impl Iterator<Item = (u64, Event)> {
    batch.iter().filter(move |&(_, event)| is_cross_click(event) == crossed)
}

fn cross_clicks(batch: &Events) -> u64 {
    if batch.has_cross_clicks() { clicks_of_kind(batch, true).count() as u64 } else { 0 }
}

fn write_times(batch: &Events, crossed: bool, gaps: &mut Vec<u8>) {
    let mut next = 0;
    for (time, _) in clicks_of_kind(batch, crossed) {
        prost::encoding::encode_varint(time - next, gaps);
        next = time + 1;
    }
}

fn read_times(mut gaps: &[u8], counts: &[usize]) -> Result<Vec<Vec<i64>>, Abort> {
    let mut of_batch = |&count: &usize| {
        let times: Vec<u64> = PulseIndices::of_gaps(&mut gaps, count)?.iter().collect();
        // They rise, so the last is the highest.
        let is_sound = times.last().is_none_or(|&last| last < MAX_TIME);
        is_sound.then(|| times.into_iter().map(u64::cast_signed).collect())
    };
    let times: Option<_> = counts.iter().map(&mut of_batch).collect();
    times
        .filter(|_| gaps.is_empty())
        .ok_or_else(|| Abort::malformed("its times are not of the agreed number"))
}

/// Groups the batches into unbroken recordings. A new one begins wherever either side's clock has started again.
fn runs(alices: &[Events], bobs: &[Vec<i64>]) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    let mut ends = [0; 2];
    for (position, (alices, bobs)) in alices.iter().zip(bobs).enumerate() {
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
                runs.push(position..position + 1);
                ends = [0; 2];
            }
        }
        ends = [0, 1].map(|side| spans[side].as_ref().map_or(ends[side], |span| span.end));
    }
    runs
}

/// Returns the length of the longer side of an unbroken recording.
fn seconds_of(alices: &[Events], bobs: &[Vec<i64>]) -> f64 {
    let filled = || alices.iter().filter(|batch| batch.shape().len > 0);
    let hers = filled().next().zip(filled().next_back());
    let his = bobs.iter().flatten().next().zip(bobs.iter().flatten().next_back());
    let hers = hers.map_or(0, |(first, last)| last.end().abs_diff(first.first()));
    hers.max(his.map_or(0, |(first, last)| last.abs_diff(*first))) as f64 / SECOND as f64
}

/// Shrinks each batch of the plan to its coincidences and Bob's clicks in both arms, which sifting then sees.
fn replan(party: &mut Party, pairs: &[u64], cross_clicks: &[u64]) {
    for (position, batch) in party.plan.batches.iter_mut().enumerate() {
        batch.bits = (pairs[position] + cross_clicks.get(position).unwrap_or(&0)) as usize;
    }
    party.counts.detections = pairs.iter().sum();
}

/// Ends a batch with its clicks in both arms, which sifting counts and drops.
fn finish(mut packer: Packer, crossed: u64) -> Result<Events, Abort> {
    packer.push_cross_clicks(crossed).and_then(|()| packer.finish(false, None)).map_err(too_large)
}

fn too_large(error: EventsError) -> Abort {
    Reason::TooShort.because(format!("The block cannot be paired: {error}."))
}
