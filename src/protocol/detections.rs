//! For P2: Bob's detections on the wire, as the gaps between their indices in each batch.

use std::borrow::Borrow;

use zeroize::Zeroizing;

use super::health::Marks;
use super::{Abort, Plan, Reason};
use crate::bits::Bits;
use crate::events::{Basis, Event, Events, Mismatch, Planes, PlanesBuilder, varint};

const GAPS: &str = "its detections are not of the agreed number";

/// So many detections are looked up at a time.
const PIECE: usize = 1 << 10;

/// Bob's detections, and the gaps that name them. Each batch is let go as soon as it is listed.
pub(super) fn list<B: Borrow<Events>>(batches: Vec<B>) -> (Planes, Vec<u8>) {
    let count: usize = batches.iter().map(|batch| batch.borrow().shape().len).sum();
    let (mut planes, mut gaps) =
        (PlanesBuilder::with_capacity(count), Vec::with_capacity(count + count / 32));
    batches.into_iter().for_each(|batch| batch.borrow().list(&mut planes, &mut gaps));
    (planes.finish(), gaps)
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
            next = next.saturating_add(varint(&mut rest).unwrap_or(u64::MAX)).saturating_add(1);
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
    let (mut planes, mut done) = (PlanesBuilder::with_capacity(bobs.len()), 0);
    let (mut indices, mut codes) = ([0; PIECE], Zeroizing::new([0; PIECE]));
    for (place, (batch, &count)) in batches.iter().zip(counts).enumerate() {
        let (mut pulses, mut next) = (batch.finder(), 0u64);
        marks.begin(place, batch);
        for start in (0..count).step_by(PIECE) {
            let indices = &mut indices[..PIECE.min(count - start)];
            gaps = read_indices(gaps, &mut next, indices).ok_or_else(|| Abort::malformed(GAPS))?;
            let his = |at: usize| Basis::BOTH[usize::from(bobs.get(done + at))];
            let mut found = pulses.gather(indices, &mut *codes);
            while let Some(&index) = indices.get(found) {
                if crossed[place].binary_search(&index).is_err() {
                    let (number, fault) = (plan.batches[place].number, Mismatch::NoPulse(index));
                    return Err(Reason::Peer.because(format!("In batch {number}, {fault}.")));
                }
                codes[found] = Event::new(false, Basis::BOTH[1 - his(found) as usize], 0).code();
                found += 1;
                found += pulses.gather(&indices[found..], &mut codes[found..]);
            }
            if marks.has_room() {
                (0..found)
                    .for_each(|at| marks.note(indices[at], Event::from_code(codes[at]), his(at)));
            }
            planes.push(&codes[..found]);
            done += found;
        }
    }
    if gaps.is_empty() { Ok((planes.finish(), marks)) } else { Err(Abort::malformed(GAPS)) }
}

/// Fills `indices` from the first gaps, and gives the others. `next` is the lowest index that may come.
pub(super) fn read_indices<'a>(
    mut gaps: &'a [u8],
    next: &mut u64,
    indices: &mut [u64],
) -> Option<&'a [u8]> {
    let mut end = *next;
    let mut index_after = |gap: u64| {
        let index = end.saturating_add(gap);
        end = index.saturating_add(1);
        index
    };
    match gaps.split_at_checked(indices.len()).filter(|(first, _)| first.is_ascii()) {
        Some((short, rest)) => {
            indices
                .iter_mut()
                .zip(short)
                .for_each(|(index, &gap)| *index = index_after(gap.into()));
            gaps = rest;
        }
        None => {
            for index in indices {
                *index = index_after(varint(&mut gaps)?);
            }
        }
    }
    *next = end;
    Some(gaps)
}
