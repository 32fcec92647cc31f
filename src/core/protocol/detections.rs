//! For P2: Bob's detections on the wire, as a mask of each batch's pulses or the gaps between them.

use super::health::PulseTestBits;
use super::{Abort, Plan, Reason};
use crate::bits::Bits;
use crate::events::{Basis, Event, Events, Mismatch, Planes, PlanesBuilder, PulseIndices};
use crate::proto;

const GAPS: &str = "its detections are not of the agreed number";

/// Alice's pulses at the indices that Bob names.
pub(super) struct Detected {
    pub(super) planes: Planes,
    /// The first test bits among them.
    pub(super) marks: PulseTestBits,
    /// For each of the first batches, how many of them lie in a head.
    pub(super) in_prefixes: Vec<usize>,
}

/// What Alice has for one batch.
pub(super) struct Sent<'a> {
    pub(super) pulses: &'a Events,
    /// Where her own receiver clicked in both arms.
    pub(super) crossed: &'a [u64],
    /// The index at which its head ends, if it is one of the first.
    pub(super) head_end: Option<u64>,
}

/// Bob's detections, and a message with their indices. A batch goes as a mask if Alice takes those
/// and it is no longer than the gaps. Each is let go as soon as it is listed.
pub(super) fn list(batches: Vec<Events>, may_mask: bool) -> (Planes, proto::Detections) {
    let count = batches.iter().map(|batch| batch.shape().len).sum();
    let mut planes = PlanesBuilder::expecting(count);
    let mut message = proto::Detections::default();
    for (place, batch) in batches.into_iter().enumerate() {
        let places = batch.indices();
        planes.push_range(batch.planes(), 0..places.len());
        match places.mask().filter(|mask| may_mask && mask.len() / 8 + 32 <= places.len()) {
            Some(mask) => message.masks.push(proto::Mask {
                batch: place as u32,
                first: places.first(),
                pulses: mask.len() as u64,
                bits: mask.to_packed().into(),
            }),
            None => places.write_gaps(&mut message.gaps),
        }
    }
    (planes.finish(), message)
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

/// `bobs` are his bases. Where her own receiver crossed, she has the basis that he has not, so that
/// the pulse is dropped unremarked. Her bits there are 0 and 1 alike, so that they show as no bias.
pub(super) fn look_up<'a>(
    plan: &Plan,
    batches: impl Iterator<Item = Sent<'a>>,
    counts: &[usize],
    announced: &proto::Detections,
    bobs: &Bits,
) -> Result<Detected, Abort> {
    let mut gaps = &announced.gaps[..];
    let mut masks = announced.masks.iter().peekable();
    let mut marks = PulseTestBits::new(plan.settings.key_basis);
    let mut in_prefixes = Vec::new();
    let mut planes = PlanesBuilder::expecting(bobs.len());
    let mut done = 0;
    for (place, (sent, &count)) in batches.zip(counts).enumerate() {
        let places = match masks.next_if(|mask| mask.batch as usize == place) {
            Some(mask) => read_mask(mask),
            None => PulseIndices::of_gaps(&mut gaps, count),
        };
        let places =
            places.filter(|places| places.len() == count).ok_or_else(|| Abort::malformed(GAPS))?;
        let his = |at: usize| Basis::BOTH[usize::from(bobs.get(done + at))];
        let stand_in = |index: u64, at: usize| {
            let other = Event::new(at % 2 == 1, Basis::BOTH[1 - his(at) as usize], 0);
            sent.crossed.binary_search(&index).is_ok().then_some(other)
        };
        let found = sent.pulses.gather(&places, stand_in).map_err(|index| {
            let number = plan.batches[place].number;
            let fault = Mismatch::NoPulse(index);
            Reason::Peer.because(format!("In batch {number}, {fault}."))
        })?;
        let is_tested = |&(at, _): &(usize, u64)| his(at) != plan.settings.key_basis;
        let tested = places.iter().enumerate().filter(is_tested);
        marks.note(place, sent.pulses, tested.map(|(at, index)| (index, found.get(at))));
        in_prefixes.extend(
            sent.head_end.map(|end| places.iter().take_while(|&index| index < end).count()),
        );
        planes.push_range(&found, 0..count);
        done += count;
    }
    if !gaps.is_empty() || masks.next().is_some() {
        return Err(Abort::malformed(GAPS));
    }
    Ok(Detected { planes: planes.finish().filled(), marks, in_prefixes })
}

fn read_mask(mask: &proto::Mask) -> Option<PulseIndices> {
    PulseIndices::of_mask(
        mask.first,
        Bits::from_packed(&mask.bits, mask.pulses.try_into().ok()?).ok()?,
    )
}
