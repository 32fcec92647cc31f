//! P2: Bob names the pulses that he detected, then both name their bases, and Alice her intensities.

use prost::encoding::{decode_varint, encode_varint};

use super::block::{Block, Wire};
use super::health::{FIRST_PULSES, Marks, Pulses, Tally, Unsifted};
use super::{Abort, Reason, Source};
use crate::bits::{Bits, SecretBits};
use crate::events::{Basis, Event, Events, LASER_WARNING, Mismatch, Planes};
use crate::proto;

/// A side's bits where the bases match.
pub(super) struct Sifted {
    pub(super) bits: SecretBits,
    /// Marks those of the test basis.
    pub(super) mask: Bits,
    /// Where each batch starts among them.
    pub(super) starts: Vec<usize>,
}

/// Bob's detections, once he has announced them.
pub(super) struct Announced {
    bits: SecretBits,
    bases: Bits,
}

/// Bob: announces every detection. A double click gets a random bit, since Eve could choose which to drop.
pub(super) fn announce(block: &mut Block, batches: Vec<Events>) -> Result<Announced, Abort> {
    let _step = tracing::debug_span!("P2 sift").entered();
    let mut gaps = Vec::new();
    let mut next = 0;
    let note = |(place, (index, event)): (usize, (u64, Event))| {
        encode_varint(if place == 0 { index } else { index - next }, &mut gaps);
        next = index + 1;
        event
    };
    let Planes { mut bits, bases, levels: [doubles, _] } =
        batches.iter().flat_map(|batch| batch.iter().enumerate()).map(note).collect();
    // Adding a uniform bit makes a uniform bit, whatever the device logged.
    let coins = SecretBits::from(block.entropy.bits(doubles.expose().count_ones())?);
    let mut flips = vec![0; bits.expose().words().len()];
    for (place, coin) in doubles.expose().ones().zip(coins.expose().iter()) {
        flips[place / 64] |= u64::from(coin) << (place % 64);
    }
    let flips = SecretBits::from(Bits::from_words(flips, bits.len()));
    bits.expose_mut().xor_assign(flips.expose());

    let bases = bases.expose().clone();
    block.send(Wire::Detections(proto::Detections { gaps, bases: bases.to_packed() }));
    Ok(Announced { bits, bases })
}

/// Alice: answers with the bases of the detected pulses, and the intensities of the sifted ones.
pub(super) fn answer(
    block: &mut Block,
    batches: Vec<Events>,
    detections: &proto::Detections,
) -> Result<(Sifted, Unsifted), Abort> {
    let _step = tracing::debug_span!("P2 sift").entered();
    let bobs = Bits::from_packed(&detections.bases, block.plan.sifted_bits())?;
    let (detected, marks) = look_up(block, &batches, &detections.gaps, &bobs)?;
    let first: Planes =
        batches.iter().flat_map(Events::iter).take(FIRST_PULSES).map(|(_, event)| event).collect();
    let listed: usize = batches.iter().map(|batch| batch.shape().len).sum();
    let lists_all = listed > bobs.len() && batches.iter().all(Events::is_gapless);
    let probabilities = match &block.plan.settings.source {
        Source::Decoy(source) if lists_all => Some(source.probabilities().into()),
        _ => None,
    };
    let pulses = Pulses::new(batches, marks);

    let bases = detected.bases.expose();
    let (sifted, differing) = keep_matching(block, &detected.bits, bases, &bobs);
    let levels = detected.levels.each_ref().map(|level| unmarked(level.expose(), &differing));
    let tally = |planes: &Planes| {
        let levels = planes.levels.each_ref().map(SecretBits::expose);
        Tally::by_basis(planes.bits.expose(), planes.bases.expose(), Some(levels))
    };
    let levels = levels.each_ref().map(SecretBits::expose);
    let sifted_bases = flipped_for_key(block, sifted.mask.clone());
    let of_sifted = Tally::by_basis(sifted.bits.expose(), &sifted_bases, Some(levels));
    let tallies = [tally(&first), tally(&detected), of_sifted];

    let mut message = proto::Bases { bases: bases.to_packed(), intensities: Vec::new() };
    if let Some(count) = block.plan.settings.source.intensities() {
        message.intensities = levels[..count - 1].iter().map(|level| level.to_packed()).collect();
        block.sort_intensities(levels, &sifted.mask);
    } else if levels.iter().any(|level| level.count_ones() > 0) {
        block.report.warnings.push(LASER_WARNING.into());
    }
    block.send(Wire::Bases(message));
    Ok((sifted, Unsifted { first_bits: first.bits, tallies, probabilities, pulses }))
}

impl Announced {
    pub(super) fn sift(self, block: &mut Block, answer: &proto::Bases) -> Result<Sifted, Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        let alices = Bits::from_packed(&answer.bases, self.bases.len())?;
        let (sifted, _) = keep_matching(block, &self.bits, &alices, &self.bases);
        let count = block.plan.settings.source.intensities();
        if answer.intensities.len() + 1 != count.unwrap_or(1) {
            return Err(Abort::malformed("its intensities are not those of the agreed source"));
        }
        if count.is_some() {
            let len = sifted.bits.len();
            let level = |place: usize| match answer.intensities.get(place) {
                Some(packed) => Bits::from_packed(packed, len),
                None => Ok(Bits::zeros(len)),
            };
            let (one, two) = (level(0)?, level(1)?);
            if one.words().iter().zip(two.words()).any(|(one, two)| one & two != 0) {
                return Err(Abort::malformed("it gives a pulse two intensities"));
            }
            block.sort_intensities([&one, &two], &sifted.mask);
        }
        Ok(sifted)
    }
}

/// Alice's pulses at the indices that Bob names, and the first test bits among them.
fn look_up(
    block: &Block,
    batches: &[Events],
    mut gaps: &[u8],
    bobs: &Bits,
) -> Result<(Planes, Marks), Abort> {
    let mut marks = Marks::new(block.plan.settings.key_basis);
    let mut listed = block.plan.batches.iter().zip(batches).enumerate();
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

const GAPS: &str = "its detections are not of the agreed number";

/// Also gives the mask of the detections whose bases differ.
fn keep_matching(
    block: &mut Block,
    own: &SecretBits,
    alices: &Bits,
    bobs: &Bits,
) -> (Sifted, Bits) {
    let mut differing = alices.clone();
    differing.xor_assign(bobs);
    let bits = unmarked(own.expose(), &differing);
    let mask = flipped_for_key(block, alices.partition(&differing).1);
    let starts = block.plan.batches.iter().scan((0, 0), |(detected, sifted), batch| {
        let start = *sifted;
        *sifted += batch.bits - differing.slice(*detected..*detected + batch.bits).count_ones();
        *detected += batch.bits;
        Some(start)
    });
    let starts = starts.collect();
    let report = &mut block.report;
    (report.sifted_bits, report.test_bits) = (bits.len() as u64, mask.count_ones() as u64);
    report.key_bits = report.sifted_bits - report.test_bits;
    (Sifted { bits, mask, starts }, differing)
}

/// Turns bases into the mask of the test, and back.
fn flipped_for_key(block: &Block, mut bases: Bits) -> Bits {
    if block.plan.settings.key_basis == Basis::X {
        bases.invert();
    }
    bases
}

fn unmarked(bits: &Bits, mask: &Bits) -> SecretBits {
    let (marked, others) = bits.partition(mask);
    drop(SecretBits::from(marked));
    others.into()
}
