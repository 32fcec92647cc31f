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

/// Alice's pulses at the indices that Bob names, and the first test bits among them.
pub(super) fn look_up(
    plan: &Plan,
    batches: &[Events],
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
            (batch, left, next) = (Some((planned.number, events.finder())), planned.bits, 0);
        }
        let (number, pulses) = batch.as_mut().expect("a batch has been begun");
        let gap = decode_varint(&mut gaps).map_err(|_| Abort::malformed(GAPS))?;
        let index = next.saturating_add(gap);
        (left, next) = (left - 1, index.saturating_add(1));
        pulses
            .find(index)
            .inspect(|&pulse| marks.note(index, pulse, Basis::BOTH[usize::from(bobs)]))
            .ok_or_else(|| {
                Reason::Peer.because(format!("In batch {number}, {}.", Mismatch::NoPulse(index)))
            })
    };
    let planes = bobs.iter().map(find).collect::<Result<_, _>>()?;
    if gaps.is_empty() { Ok((planes, marks)) } else { Err(Abort::malformed(GAPS)) }
}
