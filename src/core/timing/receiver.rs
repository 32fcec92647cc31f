//! A receiver's tags as the events that the protocol takes.

use super::TOGETHER;
use super::beacon::Beaconless;
use super::channels::Channels;
use super::clicks::{Clicks, Selection};
use super::detectors::Detectors;
use super::dither;
use super::isolation::Isolation;
use super::memory::Memory;
use super::merging::Merging;
use super::outcome::Outcomes;
use super::pairing::NoLock;
use super::pulsed::{Gated, NoPulses, Pulsed};
use super::seen::Seen;
use super::stream::Stream;
use super::tags::{Recording, RecordingError};
use crate::bits::WipedVec;
use crate::entropy::{Entropy, EntropyError};
use crate::events::{Doubts, Events, EventsError, Packer, Provenance};
use crate::length::whole::Devices;
use crate::proto::{self, Account};
use crate::secrecy::Code;

/// Added to a time, it gives an index, which cannot be negative.
pub(crate) const ORIGIN: i64 = 1 << 50;

/// One side's detectors and their tagger.
#[derive(Debug, Clone)]
pub struct Receiver {
    /// "Alice" or "Bob", for findings.
    pub(super) owner: &'static str,
    pub(crate) channels: Channels,
    pub(crate) detectors: Detectors,
    pub(super) devices: Devices,
    /// It is declared as passive, so its clicks in both arms are counted and dropped.
    pub(super) is_passive: bool,
    /// Present if the rule for detector memory covers it.
    pub(super) memory: Option<Memory>,
}

/// The events that a recording gave, and what else is known of it.
pub struct Made {
    pub events: Events,
    pub provenance: Provenance,
    pub account: Account,
}

#[derive(Debug, thiserror::Error)]
pub enum TimingError {
    #[error(transparent)]
    Input(#[from] RecordingError),
    #[error("{0}.")]
    NoLock(#[from] NoLock),
    #[error("{0}.")]
    NoPulses(#[from] NoPulses),
    #[error(transparent)]
    Entropy(#[from] EntropyError),
    #[error(transparent)]
    Events(#[from] EventsError),
    #[error("a tag's time is more than 18 minutes before 0")]
    Early,
}

impl Receiver {
    /// `spread` is the declared timing spread, in picoseconds.
    pub(crate) fn new(
        owner: &'static str,
        channels: Channels,
        detectors: Detectors,
        devices: Devices,
        spread: Option<i64>,
    ) -> Self {
        let is_passive = devices.passive.is_some();
        let memory = (is_passive && detectors.has_dead_time())
            .then(|| Memory::new(detectors.dead_time, spread, devices.late_afterpulse() > 0.0));
        Self { owner, channels, detectors, devices, is_passive, memory }
    }

    /// For entangled pairs between two sites: every event, with its time for an index.
    pub fn timed_events(
        &self,
        tags: Recording,
        entropy: &dyn Entropy,
    ) -> Result<Made, TimingError> {
        let mut events = self.events(tags, entropy)?;
        let mut outcomes = Outcomes::new(entropy, self.is_passive);
        let mut packer = Packer::new();
        let mut piece = WipedVec::new();
        let mut goes_on = true;
        while goes_on {
            piece.clear();
            goes_on = events.fill(&mut piece);
            for &(time, mask) in piece.iter() {
                let index = u64::try_from(time + ORIGIN).or(Err(TimingError::Early))?;
                // Two cross clicks may have one time, but no two events one index.
                packer.push(index.max(packer.end()), outcomes.event(mask)?)?;
            }
        }
        let seen = events.finish()?;
        let events = packer.finish(false, None)?.of_tags(true, self.doubts(&seen, &outcomes));
        Ok(self.made(events, &seen, &outcomes, "unpaired"))
    }

    /// Bob's detections of a pulsed source's first so many `pulses`. `is_laser` is what was declared.
    pub fn detections(
        &self,
        tags: Recording,
        source: &Pulsed,
        pulses: u64,
        is_laser: bool,
        entropy: &dyn Entropy,
    ) -> Result<Made, TimingError> {
        let mut clicks = self.clicks(tags, TOGETHER.min(source.period() as i64 / 2), entropy)?;
        let mut all = WipedVec::new();
        while clicks.fill(&mut all) {}
        let seen = clicks.finish()?;
        let Gated { events: gated, is_whole, delays, variance, several_photons } =
            source.gate(all, self.channels.has_sync(), self.memory.is_some())?;
        let mut packer = Packer::new();
        let mut outcomes = Outcomes::new(entropy, self.is_passive);
        for &(index, mask) in gated.iter().take_while(|&&(index, _)| index < pulses) {
            packer.push(index, outcomes.event(mask)?)?;
        }
        let doubts = self.doubts(&seen, &outcomes)
            | Doubts::LOST_CLOCK.when(!is_whole)
            | Doubts::UNEQUAL_DELAYS.when(delays.is_some());
        let events = packer.finish(false, None)?.of_tags(false, doubts);
        let mut made = self.made(events, &seen, &outcomes, "ungated");
        let findings = &mut made.provenance.findings;
        findings.extend(delays.map(|found| {
            let total = self.detectors.delays_ns_with(found);
            Code::UnequalDelays
                .because(format!("The public pulses show that Bob's delays_ns are {total:?}."))
        }));
        findings.extend(several_photons.filter(|_| !is_laser));
        findings.extend(
            self.memory.and_then(|_| dither::check_jitter(variance, [0, seen.dither as u64])),
        );
        Ok(made)
    }

    /// Its events, without those in a beacon's slots.
    pub(super) fn events<'a>(
        &self,
        tags: Recording<'a>,
        entropy: &dyn Entropy,
    ) -> Result<Beaconless<Clicks<'a>>, EntropyError> {
        let lag = self.memory.map_or(0, |memory| 2 * memory.guard);
        Ok(Beaconless::new(self.clicks(tags, TOGETHER, entropy)?, lag))
    }

    pub(super) fn doubts(&self, seen: &Seen, outcomes: &Outcomes) -> Doubts {
        Doubts::FROM_TAGS
            | Doubts::NO_DEAD_TIME.when(!self.detectors.has_dead_time())
            | Doubts::BOTH_ARMS.when(outcomes.detail().is_some())
            | Doubts::LOST_TAGS.when(seen.gaps > 0)
            | Doubts::BEACON.when(seen.beacon_hz.is_some())
    }

    /// Puts `events` beside what was `seen`. Whatever else is missing from them went for `reason`.
    pub(super) fn made(
        &self,
        events: Events,
        seen: &Seen,
        outcomes: &Outcomes,
        reason: &'static str,
    ) -> Made {
        let mut findings = seen.findings(self.owner);
        let in_both_arms = outcomes.detail().map(|detail| format!("{}: {detail}", self.owner));
        findings.extend(in_both_arms.map(|detail| Code::NoRule.because(detail)));
        findings.extend(
            self.memory.and_then(|memory| dither::check_spread(seen.dither, memory.spread)),
        );
        if let (Some(memory), Some(successions)) = (self.memory, &seen.successions) {
            findings.extend(successions.findings(self.owner, memory, self.devices));
        }
        let clicks = self.memory.map(|memory| proto::Clicks {
            guard_ps: memory.guard as u64,
            clicks: seen.isolated + seen.crossed + seen.not_isolated,
            isolated: seen.isolated,
            cross_clicks: seen.crossed,
            stretches: 1 + seen.gaps.min(u32::MAX.into()),
            entries: seen.entries,
            dither_ps: seen.dither as u64,
        });
        let account = seen.account(events.shape().len as u64, reason);
        Made {
            events,
            provenance: Provenance { findings, clicks, ..Provenance::default() },
            account,
        }
    }

    /// With no rule, clicks within `together` are one event.
    fn clicks<'a>(
        &self,
        tags: Recording<'a>,
        together: i64,
        entropy: &dyn Entropy,
    ) -> Result<Clicks<'a>, EntropyError> {
        let selection = match self.memory {
            Some(memory) => Selection::Isolation(Isolation::new(memory)),
            None => Selection::Merging(Merging::new(together, self.detectors.dead_time)),
        };
        Ok(Clicks::new(tags, self.channels.clone(), self.detectors, selection, entropy.array()?))
    }
}

impl Beaconless<Clicks<'_>> {
    /// Reads what is left of the recording, so that every tag is counted.
    pub(super) fn finish(mut self) -> Result<Seen, RecordingError> {
        let mut rest = WipedVec::new();
        while self.fill(&mut rest) {
            rest.clear();
        }
        let beacon_hz = self.hertz();
        let mut seen = self.inner.finish()?;
        seen.in_beacon = self.dropped;
        seen.beacon_hz = beacon_hz;
        seen.entries += u64::from(beacon_hz.is_some());
        Ok(seen)
    }
}
