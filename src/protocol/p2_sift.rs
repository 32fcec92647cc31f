//! P2 sift: Bob names the pulses that he detected, then both name their bases, and Alice her
//! intensities.

use super::block::Wire;
use super::health::{FIRST_PULSES, Pulses, Tally, Unsifted};
use super::levels::Levels;
use super::party::Party;
use super::{Abort, Source, detections};
use crate::bits::{Bits, SecretBits};
use crate::events::{Basis, Events, LASER_WARNING, Planes};
use crate::proto;

/// A side's bits where the bases match.
pub(super) struct Sifted {
    pub(super) bits: SecretBits,
    /// Marks those of the test basis.
    pub(super) mask: Bits,
    /// Where each batch starts among them.
    pub(super) starts: Vec<usize>,
}

/// Her pulses, waiting for Bob's detections.
pub(super) struct Alice(pub(super) Vec<Events>);

/// His detections, announced and waiting for Alice's bases.
pub(super) struct Bob {
    bits: SecretBits,
    bases: Bits,
}

impl Alice {
    /// Answers with the bases of the detected pulses, and the intensities of the sifted ones.
    pub(super) fn answer(
        self,
        party: &mut Party,
        announced: &proto::Detections,
    ) -> Result<(Sifted, Unsifted), Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        let Self(batches) = self;
        let bobs = Bits::from_packed(&announced.bases, party.plan.sifted_bits())?;
        let (detected, marks) = detections::look_up(&party.plan, &batches, &announced.gaps, &bobs)?;
        let first: Planes = batches
            .iter()
            .flat_map(Events::iter)
            .take(FIRST_PULSES)
            .map(|(_, event)| event)
            .collect();
        let listed: usize = batches.iter().map(|batch| batch.shape().len).sum();
        let lists_all = listed > bobs.len() && batches.iter().all(Events::is_gapless);
        let probabilities = match &party.plan.settings.source {
            Source::Decoy(source) if lists_all => Some(source.probabilities().into()),
            _ => None,
        };
        let pulses = Pulses::new(batches, marks);

        let bases = detected.bases.expose();
        let (sifted, differing) = keep_matching(party, &detected.bits, bases, &bobs);
        let levels = detected.levels.each_ref().map(|level| unmarked(level.expose(), &differing));
        let tally = |planes: &Planes| {
            let levels = planes.levels.each_ref().map(SecretBits::expose);
            Tally::by_basis(planes.bits.expose(), planes.bases.expose(), Some(levels))
        };
        let levels = levels.each_ref().map(SecretBits::expose);
        let sifted_bases = flipped_for_key(party, sifted.mask.clone());
        let of_sifted = Tally::by_basis(sifted.bits.expose(), &sifted_bases, Some(levels));
        let tallies = [tally(&first), tally(&detected), of_sifted];

        let mut message = proto::Bases { bases: bases.to_packed(), intensities: Vec::new() };
        if let Some(count) = party.plan.settings.source.intensities() {
            message.intensities =
                levels[..count - 1].iter().map(|level| level.to_packed()).collect();
            sort_intensities(party, levels, &sifted.mask);
        } else if levels.iter().any(|level| level.count_ones() > 0) {
            party.report.warnings.push(LASER_WARNING.into());
        }
        party.block.send(Wire::Bases(message));
        Ok((sifted, Unsifted { first_bits: first.bits, tallies, probabilities, pulses }))
    }
}

impl Bob {
    /// Announces every detection. A double click gets a random bit, since Eve could choose which to drop.
    pub(super) fn announce(party: &mut Party, batches: Vec<Events>) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        let (Planes { mut bits, bases, levels: [doubles, _] }, gaps) = detections::list(&batches);
        // Adding a uniform bit makes a uniform bit, whatever the device logged.
        let coins = SecretBits::from(party.entropy.bits(doubles.expose().count_ones())?);
        let mut flips = vec![0; bits.expose().words().len()];
        for (place, coin) in doubles.expose().ones().zip(coins.expose().iter()) {
            flips[place / 64] |= u64::from(coin) << (place % 64);
        }
        let flips = SecretBits::from(Bits::from_words(flips, bits.len()));
        bits.expose_mut().xor_assign(flips.expose());

        let bases = bases.expose().clone();
        party.block.send(Wire::Detections(proto::Detections { gaps, bases: bases.to_packed() }));
        Ok(Self { bits, bases })
    }

    pub(super) fn sift(self, party: &mut Party, answer: &proto::Bases) -> Result<Sifted, Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        let alices = Bits::from_packed(&answer.bases, self.bases.len())?;
        let (sifted, _) = keep_matching(party, &self.bits, &alices, &self.bases);
        let count = party.plan.settings.source.intensities();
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
            sort_intensities(party, [&one, &two], &sifted.mask);
        }
        Ok(sifted)
    }
}

/// Also gives the mask of the detections whose bases differ.
fn keep_matching(
    party: &mut Party,
    own: &SecretBits,
    alices: &Bits,
    bobs: &Bits,
) -> (Sifted, Bits) {
    let mut differing = alices.clone();
    differing.xor_assign(bobs);
    let bits = unmarked(own.expose(), &differing);
    let mask = flipped_for_key(party, alices.partition(&differing).1);
    let starts = party.plan.batches.iter().scan((0, 0), |(detected, sifted), batch| {
        let start = *sifted;
        *sifted += batch.bits - differing.slice(*detected..*detected + batch.bits).count_ones();
        *detected += batch.bits;
        Some(start)
    });
    let starts = starts.collect();
    let report = &mut party.report;
    (report.sifted_bits, report.test_bits) = (bits.len() as u64, mask.count_ones() as u64);
    report.key_bits = report.sifted_bits - report.test_bits;
    (Sifted { bits, mask, starts }, differing)
}

/// Counts the test bits and the key bits of each intensity.
fn sort_intensities(party: &mut Party, levels: [&Bits; 2], mask: &Bits) {
    (party.test_levels, party.key_levels) = Levels::partition(levels, mask);
    if let Some(counts) = &mut party.report.decoy {
        counts.test_detections = party.test_levels.count_bits(counts.intensities.len());
        counts.key_detections = party.key_levels.count_bits(counts.intensities.len());
    }
}

/// Turns bases into the mask of the test, and back.
fn flipped_for_key(party: &Party, mut bases: Bits) -> Bits {
    if party.plan.settings.key_basis == Basis::X {
        bases.invert();
    }
    bases
}

fn unmarked(bits: &Bits, mask: &Bits) -> SecretBits {
    let (marked, others) = bits.partition(mask);
    drop(SecretBits::from(marked));
    others.into()
}
