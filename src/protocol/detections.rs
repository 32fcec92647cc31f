//! For P2: Bob's detections on the wire, as the gaps between their indices in each batch.

use prost::encoding::{decode_varint, encode_varint};

use super::health::Marks;
use super::{Abort, Plan, Reason};
use crate::bits::Bits;
use crate::events::{Basis, Event, Events, Mismatch, Planes};

const GAPS: &str = "its detections are not of the agreed number";

/// Bob's detections, and the gaps that name them.
pub(super) fn list(batches: &[Events]) -> (Planes, Vec<u8>) {
    let mut gaps = Vec::new();
    let mut next = 0;
    let note = |(place, (index, event)): (usize, (u64, Event))| {
        encode_varint(if place == 0 { index } else { index - next }, &mut gaps);
        next = index + 1;
        event
    };
    let planes = batches.iter().flat_map(|batch| batch.iter().enumerate()).map(note).collect();
    (planes, gaps)
}

/// How many each batch has, once Bob's clicks in both arms are taken off.
pub(super) fn counts(plan: &Plan, cross_clicks: &[u64]) -> Result<Vec<usize>, Abort> {
    let listed = plan.batches.iter().map(|batch| batch.bits);
    let is_passive = plan.settings.devices.passive.is_some();
    if !is_passive && cross_clicks.is_empty() {
        return Ok(listed.collect());
    }
    let left = |(bits, &crossed): (usize, &u64)| bits.checked_sub(usize::try_from(crossed).ok()?);
    let counts: Option<_> = listed.zip(cross_clicks).map(left).collect();
    (counts.filter(|_| is_passive && cross_clicks.len() == plan.batches.len()))
        .ok_or_else(|| Abort::malformed("its clicks in both arms do not fit its batches"))
}

/// For each of the first batches, how many of its detections lie below its index in `ends`.
/// The gaps have passed [`look_up`].
pub(super) fn count_below(mut gaps: &[u8], counts: &[usize], ends: &[u64]) -> Vec<usize> {
    let mut unread = 0;
    let of_batch = |(&count, &end): (&usize, &u64)| {
        let last_bytes = gaps.iter().enumerate().filter(|(_, byte)| **byte < 0x80);
        gaps = &gaps[last_bytes.take(unread).last().map_or(0, |(place, _)| place + 1)..];
        let (mut rest, mut next) = (gaps, 0u64);
        let is_below = |_: &usize| {
            next =
                next.saturating_add(decode_varint(&mut rest).unwrap_or(u64::MAX)).saturating_add(1);
            next <= end
        };
        unread = count;
        (0..count).take_while(is_below).count()
    };
    counts.iter().zip(ends).map(of_batch).collect()
}

/// Alice's pulses at the indices that Bob names, and the first test bits among them. Where her own
/// receiver `crossed`, she has the basis that he has not, so that the pulse is dropped unremarked.
pub(super) fn look_up(
    plan: &Plan,
    counts: &[usize],
    batches: &[Events],
    crossed: &[Vec<u64>],
    mut gaps: &[u8],
    bobs: &Bits,
) -> Result<(Planes, Marks), Abort> {
    let mut marks = Marks::new(plan.settings.key_basis);
    let mut listed = plan.batches.iter().zip(batches).enumerate();
    let (mut batch, mut left, mut next) = (None, 0, 0u64);
    let find = |bobs: bool| {
        while left == 0 {
            let (place, (planned, events)) =
                listed.next().expect("the plan's batches hold its detections");
            marks.begin(place, events);
            (batch, left, next) =
                (Some((planned.number, events.finder(), place)), counts[place], 0);
        }
        let (number, pulses, place) = batch.as_mut().expect("a batch has been begun");
        let gap = decode_varint(&mut gaps).map_err(|_| Abort::malformed(GAPS))?;
        let index = next.saturating_add(gap);
        (left, next) = (left - 1, index.saturating_add(1));
        pulses
            .find(index)
            .inspect(|&pulse| marks.note(index, pulse, Basis::BOTH[usize::from(bobs)]))
            .or_else(|| {
                let other = Event::new(false, Basis::BOTH[usize::from(!bobs)], 0);
                crossed[*place].binary_search(&index).is_ok().then_some(other)
            })
            .ok_or_else(|| {
                Reason::Peer.because(format!("In batch {number}, {}.", Mismatch::NoPulse(index)))
            })
    };
    let planes = bobs.iter().map(find).collect::<Result<_, _>>()?;
    if gaps.is_empty() { Ok((planes, marks)) } else { Err(Abort::malformed(GAPS)) }
}
