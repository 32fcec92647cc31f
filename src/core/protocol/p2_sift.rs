//! Step P2, sifting. Bob announces which pulses he detected, and in which bases. Alice answers with
//! her bases for those pulses and, if her source is a laser, with the intensities of the pulses
//! whose bases match.

use super::channel::Wire;
use super::detections::{Detected, Sent};
use super::health::{self, BitCounts, FIRST_PULSES, Pulses, Unsifted};
use super::intensity_marks::IntensityMarks;
use super::p2_delays::DelayTest;
use super::party::{DeviceTests, Party};
use super::scheme::{AnnouncedBases, Steps};
use super::{Abort, Reason, Role, Source, detections, p2_receivers};
use crate::bits::{Bits, MAX_BLOCK_BITS, SecretBits};
use crate::events::{Basis, Events, LASER_WARNING, Planes, PlanesBuilder, WarningFlags};
use crate::proto;
use crate::secrecy::Code;
use crate::timing::photons;

/// One side's sifted bits: those of the detections for which both sides used the same basis.
pub(super) struct Sifted {
    pub(super) bits: SecretBits,
    /// Marks the bits of the basis that is disclosed as the sample. If parameters are estimated
    /// after error correction, there is no sample, and it marks the bits of basis X.
    pub(super) mask: Bits,
    /// The position at which each batch starts among the bits.
    pub(super) starts: Vec<usize>,
    /// For each of the block's first batches, how many of its sifted bits belong to a prefix
    /// fingerprint, and so will be disclosed in P3. It is empty at Bob, and if the block has a
    /// sample.
    pub(super) in_prefixes: Vec<usize>,
}

/// Alice holds her pulses, and waits for Bob's detections.
pub(super) struct Alice(pub(super) Vec<Events>);

/// Bob has announced his detections, and waits for Alice's bases.
pub(super) struct Bob {
    bits: SecretBits,
    bases: Bits,
    /// Marks his double clicks. It is empty if he has none.
    doubles: SecretBits,
    /// The number of detections in each batch.
    counts: Vec<usize>,
    /// The number of pulses that his batches span.
    pulses: f64,
}

impl Alice {
    /// Answers with the bases of the detected pulses, and the intensities of the sifted ones.
    pub(super) fn answer(
        self,
        party: &mut Party,
        announced: proto::Detections,
    ) -> Result<(Sifted, Unsifted, Option<DelayTest>), Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        party.note_warning_flags(Role::Bob, WarningFlags(announced.doubts as u8));
        let (batches, crossed) = without_cross_clicks(self.0)?;
        let cross_clicks = crossed.iter().map(|indices| indices.len() as u64).sum();
        let counts = detections::counts(&party.plan, &announced.cross_clicks)?;
        party.counts.receivers.cross_clicks = [cross_clicks, announced.cross_clicks.iter().sum()];
        let charges = p2_receivers::charges(party, &announced)?;
        p2_receivers::settle(party, charges)?;
        let bobs = Bits::from_packed(&announced.bases, counts.iter().sum())?;
        let ends = health::ends_of_prefixes(&batches, party.plan.test_bits);
        let sent = batches.iter().zip(&crossed).enumerate().map(|(position, (pulses, crossed))| {
            Sent { pulses, crossed, prefix_end: ends.get(position).copied() }
        });
        let Detected { planes: detected, marks, in_prefixes } =
            detections::look_up(&party.plan, sent, &counts, &announced, &bobs)?;
        // Bob's list of detections is the block's longest message. Free it now, so that the rest of
        // this step can reuse the memory.
        drop(announced);
        let first = first_pulses(&batches);
        let listed: usize = batches.iter().map(|batch| batch.shape().len).sum();
        let lists_all = listed > bobs.len() && batches.iter().all(Events::is_gapless);
        let spanned: u64 =
            batches.iter().map(|batch| batch.end() - batch.first()).fold(0, u64::saturating_add);
        let lists_most_pulses = listed > bobs.len() && listed as u64 > spanned / 2;
        let probabilities = match &party.plan.settings.source {
            Source::Decoy(source) if lists_all => Some(source.probabilities().into()),
            _ => None,
        };
        let pulses = Pulses::new(batches, marks);

        let bases = detected.bases.expose();
        let (sifted, differing) =
            keep_matching(party, &detected.bits, [bases, &bobs], &counts, &in_prefixes);
        let delay_test = party.plan.kind.has_times().then(|| {
            let dithers =
                charges.and_then(|both| Some([both.alice?.dither_ps, both.bob?.dither_ps]));
            DelayTest::of(
                &std::mem::take(&mut party.time_differences),
                detected.bits.expose(),
                bases,
                &differing,
                dithers,
            )
        });
        let intensities =
            detected.levels.each_ref().map(|intensity| unmarked(intensity.expose(), &differing));
        let tally = |planes: &Planes| {
            let intensities = planes.levels.each_ref().map(SecretBits::expose);
            BitCounts::by_basis(planes.bits.expose(), planes.bases.expose(), Some(intensities))
        };
        let intensities = intensities.each_ref().map(SecretBits::expose);
        let sifted_bases = convert_basis_mask(party, sifted.mask.clone());
        let of_sifted = BitCounts::by_basis(sifted.bits.expose(), &sifted_bases, Some(intensities));
        let tallies = [tally(&first), tally(&detected), of_sifted];
        let dropped_bits = detected.bits.expose().select(0, &differing);
        let dropped_bases = bases.select(0, &differing);
        party.findings.note(party.scheme.check_dropped_bits(&dropped_bits, &dropped_bases));
        if party.plan.kind.has_times() || party.peer.exchanges_findings() {
            let in_x = sifted_bases.count_ones() as u64;
            let sifted = [sifted_bases.len() as u64 - in_x, in_x];
            party.device_tests =
                DeviceTests::Waiting { bases: dropped_bases, bits: dropped_bits, sifted };
        }

        let mut message = proto::Bases {
            bases: bases.to_packed(),
            intensities: Vec::new(),
            cross_clicks,
            doubts: party.warning_flags.0.into(),
            charges,
            lists_most_pulses,
        };
        if let Some(count) = party.plan.settings.source.intensities() {
            message.intensities =
                intensities[..count - 1].iter().map(|intensity| intensity.to_packed()).collect();
            record_intensities(party, intensities, &sifted.mask);
        } else if intensities.iter().any(|intensity| intensity.count_ones() > 0) {
            party.findings.note([Code::UndeclaredLaser.because(LASER_WARNING)]);
        }
        party.channel.send(Wire::Bases(message));
        check_bases(party, [bases, &bobs], &sifted)?;
        Ok((
            sifted,
            Unsifted {
                first_bits: first.bits,
                lists_undetected: listed > bobs.len(),
                tallies,
                probabilities,
                pulses,
            },
            delay_test,
        ))
    }
}

impl Bob {
    /// Announces every detection. A double click is kept and given a random bit, because dropping
    /// double clicks would let Eve choose which results are kept.
    pub(super) fn announce(party: &mut Party, batches: Vec<Events>) -> Result<Self, Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        let (batches, cross_clicks) = counting_cross_clicks(party, batches)?;
        party.counts.receivers.cross_clicks[1] = cross_clicks.iter().sum();
        let counts = batches.iter().map(|batch| batch.shape().len).collect();
        let pulses = batches.iter().map(|batch| (batch.end() - batch.first()) as f64).sum();
        let (Planes { mut bits, bases, levels: [doubles, _] }, listed) =
            detections::list(batches, party.peer.takes_masks);
        // XOR with a uniformly random bit gives a uniformly random bit, whichever value the device
        // recorded for the double click.
        let coins = SecretBits::from(party.entropy.bits(doubles.expose().count_ones())?);
        for (position, coin) in doubles.expose().ones().zip(coins.expose().iter()) {
            bits.expose_mut().flip_if(position, coin);
        }

        let bases = bases.expose().clone();
        let mut message = proto::Detections {
            bases: bases.to_packed(),
            cross_clicks,
            doubts: party.warning_flags.0.into(),
            ..listed
        };
        p2_receivers::describe(party, &mut message);
        party.channel.send(Wire::Detections(message));
        Ok(Self { bits, bases, doubles, counts, pulses })
    }

    pub(super) fn sift(self, party: &mut Party, answer: &proto::Bases) -> Result<Sifted, Abort> {
        let _step = tracing::debug_span!("P2 sift").entered();
        party.note_warning_flags(Role::Alice, WarningFlags(answer.doubts as u8));
        let alices = Bits::from_packed(&answer.bases, self.bases.len())?;
        let (sifted, differing) =
            keep_matching(party, &self.bits, [&alices, &self.bases], &self.counts, &[]);
        party.counts.receivers.cross_clicks[0] = answer.cross_clicks;
        if answer.cross_clicks > MAX_BLOCK_BITS as u64 {
            return Err(Abort::malformed("its clicks in both arms do not fit its batches"));
        }
        if answer.lists_most_pulses || party.plan.settings.devices.entangled == Some(false) {
            self.check_single_photons(party, &differing);
        }
        self.check_cross_clicks(party, &differing);
        p2_receivers::settle(party, answer.charges)?;
        let count = party.plan.settings.source.intensities();
        if answer.intensities.len() + 1 != count.unwrap_or(1) {
            return Err(Abort::malformed("its intensities are not those of the agreed source"));
        }
        if count.is_some() {
            let len = sifted.bits.len();
            let intensity = |position: usize| match answer.intensities.get(position) {
                Some(packed) => Bits::from_packed(packed, len),
                None => Ok(Bits::zeros(len)),
            };
            let one = intensity(0)?;
            let two = intensity(1)?;
            if one.words().iter().zip(two.words()).any(|(one, two)| one & two != 0) {
                return Err(Abort::malformed("it gives a pulse two intensities"));
            }
            record_intensities(party, [&one, &two], &sifted.mask);
        }
        check_bases(party, [&alices, &self.bases], &sifted)?;
        let unsifted_bits = || self.bits.expose().select(0, &differing).to_packed();
        if party.plan.kind.has_times() {
            party.channel.send(Wire::Spare(proto::Spare { bits: unsifted_bits() }));
        } else if party.peer.exchanges_findings() {
            party.device_tests = DeviceTests::Unsent(unsifted_bits());
        }
        Ok(sifted)
    }

    /// Checks that a passive receiver has not left out its cross clicks, in which both arms click.
    /// Double clicks within one arm show that some pulses held several photons, and a known minimum
    /// fraction of such pulses causes cross clicks. Too few of them give a finding.
    fn check_cross_clicks(&self, party: &mut Party, differing: &Bits) {
        let devices = party.plan.settings.devices;
        if let (Some(least_share), false) = (devices.chance_of_both_arms(), self.doubles.is_empty())
        {
            let doubles = self.doubles.expose().select(0, differing).count_ones() as u64;
            let in_both_arms = party.counts.receivers.cross_clicks[1];
            party.findings.note(photons::check_both_arms(in_both_arms, doubles, least_share));
        }
    }

    /// Checks that a source which is declared to emit single photons does not make two of Bob's
    /// detectors click together too often, as an undeclared laser would. Events that were made from
    /// time tags are skipped, because they had this check when their clicks were assigned to
    /// pulses.
    fn check_single_photons(&self, party: &mut Party, differing: &Bits) {
        let settings = &party.plan.settings;
        if settings.source.is_laser() || party.counts.receivers.has_tags() {
            return;
        }
        let detections = self.bases.len() as f64;
        let in_x = self.bases.count_ones() as f64;
        let finding = if settings.devices.passive.is_some() {
            photons::check_coincidences(
                party.counts.receivers.cross_clicks[1],
                (detections - in_x) * in_x / self.pulses,
            )
        } else if self.doubles.is_empty() {
            None
        } else {
            // Count only the detections whose bases differ. There each detector gets half of the
            // light, so two photons can cause a double click, and the count reveals nothing about
            // key bits.
            let doubles = self.doubles.expose().select(0, differing).count_ones() as u64;
            photons::check_coincidences(
                doubles,
                differing.count_ones() as f64 * detections / self.pulses / 4.0,
            )
        };
        party.findings.note(finding);
    }
}

fn check_bases(party: &mut Party, bases: [&Bits; 2], sifted: &Sifted) -> Result<(), Abort> {
    let are_paired_tags = party.plan.kind.has_times()
        || party.plan.settings.is_at_one_site && party.counts.receivers.from_tags == [true; 2];
    let differing = bases[0].len() - sifted.bits.len();
    let finding =
        party.scheme.check_bases(&AnnouncedBases { sides: bases, differing, are_paired_tags })?;
    party.findings.note(finding);
    Ok(())
}

/// Removes a passive receiver's cross clicks, in which both arms clicked. They are counted, but
/// give no bit. Returns the remaining events, and the pulse indices of each batch's cross clicks.
fn without_cross_clicks(batches: Vec<Events>) -> Result<(Vec<Events>, Vec<Vec<u64>>), Abort> {
    let parts: Result<_, _> = batches.into_iter().map(Events::without_cross_clicks).collect();
    parts.map_err(|error| Reason::TooShort.because(format!("The block cannot be sifted: {error}.")))
}

/// Removes Bob's cross clicks, and returns the remaining events with the number of cross clicks in
/// each batch. That list is empty unless his receiver is passive.
fn counting_cross_clicks(
    party: &Party,
    batches: Vec<Events>,
) -> Result<(Vec<Events>, Vec<u64>), Abort> {
    let (batches, crossed) = without_cross_clicks(batches)?;
    let is_passive = party.plan.settings.devices.passive.is_some();
    Ok((
        batches,
        crossed.iter().filter(|_| is_passive).map(|indices| indices.len() as u64).collect(),
    ))
}

/// Returns the sifted bits and a mask of the detections whose bases differ, and records the numbers
/// of sifted, disclosed and key bits in `party`. `counts` gives each batch's number of detections,
/// and `in_prefixes` how many of them, from the batch's start, belong to a prefix fingerprint.
fn keep_matching(
    party: &mut Party,
    own: &SecretBits,
    [alices, bobs]: [&Bits; 2],
    counts: &[usize],
    in_prefixes: &[usize],
) -> (Sifted, Bits) {
    let mut differing = alices.clone();
    differing.xor_assign(bobs);
    let bits = unmarked(own.expose(), &differing);
    let mask = convert_basis_mask(party, alices.without(&differing));
    let matching =
        |first: usize, count: usize| count - differing.count_ones_in(first..first + count);
    let mut starts = Vec::new();
    let mut in_prefixes = in_prefixes.to_vec();
    let mut detected = 0;
    let mut sifted = 0;
    for (position, &count) in counts.iter().enumerate() {
        starts.push(sifted);
        in_prefixes
            .get_mut(position)
            .into_iter()
            .for_each(|count| *count = matching(detected, *count));
        sifted += matching(detected, count);
        detected += count;
    }
    let counts = &mut party.counts;
    counts.sifted_bits = bits.len() as u64;
    counts.disclosed_bits =
        if party.scheme.steps().has_sample() { mask.count_ones() as u64 } else { 0 };
    counts.key_bits = counts.sifted_bits - counts.disclosed_bits;
    (Sifted { bits, mask, starts, in_prefixes }, differing)
}

/// Records the intensity of each sifted bit. If one basis is the sample, it is already known which
/// bits are test bits and which are key bits, so the scheme counts both kinds by intensity now.
fn record_intensities(party: &mut Party, intensities: [&Bits; 2], mask: &Bits) {
    let labels = &mut party.counts.labels;
    match party.scheme.steps() {
        Steps::Sample { .. } => {
            (labels.test_intensities, labels.key_intensities) =
                IntensityMarks::partition(intensities, mask);
            party.scheme.count_bits(&party.counts);
        }
        Steps::AfterCorrection { .. } => labels.key_intensities = IntensityMarks::of(intensities),
    }
}

/// Converts a mask of the bits in basis X to [`Sifted::mask`], or the other way round. The two are
/// each other's inverse if the sample is basis Z, and are otherwise equal.
fn convert_basis_mask(party: &Party, mut bases: Bits) -> Bits {
    if party.scheme.steps() == (Steps::Sample { test_basis: Basis::Z }) {
        bases.invert();
    }
    bases
}

fn unmarked(bits: &Bits, mask: &Bits) -> SecretBits {
    bits.without(mask).into()
}

fn first_pulses(batches: &[Events]) -> Planes {
    let mut first = PlanesBuilder::expecting(FIRST_PULSES);
    let mut left = FIRST_PULSES;
    for planes in batches.iter().map(Events::planes) {
        first.push_range(planes, 0..planes.len().min(left));
        left = left.saturating_sub(planes.len());
    }
    first.finish().filled()
}
