//! P2: the wire form of Bob's detections. Each batch goes as a mask of its pulses, or as the gaps
//! between the detected ones.

use super::health::PulseTestBits;
use super::{Abort, Plan, Reason};
use crate::bits::Bits;
use crate::events::{Basis, Event, Events, Mismatch, Planes, PlanesBuilder, PulseIndices};
use crate::proto;

const GAPS: &str = "its detections are not of the agreed number";

/// Alice's pulses at the indices that Bob names.
pub(super) struct Detected {
    pub(super) planes: Planes,
    /// The first of them that are in the test basis, by which a replay is recognised.
    pub(super) marks: PulseTestBits,
    /// For each of the first batches, how many of these pulses lie in its replay fingerprint.
    pub(super) in_prefixes: Vec<usize>,
}

/// What Alice has for one batch.
pub(super) struct Sent<'a> {
    pub(super) pulses: &'a Events,
    /// The pulse indices at which her own receiver clicked in both arms.
    pub(super) crossed: &'a [u64],
    /// The pulse index at which the batch's replay fingerprint ends. Only the first batches have one.
    pub(super) prefix_end: Option<u64>,
}

/// Gives Bob's detections, and a message with their indices. A batch goes as a mask if Alice reads masks
/// and the mask is no longer than the gaps. Each batch is freed as soon as it has been listed.
pub(super) fn list(batches: Vec<Events>, may_mask: bool) -> (Planes, proto::Detections) {
    let count = batches.iter().map(|batch| batch.shape().len).sum();
    let mut planes = PlanesBuilder::expecting(count);
    let mut message = proto::Detections::default();
    for (position, batch) in batches.into_iter().enumerate() {
        let indices = batch.indices();
        planes.push_range(batch.planes(), 0..indices.len());
        match indices.mask().filter(|mask| may_mask && mask.len() / 8 + 32 <= indices.len()) {
            Some(mask) => message.masks.push(proto::Mask {
                batch: position as u32,
                first: indices.first(),
                pulses: mask.len() as u64,
                bits: mask.to_packed().into(),
            }),
            None => indices.write_gaps(&mut message.gaps),
        }
    }
    (planes.finish(), message)
}

/// The number of detections in each batch, once Bob's clicks in both arms are taken off.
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

/// Alice: looks up her pulses at the indices that Bob has `announced`. `bobs` are his bases.
///
/// Where her own receiver clicked in both arms, she takes the basis that he has not, so that
/// sifting drops the pulse. Her bits there alternate, so that they do not show as a bias.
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
    for (position, (sent, &count)) in batches.zip(counts).enumerate() {
        let indices = match masks.next_if(|mask| mask.batch as usize == position) {
            Some(mask) => read_mask(mask),
            None => PulseIndices::of_gaps(&mut gaps, count),
        };
        let indices = indices
            .filter(|indices| indices.len() == count)
            .ok_or_else(|| Abort::malformed(GAPS))?;
        let his = |at: usize| Basis::BOTH[usize::from(bobs.get(done + at))];
        let stand_in = |index: u64, at: usize| {
            let other = Event::new(at % 2 == 1, Basis::BOTH[1 - his(at) as usize], 0);
            sent.crossed.binary_search(&index).is_ok().then_some(other)
        };
        let found = sent.pulses.gather(&indices, stand_in).map_err(|index| {
            let number = plan.batches[position].number;
            let fault = Mismatch::NoPulse(index);
            Reason::Peer.because(format!("In batch {number}, {fault}."))
        })?;
        let is_tested = |&(at, _): &(usize, u64)| his(at) != plan.settings.key_basis;
        let tested = indices.iter().enumerate().filter(is_tested);
        marks.note(position, sent.pulses, tested.map(|(at, index)| (index, found.get(at))));
        in_prefixes.extend(
            sent.prefix_end.map(|end| indices.iter().take_while(|&index| index < end).count()),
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
